//! The cache's folder: making sure that it is ours, and that we are alone in it.

use std::ffi::OsString;
use std::fs::{self, DirBuilder, File, OpenOptions, Permissions, TryLockError};
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::Key;

pub(super) const FORMAT: u32 = 1;
const FORMAT_WORDS: &str = "webcachefs cache format ";

const FORMAT_FILE: &str = "webcachefs.format";
const ENTRIES: &str = "webcachefs.entries";
const HOLDER: &str = "webcachefs.pid";
const UNFINISHED: &str = "webcachefs.unfinished";
pub(super) const INDEX: &str = "webcachefs.index";

#[derive(Debug, thiserror::Error)]
pub(crate) enum FolderError {
    /// What was tried, and where.
    #[error("cannot {0} {1}")]
    Io(&'static str, PathBuf, #[source] io::Error),
    #[error("cannot make {0} private: {1}; choose a folder that you own")]
    NotPrivate(PathBuf, io::Error),
    /// It can be read, but is not ours to use.
    #[error("{0}")]
    Refused(String),
}

pub(crate) struct Folder {
    pub(super) path: PathBuf,
    /// Locked for as long as we live. A lock on the folder itself also works when it is read-only.
    handle: File,
    pub(super) block_size: u64,
    /// Why it cannot be written to.
    pub(super) fault: Option<io::Error>,
}

fn is_full_or_read_only(error: &io::Error) -> bool {
    use ErrorKind::{QuotaExceeded, ReadOnlyFilesystem, StorageFull};
    matches!(error.kind(), StorageFull | QuotaExceeded | ReadOnlyFilesystem)
}

/// Whoever can write the folder could have left a link or a pipe under one of our names.
fn plain_file() -> OpenOptions {
    let mut options = OpenOptions::new();
    options.custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK).mode(0o600);
    options
}

impl Folder {
    /// Creates the folder or takes an empty one, and locks it. `Ok(Err(..))` is a disk on which it
    /// cannot be created because that is full or read-only.
    pub fn claim(path: &Path) -> Result<Result<Self, FolderError>, FolderError> {
        let failure = |error| FolderError::Io("create the cache folder", path.into(), error);
        match DirBuilder::new().recursive(true).mode(0o700).create(path) {
            Err(error) if is_full_or_read_only(&error) => return Ok(Err(failure(error))),
            created => created.map_err(failure)?,
        }
        let (mut folder, _) = Self::examine(path)?;
        folder.lock()?;
        match folder.handle.set_permissions(Permissions::from_mode(0o700)) {
            Err(error) if !is_full_or_read_only(&error) => {
                return Err(FolderError::NotPrivate(path.into(), error));
            }
            _ => folder.fault = folder.set_up().err(),
        }
        Ok(Ok(folder))
    }

    /// A folder that is a cache already. Nothing in it is changed.
    pub(super) fn existing(path: &Path) -> Result<Self, FolderError> {
        match Self::examine(path)? {
            (folder, true) => Ok(folder),
            _ => Err(FolderError::Refused(format!("{} is not a webcachefs cache", path.display()))),
        }
    }

    /// Refuses what is not ours to use. The flag says whether it holds a cache.
    fn examine(path: &Path) -> Result<(Self, bool), FolderError> {
        let shown = path.display();
        let unusable = |error| FolderError::Io("use the cache folder", path.into(), error);
        let names =
            fs::read_dir(path).and_then(|names| names.map(|it| Ok(it?.file_name())).collect());
        let names: Vec<OsString> = names.map_err(unusable)?;
        let handle = File::open(path).map_err(unusable)?;
        let block_size = nix::sys::statvfs::fstatvfs(&handle).map_or(4096, |it| it.fragment_size());
        let block_size = block_size.clamp(512, 1 << 16) as u64;
        let path = path.canonicalize().map_err(unusable)?;
        let folder = Self { path, handle, block_size, fault: None };

        let expected = [FORMAT_FILE, ENTRIES, HOLDER, UNFINISHED, INDEX, "lost+found"];
        let foreign = names.iter().find(|&name| expected.iter().all(|it| name != it));
        let has_entries = fs::symlink_metadata(folder.path.join(ENTRIES)).map(|it| it.is_dir());
        let refusal = match (folder.format(), foreign, has_entries) {
            (Some(format), ..) if format > FORMAT.into() => format!(
                "{shown} has cache format {format}, and this webcachefs reads only up to {FORMAT}; \
                 it was left untouched: use a newer webcachefs, or another folder"
            ),
            (None, Some(name), Err(_)) => format!(
                "{shown} holds files that do not belong to a cache, such as {name:?}; choose a new or empty folder"
            ),
            (.., Ok(false)) => format!("{shown}/{ENTRIES} is not a folder; remove it"),
            (format, _, has_entries) => {
                return Ok((folder, format.is_some() || has_entries.is_ok()));
            }
        };
        Err(FolderError::Refused(refusal))
    }

    fn small_file(&self, name: &str) -> Option<String> {
        let mut text = String::new();
        self.open(name).ok()?.take(100).read_to_string(&mut text).ok()?;
        Some(text.lines().next()?.trim().to_owned())
    }

    /// `None` if it is missing or damaged. Each entry names its format too, so none is misread then.
    fn format(&self) -> Option<u64> {
        self.small_file(FORMAT_FILE)?.strip_prefix(FORMAT_WORDS)?.parse().ok()
    }

    pub(super) fn lock(&self) -> Result<(), FolderError> {
        // A daemon that was just killed or unmounted needs a moment to let go.
        for _ in 0..100 {
            match self.handle.try_lock() {
                Err(TryLockError::WouldBlock) => std::thread::sleep(Duration::from_millis(20)),
                Err(error) => return Err(FolderError::Io("lock", self.path.clone(), error.into())),
                Ok(()) => return Ok(()),
            }
        }
        let holder = self.small_file(HOLDER).and_then(|text| text.parse::<u32>().ok());
        let holder = holder.map_or(String::new(), |process| format!(" (process {process})"));
        Err(FolderError::Refused(format!(
            "the cache folder {} is in use by another webcachefs{holder}; stop that, or choose another folder",
            self.path.display()
        )))
    }

    fn set_up(&self) -> io::Result<()> {
        if self.format() != Some(FORMAT.into()) {
            self.replace(FORMAT_FILE, |file| writeln!(file, "{FORMAT_WORDS}{FORMAT}"))?;
        }
        DirBuilder::new().recursive(true).mode(0o700).create(self.path.join(ENTRIES))?;
        self.replace(HOLDER, |_| Ok(()))
    }

    /// Leaves our process's number, so that a second daemon can say who is in its way.
    pub(super) fn write_pid(&self) {
        _ = self.replace(HOLDER, |file| writeln!(file, "{}", std::process::id()));
    }

    pub(super) fn name_of(key: &Key) -> String {
        format!("{ENTRIES}/{key}")
    }

    pub(super) fn open(&self, name: &str) -> io::Result<File> {
        plain_file().read(true).open(self.path.join(name))
    }

    pub(super) fn append_to(&self, name: &str) -> io::Result<File> {
        plain_file().append(true).open(self.path.join(name))
    }

    /// Writes a file whole or not at all. Only one thread writes, so one spare name is enough.
    pub(super) fn replace(
        &self,
        name: &str,
        fill: impl FnOnce(&mut File) -> io::Result<()>,
    ) -> io::Result<()> {
        let unfinished = self.path.join(UNFINISHED);
        _ = fs::remove_file(&unfinished);
        let file = plain_file().write(true).create_new(true).open(&unfinished);
        file.and_then(|mut file| fill(&mut file))
            .and_then(|()| fs::rename(&unfinished, self.path.join(name)))
            .inspect_err(|_| _ = fs::remove_file(&unfinished))
    }

    pub(super) fn remove(&self, key: &Key) -> io::Result<()> {
        match fs::remove_file(self.path.join(Self::name_of(key))) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            removed => removed,
        }
    }

    /// The entries that have a file. Whatever else is there is not ours.
    pub(super) fn keys(&self) -> impl Iterator<Item = Key> {
        let files = fs::read_dir(self.path.join(ENTRIES)).into_iter().flatten().flatten();
        let files = files.filter(|file| file.file_type().is_ok_and(|kind| kind.is_file()));
        files.filter_map(|file| Key::parse(file.file_name().to_str()?))
    }

    /// In allocated blocks.
    pub(super) fn real_size(&self) -> u64 {
        let own = ["", ENTRIES, INDEX, FORMAT_FILE, HOLDER].map(str::to_owned).into_iter();
        let names = own.chain(self.keys().map(|key| Self::name_of(&key)));
        let files = names.filter_map(|name| fs::symlink_metadata(self.path.join(name)).ok());
        files.map(|it| it.blocks() * 512).sum()
    }
}
