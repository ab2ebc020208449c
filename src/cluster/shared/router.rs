//! Which Redis node a key is at, and which nodes are passed over.
//!
//! A cluster shows itself by its answers, so it needs no flag. The library's own cluster client
//! retries within a call, whereas a reader should wait once for a lost node, and never for the others.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use redis::{ErrorKind, FromRedisValue, Pipeline, RedisError, RedisResult, Value};

use super::node::Node;
use super::settings::{Address, FLAG, Settings};
use crate::cluster::monitor::Monitor;
use crate::disk::Record;
use crate::pool::Pool;

const SLOTS: u16 = 16_384;
const MAX_NODES: usize = 1024;
const MAX_QUERIES: usize = 256;
const PROBE_EVERY: Duration = Duration::from_millis(500);
const LEARN_EVERY: Duration = Duration::from_secs(10);

/// A Redis that is full refuses every write. That is said this often.
const REPORT_EVERY: Duration = Duration::from_secs(60);

#[derive(Default)]
struct Map {
    nodes: Vec<Arc<Node>>,
    /// Empty, unless it is a cluster.
    slots: HashMap<u16, Arc<Node>>,
}

pub(super) struct Router {
    settings: Settings,
    map: Mutex<Map>,
    queries: Arc<Pool>,
    pub monitor: Arc<Monitor>,
    last_report: Mutex<Option<Instant>>,
}

/// For a key with no hash tag. One that has a tag is sent along with the key that the tag names.
fn slot_of(key: &str) -> u16 {
    crc16::State::<crc16::XMODEM>::calculate(key.as_bytes()) % SLOTS
}

impl Router {
    pub fn start(settings: Settings, monitor: &Arc<Monitor>) -> Arc<Self> {
        let router = Arc::new(Self {
            settings,
            map: Mutex::default(),
            queries: Pool::new("redis", MAX_QUERIES),
            monitor: Arc::clone(monitor),
            last_report: Mutex::default(),
        });
        router.settings.seeds.iter().for_each(|seed| _ = router.node_at(seed.clone()));
        let prober = Arc::clone(&router);
        std::thread::spawn(move || prober.probe_for_ever());
        router
    }

    pub fn timeout(&self) -> Duration {
        self.settings.timeout
    }

    /// A response from loopback means something only on this machine.
    pub fn may_share(&self, record: &Record) -> bool {
        let is_here = |host: &str| {
            host == "localhost" || host.parse().is_ok_and(|it: IpAddr| it.is_loopback())
        };
        !record.is_from_loopback()
            || self.map.lock().nodes.iter().all(|node| is_here(&node.address.0))
    }

    /// In doubt, it says no.
    pub fn has_all(&self, keys: impl Iterator<Item = String>) -> bool {
        let mut by_node = HashMap::<Address, Vec<String>>::new();
        for key in keys {
            let Some(node) = self.node_for(slot_of(&key)) else { return false };
            by_node.entry(node.address.clone()).or_default().push(key);
        }
        let exist = |keys: &[String]| {
            let mut commands = redis::pipe();
            keys.iter().for_each(|key| _ = commands.exists(key));
            self.query(keys.first()?, &mut commands).map(|found: Vec<bool>| !found.contains(&false))
        };
        // A user who is refused `CLUSTER SLOTS` learns where keys are only by asking for each.
        by_node.values().all(|keys| {
            exist(keys).unwrap_or_else(|| keys.chunks(1).all(|key| exist(key) == Some(true)))
        })
    }

    /// Returns whether it is a cluster.
    fn learn_slots(&self) -> bool {
        let mut command = redis::pipe();
        command.cmd("CLUSTER").arg("SLOTS");
        let Some(asked) = self.node_for(fastrand::u16(..SLOTS)) else { return false };
        let reply = self.ask(&asked, &Arc::new(command)).ok();
        let reply = reply.and_then(|it| FromRedisValue::from_redis_value(it).ok());
        let Some::<(Vec<Vec<Value>>,)>((ranges,)) = reply else { return false };
        // Each is its first and last slot, its master, and its replicas.
        let read = |range: &[Value]| {
            let [first, last, Value::Array(master), ..] = range else { return None };
            let [first, last, port] =
                [first, last, master.get(1)?].map(|it| u16::from_redis_value_ref(it).ok());
            let host = String::from_redis_value_ref(master.first()?).unwrap_or_default();
            let node = self.node_at(place_of(&format!("{host}:{}", port?), &asked.address)?)?;
            Some((first?..=last?.min(SLOTS - 1), node))
        };
        for (slots, node) in ranges.iter().filter_map(|range| read(range)) {
            self.map.lock().slots.extend(slots.map(|slot| (slot, Arc::clone(&node))));
        }
        true
    }

    pub fn nodes(&self) -> (u64, u64) {
        let nodes = &self.map.lock().nodes;
        (nodes.len() as u64, nodes.iter().filter(|node| node.breaker.is_tripped()).count() as u64)
    }

    /// Runs commands that are all about `key`. `None` if Redis cannot, which has been reported.
    pub fn query<T: FromRedisValue>(&self, key: &str, commands: &mut Pipeline) -> Option<T> {
        let (slot, commands) = (slot_of(key), Arc::new(std::mem::take(commands)));
        let mut node = self.node_for(slot)?;
        for _ in 0..3 {
            let started = Instant::now();
            let error = match self.ask(&node, &commands) {
                Ok(replies) => {
                    if node.breaker.is_too_slow(started.elapsed(), self.timeout()) {
                        self.fail(&node, &std::io::Error::other("it is too slow").into());
                    }
                    return T::from_redis_value(replies).ok();
                }
                Err(error) => error,
            };
            match (error.code(), error.redirect_node()) {
                (Some("MOVED"), Some((place, moved))) => {
                    node = self.node_at(place_of(place, &node.address)?)?;
                    self.map.lock().slots.insert(moved % SLOTS, Arc::clone(&node));
                    if node.breaker.is_tripped() {
                        return None;
                    }
                }
                // A slot that is being moved is a miss until it has arrived.
                (Some("ASK" | "TRYAGAIN"), _) => return None,
                // It can still be read from, but another of the `--shared` nodes may be the primary now.
                (Some("READONLY" | "NOREPLICAS"), _) => {
                    self.report_throttled(&format!("a command was refused: {error}"));
                    self.map.lock().nodes.sort_by_key(|it| Arc::ptr_eq(it, &node));
                    node = self.node_for(slot).filter(|next| !Arc::ptr_eq(next, &node))?;
                }
                (Some("OOM" | "MISCONF" | "WRONGTYPE" | "NOPERM" | "CLUSTERDOWN"), _) => {
                    self.report_throttled(&format!("a command was refused: {error}"));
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
        let mut candidates = map.slots.get(&slot).into_iter().chain(&map.nodes);
        candidates.find(|it| !it.breaker.is_tripped()).cloned()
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
        let (asked, commands) = (Arc::clone(node), Arc::clone(commands));
        let deadline = Instant::now() + self.timeout();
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
            let needs_login =
                error.code() == Some("NOAUTH") || error.kind() == ErrorKind::AuthenticationFailed;
            let hint = if needs_login { "; set WEBCACHEFS_REDIS_PASSWORD" } else { "" };
            let cause = format!("{host}:{port} is passed over until it recovers: {error}{hint}");
            self.monitor.report(FLAG, &cause);
        }
    }

    pub fn report_throttled(&self, cause: &str) {
        let mut last_report = self.last_report.lock();
        if last_report.is_none_or(|when| when.elapsed() > REPORT_EVERY) {
            *last_report = Some(Instant::now());
            self.monitor.report(FLAG, cause);
        }
    }

    fn probe_for_ever(&self) {
        let mut ping = redis::pipe();
        ping.ping();
        let (ping, nodes) = (Arc::new(ping), || self.map.lock().nodes.clone());
        // A server that refuses the command has answered all the same.
        let probe = |node: &Arc<Node>| {
            self.ask(node, &ping).err().filter(|error| error.code() != Some("NOPERM"))
        };
        // So that a wrong address or password shows at once, and costs no reader a wait.
        nodes().iter().for_each(|node| _ = probe(node).inspect(|it| self.fail(node, it)));
        let (mut is_cluster, mut learned) = (self.learn_slots(), Instant::now());
        loop {
            std::thread::sleep(PROBE_EVERY);
            is_cluster |= !self.map.lock().slots.is_empty();
            if is_cluster && learned.elapsed() > LEARN_EVERY {
                (_, learned) = (self.learn_slots(), Instant::now());
            }
            for node in nodes().iter().filter(|node| node.breaker.is_probe_due(Instant::now())) {
                if probe(node).is_none() {
                    node.breaker.recover(Instant::now());
                    tracing::info!("{FLAG}: {}:{} has recovered", node.address.0, node.address.1);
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
