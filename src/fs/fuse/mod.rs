//! The side that faces the kernel, and the only one that names `fuser`. `adapter` turns a request into a
//! `Call`, which `attributes`, `open` or `read` answers from the parts of the `Mount`. A call that cannot be
//! answered at once goes to `waiting`. `url_files`, `programs` and `sizes` take the calls for `.url`, for
//! `--exec` and for streams. This file attaches the mount to the kernel, and detaches it.

mod adapter;
mod attributes;
mod busy_poll;
mod call;
mod control_files;
mod handles;
mod mount;
mod open;
mod programs;
mod read;
mod sizes;
mod stale_size;
mod url_files;
mod waiting;

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread;

use fuser::{Config, MountOption, Session, SessionACL, SessionUnmounter};

pub(crate) use attributes::EXPLANATION;

use super::mount_point::SUBTYPE;
use super::resolve::IsNamedHost;
use crate::control::Control;
use crate::engine::{Engine, TIDY_EVERY};
use adapter::Adapter;
use mount::Mount;

/// What the kernel is told about a mount.
#[derive(Debug, Default, PartialEq)]
pub(crate) struct KernelOptions {
    /// Its name in the mount table. `mount -a` knows by it that a line of fstab is mounted.
    pub source: Option<String>,
    pub allow_other: bool,
    /// It holds for `.ctl` too.
    pub read_only: bool,
    /// Whether programs and shared libraries may run from it. `None` leaves that to `--exec`.
    pub exec: Option<bool>,
    /// SELinux's options, such as `context=LABEL`.
    pub labels: Vec<String>,
}

/// A mount that is being served. Its state and its threads last as long as the process.
pub(crate) struct Mounted {
    mount: &'static Mount,
    unmounter: SessionUnmounter,
    ended: (Sender<io::Result<()>>, Receiver<io::Result<()>>),
}

impl Mounted {
    /// Returns once the kernel has accepted the mount.
    pub fn new(
        engine: &Arc<Engine>,
        control: &Arc<Control>,
        directory: &Path,
        options: KernelOptions,
        is_named_host: IsNamedHost,
    ) -> io::Result<Self> {
        let mut config = Config::default();
        // Never `default_permissions`: it sends GETATTR, and so a request, for each name on a path.
        config.mount_options = vec![
            MountOption::FSName(options.source.unwrap_or(SUBTYPE.to_owned())),
            // fuser passes its own `Subtype` only to fusermount3, which root does not use.
            MountOption::CUSTOM(format!("subtype={SUBTYPE}")),
            MountOption::NoAtime,
            MountOption::NoSuid,
            MountOption::NoDev,
        ];
        config.mount_options.extend(options.read_only.then_some(MountOption::RO));
        let allows_exec = options.exec == Some(true);
        config.mount_options.extend((!allows_exec).then_some(MountOption::NoExec));
        // As in mount(8), they are dropped without SELinux, since the kernel would refuse them.
        if Path::new("/sys/fs/selinux/enforce").exists() {
            config.mount_options.extend(options.labels.into_iter().map(MountOption::CUSTOM));
        }
        config.acl = if options.allow_other { SessionACL::All } else { SessionACL::Owner };
        config.n_threads = Some(thread::available_parallelism().map_or(2, usize::from).clamp(2, 8));

        let mount: &Mount =
            Box::leak(Box::new(Mount::new(engine, control, is_named_host, allows_exec)));
        engine.on_forget(Box::new(|selection| mount.forget(selection)));
        let mut session = Session::new(Adapter(mount), directory, &config)?;
        _ = mount.kernel.set(session.notifier());
        mount.busy_poll.enable(&session);
        let mounted = Self { unmounter: session.unmount_callable(), ended: mpsc::channel(), mount };
        let ended = mounted.ended.0.clone();
        thread::Builder::new().name("watch".into()).spawn(|| mount.waiters.watch_signals())?;
        thread::Builder::new().name("session".into()).spawn(move || ended.send(session.run()))?;
        Ok(mounted)
    }

    /// Calling the result makes `serve` unmount and return.
    pub fn stopper(&self) -> impl Fn() + Send + use<> {
        let ended = self.ended.0.clone();
        move || _ = ended.send(Ok(()))
    }

    /// Serves until it is unmounted from outside, or stopped.
    pub fn serve(mut self) -> io::Result<()> {
        loop {
            match self.ended.1.recv_timeout(TIDY_EVERY) {
                Ok(result) => return result.and(self.unmounter.unmount()),
                Err(_) => self.mount.tidy(),
            }
        }
    }
}
