//! The directory that we mount on: checking it, clearing a dead mount off it, and unmounting.

use std::collections::HashSet;
use std::ffi::OsString;
use std::fs::{self, File, OpenOptions, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Component, Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::mount::{MntFlags, umount2};
use nix::sys::statvfs::statvfs;
use nix::unistd::{AccessFlags, access, geteuid};

pub(super) const SUBTYPE: &str = "webcachefs";
const TYPE: &str = "fuse.webcachefs";
const DEVICE: &str = "/dev/fuse";
const HELPER: &str = "fusermount3";
const OWN_ONE: &str =
    "choose one that you own, such as ~/web, or run: sudo install -d -o \"$USER\"";
const CLAIM_WAIT: Duration = Duration::from_secs(5);
const DAEMON_WAIT: Duration = Duration::from_secs(120);

/// Each says what to do. A cause that advice follows is part of the text, and so is no `source`.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error("cannot open {DEVICE}: {0}; {advice}", advice = device_advice(.0))]
    NoDevice(io::Error),
    #[error("cannot run {HELPER}: {0}; install the package fuse3 (sudo apt install fuse3)")]
    NoHelper(io::Error),
    #[error("{0} is already mounted; `webcachefs unmount {0}` ends that")]
    AlreadyMounted(PathBuf),
    #[error("{0} is inside the mount {1}; choose a directory outside it")]
    InsideMount(PathBuf, PathBuf),
    #[error("cannot create the directory {0}: permission denied; {OWN_ONE} {0}")]
    MayNotCreate(PathBuf),
    #[error("cannot create the directory {0}")]
    CannotCreate(PathBuf, #[source] io::Error),
    #[error("{0} exists, and is not a directory that can be used")]
    NotADirectory(PathBuf),
    #[error("cannot use {0}")]
    Unusable(PathBuf, #[source] io::Error),
    #[error("the directory {0} is not yours to write to; {OWN_ONE} {0}")]
    NotWritable(PathBuf),
    #[error("{0} is not empty, and a mount would hide its files; choose an empty directory")]
    NotEmpty(PathBuf),
    #[error("{0} is not a webcachefs mount; `webcachefs status` lists them")]
    NotMounted(PathBuf),
    #[error("{0} is not a webcachefs mount; it is inside {1}")]
    BelowMount(PathBuf, PathBuf),
    /// With the words of the kernel or of fusermount3.
    #[error("cannot unmount {0}: {1}{advice}", advice = unmount_advice(.1))]
    CannotUnmount(PathBuf, String),
}

/// Makes `directory` ready to mount on, and returns its real path.
///
/// Until the returned file is unlocked, another `mount` on the same directory waits here, and so
/// does `wait_for_daemon`.
pub(crate) fn prepare(directory: &Path) -> Result<(PathBuf, File), Error> {
    OpenOptions::new().read(true).write(true).open(DEVICE).map_err(Error::NoDevice)?;
    if !geteuid().is_root() {
        Command::new(HELPER).arg("-V").output().map_err(Error::NoHelper)?;
    }
    clear_if_dead(directory)?;
    // Another `mount` may finish at any moment before we have the lock, and so fail any of the checks.
    let claimed = claim(directory);
    if our_mount(directory).is_some() {
        return Err(Error::AlreadyMounted(directory.into()));
    }
    claimed
}

fn clear_if_dead(directory: &Path) -> Result<(), Error> {
    let is_dead =
        |mounted: &PathBuf| matches!(statvfs(mounted), Err(Errno::ENOTCONN | Errno::ECONNABORTED));
    let dead = || our_mount(directory).filter(is_dead);
    let Some(mounted) = dead() else { return Ok(()) };
    // Without a lock we could detach the mount that another has just put in its place. A dead mount
    // cannot be opened, so the lock is its parent's.
    let parent = mounted.parent().and_then(|parent| File::open(parent).ok());
    parent.as_ref().inspect(|parent| _ = wait_for_lock(parent, CLAIM_WAIT, || false));
    dead().map_or(Ok(()), |mounted| detach(&mounted, true))
}

fn claim(directory: &Path) -> Result<(PathBuf, File), Error> {
    if let Some((mount, _)) = split(directory) {
        return Err(Error::InsideMount(directory.into(), mount));
    }
    fs::create_dir_all(directory).map_err(|error| match error.kind() {
        ErrorKind::PermissionDenied => Error::MayNotCreate(directory.into()),
        ErrorKind::AlreadyExists => Error::NotADirectory(directory.into()),
        _ => Error::CannotCreate(directory.into(), error),
    })?;
    let unusable = |error| Error::Unusable(directory.into(), error);
    let metadata = fs::metadata(directory).map_err(unusable)?;
    // These are fusermount3's rules.
    let is_others_sticky =
        metadata.mode() & libc::S_ISVTX != 0 && metadata.uid() != geteuid().as_raw();
    if !geteuid().is_root() && (is_others_sticky || access(directory, AccessFlags::W_OK).is_err()) {
        return Err(Error::NotWritable(directory.into()));
    }
    let claim = File::open(directory).map_err(unusable)?;
    wait_for_lock(&claim, CLAIM_WAIT, || our_mount(directory).is_some());
    if fs::read_dir(directory).map_err(unusable)?.next().is_some() {
        return Err(Error::NotEmpty(directory.into()));
    }
    Ok((directory.canonicalize().map_err(unusable)?, claim))
}

/// With `lazy`, it succeeds even while files are open. They keep working until they are closed.
pub(crate) fn unmount(directory: &Path, lazy: bool) -> Result<(), Error> {
    let mounted = our_mount(directory).ok_or_else(|| match split(directory) {
        Some((mount, _)) => Error::BelowMount(directory.into(), mount),
        None => Error::NotMounted(directory.into()),
    })?;
    // A reader that was just killed needs a moment to let go.
    for _ in 0..5 {
        if detach(&mounted, lazy).is_ok() {
            return Ok(());
        }
        std::thread::sleep(Duration::from_millis(100));
    }
    detach(&mounted, lazy)
}

/// Gives up after `patience`, since the lock may be somebody else's, as under flock(1).
fn wait_for_lock(directory: &File, patience: Duration, is_moot: impl Fn() -> bool) -> bool {
    let started = Instant::now();
    while matches!(directory.try_lock(), Err(TryLockError::WouldBlock)) {
        if started.elapsed() > patience || is_moot() {
            return false;
        }
        std::thread::sleep(Duration::from_millis(10));
    }
    true
}

/// After `umount`, which does not wait, the old daemon may hold its disk folder and ports for a moment.
pub(crate) fn wait_for_predecessor(directory: &Path) {
    let is_mounted = || our_mount(directory).is_some();
    if !is_mounted()
        && let Ok(opened) = File::open(directory.join("."))
    {
        wait_for_lock(&opened, CLAIM_WAIT, is_mounted);
    }
}

/// After an unmount: waits for a daemon that has something to write. Returns whether it has ended.
pub(crate) fn wait_for_daemon(directory: &Path) -> bool {
    // To open an automount would mount it again.
    is_automount(directory)
        || File::open(directory).map_or(true, |it| wait_for_lock(&it, DAEMON_WAIT, || false))
}

/// Whether autofs waits on `directory`, with nothing mounted on top.
pub(crate) fn is_automount(directory: &Path) -> bool {
    on_top(directory, "autofs").is_some()
}

fn device_advice(error: &io::Error) -> &'static str {
    if error.raw_os_error() == Some(libc::EACCES) {
        return "run `sudo chmod 666 /dev/fuse`, which is its usual mode";
    }
    "run `sudo modprobe fuse`, or start the container with `--device /dev/fuse --cap-add SYS_ADMIN`"
}

fn unmount_advice(cause: &str) -> &'static str {
    match cause {
        _ if cause.contains("busy") => "; close its files and leave its directories, or add --lazy",
        _ if cause.contains("not found in") => "; it is another user's, so use sudo",
        _ => "",
    }
}

fn detach(mounted: &Path, lazy: bool) -> Result<(), Error> {
    let flags = if lazy { MntFlags::MNT_DETACH } else { MntFlags::empty() };
    let cause = match umount2(mounted, flags) {
        Ok(()) => return Ok(()),
        Err(Errno::EPERM) => {
            let mut helper = Command::new(HELPER);
            helper.args([if lazy { "-uz" } else { "-u" }, "--"]).arg(mounted).env("LC_ALL", "C");
            let output = helper.output().map_err(Error::NoHelper)?;
            if output.status.success() {
                return Ok(());
            }
            String::from_utf8_lossy(&output.stderr).trim().to_owned()
        }
        Err(errno) => errno.desc().to_owned(),
    };
    Err(Error::CannotUnmount(mounted.into(), cause))
}

fn our_mount(directory: &Path) -> Option<PathBuf> {
    on_top(directory, TYPE)
}

/// The real path of `directory`, if a mount of that type is on top there. It asks the mount nothing,
/// since the mount may be dead.
fn on_top(directory: &Path, kind: &str) -> Option<PathBuf> {
    // Without the final slash, which would make the kernel look inside.
    let directory: PathBuf = directory.components().collect();
    let real = directory.canonicalize().ok()?;
    mounts_of(kind).contains(&real).then_some(real)
}

pub(crate) fn ours() -> Vec<PathBuf> {
    mounts_of(TYPE)
}

/// Where that type is mounted, with nothing else on top. The latest comes first.
fn mounts_of(kind: &str) -> Vec<PathBuf> {
    let table = fs::read("/proc/self/mounts").unwrap_or_default();
    let mut seen = HashSet::new();
    let on_top = table.rsplit(|&byte| byte == b'\n').filter_map(|line| {
        let mut fields = line.split(|&byte| byte == b' ').skip(1);
        let directory = unescape(fields.next()?);
        (seen.insert(directory.clone()) && fields.next()? == kind.as_bytes()).then_some(directory)
    });
    on_top.collect()
}

/// Splits a path into our mount and what lies below it. Nothing below it is looked at, since that could
/// cost a request.
pub(crate) fn split(path: &Path) -> Option<(PathBuf, PathBuf)> {
    const MAX_LINKS: usize = 40;
    let (mounts, mut path) = (ours(), std::path::absolute(path).ok()?);
    'link: for _ in 0..MAX_LINKS {
        let (mut walked, mut rest) = (PathBuf::new(), path.components());
        while let Some(name) = rest.next() {
            match name {
                Component::ParentDir => _ = walked.pop(),
                _ => walked.push(name),
            }
            if mounts.contains(&walked) && !rest.as_path().starts_with("..") {
                return Some((walked, rest.as_path().to_owned()));
            }
            if let Ok(target) = fs::read_link(&walked) {
                path = walked.parent()?.join(target).join(rest);
                continue 'link;
            }
        }
        break;
    }
    None
}

/// The mount table writes spaces, tabs, newlines and backslashes as `\040` and so on.
fn unescape(field: &[u8]) -> PathBuf {
    let mut pieces = field.split(|&byte| byte == b'\\');
    let mut path = pieces.next().unwrap_or_default().to_vec();
    for (octal, rest) in pieces.filter_map(|piece| piece.split_at_checked(3)) {
        path.extend(u8::from_str_radix(&String::from_utf8_lossy(octal), 8));
        path.extend(rest);
    }
    OsString::from_vec(path).into()
}
