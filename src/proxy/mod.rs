//! The HTTP fronts.
use std::sync::Arc;
pub(crate) struct Tunnels {
    pub ports: Vec<u16>,
    pub timeout: std::time::Duration,
    pub own_addresses: Vec<std::net::SocketAddr>,
}
pub(crate) fn start(
    _: Option<crate::net::Listener>,
    _: Option<crate::net::Listener>,
    _: Tunnels,
    _engine: &Arc<crate::engine::Engine>,
    _: &Arc<crate::control::Control>,
) -> Result<(), String> {
    Ok(())
}
