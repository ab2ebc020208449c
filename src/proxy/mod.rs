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

use tokio::net::{TcpStream, UnixStream};

pub(crate) use tunnel::Tunnels;

use crate::control::Control;
use crate::engine::{Audience, Client, Engine};
use crate::net::{Listener, OwnersListener};
use crate::pool::SpawnError;
use connection::acceptor;

/// Serves for as long as the process lives. `stall` is how long a transfer may stand still.
pub(crate) fn start(
    [proxy, admin]: [Option<Listener>; 2],
    owners_admin: Option<OwnersListener>,
    tunnels: Tunnels,
    stall: Duration,
    engine: &Arc<Engine>,
    control: &Arc<Control>,
) -> Result<(), SpawnError> {
    if proxy.is_none() && admin.is_none() && owners_admin.is_none() {
        return Ok(());
    }
    let runtime = crate::event_loop::handle()
        .map_err(|cause| SpawnError { what: "the proxy's threads", source: cause.kind().into() })?;
    let admin_for = |audience| admin::Admin { control: Arc::clone(control), audience };
    if let Some(listener) = proxy {
        let proxy = forward::Proxy::new(engine, tunnels);
        listener.run(&engine.errors, acceptor(TcpStream::from_std, runtime, stall, proxy))?;
    }
    if let Some(listener) = admin {
        let admin = admin_for(Audience::Guest(Client::Local));
        listener.run(&engine.errors, acceptor(TcpStream::from_std, runtime, stall, admin))?;
    }
    if let Some(listener) = owners_admin {
        let admin = admin_for(Audience::Owner);
        listener.run(&engine.errors, acceptor(UnixStream::from_std, runtime, stall, admin))?;
    }
    Ok(())
}
