//! The netrc and the cookie file, which are read again when they change.
//!
//! They are looked at before each of the owner's requests, and never for a hit. A thread of their own
//! does that, because a file may lie on a dead network share.

use std::fs::{File, Metadata};
use std::io::{self, ErrorKind, Read};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant, SystemTime};

use parking_lot::{Mutex, RwLock, RwLockReadGuard};
use tracing::{info, warn};

use super::OwnMount;
use super::cookie_file::CookieFile;
use super::netrc::Netrc;
use super::sessions::Sessions;
use crate::digest::digest;
use crate::pool::Pool;

/// How long a request waits for the look, before it goes on with what was read last.
const PATIENCE: Duration = Duration::from_secs(1);

/// A file's times are coarse, so one that is this new could change again and keep them.
const SETTLED_AFTER_SECONDS: u64 = 2;

const MAX_FILE: u64 = 16 << 20;

/// A file as it was at the start.
#[derive(Default)]
pub(crate) struct LoginText {
    pub text: Vec<u8>,
    /// Where to look for changes. `None` for one that can be read only once, such as a pipe.
    pub path: Option<PathBuf>,
}

#[derive(Debug, thiserror::Error)]
#[error("it holds no cookie: line {0} {problem}", problem = CookieFile::PROBLEM)]
pub(crate) struct NoCookies(usize);

trait Format {
    const NAME: &str;
    /// What is wrong with a bad line.
    const PROBLEM: &str;
    fn read(text: &[u8]) -> Self;
    fn has_logins(&self) -> bool;
    fn bad_line(&self) -> Option<usize>;
}

impl Format for Netrc {
    const NAME: &str = "the netrc";
    const PROBLEM: &str = "has a quote that is not closed";

    fn read(text: &[u8]) -> Self {
        Self::parse(text)
    }

    fn has_logins(&self) -> bool {
        !self.is_empty()
    }

    fn bad_line(&self) -> Option<usize> {
        self.bad_line
    }
}

impl Format for CookieFile {
    const NAME: &str = "--cookies";
    const PROBLEM: &str = "is not in the Netscape format, which has seven fields with tabs between them, \
        or is past the limit of 5,000 bytes or 20,000 cookies";

    fn read(text: &[u8]) -> Self {
        Self::parse(text)
    }

    fn has_logins(&self) -> bool {
        !self.is_empty()
    }

    fn bad_line(&self) -> Option<usize> {
        self.bad_line
    }
}

pub(crate) struct LoginFiles {
    netrc: Watched<Netrc>,
    cookies: Watched<CookieFile>,
    /// They rest on the logins, and end when those change.
    pub(super) sessions: Sessions,
    is_barred: AtomicBool,
    mount: OwnMount,
    thread: Arc<Pool>,
    looking_since: Mutex<Option<Instant>>,
}

impl Default for LoginFiles {
    fn default() -> Self {
        Self::of(LoginText::default(), LoginText::default(), OwnMount::default())
    }
}

impl LoginFiles {
    pub fn new(netrc: LoginText, cookies: LoginText, mount: OwnMount) -> Result<Self, NoCookies> {
        let files = Self::of(netrc, cookies, mount);
        let bad_line = Some(files.cookies()).filter(|it| it.is_empty()).and_then(|it| it.bad_line);
        bad_line.map_or(Ok(files), |line| Err(NoCookies(line)))
    }

    fn of(netrc: LoginText, cookies: LoginText, mount: OwnMount) -> Self {
        Self {
            netrc: Watched::new(netrc),
            cookies: Watched::new(cookies),
            sessions: Sessions::default(),
            is_barred: false.into(),
            mount,
            thread: Pool::new("login-files", 1),
            looking_since: Mutex::default(),
        }
    }

    pub(super) fn netrc(&self) -> RwLockReadGuard<'_, Netrc> {
        self.netrc.contents.read()
    }

    pub(super) fn cookies(&self) -> RwLockReadGuard<'_, CookieFile> {
        self.cookies.contents.read()
    }

    /// A sentence for each file that has a line which is passed over.
    pub fn problems(&self) -> impl Iterator<Item = String> {
        [self.netrc.problem(), self.cookies.problem()].into_iter().flatten()
    }

    /// From now on, logins that appear in the files are not taken.
    pub(super) fn bar(&self) {
        self.is_barred.store(true, Relaxed);
    }

    /// Takes in what has changed.
    pub(super) fn refresh(self: &Arc<Self>) {
        let is_stuck = self.looking_since.lock().is_some_and(|since| since.elapsed() > PATIENCE);
        if is_stuck || (self.netrc.path.is_none() && self.cookies.path.is_none()) {
            return;
        }
        let (files, (sender, receiver)) = (Arc::clone(self), mpsc::channel());
        self.thread.run(move || {
            *files.looking_since.lock() = Some(Instant::now());
            let is_barred = files.is_barred.load(Relaxed);
            if files.netrc.update(is_barred, &files.mount)
                | files.cookies.update(is_barred, &files.mount)
            {
                files.sessions.clear();
            }
            *files.looking_since.lock() = None;
            _ = sender.send(());
        });
        _ = receiver.recv_timeout(PATIENCE);
    }
}

/// What tells one state of a file from another, without reading it.
type Stamp = (u64, u64, u64, i64, i64);

struct Watched<T> {
    path: Option<PathBuf>,
    contents: RwLock<T>,
    seen: Mutex<Seen>,
}

struct Seen {
    stamp: Option<Stamp>,
    /// The digest of the text.
    text: u64,
    is_unreadable: bool,
}

impl<T: Format> Watched<T> {
    fn new(LoginText { text, path }: LoginText) -> Self {
        let seen = Seen { stamp: None, text: digest(&text), is_unreadable: false };
        Self { path, contents: RwLock::new(T::read(&text)), seen: Mutex::new(seen) }
    }

    fn problem(&self) -> Option<String> {
        let line = self.contents.read().bad_line()?;
        Some(format!("{}: line {line} is ignored: it {}", T::NAME, T::PROBLEM))
    }

    /// Returns whether it has changed.
    fn update(&self, is_barred: bool, mount: &OwnMount) -> bool {
        let (Some(path), mut seen) = (&self.path, self.seen.lock()) else { return false };
        let (is_on_mount, shown) = (mount.holds(path), path.display());
        let stamp =
            if is_on_mount { None } else { path.metadata().ok().and_then(|it| stamp_of(&it)) };
        if stamp.is_some() && stamp == seen.stamp {
            return false;
        }
        let text = if is_on_mount {
            Err(io::Error::other("it is on the mount itself"))
        } else {
            read(path)
        };
        let text = match text {
            Ok(text) => text,
            Err(error) if error.kind() == ErrorKind::NotFound => Vec::new(),
            Err(error) => {
                // One that has given no login may be another user's, as under sudo.
                if !std::mem::replace(&mut seen.is_unreadable, true)
                    && self.contents.read().has_logins()
                {
                    warn!("cannot read {shown} again, so its earlier content is used: {error}");
                }
                return false;
            }
        };
        let has_changed = digest(&text) != seen.text;
        if has_changed {
            let contents = T::read(&text);
            if is_barred && contents.has_logins() {
                warn!("{shown} is not used: with --allow-other, that needs --share-credentials");
            } else {
                info!("{shown} has changed, and was read again");
                *self.contents.write() = contents;
                self.problem().inspect(|problem| warn!("{problem}"));
            }
        }
        *seen = Seen { stamp, text: digest(&text), is_unreadable: false };
        has_changed
    }
}

/// `None` while the file is too new for that.
fn stamp_of(file: &Metadata) -> Option<Stamp> {
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
    let is_settled = now.abs_diff(file.ctime().unsigned_abs()) > SETTLED_AFTER_SECONDS;
    is_settled.then(|| (file.dev(), file.ino(), file.len(), file.ctime(), file.ctime_nsec()))
}

/// As UTF-8, if it has a byte-order mark.
fn read(path: &Path) -> io::Result<Vec<u8>> {
    // To open a pipe would wait for its writer.
    let file = File::options().read(true).custom_flags(libc::O_NONBLOCK).open(path)?;
    let metadata = file.metadata()?;
    if !metadata.is_file() || metadata.len() >= MAX_FILE {
        return Err(io::Error::other("it is no regular file below the limit of 16 MiB"));
    }
    let mut decoder = encoding_rs_io::DecodeReaderBytesBuilder::new();
    let mut text = Vec::new();
    decoder
        .utf8_passthru(true)
        .strip_bom(true)
        .build(file.take(MAX_FILE))
        .read_to_end(&mut text)?;
    Ok(text)
}
