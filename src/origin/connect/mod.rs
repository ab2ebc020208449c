//! Making connections: the HTTP clients, name lookups, proxies, TLS, and what their failures mean.

pub(super) mod clients;
pub(super) mod connection;
pub(super) mod failure;
#[cfg(any(test, fuzzing))]
pub(super) mod fuzz;
mod private_ca;
pub(super) mod proxies;
pub(super) mod resolver;
pub(super) mod tls;
pub(super) mod windows;
