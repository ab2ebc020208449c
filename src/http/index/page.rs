//! What a listing comes to, whatever its format: its names, and whether they are all that the folder has.

use std::hash::{Hash, Hasher};
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use url::Url;

use crate::error::{Error, Kind};
use crate::http::address;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum LinkKind {
    /// Its link has no final slash, on a page that may leave that out for folders too.
    Unmarked,
    #[default]
    File,
    Directory,
    /// A bucket, or a key that other keys lie below. It is a folder that also has content of its own.
    Both,
}

/// What a listing says of a file, where it gives exact figures.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Details {
    pub size: u64,
    /// In whole seconds since 1970, as `Last-Modified` would give it.
    seconds: Option<u32>,
}

impl Details {
    /// `None` for a size that no file can have.
    pub(super) fn new(size: u64, modified: Option<SystemTime>) -> Option<Self> {
        let seconds = || modified?.duration_since(UNIX_EPOCH).ok()?.as_secs().try_into().ok();
        i64::try_from(size).is_ok().then(|| Self { size, seconds: seconds() })
    }

    pub fn modified(&self) -> Option<SystemTime> {
        self.seconds.map(|seconds| UNIX_EPOCH + Duration::from_secs(seconds.into()))
    }
}

/// A time such as `2020-01-01T12:00:00.000Z`.
pub(super) fn timestamp(text: &str) -> Option<SystemTime> {
    text.is_ascii().then(|| humantime::parse_rfc3339(text.trim()).ok())?
}

/// Where an entry is found, if that is not simply at its name in the folder's URL.
#[derive(Clone, Debug)]
pub(crate) enum Location {
    /// The file, or the folder's page, is at this URL.
    Url(Box<str>),
    /// A folder whose names stand on the same page, which lists a whole tree. If the page also links
    /// to the folder itself, the folder may have a page of its own, which would know better.
    Inline { page: Arc<Page>, is_linked: bool },
}

/// A signed link is new in each response, and that is no change of the folder.
impl Hash for Location {
    fn hash<H: Hasher>(&self, state: &mut H) {
        if let Self::Inline { page, .. } = self {
            page.fingerprint.hash(state);
        }
    }
}

/// One entry of a folder.
#[derive(Clone, Debug, Default, Hash)]
pub(crate) struct Link {
    /// A legal file name, unique within the page.
    pub name: Box<[u8]>,
    /// The name as a segment of a URL, exactly as the page spells it, with no slash.
    pub target: Box<str>,
    pub kind: LinkKind,
    pub details: Option<Details>,
    pub location: Option<Box<Location>>,
}

impl Link {
    pub fn is_directory(&self) -> bool {
        self.kind >= LinkKind::Directory
    }
}

/// Whether a page's links are all that a folder holds.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) enum Coverage {
    /// It is an ordinary document, which may have links but says nothing of a folder.
    #[default]
    NotAFolder,
    Complete,
    /// The folder has, or may have, more names.
    Partial(Gap),
}

impl Coverage {
    pub fn partial(cause: &str) -> Self {
        Self::Partial(Gap::new(cause))
    }

    pub fn made_by_script() -> Self {
        Self::partial(MADE_BY_SCRIPT)
    }
}

pub(super) const MADE_BY_SCRIPT: &str =
    "its rows are made by a script, which only a browser can run";

/// What a page's scripts may mean for its rows.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Scripts {
    /// The same for two pages that run the same scripts.
    pub digest: u64,
    pub may_make_rows: bool,
}

/// Why a listing lacks names.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Gap {
    pub kind: Kind,
    pub cause: Arc<str>,
}

impl Gap {
    pub(super) fn new(cause: &str) -> Self {
        Self { kind: Kind::Other, cause: format!("the listing is partial: {cause}").into() }
    }
}

impl From<Error> for Gap {
    fn from(error: Error) -> Self {
        Self { kind: error.kind, cause: error.cause }
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Page {
    pub coverage: Coverage,
    /// In order of name.
    pub links: Vec<Link>,
    /// The folder that the server has the links' targets in. After a redirect it is not the one that
    /// was asked for.
    pub base: Option<Arc<Url>>,
    /// Whether it is an index only by its shape. A program that opens it as a file gets the page.
    pub is_also_file: bool,
    /// Whether it has an index's title, a server's markup, or links that sort it.
    pub looks_generated: bool,
    pub scripts: Scripts,
    /// Whether it is a list with nothing in it, such as `[]`. Only a known folder's is taken for an index.
    pub is_empty_list: bool,
    /// Whether it looks like the page of a server that also speaks WebDAV.
    pub hints_at_webdav: bool,
    /// The same for two pages that list the same.
    pub fingerprint: u64,
}

impl Page {
    pub fn is_index(&self) -> bool {
        self.coverage != Coverage::NotAFolder
    }

    /// The error that follows the last name, if the listing of `directory` is partial.
    pub fn gap(&self, directory: &Url) -> Option<Error> {
        let Coverage::Partial(gap) = &self.coverage else { return None };
        Some(Error::new(gap.kind, directory, &gap.cause))
    }

    pub fn position(&self, name: &[u8]) -> Option<usize> {
        self.links.binary_search_by(|link| (*link.name).cmp(name)).ok()
    }

    /// The position of the entry whose URL ends in `segment`.
    pub fn position_of_segment(&self, segment: &str) -> Option<usize> {
        let name = address::decoded(segment);
        // Only these are ever shown under another name.
        let may_be_renamed =
            str::from_utf8(&name).is_err() || name == address::OWN_DOCUMENT.as_bytes();
        let by_target = || self.links.iter().position(|link| *link.target == *segment);
        self.position(&name).or_else(|| if may_be_renamed { by_target() } else { None })
    }

    /// Roughly what it takes in memory.
    pub fn size(&self) -> usize {
        const LINK_BYTES: usize = 112;
        let size_of = |link: &Link| {
            let location = match link.location.as_deref() {
                Some(Location::Url(url)) => LINK_BYTES + url.len(),
                Some(Location::Inline { page, .. }) => 2 * LINK_BYTES + page.size(),
                None => 0,
            };
            LINK_BYTES + link.name.len() + link.target.len() + location
        };
        self.links.iter().map(size_of).sum()
    }
}
