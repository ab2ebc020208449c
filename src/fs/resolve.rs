//! File or directory? Asked only of the last name of a path, since it may cost a request.

use std::sync::Arc;
use std::time::{Duration, Instant};

use url::Url;

use super::Web;
use super::place::{Address, Role};
use crate::engine::{Need, Request, Response, Stop, Wait};
use crate::error::{Error, Kind};
use crate::http::index::Format;
use crate::http::{address, media};

pub(super) enum Found {
    File(Response),
    Directory,
    /// It cannot be opened, but it may well be a folder on the way to something that can.
    Unreadable(Error),
}

impl Web {
    /// A successful response, or why there is none.
    pub(super) fn fetch(
        &self,
        url: &Arc<Url>,
        need: Need,
        wait: Wait<'_>,
    ) -> Result<Response, Stop> {
        let response = self.engine.get(&Request::new(Arc::clone(url), need), wait)?;
        match response.successful(url) {
            Err(error)
                if error.is_missing()
                    && let Some(moved) = self.relocated(url, wait)? =>
            {
                Ok(self.engine.get(&Request::new(moved, need), wait)?.successful(url)?)
            }
            result => Ok(result?),
        }
    }

    /// A server may redirect `latest/` to `v2/`, and not know `latest/a`. This gives `v2/a` then.
    fn relocated(&self, url: &Url, wait: Wait<'_>) -> Result<Option<Arc<Url>>, Stop> {
        let path = url[..url::Position::AfterPath].trim_end_matches('/');
        let Some((directory, rest)) = path.rfind('/').map(|slash| url.as_str().split_at(slash + 1))
        else {
            return Ok(None);
        };
        let has_moved = self
            .listings
            .get(directory)
            .is_some_and(|it| it.page.is_index && it.moved_to.is_some());
        let [Ok(slashed), Ok(bare)] = [directory, directory.trim_end_matches('/')].map(Url::parse)
        else {
            return Ok(None);
        };
        if !has_moved {
            return Ok(None);
        }
        // Where it leads now, which need not be where it led when it was listed. Another origin is
        // reached only through redirects, since they keep the rules on credentials in force.
        let page = match self.fetch(&Arc::new(slashed), Need::Size, wait) {
            Err(Stop::Failed(error)) if error.is_missing() => {
                self.fetch(&Arc::new(bare), Need::Size, wait)
            }
            page => page,
        };
        Ok(page?
            .object
            .url
            .join(&format!("./{rest}"))
            .ok()
            .filter(|it| it.origin() == url.origin())
            .map(Arc::new))
    }

    pub(super) fn find(
        &self,
        address: &Address,
        name: &[u8],
        need: Need,
        wait: Wait<'_>,
    ) -> Result<Found, Stop> {
        if address.role == Role::Host || self.is_listed_directory(address, name) {
            return Ok(Found::Directory);
        }
        let error = match self.document(address, need, wait) {
            Ok(Some(response)) => return Ok(Found::File(response)),
            Ok(None) => {
                self.history.lock().unpin(&address.url);
                return Ok(Found::Directory);
            }
            Err(Stop::WouldWait) => return Err(Stop::WouldWait),
            Err(Stop::Failed(error)) => error,
        };
        let mut history = self.history.lock();
        if error.is_missing() {
            history.remove(&address.url);
        }
        match history.has_below(&address.prefix()) {
            true if error.is_missing()
                || (error.kind == Kind::Offline && !history.has_read(&address.url)) =>
            {
                Ok(Found::Directory)
            }
            true => Ok(Found::Unreadable(error)),
            false if error.is_forbidden() && address.is_bare() => Ok(Found::Unreadable(error)),
            false => Err(error.into()),
        }
    }

    /// The name's document, or `None` if that is an index page.
    pub(super) fn document(
        &self,
        address: &Address,
        need: Need,
        wait: Wait<'_>,
    ) -> Result<Option<Response>, Stop> {
        let mut url = Arc::clone(&address.url);
        let mut result = self.fetch(&url, need, wait);
        if let Err(Stop::Failed(error)) = &result
            && let Some(with_slash) = address.second_try(error.kind)
        {
            match self.fetch(&with_slash, need, wait) {
                Err(Stop::Failed(again)) if again.is_missing() || again.kind == Kind::Offline => {}
                again => (url, result) = (with_slash, again),
            }
        }
        let response = result?;
        let object = &response.object;
        let may_be_index = address.role == Role::Name
            && !address.has_query()
            && Format::of(&object.url, &object.head.headers).is_some();
        if !may_be_index {
            return Ok(Some(response));
        }
        let response =
            if need == Need::Bytes { response } else { self.fetch(&url, Need::Bytes, wait)? };
        let listing = self.learn_listing(address, &response, wait)?;
        Ok((!listing.page.is_index).then_some(response))
    }

    /// What a trusted index says of the name: whether it is a directory, and until when.
    fn listed_as(&self, address: &Address, name: &[u8]) -> Option<(bool, Instant)> {
        if address.role != Role::Name {
            return None;
        }
        // Its own page outranks its parent's, which may list a link to a folder as a file.
        if let Some(until) =
            self.listings.get(&address.prefix()).and_then(|own| own.trusted_until())
        {
            return Some((true, until));
        }
        let (listing, position) = self.listings.find(address.directory.as_ref()?, name)?;
        Some((listing.page.links[position].is_directory, listing.trusted_until()?))
    }

    pub(super) fn is_listed_directory(&self, address: &Address, name: &[u8]) -> bool {
        matches!(self.listed_as(address, name), Some((true, _)))
    }

    /// For how long the kernel may take the name for a plain file, and so refuse to walk through it.
    pub(super) fn pinned_for(&self, address: &Address, name: &[u8]) -> Option<Duration> {
        let by_index = match self.listed_as(address, name) {
            Some((true, _)) => return None,
            listed => listed.map(|(_, until)| until),
        };
        let mut history = self.history.lock();
        let until = history.pinned_until(&address.url).max(by_index)?;
        until
            .checked_duration_since(Instant::now())
            .filter(|_| !history.has_below(&address.prefix()))
    }

    /// Pins the name if its response bears out its extension.
    pub(super) fn consider_pinning(&self, address: &Address, response: &Response) {
        let object = &response.object;
        if !address.has_query()
            && !object.url.path().ends_with('/')
            && media::agrees_with_name(address::file_name(&address.url), &object.head.headers)
        {
            self.history.lock().pin(&address.url, response.time_left);
        }
    }
}
