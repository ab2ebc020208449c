//! What a path means: the names from the root down, turned into a URL.

use std::sync::Arc;

use nix::errno::Errno;
use url::Url;

use crate::control;
use crate::digest::digest;
use crate::error::Kind;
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
    Web(Address),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    Host,
    /// `.index`.
    OwnDocument,
    Name,
}

#[derive(Clone, PartialEq, Eq)]
pub(super) struct Address {
    pub url: Arc<Url>,
    pub role: Role,
    /// The URL of the directory that it was found in.
    pub directory: Option<Arc<str>>,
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
            Self::Root => match text.ok().and_then(address::scheme) {
                Some(scheme) => Ok(Self::Scheme(scheme)),
                None => Address::of_host(None, name).map(Self::Web),
            },
            Self::Scheme(scheme) => Address::of_host(Some(scheme), name).map(Self::Web),
            Self::ControlDirectory => {
                let file = control::FILES.iter().find(|file| text == Ok(file.name));
                file.map(Self::ControlFile).ok_or(Errno::ENOENT)
            }
            Self::ControlFile(_) => Err(Errno::ENOTDIR),
            Self::Web(address) => address.child(name).map(Self::Web),
        }
    }

    pub fn address(&self) -> Option<&Address> {
        match self {
            Self::Web(address) => Some(address),
            _ => None,
        }
    }

    pub fn inode_number(&self) -> u64 {
        match self {
            Self::Root => ROOT_INODE,
            Self::ControlDirectory => inode_number(CONTROL_DIRECTORY),
            Self::ControlFile(file) => inode_number(file.name),
            Self::Scheme(scheme) => inode_number(scheme),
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
        Ok(Self { url: Arc::new(Url::parse(url).map_err(|_| Errno::ENOENT)?), role, directory })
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
            Role::Name => format!("{}/", self.url),
        }
    }

    /// The URL with a final slash, if this name can be a directory at the origin.
    pub fn directory_url(&self) -> Option<Arc<Url>> {
        let can_be_one = !self.has_query() && self.role != Role::OwnDocument;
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
