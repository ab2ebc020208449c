//! What a front asks for, and on whose behalf.

use std::sync::Arc;

use reqwest::header::HeaderMap;
use url::Url;

use crate::engine::object::Need;
use crate::error::{Error, Kind};
use crate::origin::{Demand, LinkTarget};
use crate::wait::Cancel;

#[derive(Clone)]
pub(crate) struct Request {
    pub url: Arc<Url>,
    /// Where a listing says that `url` is found. The request starts there, as if it had been redirected.
    pub link: Option<LinkTarget>,
    pub headers: HeaderMap,
    pub need: Need,
    pub audience: Audience,
    /// Whether it is made ahead of any reader, so that the first open will be a hit.
    pub(in crate::engine) is_early: bool,
    pub demand: Demand,
    /// Then even its size is asked for with a GET, since a HEAD that finds nothing has to be repeated.
    pub(in crate::engine) is_likely_missing: bool,
    /// Whether a body that may never end is of use to it. Other requests wait for the end.
    pub(in crate::engine) takes_live: bool,
    /// Whether even a fresh copy must be confirmed by its origin.
    pub(in crate::engine) must_revalidate: bool,
}

impl Request {
    /// The owner's.
    pub fn new(url: Arc<Url>, need: Need) -> Self {
        Self::by(Audience::Owner, url, need, HeaderMap::new())
    }

    pub fn by(audience: Audience, url: Arc<Url>, need: Need, headers: HeaderMap) -> Self {
        let (is_early, is_likely_missing, takes_live) = (false, false, false);
        Self {
            url,
            link: None,
            headers,
            need,
            audience,
            is_early,
            demand: Demand::Reader,
            is_likely_missing,
            takes_live,
            must_revalidate: false,
        }
    }

    pub fn via(self, link: Option<LinkTarget>) -> Self {
        Self { link, ..self }
    }

    /// The same, for a caller that knows the cached copy to be too old.
    pub fn revalidated(self) -> Self {
        Self { must_revalidate: true, ..self }
    }

    /// The URL that is asked first.
    pub fn start(&self) -> &Arc<Url> {
        self.link.as_ref().map_or(&self.url, |link| &link.url)
    }

    /// The same, for a reader that can take a body while it arrives.
    pub fn or_live(self) -> Self {
        Self { takes_live: true, ..self }
    }

    /// The same, for a URL that may or may not be expected to exist.
    pub fn likely_missing(self, is_likely_missing: bool) -> Self {
        Self { is_likely_missing, ..self }
    }

    /// The same, to warm the cache before any reader asks.
    pub(in crate::engine) fn early(self) -> Self {
        Self { is_early: true, demand: Demand::Ahead, takes_live: false, ..self }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Audience {
    /// The mount. Its requests carry the user's credentials.
    Owner,
    /// A network client that wants the file, as the mount does. It gets nothing of the owner's.
    Guest(Client),
    /// A network client that wants the response as the origin sent it.
    Proxied(Client),
}

impl Audience {
    pub fn client(self) -> Option<Client> {
        match self {
            Self::Owner => None,
            Self::Guest(client) | Self::Proxied(client) => Some(client),
        }
    }

    pub(super) fn is_proxied(self) -> bool {
        matches!(self, Self::Proxied(_))
    }
}

/// Where a network client is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Client {
    Local,
    /// It reaches only public addresses, and those of `--allow-target`.
    Remote,
}

/// Whether a call may wait for the network. A front first tries `Never` on its own thread.
#[derive(Clone, Copy)]
pub(crate) enum Wait<'a> {
    Never,
    Until(&'a Cancel),
}

/// Why a call has no result.
#[derive(Debug)]
pub(crate) enum LookupError {
    WouldWait,
    Failed(Error),
}

impl LookupError {
    /// For a call that was allowed to wait.
    pub fn into_error(self, url: &Url) -> Error {
        match self {
            Self::Failed(error) => error,
            Self::WouldWait => Error::new(Kind::Other, url, "internal error in the fetch"),
        }
    }
}

impl From<Error> for LookupError {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}
