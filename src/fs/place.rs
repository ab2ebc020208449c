//! What a path means: the names from the root down, turned into a URL.

use std::sync::Arc;

use nix::errno::Errno;
use url::Url;

use super::url_names::{self, URL_DIRECTORY};
use crate::control;
use crate::digest::digest;
use crate::error::Kind;
use crate::http::address::InvalidUrl;
use crate::http::bucket::{self, InvalidKey, Store};
use crate::http::{address, media};

pub(crate) const CONTROL_DIRECTORY: &str = ".ctl";
pub(super) const ROOT_INODE: u64 = 1;

#[derive(Clone)]
pub(super) enum Place {
    Root,
    ControlDirectory,
    ControlFile(&'static control::File),
    /// `http:` or `https:`.
    Scheme(&'static str),
    /// `s3:` or `gs:`.
    Store(Store),
    /// `.url`, or a directory in it, with the encoded start of a URL that its names have spelled.
    UrlDirectory(Arc<[u8]>),
    Web(Address),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    /// A host, or a bucket.
    Host,
    /// `.index`.
    OwnDocument,
    Name,
    /// A name below `.url`, which is never a directory.
    WholeUrl,
}

#[derive(Clone, PartialEq, Eq)]
pub(super) struct Address {
    pub url: Arc<Url>,
    pub role: Role,
    /// The URL of the directory that it was found in.
    pub directory: Option<Arc<str>>,
    /// Whether it lies below `s3:` or `gs:`, where a name is part of a key just as it is.
    pub is_in_bucket: bool,
}

/// The same for one URL, whatever its version. Tools compare it to notice a replaced file.
pub(super) fn inode_number(key: &str) -> u64 {
    // Some programs take inode numbers for signed, and 0 and 1 are taken.
    (digest(key) >> 1).max(2)
}

impl Place {
    /// What `name` means here, as typed.
    pub fn child(&self, name: &[u8]) -> Result<Self, Errno> {
        let text = str::from_utf8(name);
        match self {
            Self::Root if text == Ok(CONTROL_DIRECTORY) => Ok(Self::ControlDirectory),
            Self::Root if text == Ok(URL_DIRECTORY) => Ok(Self::UrlDirectory(Arc::default())),
            Self::Root if let Some(store) = text.ok().and_then(Store::named) => {
                Ok(Self::Store(store))
            }
            Self::Root => match text.ok().and_then(address::scheme) {
                Some(scheme) => Ok(Self::Scheme(scheme)),
                None => Address::of_host(None, name).map(Self::Web),
            },
            Self::Scheme(scheme) => Address::of_host(Some(scheme), name).map(Self::Web),
            Self::Store(store) => Address::of_bucket(*store, name).map(Self::Web),
            Self::UrlDirectory(start) => match url_names::continued(name) {
                _ if start.len() + name.len() > 3 * address::MAX_URL => Err(Errno::ENAMETOOLONG),
                Some(piece) => Ok(Self::UrlDirectory([start, piece].concat().into())),
                None => Address::of_whole_url(&[start, name].concat()).map(Self::Web),
            },
            Self::ControlDirectory => {
                let file = control::FILES.iter().find(|file| text == Ok(file.name));
                file.map(Self::ControlFile).ok_or(Errno::ENOENT)
            }
            Self::ControlFile(_) => Err(Errno::ENOTDIR),
            Self::Web(address) => address.child(name).map(Self::Web),
        }
    }

    /// Why `child` has refused `name`, if that is worth a line in the log.
    pub fn objection(&self, name: &[u8]) -> Option<String> {
        match self {
            Self::Store(store) => {
                let error = store.bucket_url(&String::from_utf8_lossy(name)).err();
                error.filter(|it| *it != InvalidKey::Bucket).map(|it| it.to_string())
            }
            Self::UrlDirectory(start) => {
                let text = url_names::decoded(&[start, name].concat());
                let error = address::parse_exact(&text.filter(|it| it.contains("://"))?).err();
                error.map(|it| it.to_string())
            }
            _ => None,
        }
    }

    pub fn address(&self) -> Option<&Address> {
        match self {
            Self::Web(address) => Some(address),
            _ => None,
        }
    }

    /// Its URL, if it is a file below `.url`.
    pub fn whole_url(&self) -> Option<&Arc<Url>> {
        self.address().filter(|it| it.role == Role::WholeUrl).map(|it| &it.url)
    }

    pub fn inode_number(&self) -> u64 {
        match self {
            Self::Root => ROOT_INODE,
            Self::ControlDirectory => inode_number(CONTROL_DIRECTORY),
            Self::ControlFile(file) => inode_number(file.name),
            Self::Scheme(scheme) => inode_number(scheme),
            Self::Store(store) => inode_number(store.scheme()),
            Self::UrlDirectory(start) => {
                inode_number(&format!("{URL_DIRECTORY}/{}", String::from_utf8_lossy(start)))
            }
            // The slash is left to the host's own document.
            Self::Web(it) if it.role == Role::Host => {
                inode_number(it.url.as_str().trim_end_matches('/'))
            }
            Self::Web(it) => inode_number(it.url.as_str()),
        }
    }
}

impl Address {
    pub fn new(url: &str, role: Role, directory: Option<Arc<str>>) -> Result<Self, Errno> {
        if url.len() > address::MAX_URL {
            return Err(Errno::ENAMETOOLONG);
        }
        let url = Arc::new(Url::parse(url).map_err(|_| Errno::ENOENT)?);
        Ok(Self { url, role, directory, is_in_bucket: false })
    }

    /// The folder whose names' URLs start with `prefix`.
    pub fn of_folder(prefix: &str) -> Option<Self> {
        let host = Self::new(prefix, Role::Host, None).ok().filter(|it| it.url.path() == "/");
        host.or_else(|| Self::new(prefix.strip_suffix('/')?, Role::Name, None).ok())
    }

    fn of_bucket(store: Store, name: &[u8]) -> Result<Self, Errno> {
        let url =
            store.bucket_url(&String::from_utf8_lossy(name)).map_err(|error| match error {
                InvalidKey::Endpoint(_) => Errno::EINVAL,
                _ => Errno::ENOENT,
            })?;
        Ok(Self { is_in_bucket: true, ..Self::new(&url, Role::Host, None)? })
    }

    /// It must have a scheme, so that a tool that looks for `HEAD` or `setup.py` causes no request.
    fn of_whole_url(encoded: &[u8]) -> Result<Self, Errno> {
        let has_scheme = |text: &String| {
            let first = text.split_once("//").map_or("", |(first, _)| first);
            address::scheme(first).is_some() || Store::named(first).is_some()
        };
        let text = url_names::decoded(encoded).filter(has_scheme).ok_or(Errno::ENOENT)?;
        let url = address::parse_exact(&text).map_err(|error| match error {
            InvalidUrl::TooLong => Errno::ENAMETOOLONG,
            InvalidUrl::Key(InvalidKey::Endpoint(_)) => Errno::EINVAL,
            _ => Errno::ENOENT,
        })?;
        Self::new(url.as_str(), Role::WholeUrl, None)
    }

    /// The name in this directory that its listing gives that URL.
    pub fn listed(&self, url: &str) -> Result<Self, Errno> {
        let child = Self::new(url, Role::Name, Some(self.prefix().into()))?;
        Ok(Self { is_in_bucket: self.is_in_bucket, ..child })
    }

    /// A pasted URL may have its query right after the host.
    fn of_host(scheme: Option<&str>, name: &[u8]) -> Result<Self, Errno> {
        let (host, query) =
            name.split_at(name.iter().position(|&b| b == b'?').unwrap_or(name.len()));
        let origin = str::from_utf8(host).ok().and_then(|host| address::origin(scheme, host));
        let mut url = String::from(origin.ok_or(Errno::ENOENT)?);
        address::append(&mut url, query);
        Self::new(&url, if query.is_empty() { Role::Host } else { Role::Name }, None)
    }

    fn child(&self, name: &[u8]) -> Result<Self, Errno> {
        if self.role == Role::WholeUrl {
            return Err(Errno::ENOTDIR);
        }
        if self.is_in_bucket {
            let mut url = self.prefix();
            bucket::append(&mut url, name);
            return self.listed(&url);
        }
        let directory: Arc<str> = self.prefix().into();
        if !self.has_query() && name == address::OWN_DOCUMENT.as_bytes() {
            return Self::new(&directory, Role::OwnDocument, None);
        }
        let mut url = directory.to_string();
        address::append(&mut url, name);
        // URL parsers resolve `%2e%2e`, so no such name can reach the origin as itself.
        let segment = url[directory.len()..].split('?').next().unwrap_or_default();
        if !self.has_query() && matches!(&address::decoded(segment)[..], b"." | b"..") {
            return Err(Errno::ENOENT);
        }
        Self::new(&url, Role::Name, Some(directory))
    }

    /// What the URLs of the names below this one start with.
    pub fn prefix(&self) -> String {
        match self.role {
            Role::Host => self.url.to_string(),
            Role::OwnDocument => format!("{}{}/", self.url, address::OWN_DOCUMENT),
            Role::Name | Role::WholeUrl => format!("{}/", self.url),
        }
    }

    /// The URL with a final slash, if this name can be a directory at the origin.
    pub fn directory_url(&self) -> Option<Arc<Url>> {
        let can_be_one = !self.has_query() && matches!(self.role, Role::Host | Role::Name);
        can_be_one.then(|| Url::parse(&self.prefix()).ok().map(Arc::new))?
    }

    /// The URL to try next, after this name's own has failed in that way.
    pub fn second_try(&self, failure: Kind) -> Option<Arc<Url>> {
        let is_due = match failure {
            Kind::Status(404 | 410) => self.is_bare(),
            // A folder may be known only by its URL with the slash.
            Kind::Offline => self.role == Role::Name,
            _ => false,
        };
        is_due.then(|| self.directory_url())?
    }

    pub fn has_query(&self) -> bool {
        self.url.query().is_some()
    }

    /// Whether the name looks like a folder's more than a file's.
    pub fn is_bare(&self) -> bool {
        let name = address::file_name(&self.url);
        self.role == Role::Name
            && !self.has_query()
            && media::extension(name).is_none()
            && !media::is_journal(name)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_name_leads_out_of_its_directory() {
        let directory = Place::Root.child(b"h").unwrap().child(b"d").unwrap();
        let url =
            |name: &str| Some(directory.child(name.as_bytes()).ok()?.address()?.url.to_string());
        for name in ["%2e%2E", "..?q", ".%2e?", ".?q"] {
            assert_eq!(url(name), None, "{name}");
        }
        assert_eq!(url("?q=..").as_deref(), Some("https://h/d/?q=.."));
    }
}
