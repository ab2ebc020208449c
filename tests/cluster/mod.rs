//! Sharing between machines. What must hold for peers and for Redis alike is in `both`.

mod both;
mod peers;
mod redis;
mod redis_writes;
mod servers;

use std::collections::HashMap;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use nix::sys::signal::{Signal, kill};

use crate::support::*;
use servers::Redis;

const LARGE: usize = 24 * MIB;

/// `/SIZE/SEED.bin`, with a strong validator and ranges. Whatever follows `?` is its Cache-Control.
fn file(request: &Request) -> Response {
    let (path, directives) =
        request.target.split_once('?').unwrap_or((&request.target, "max-age=600"));
    let [size, seed] =
        [1, 2].map(|at| path.split(['/', '.']).nth(at).unwrap().parse::<usize>().unwrap());
    let response = match request.header("if-none-match") == Some(&format!("\"{seed}\"")) {
        true => Response::status(304),
        false => Response::pattern(seed as u64, size).part(request.range()),
    };
    response.etag(seed).cache(&directives.replace('_', "="))
}

#[track_caller]
fn assert_reads(mount: &Mount, origin: &Origin, size: usize, seed: usize) {
    let name = origin.at(&format!("{size}/{seed}.bin"));
    let read = mount.read(&name).unwrap_or_else(|error| panic!("{name}: {error}\n{}", mount.log()));
    assert!(read == pattern(seed as u64, 0, size), "{name} is wrong");
}

/// An origin whose every file is `size` bytes of the version that `current` names.
struct Versions {
    origin: Origin,
    current: Arc<AtomicU64>,
    size: usize,
}

impl Versions {
    /// `adjust` is given the version and its response.
    fn new(
        size: usize,
        adjust: impl Fn(u64, Response) -> Response + Send + Sync + 'static,
    ) -> Self {
        let current = Arc::new(AtomicU64::new(1));
        let seen = Arc::clone(&current);
        let origin = Origin::new(move |_| {
            let version = seen.load(SeqCst);
            adjust(version, Response::pattern(version, size).etag(version))
        });
        Self { origin, current, size }
    }

    fn lasting() -> Self {
        Self::new(100, |_, response| response.cache("max-age=600"))
    }

    fn read_by(&self, node: &Mount) -> u64 {
        let read = node.read(&self.origin.at("f.bin")).unwrap();
        (1..=3).find(|&version| read == pattern(version, 0, self.size)).expect("some version")
    }

    fn purge_at(&self, node: &Mount) {
        node.control("purge", &self.origin.url("f.bin")).unwrap();
    }
}

fn read_at(file: &std::fs::File, offset: usize, length: usize) -> Vec<u8> {
    let mut data = vec![0; length];
    file.read_exact_at(&mut data, offset as u64).unwrap();
    data
}

/// The rows of `.ctl/peers`, by the peer's address.
fn peers_of(mount: &Mount) -> HashMap<String, HashMap<String, String>> {
    let table = mount.text(".ctl/peers");
    let mut rows = table.lines().map(|line| line.split('\t').map(String::from).collect::<Vec<_>>());
    let names = rows.next().unwrap();
    rows.map(|row| (row[0].clone(), names.iter().cloned().zip(row).collect())).collect()
}

fn address_of(node: &Mount) -> String {
    node.address("--peer-listen").to_string()
}

fn cell(of: &Mount, seen_by: &Mount, column: &str) -> String {
    peers_of(seen_by).get(&address_of(of)).map_or(String::new(), |row| row[column].clone())
}

fn signal(node: &Mount, signal: Signal) {
    kill(node.daemon.pid, signal).unwrap();
}

/// Machines that share in one way.
enum Site {
    Peers { key: tempfile::TempDir, first: std::cell::OnceCell<String> },
    Redis(Vec<Redis>),
}

impl Site {
    fn peers() -> Self {
        let key = scratch();
        sh_in(&key, "$BIN keygen key");
        Self::Peers { key, first: Default::default() }
    }

    fn key(&self) -> String {
        let Self::Peers { key, .. } = self else { unreachable!() };
        key.path().join("key").display().to_string()
    }

    /// A busy test machine is not to be taken for a slow peer, unless `flags` say so.
    fn node(&self, flags: &[&str]) -> Mount {
        match self {
            Self::Peers { first, .. } => {
                let key = self.key();
                let usual = ["--peer-listen", "0", "--cluster-key", &key, "--peer-timeout", "20s"];
                let join =
                    first.get().filter(|_| !flags.contains(&"--join")).map(|it| ["--join", it]);
                let node =
                    Mount::new(&[&usual[..], join.as_slice().as_flattened(), flags].concat());
                first.get_or_init(|| address_of(&node));
                node
            }
            Self::Redis(servers) => Mount::new(
                &[&["--shared", &servers[0].url(), "--shared-timeout", "20s"], flags].concat(),
            ),
        }
    }

    /// Waits until `holder` has made exactly so many responses and blocks known to the others.
    #[track_caller]
    fn wait_until_offered(&self, holder: &Mount, others: &[&Mount], entries: usize) {
        wait_until(&format!("{entries} entries are offered"), || match self {
            Self::Peers { .. } => others.iter().all(|other| {
                cell(holder, other, "state") == "up"
                    && cell(holder, other, "entries") == entries.to_string()
            }),
            Self::Redis(servers) => {
                servers.iter().map(|it| it.keys().len()).sum::<usize>() == entries
            }
        });
    }

    fn hits(&self, node: &Mount) -> usize {
        node.count(if let Self::Peers { .. } = self { "peer_hits" } else { "shared_hits" }) as usize
    }
}
