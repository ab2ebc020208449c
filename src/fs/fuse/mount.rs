//! The parts of one mount, and their upkeep.

use std::ffi::OsStr;
use std::num::NonZeroUsize;
use std::os::unix::ffi::OsStrExt;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant, SystemTime};

use fuser::{INodeNo, Notifier};
use lru::LruCache;
use parking_lot::Mutex;
use url::Url;

use super::busy_poll::BusyPoll;
use super::handles::Handles;
use super::stale_size::ToldSizes;
use super::waiting::Waiters;
use crate::control::Control;
use crate::digest::digest;
use crate::disk::Selects;
use crate::engine::{Engine, Share};
use crate::fs::nodes::{Node, Nodes};
use crate::fs::resolve::{IsNamedHost, Resolver};
use crate::fs::second_walk::PendingWalks;

/// It lies beyond any body that is held whole, and a kernel with 32 bits can still address it.
const FAR_OFFSET: u64 = 1 << 42;

const MAX_PROBED: NonZeroUsize = NonZeroUsize::new(4096).unwrap();
const PROBE_EVERY: Duration = Duration::from_secs(60);

pub(super) struct Mount {
    pub engine: Arc<Engine>,
    pub control: Arc<Control>,
    pub resolver: Resolver,
    pub nodes: Mutex<Nodes>,
    pub walks: Mutex<PendingWalks>,
    pub handles: Handles,
    pub told_sizes: ToldSizes,
    /// With `--exec`: when each name last turned out to be no program.
    probed: Mutex<LruCache<u64, Instant>>,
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
            told_sizes: ToldSizes::default(),
            probed: Mutex::new(LruCache::sparse(MAX_PROBED)),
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

    /// Makes the kernel take a stream for huge, whatever size the GETATTR under way tells its caller.
    /// `sendfile` and `splice` go by the kernel's size, and would find a stream of size 0 empty.
    pub fn hide_end(&self, node: &Node) {
        self.kernel.get().inspect(|kernel| _ = kernel.store(INodeNo(node.id), FAR_OFFSET, &[0]));
    }

    pub fn note_probed(&self, url: &Url) {
        self.probed.lock().put(digest(url.as_str()), Instant::now());
    }

    pub fn is_unprobed(&self, url: &Url) -> bool {
        self.probed.lock().get(&digest(url.as_str())).is_none_or(|it| it.elapsed() > PROBE_EVERY)
    }

    /// The mount's share of a purge.
    pub fn forget(&self, selection: &dyn Selects) {
        self.resolver.forget(selection);
        self.probed.lock().clear();
        let files = self.nodes.lock().files_of(selection);
        self.invalidate(&files);
    }

    /// Keeps the tables within their bounds.
    pub fn tidy(&self) {
        self.engine.tidy();
        self.resolver.look_ahead.tidy();
        self.resolver.recent.tidy();
        let expired = self.walks.lock().take_expired();
        drop(expired);
        let usage = self.engine.tiers.usage();
        self.resolver.set_bounds(Share::NAMES.beside(&usage), Share::TABLE.beside(&usage));
        let surplus = self.nodes.lock().surplus(Share::NODES.beside(&usage));
        self.invalidate(&surplus);
    }
}
