//! Talking to servers. Every request passes `Origin`, which applies the guards, adds the owner's login
//! where the request's `Hop` allows that, retries, and keeps counts and health for each host.

mod body;
mod connect;
mod credentials;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzz;
mod guard;
mod head;
mod health;
mod hop;
mod hosts;
mod netrc;
mod reply;
mod retry;
mod send;
mod settings;

pub(crate) use body::{Body, Timing};
pub(crate) use connect::clients::TlsSetupError;
pub(crate) use connect::proxies::Proxies;
pub(crate) use credentials::{Credentials, Login};
pub(crate) use guard::{Guard, HostPattern};
pub(crate) use head::Head;
pub(crate) use health::Probe;
pub(crate) use hop::{Hop, NetworkClient};
pub(crate) use hosts::{Hosts, server_id, server_id_of_text};
pub(crate) use netrc::Netrc;
pub(crate) use reply::Reply;
pub(crate) use send::{Call, Origin, Way};
pub(crate) use settings::Settings;
