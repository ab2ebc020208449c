//! Talking to servers. Every request passes `Origin`, which waits for its host's scheduler and retries.
//! Below it, `Transport` applies the guards and adds the owner's login where the request's `Hop` allows that.

mod body;
mod bursts;
mod call;
mod connect;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzz;
mod guard;
mod head;
mod hop;
mod hosts;
mod login;
mod regions;
mod reply;
mod schedule;
mod send;
mod settings;
mod transport;

pub(crate) use body::{Body, Timing};
pub(crate) use call::Call;
pub(crate) use connect::clients::TlsSetupError;
pub(crate) use connect::proxies::Proxies;
pub(crate) use connect::tls::{Identity, roots_in};
pub(crate) use guard::{Guard, HostPattern};
pub(crate) use head::Head;
pub(crate) use hop::{Hop, LinkTarget, MAX_REDIRECTS, NetworkClient, Referrer};
pub(crate) use hosts::{Hosts, server_id, server_id_of_text};
pub(crate) use login::{
    Carried, Credentials, HeadersCommand, Login, LoginFiles, LoginText, OwnMount, secret_header,
};
pub(crate) use reply::Reply;
pub(crate) use schedule::{Demand, HostLimits, Limits, Pressure, Probe, Quirk, Retries};
pub(crate) use send::Origin;
pub(crate) use settings::Settings;
pub(crate) use transport::Way;
