//! The fronts that speak HTTP: the forward proxy, and `--admin`.

mod admin;
mod cached;
mod connection;
pub(crate) mod event_loop;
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
use crate::engine::Engine;
use crate::net::Listener;

/// How many misses may wait for their origins side by side. Hits need none of these threads.
const MAX_WAITERS: usize = 4096;

type Incoming = hyper::Request<hyper::body::Incoming>;
type Response = hyper::Response<outgoing::Outgoing>;

/// Serves for as long as the process lives. `stall` is how long a transfer may stand still.
pub(crate) fn start(
    [proxy, admin]: [Option<Listener>; 2],
    tunnels: Tunnels,
    stall: Duration,
    engine: &Arc<Engine>,
    control: &Arc<Control>,
) -> Result<(), String> {
    if proxy.is_none() && admin.is_none() {
        return Ok(());
    }
    let runtime = event_loop::start("proxy", usize::MAX, MAX_WAITERS)
        .map_err(|error| format!("cannot start the proxy's threads: {error}"))?;
    if let Some(listener) = proxy {
        let proxy = forward::Proxy::new(engine, tunnels);
        connection::serve(listener, runtime, stall, &engine.errors, proxy)?;
    }
    if let Some(listener) = admin {
        let admin = admin::Admin(Arc::clone(control));
        connection::serve(listener, runtime, stall, &engine.errors, admin)?;
    }
    Ok(())
}
