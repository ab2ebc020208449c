//! The RPC fronts.
use std::sync::Arc;
pub(crate) struct Registration;
impl Registration {
    pub fn new(_address: std::net::SocketAddr) -> Result<Self, String> {
        Ok(Self)
    }
}
pub(crate) fn start(
    _onc: Option<crate::net::Listener>,
    _thrift: Option<crate::net::Listener>,
    _max_body: u64,
    _engine: &Arc<crate::engine::Engine>,
) -> Result<(), String> {
    Ok(())
}
