//! The parts of one mount, and their upkeep.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::{Arc, OnceLock};
use std::time::SystemTime;

use fuser::{INodeNo, Notifier};
use parking_lot::Mutex;

use super::busy_poll::BusyPoll;
use super::handles::Handles;
use super::waiting::Waiters;
use crate::control::Control;
use crate::disk::Selects;
use crate::engine::{Engine, Share};
use crate::fs::nodes::{Node, Nodes};
use crate::fs::resolve::{IsNamedHost, Resolver};
use crate::fs::second_walk::PendingWalks;

pub(super) struct Mount {
    pub engine: Arc<Engine>,
    pub control: Arc<Control>,
    pub resolver: Resolver,
    pub nodes: Mutex<Nodes>,
    pub walks: Mutex<PendingWalks>,
    pub handles: Handles,
    pub waiters: Waiters,
    pub kernel: OnceLock<Notifier>,
    pub busy_poll: BusyPoll,
    /// The user and the group.
    pub owner: (u32, u32),
    pub mounted_at: SystemTime,
    pub allows_exec: bool,
}

impl Mount {
    pub fn new(
        engine: &Arc<Engine>,
        control: &Arc<Control>,
        is_named_host: IsNamedHost,
        allows_exec: bool,
    ) -> Self {
        let waiters = Waiters::new(engine);
        Self {
            engine: Arc::clone(engine),
            control: Arc::clone(control),
            resolver: Resolver::new(engine, is_named_host),
            nodes: Mutex::default(),
            walks: Mutex::default(),
            handles: Handles::default(),
            waiters,
            kernel: OnceLock::new(),
            busy_poll: BusyPoll::default(),
            owner: (nix::unistd::geteuid().as_raw(), nix::unistd::getegid().as_raw()),
            mounted_at: SystemTime::now(),
            allows_exec,
        }
    }

    /// Makes the kernel drop these names, and with them their attributes and pages. The kernel may
    /// wait for a lookup meanwhile, so this must not run on a thread that serves its requests.
    pub fn invalidate(&self, nodes: &[Arc<Node>]) {
        let Some(kernel) = self.kernel.get() else { return };
        for node in nodes {
            // It fails for names that the kernel has dropped by itself.
            _ = kernel.inval_entry(INodeNo(node.parent), OsStr::from_bytes(node.name()));
        }
    }

    /// The mount's share of a purge.
    pub fn forget(&self, selection: &dyn Selects) {
        self.resolver.forget(selection);
        let files = self.nodes.lock().files_of(selection);
        self.invalidate(&files);
    }

    /// Keeps the tables within their bounds.
    pub fn tidy(&self) {
        self.engine.tidy();
        self.resolver.look_ahead.tidy();
        let expired = self.walks.lock().take_expired();
        drop(expired);
        let usage = self.engine.tiers.usage();
        self.resolver.set_bounds(Share::NAMES.beside(&usage), Share::TABLE.beside(&usage));
        let surplus = self.nodes.lock().surplus(Share::NODES.beside(&usage));
        self.invalidate(&surplus);
    }
}
