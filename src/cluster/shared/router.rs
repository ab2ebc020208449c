//! Which Redis node a key is at, and which nodes are passed over.
//!
//! A cluster shows itself by its first `MOVED`, so it needs no flag. The library's own cluster client
//! retries within a call, whereas a reader should wait once for a lost node, and never for the others.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use redis::{FromRedisValue, Pipeline, RedisError, RedisResult, Value};

use super::FLAG;
use super::node::Node;
use super::settings::{Address, Settings};
use crate::cluster::Report;
use crate::pool::Pool;

const SLOTS: u16 = 16_384;
const MAX_NODES: usize = 1024;
const MAX_QUERIES: usize = 256;
const PROBE_EVERY: Duration = Duration::from_millis(500);

/// A Redis that is full refuses every write. That is said this often.
const COMPLAIN_EVERY: Duration = Duration::from_secs(60);

#[derive(Default)]
struct Map {
    nodes: Vec<Arc<Node>>,
    /// Those that a `MOVED` has told of.
    slots: HashMap<u16, Arc<Node>>,
}

pub(super) struct Router {
    settings: Settings,
    pub is_on_this_machine: bool,
    map: Mutex<Map>,
    queries: Arc<Pool>,
    report: Report,
    complained: Mutex<Option<Instant>>,
}

/// Our keys have no hash tags.
fn slot_of(key: &str) -> u16 {
    crc16::State::<crc16::XMODEM>::calculate(key.as_bytes()) % SLOTS
}

impl Router {
    pub fn start(settings: Settings, report: &Report) -> Arc<Self> {
        let is_here = |(host, _): &Address| {
            host == "localhost" || host.parse().is_ok_and(|address: IpAddr| address.is_loopback())
        };
        let router = Arc::new(Self {
            is_on_this_machine: settings.seeds.iter().all(is_here),
            settings,
            map: Mutex::default(),
            queries: Pool::new("redis", MAX_QUERIES),
            report: Arc::clone(report),
            complained: Mutex::default(),
        });
        router.settings.seeds.iter().for_each(|seed| _ = router.node_at(seed.clone()));
        let prober = Arc::clone(&router);
        std::thread::spawn(move || prober.probe_for_ever());
        router
    }

    pub fn timeout(&self) -> Duration {
        self.settings.timeout
    }

    pub fn nodes_down(&self) -> u64 {
        self.map.lock().nodes.iter().filter(|node| node.breaker.is_tripped()).count() as u64
    }

    /// Runs commands that are all about `key`. `None` if Redis cannot, which has been reported.
    pub fn query<T: FromRedisValue>(&self, key: &str, commands: Pipeline) -> Option<T> {
        let (slot, commands) = (slot_of(key), Arc::new(commands));
        let mut node = self.node_for(slot)?;
        for _ in 0..3 {
            let error = match self.ask(&node, &commands) {
                Ok(replies) => return T::from_redis_value(replies).ok(),
                Err(error) => error,
            };
            match (error.code(), error.redirect_node()) {
                (Some("MOVED"), Some((place, _))) => {
                    node = self.node_at(place_of(place, &node.address)?)?;
                    self.map.lock().slots.insert(slot, Arc::clone(&node));
                    if node.breaker.is_tripped() {
                        return None;
                    }
                }
                // A slot that is being moved is a miss until it has arrived.
                (Some("ASK" | "TRYAGAIN"), _) => return None,
                // It can still be read from.
                (
                    Some("OOM" | "READONLY" | "MISCONF" | "WRONGTYPE" | "NOPERM" | "CLUSTERDOWN"),
                    _,
                ) => {
                    self.complain(&format!("a command was refused: {error}"));
                    return None;
                }
                _ => {
                    self.fail(&node, &error);
                    return None;
                }
            }
        }
        None
    }

    /// If its owner is passed over, another node will say whether a replica has taken its place.
    fn node_for(&self, slot: u16) -> Option<Arc<Node>> {
        let map = self.map.lock();
        map.slots
            .get(&slot)
            .into_iter()
            .chain(&map.nodes)
            .find(|it| !it.breaker.is_tripped())
            .cloned()
    }

    fn node_at(&self, address: Address) -> Option<Arc<Node>> {
        let known = |map: &Map| map.nodes.iter().find(|node| node.address == address).cloned();
        if let Some(node) = known(&self.map.lock()) {
            return Some(node);
        }
        let new = Arc::new(Node::new(address.clone(), &self.settings).ok()?);
        let mut map = self.map.lock();
        if known(&map).is_none() && map.nodes.len() < MAX_NODES {
            map.nodes.push(new);
        }
        known(&map)
    }

    /// On another thread, so that neither a name lookup nor a trickle of bytes outlasts the timeout.
    fn ask(&self, node: &Arc<Node>, commands: &Arc<Pipeline>) -> RedisResult<Value> {
        let (sender, receiver) = mpsc::sync_channel(1);
        let (asked, commands, deadline) =
            (Arc::clone(node), Arc::clone(commands), Instant::now() + self.timeout());
        self.queries.run(move || {
            if Instant::now() < deadline {
                _ = sender.send(asked.query(&commands));
            }
        });
        match receiver.recv_timeout(self.timeout()) {
            Ok(Err(error)) if error.is_timeout() => Err(node.timed_out()),
            result => result.unwrap_or_else(|_| Err(node.timed_out())),
        }
    }

    fn fail(&self, node: &Node, error: &RedisError) {
        if node.breaker.trip(Instant::now()) {
            let (host, port) = &node.address;
            let hint = match error.code() == Some("NOAUTH")
                || error.kind() == redis::ErrorKind::AuthenticationFailed
            {
                true => "; set WEBCACHEFS_REDIS_PASSWORD",
                false => "",
            };
            (self.report)(
                FLAG,
                &format!("{host}:{port} is passed over until it recovers: {error}{hint}"),
            );
        }
    }

    pub fn complain(&self, cause: &str) {
        let mut complained = self.complained.lock();
        if complained.is_none_or(|when| when.elapsed() > COMPLAIN_EVERY) {
            *complained = Some(Instant::now());
            (self.report)(FLAG, cause);
        }
    }

    fn probe_for_ever(&self) {
        let mut ping = redis::pipe();
        ping.ping();
        let (ping, nodes) = (Arc::new(ping), || self.map.lock().nodes.clone());
        // So that a wrong address or password shows at once, and costs no reader a wait.
        nodes()
            .iter()
            .for_each(|node| _ = self.ask(node, &ping).inspect_err(|it| self.fail(node, it)));
        loop {
            std::thread::sleep(PROBE_EVERY);
            for node in nodes().iter().filter(|node| node.breaker.is_probe_due(Instant::now())) {
                if self.ask(node, &ping).is_ok() {
                    node.breaker.recover(Instant::now());
                    log::info!("{FLAG}: {}:{} has recovered", node.address.0, node.address.1);
                }
            }
        }
    }
}

/// Where a `MOVED` leads. With no host, it is that of the node which said it.
fn place_of(place: &str, from: &Address) -> Option<Address> {
    let (host, port) = place.rsplit_once(':')?;
    let host = if host.is_empty() { &from.0 } else { host.trim_matches(['[', ']']) };
    Some((host.to_owned(), port.parse().ok()?))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn slots_and_places_are_as_redis_names_them() {
        // The check value of the cluster specification.
        assert_eq!(slot_of("123456789"), 0x31c3);
        let from = ("a".to_owned(), 1);
        for (place, host) in [("b:7", "b"), (":7", "a"), ("::1:7", "::1"), ("[::1]:7", "::1")] {
            assert_eq!(place_of(place, &from), Some((host.to_owned(), 7)));
        }
    }
}
