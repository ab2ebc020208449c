//! Going back to the origin for more bytes of a version, and making sure that they belong to it.

use std::ops::Range;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use reqwest::header::HeaderMap;

use crate::engine::object::Object;
use crate::error::{Error, Kind, Result};
use crate::http::coding::{self, Coding};
use crate::http::range::Extent;
use crate::http::{address, selection, shared, status, validator};
use crate::origin::{Body, Call, Demand, Head, Hop, Origin};

/// Those that must be undone to get the file.
pub fn codings(hop: &Hop, head: &Head) -> Vec<Coding> {
    let names = [address::file_name(&hop.url), address::file_name(&hop.asked)];
    coding::to_undo(&head.headers, &names)
}

/// A body, and where in the object it has got to.
pub struct Stream {
    body: Body,
    pub extent: Extent,
    pub position: u64,
}

impl Stream {
    pub fn new(body: Body, extent: Extent) -> Self {
        Self { body, position: extent.bytes.start, extent }
    }

    pub(super) fn is_used_up(&self) -> bool {
        self.position == self.extent.bytes.end
    }

    /// Reads at least one byte, and none at or past `limit`.
    pub(super) fn read(&mut self, limit: u64, is_wanted: &dyn Fn() -> bool) -> Result<&[u8]> {
        let (url, end) = (Arc::clone(&self.body.url), limit.min(self.extent.bytes.end));
        let data = self.body.receive(end - self.position, is_wanted)?;
        self.position += data.len() as u64;
        let cut_off = || Error::new(Kind::CutOff, &url, "the body ended early");
        Some(data).filter(|data| !data.is_empty()).ok_or_else(cut_off)
    }
}

/// On whose behalf more bytes of a version are asked for. Each reader has its own, and no cached
/// object holds one, so that nobody's request goes out with another's credentials.
pub struct Requester {
    /// The end of its redirects, as last seen.
    hop: Mutex<Hop>,
    headers: HeaderMap,
    /// Set when the origin has told it that the version is gone.
    pub(super) gone: OnceLock<Error>,
}

impl Requester {
    pub fn new(hop: &Hop, headers: &HeaderMap) -> Arc<Self> {
        Arc::new(Self {
            hop: Mutex::new(hop.clone()),
            headers: selection::without_conditions(&shared::for_anybody(headers)),
            gone: OnceLock::new(),
        })
    }

    /// Asks for `bytes`, and gets a stream that covers their start. It is the whole object if the
    /// origin ignores ranges, or answers them in a way that cannot be trusted.
    ///
    /// If the version has a strong validator, the stream is proven to be of that version.
    /// Otherwise that is for the caller to establish.
    pub fn stream(&self, origin: &Origin, object: &Object, bytes: Range<u64>) -> Result<Stream> {
        let whole = Call { bulk: true, ..Call::get(self.headers.clone(), &|| Demand::Reader) };
        if bytes != (0..object.size)
            && let Some(stream) = self.ask(origin, object, &whole.clone().for_range(&bytes))?
            && stream.extent.bytes.contains(&bytes.start)
        {
            return Ok(stream);
        }
        let stream = self.ask(origin, object, &whole)?.filter(|stream| stream.extent.is_whole());
        stream.ok_or_else(|| Error::changed(&self.hop.lock().asked))
    }

    fn ask(&self, origin: &Origin, object: &Object, call: &Call<'_>) -> Result<Option<Stream>> {
        let last = self.hop.lock().clone();
        let (mut hop, mut reply) = origin.follow(last.clone(), call)?;
        if last.redirects > 0 && matches!(reply.head.status, 400..500) {
            // The signed URL that we were sent to may have expired. Get a new one.
            (hop, reply) = origin.follow(last.restart(), call)?;
            *self.hop.lock() = hop.clone();
        }
        let extent = extent_of(object, &hop, &reply.head, call.is_for_range())?;
        Ok(extent.map(|extent| Stream::new(reply.body, extent)))
    }
}

/// Which bytes of `object` an answer carries. `None` if it neither is of this version nor shows that
/// the version is gone.
fn extent_of(object: &Object, hop: &Hop, head: &Head, for_range: bool) -> Result<Option<Extent>> {
    match head.status {
        status if status::carries_resource(status) => {}
        300..400 | 404 | 410 => return Err(Error::changed(&hop.asked)),
        400 | 405 | 406 | 416 | 501 => return Ok(None),
        status => return Err(Error::status(&hop.asked, status)),
    }
    let (size, same) = (object.size, validator::same_version(&object.head.headers, &head.headers));
    let mut extent = Extent::of(head.status, &head.headers);
    if head.status == 200 && same == Some(true) {
        extent.get_or_insert(Extent { bytes: 0..size, total: size });
    }
    match extent.filter(|_| codings(hop, head).is_empty()) {
        // It may be a range that does not say so. A request for the whole will tell.
        Some(extent) if extent.total != size && head.status != 206 && for_range => Ok(None),
        Some(it) if it.total != size || same == Some(false) => Err(Error::changed(&hop.asked)),
        _ if same.is_none() && validator::is_strong(&object.head.headers) => Ok(None),
        extent => Ok(extent),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::origin::Guard;

    #[test]
    fn a_range_is_taken_only_if_it_is_proven_to_be_of_the_version() {
        let object = Object { size: 100, ..Object::fake("https://h/a", 200, "etag: \"1\"") };
        let hop = Hop::first(&object.url, &Guard::default()).unwrap();
        for (status, lines, expected) in [
            (206, "etag: \"1\"\ncontent-range: bytes 10-19/100", Ok(Some(10..20))),
            (200, "etag: \"1\"", Ok(Some(0..100))),
            (206, "content-range: bytes 10-19/100", Ok(None)),
            (200, "etag: \"1\"\ncontent-length: 10", Ok(None)),
            (416, "", Ok(None)),
            (206, "etag: \"2\"\ncontent-range: bytes 10-19/100", Err(Kind::Changed)),
            (206, "etag: \"1\"\ncontent-range: bytes 10-19/101", Err(Kind::Changed)),
            (404, "", Err(Kind::Changed)),
            (202, "etag: \"1\"", Err(Kind::NotTheFile)),
        ] {
            let found =
                extent_of(&object, &hop, &Object::fake("https://h/a", status, lines).head, true);
            assert_eq!(
                found.map(|it| it.map(|it| it.bytes)).map_err(|it| it.kind),
                expected,
                "{lines}"
            );
        }
    }
}
