//! Making connections: the HTTP clients, name lookups, proxies, and what their failures mean.

pub(super) mod clients;
pub(super) mod failure;
pub(super) mod proxies;
pub(super) mod resolver;
