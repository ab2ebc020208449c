//! The fronts that speak HTTP: the forward proxy, and `--admin`.

mod admin;
mod cached;
mod connection;
mod forward;
mod outgoing;
mod passing;
mod refusal;
mod socket;
mod tunnel;

use std::sync::Arc;
use std::time::Duration;

pub(crate) use tunnel::Tunnels;

use crate::control::Control;
use crate::engine::{Audience, Client, Engine};
use crate::net::Listener;
use crate::pool::SpawnError;

/// Serves for as long as the process lives. `stall` is how long a transfer may stand still.
pub(crate) fn start(
    proxy: Option<Listener>,
    admin: Option<Listener>,
    tunnels: Tunnels,
    stall: Duration,
    engine: &Arc<Engine>,
    control: &Arc<Control>,
) -> Result<(), SpawnError> {
    if let Some(listener) = proxy {
        connection::listen(listener, forward::Proxy::new(engine, tunnels), stall, &engine.errors)?;
    }
    let Some(listener) = admin else { return Ok(()) };
    let audience = listener.address.map_or(Audience::Owner, |_| Audience::Guest(Client::Local));
    let admin = admin::Admin { control: Arc::clone(control), audience };
    connection::listen(listener, admin, stall, &engine.errors)
}
