//! Going back to the origin for more bytes of a version, and making sure that they belong to it.

use std::ops::Range;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use parking_lot::Mutex;
use reqwest::header::HeaderMap;
use url::Url;

use super::{Object, Request};
use crate::error::{Error, Kind, Result};
use crate::http::coding::{self, Coding};
use crate::http::range::Extent;
use crate::http::{Headers, address, selection, shared, status, validator};
use crate::origin::{Body, Call, Head, Hop, Origin};

/// After this many bytes a transfer gets its retries back: a long download may be cut many times.
pub(super) const RETRIES_RENEWED_AFTER: u64 = super::MAX_WHOLE;

pub(super) fn changed(url: &Url) -> Error {
    Error::new(Kind::Changed, url, "the file changed at the origin while it was being read")
}

pub(super) fn codings(hop: &Hop, head: &Head) -> Vec<Coding> {
    let names = [address::file_name(&hop.url), address::file_name(&hop.asked)];
    coding::to_undo(&head.headers, &names)
}

/// A body, and where in the object it has got to.
pub(super) struct Stream {
    body: Body,
    pub extent: Extent,
    pub position: u64,
}

impl Stream {
    pub fn new(body: Body, extent: Extent) -> Self {
        Self { body, position: extent.bytes.start, extent }
    }

    pub fn read_only_while(&mut self, is_wanted: impl Fn() -> bool + Send + Sync + 'static) {
        self.body.read_only_while(is_wanted);
    }

    pub fn is_used_up(&self) -> bool {
        self.position == self.extent.bytes.end
    }

    /// Reads some bytes, none of them at or past `limit`.
    pub fn read(&mut self, limit: u64) -> Result<Bytes> {
        let left = limit.min(self.extent.bytes.end) - self.position;
        let data = self.body.read_more(left.try_into().unwrap_or(usize::MAX))?;
        self.position += data.len() as u64;
        Ok(data)
    }
}

/// On whose behalf more bytes of a version are asked for. Each reader has its own, and no cached
/// object holds one, so that nobody's request goes out with another's credentials.
pub(super) struct Requester {
    /// The end of its redirects, as last seen.
    hop: Mutex<Hop>,
    headers: HeaderMap,
    /// Set when the origin has told it that the version is gone.
    pub gone: OnceLock<Error>,
}

impl Requester {
    pub fn new(hop: &Hop, request: &Request) -> Arc<Self> {
        Arc::new(Self {
            hop: Mutex::new(hop.clone()),
            headers: selection::without_conditions(&shared::for_anybody(&request.headers)),
            gone: OnceLock::new(),
        })
    }
}

/// How to know a version again.
pub(super) struct Source {
    headers: Headers,
    pub size: u64,
}

impl Source {
    pub fn of(object: &Object) -> Self {
        Self { headers: object.head.headers.clone(), size: object.size }
    }

    pub fn headers(&self) -> &Headers {
        &self.headers
    }

    /// Asks for `bytes`, and gets a stream that covers their start. It is the whole object if the
    /// origin ignores ranges, or answers them in a way that cannot be trusted.
    ///
    /// If the version has a strong validator, the stream is proven to be of that version.
    /// Otherwise that is for the caller to establish.
    pub fn stream(
        &self,
        origin: &Origin,
        requester: &Requester,
        bytes: Range<u64>,
    ) -> Result<Stream> {
        let whole = Call { headers: requester.headers.clone(), bulk: true, ..Call::default() };
        if bytes != (0..self.size)
            && let Some(stream) = self.ask(origin, requester, &whole.clone().for_range(&bytes))?
            && stream.extent.bytes.contains(&bytes.start)
        {
            return Ok(stream);
        }
        let stream = self.ask(origin, requester, &whole)?.filter(|stream| stream.extent.is_whole());
        stream.ok_or_else(|| changed(&requester.hop.lock().asked))
    }

    /// `None` for an answer that neither is of this version nor shows that the version is gone.
    fn ask(&self, origin: &Origin, requester: &Requester, call: &Call) -> Result<Option<Stream>> {
        let last = requester.hop.lock().clone();
        let (mut hop, mut reply) = origin.follow(last.clone(), call)?;
        if last.redirects > 0 && matches!(reply.head.status, 400..500) {
            // The signed URL that we were sent to may have expired. Get a new one.
            (hop, reply) = origin.follow(last.restart(), call)?;
            *requester.hop.lock() = hop.clone();
        }
        let head = &reply.head;
        match head.status {
            status if status::carries_resource(status) => {}
            300..400 | 404 | 410 => return Err(changed(&hop.asked)),
            400 | 405 | 406 | 416 | 501 => return Ok(None),
            status => return Err(Error::status(&hop.asked, status)),
        }
        let same = validator::same_version(&self.headers, &head.headers);
        let mut extent = Extent::of(head.status, &head.headers);
        if head.status == 200 && same == Some(true) {
            extent.get_or_insert(Extent { bytes: 0..self.size, total: self.size });
        }
        match extent.filter(|_| codings(&hop, head).is_empty()) {
            None => Ok(None),
            // It may be a range that does not say so. A request for the whole will tell.
            Some(extent)
                if extent.total != self.size && head.status != 206 && call.is_for_range() =>
            {
                Ok(None)
            }
            Some(extent) if extent.total != self.size || same == Some(false) => {
                Err(changed(&hop.asked))
            }
            Some(_) if same.is_none() && validator::is_strong(&self.headers) => Ok(None),
            Some(extent) => Ok(Some(Stream::new(reply.body, extent))),
        }
    }
}
