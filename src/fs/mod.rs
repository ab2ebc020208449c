//! The filesystem: paths in, engine requests out. `docs/architecture.md` explains the second walk.

mod adapter;
mod attributes;
mod caller;
mod control_files;
mod directories;
mod files;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzz;
mod history;
mod linger;
mod listings;
mod lookup;
pub(crate) mod mount_point;
mod nodes;
mod notes;
mod place;
mod resolve;
mod session;
mod size_ahead;
mod waiting;

use std::collections::HashMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};
use std::time::SystemTime;

use fuser::{Errno, FileHandle, INodeNo, Notifier};
use parking_lot::Mutex;

pub(crate) use attributes::EXPLANATION;
pub(crate) use place::CONTROL_DIRECTORY;
pub(crate) use session::{KernelOptions, Mounted};

use crate::control::Control;
use crate::disk::Selects;
use crate::engine::{Engine, Reader, Share, Stop, Wait};
use crate::error::{Error, Kind};
use crate::pool::Pool;
use caller::Caller;
use nodes::{Node, Nodes};
use waiting::{Refuse, Watch};

/// How many callers may wait for origins side by side. Hits need none of these threads.
const MAX_WAITERS: usize = 2048;
const MAX_CHORES: usize = 64;

/// The one place where a failure becomes an errno.
fn errno(error: &Error) -> Errno {
    match error.kind {
        Kind::Status(404 | 410) => Errno::ENOENT,
        Kind::Status(401 | 403 | 407 | 451) | Kind::NotAllowed => Errno::EACCES,
        Kind::Offline => Errno::ENETDOWN,
        Kind::TimedOut => Errno::ETIMEDOUT,
        Kind::Refused => Errno::ECONNREFUSED,
        Kind::NoSuchHost => Errno::EHOSTUNREACH,
        Kind::TooManyRedirects => Errno::ELOOP,
        Kind::TooLarge => Errno::EFBIG,
        Kind::Status(_)
        | Kind::NotTheFile
        | Kind::NoTunnel
        | Kind::CutOff
        | Kind::Tls
        | Kind::Changed
        | Kind::Abandoned
        | Kind::Other => Errno::EIO,
    }
}

/// Whether the settings name a URL's host, which then exists at the root however it looks.
pub(crate) type IsNamedHost = Box<dyn Fn(&url::Url) -> bool + Send + Sync>;

enum Content {
    File(Reader),
    /// It is empty while a host that was opened like a file has not been listed.
    Directory(OnceLock<directories::Snapshot>),
    Control(control_files::OpenControl),
}

/// An open file or directory.
struct Handle {
    node: Arc<Node>,
    content: Content,
}

/// All that one mount knows. Its methods are spread over this folder, by topic.
struct Web {
    engine: Arc<Engine>,
    control: Arc<Control>,
    is_named_host: IsNamedHost,
    nodes: Mutex<Nodes>,
    notes: Mutex<notes::Notes>,
    history: Mutex<history::History>,
    listings: listings::Listings,
    handles: Mutex<HashMap<FileHandle, Arc<Handle>>>,
    next_handle: AtomicU64,
    waiters: Arc<Pool>,
    /// For work that waits on no origin, and so must not queue behind what does.
    chores: Arc<Pool>,
    watch: Arc<Watch>,
    kernel: OnceLock<Notifier>,
    linger: linger::Linger,
    owner: (u32, u32),
    mounted_at: SystemTime,
}

impl Web {
    fn new(engine: &Arc<Engine>, control: &Arc<Control>, is_named_host: IsNamedHost) -> Arc<Self> {
        let capacity = engine.usage().capacity;
        let mut history = history::History::new(Share::NAMES.with_spare(capacity, 0));
        engine.urls_on_disk().iter().for_each(|url| history.add_read(url));
        Arc::new(Self {
            engine: Arc::clone(engine),
            control: Arc::clone(control),
            is_named_host,
            nodes: Mutex::default(),
            notes: Mutex::default(),
            history: Mutex::new(history),
            listings: listings::Listings::new(Share::TABLE.with_spare(capacity, 0)),
            handles: Mutex::default(),
            next_handle: AtomicU64::new(1),
            waiters: Pool::new("waiter", MAX_WAITERS),
            chores: Pool::new("chore", MAX_CHORES),
            watch: Arc::default(),
            kernel: OnceLock::new(),
            linger: linger::Linger::default(),
            owner: (nix::unistd::geteuid().as_raw(), nix::unistd::getegid().as_raw()),
            mounted_at: SystemTime::now(),
        })
    }

    fn is_owner(&self, caller: Caller) -> bool {
        caller.user == Some(self.owner.0)
    }

    fn add_handle(&self, node: Arc<Node>, content: Content) -> FileHandle {
        let number = FileHandle(self.next_handle.fetch_add(1, Relaxed));
        node.opens.fetch_add(1, Relaxed);
        self.handles.lock().insert(number, Arc::new(Handle { node, content }));
        number
    }

    fn handle(&self, number: FileHandle) -> Option<Arc<Handle>> {
        self.handles.lock().get(&number).cloned()
    }

    fn close(&self, number: FileHandle) -> Option<Arc<Handle>> {
        let handle = self.handles.lock().remove(&number)?;
        handle.node.opens.fetch_sub(1, Relaxed);
        Some(handle)
    }

    /// Runs `work` on this thread if it need not wait, and otherwise on a worker, while the caller
    /// is watched for Ctrl-C. A failure is logged and sent as its errno.
    fn attempt<R: Refuse, T>(
        self: &Arc<Self>,
        caller: Caller,
        reply: R,
        work: impl Fn(&Arc<Self>, Wait<'_>) -> Result<T, Stop> + Send + 'static,
        answer: impl FnOnce(&Arc<Self>, T, R) + Send + 'static,
    ) {
        let conclude = |web: &Arc<Self>, result: Result<T, Stop>, reply: R| match result {
            Ok(value) => answer(web, value, reply),
            Err(Stop::Failed(error)) => web.fail(reply, &error),
            Err(Stop::WouldWait) => reply.refuse(Errno::EIO),
        };
        match work(self, Wait::Never) {
            Err(Stop::WouldWait) => {}
            result => return conclude(self, result, reply),
        }
        let (web, waiting) = (Arc::clone(self), self.watch.add(caller, None, reply));
        self.waiters.run(move || {
            let result = work(&web, Wait::While(&waiting.interest));
            if let Some(reply) = waiting.take() {
                conclude(&web, result, reply);
            }
        });
    }

    fn fail(&self, reply: impl Refuse, error: &Error) {
        self.engine.errors.report(error);
        reply.refuse(errno(error));
    }

    /// Makes the kernel drop these names, and with them their attributes and pages. The kernel may
    /// wait for a lookup meanwhile, so this must not run on a thread that serves its requests.
    fn invalidate(&self, nodes: &[Arc<Node>]) {
        let Some(kernel) = self.kernel.get() else { return };
        for node in nodes {
            // It fails for names that the kernel has dropped by itself.
            _ = kernel.inval_entry(INodeNo(node.parent), OsStr::from_bytes(node.name()));
        }
    }

    /// The mount's share of a purge.
    fn forget(&self, selection: &dyn Selects) {
        self.history.lock().forget(selection);
        self.listings.expire(selection);
        let files = self.nodes.lock().files_of(selection);
        self.invalidate(&files);
    }

    /// Keeps the tables within their bounds.
    fn tidy(&self) {
        self.engine.tidy();
        let expired = self.notes.lock().take_expired();
        drop(expired);
        let usage = self.engine.usage();
        self.history.lock().set_bound(Share::NAMES.beside(&usage));
        self.listings.set_bound(Share::TABLE.beside(&usage));
        let surplus = self.nodes.lock().surplus(Share::NODES.beside(&usage));
        self.invalidate(&surplus);
    }
}
