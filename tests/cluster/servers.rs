//! Debian's redis-server, and a relay that shows and spoils what passes through it.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::process::{Child, Stdio};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicU16, AtomicUsize};
use std::sync::{Arc, Mutex};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::support::*;

pub struct Redis {
    pub port: u16,
    process: Child,
    directory: tempfile::TempDir,
    options: Vec<String>,
}

impl Redis {
    pub fn new(options: &[&str]) -> Self {
        let options: Vec<String> = options.iter().map(|it| it.to_string()).collect();
        let (port, directory) = (free_port(), scratch());
        Self { port, process: Self::launch(port, &directory, &options), directory, options }
    }

    fn launch(port: u16, directory: &tempfile::TempDir, options: &[String]) -> Child {
        let mut command = isolated("redis-server");
        command
            .args(["--bind", "127.0.0.1", "--save", "", "--port", &port.to_string()])
            .args(options);
        let process = command.current_dir(directory).stdout(Stdio::null()).spawn();
        let process = process.expect("redis-server (scripts/test installs it)");
        wait_until("Redis listens", || TcpStream::connect(("127.0.0.1", port)).is_ok());
        process
    }

    pub fn cluster_node() -> Self {
        let options = "--cluster-enabled yes --cluster-require-full-coverage no --cluster-port";
        Self::new(&options.split(' ').chain([&*free_port().to_string()]).collect::<Vec<_>>())
    }

    pub fn meet(&self, other: &Self) {
        let bus = other.options.last().unwrap();
        self.cli(&format!("cluster meet 127.0.0.1 {} {bus}", other.port));
    }

    /// Three masters, which go on serving when one is lost.
    pub fn cluster() -> Vec<Self> {
        let nodes = Vec::from([(); 3].map(|()| Self::cluster_node()));
        // Nodes that start with one epoch settle that later, and may then outvote a takeover.
        for (epoch, node) in (1..).zip(&nodes) {
            assert!(node.cli(&format!("cluster set-config-epoch {epoch}")).starts_with("OK"));
        }
        for (node, slots) in nodes.iter().zip(["0 5460", "5461 10922", "10923 16383"]) {
            node.cli(&format!("cluster addslotsrange {slots}"));
            node.meet(&nodes[0]);
        }
        wait_until("the cluster is whole", || {
            let is_whole =
                |info: String| info.contains("state:ok") && info.contains("slots_ok:16384");
            nodes.iter().all(|node| is_whole(node.cli("cluster info")))
        });
        nodes
    }

    pub fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port)
    }

    pub fn cli(&self, command: &str) -> String {
        stdout_of(&mut bash(&format!("redis-cli -p {} {command}", self.port)))
    }

    pub fn keys(&self) -> Vec<String> {
        self.cli("keys '*'").split_whitespace().map(String::from).collect()
    }

    /// The keys of responses, which leaves out pieces and tombstones.
    pub fn heads(&self) -> Vec<String> {
        self.keys().into_iter().filter(|key| key.matches(':').count() == 2).collect()
    }

    /// A server that replicates this one, and has caught up with it.
    pub fn replica(&self) -> Self {
        self.cli("config set repl-diskless-sync-delay 0");
        let replica = Self::new(&["--replicaof", "127.0.0.1", &self.port.to_string()]);
        wait_until("it has caught up", || {
            replica.cli("info replication").contains("master_link_status:up")
        });
        replica
    }

    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.process.id() as i32), signal).unwrap();
    }

    pub fn kill(&mut self) {
        _ = self.process.kill();
        _ = self.process.wait();
    }

    pub fn restart(&mut self) {
        self.kill();
        self.process = Self::launch(self.port, &self.directory, &self.options);
    }
}

impl Drop for Redis {
    fn drop(&mut self) {
        self.kill();
    }
}

/// Stands between a server and its clients.
pub struct Relay {
    pub address: String,
    /// Every byte, in both directions.
    pub seen: Arc<Mutex<Vec<u8>>>,
    /// How much more of what the server sends gets through. The rest is held back.
    pub allowance: Arc<AtomicUsize>,
    /// Where new connections go. Changing it is what a failover does to a name.
    pub port: Arc<AtomicU16>,
}

impl Relay {
    pub fn to(port: u16) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap().to_string();
        let (seen, allowance) =
            (Arc::<Mutex<Vec<u8>>>::default(), Arc::new(AtomicUsize::new(usize::MAX)));
        let port = Arc::new(AtomicU16::new(port));
        let shared = (Arc::downgrade(&seen), Arc::clone(&allowance), Arc::clone(&port));
        std::thread::spawn(move || {
            for client in listener.incoming().flatten() {
                let Some(seen) = shared.0.upgrade() else { return };
                let Ok(server) = TcpStream::connect(("127.0.0.1", shared.2.load(SeqCst))) else {
                    continue;
                };
                let unlimited = Arc::new(AtomicUsize::new(usize::MAX));
                for (from, to, limit) in
                    [(&client, &server, unlimited), (&server, &client, shared.1.clone())]
                {
                    let (from, to, seen) =
                        (from.try_clone().unwrap(), to.try_clone().unwrap(), seen.clone());
                    std::thread::spawn(move || pass(from, to, &seen, &limit));
                }
            }
        });
        Self { address, seen, allowance, port }
    }

    pub fn is_holding_back(&self) -> bool {
        self.allowance.load(SeqCst) == 0
    }
}

fn pass(mut from: TcpStream, mut to: TcpStream, seen: &Mutex<Vec<u8>>, allowance: &AtomicUsize) {
    to.set_nodelay(true).unwrap();
    let mut data = vec![0; 64 * KIB];
    while let Ok(count @ 1..) = from.read(&mut data) {
        seen.lock().unwrap().extend(&data[..count]);
        let left = allowance.fetch_update(SeqCst, SeqCst, |left| Some(left.saturating_sub(count)));
        if to.write_all(&data[..count.min(left.unwrap())]).is_err() {
            break;
        }
    }
    _ = to.shutdown(Shutdown::Both);
}
