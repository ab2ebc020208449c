//! What each `Peer` needs to know of this node.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::Key;
use super::filter::Filter;
use crate::cluster::monitor::Monitor;

pub(super) struct LocalNode {
    pub key: Key,
    pub timeout: Duration,
    pub own_address: Mutex<SocketAddr>,
    pub finds_own_address: bool,
    pub filter: Mutex<Arc<Filter>>,
    pub monitor: Arc<Monitor>,
}

impl LocalNode {
    /// `local` is our end of a connection with a peer. The first that is not on loopback stays.
    pub fn own_address_for(&self, local: IpAddr) -> SocketAddr {
        let (mut own, local) = (self.own_address.lock(), local.to_canonical());
        let is_better =
            own.ip().is_unspecified() || (own.ip().is_loopback() && !local.is_loopback());
        if self.finds_own_address && is_better {
            own.set_ip(local);
        }
        *own
    }
}
