//! Going back to the origin for more bytes of a version, and making sure that they belong to it.

use std::ops::Range;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::Mutex;
use reqwest::header::HeaderMap;
use url::Url;

use crate::engine::object::Object;
use crate::error::{Error, Kind, Result};
use crate::http::coding::{self, Coding};
use crate::http::range::Extent;
use crate::http::{address, selection, shared, status, validator};
use crate::origin::{Body, Call, Demand, Head, Hop, Origin, Pressure};

/// Those that must be undone to get the file.
pub fn codings(hop: &Hop, head: &Head) -> Vec<Coding> {
    let names = [address::file_name(&hop.url), address::file_name(&hop.asked)];
    coding::to_undo(&head.headers, &names)
}

/// Whether it looks like a download link that its server may refuse to answer a second time.
pub fn may_work_once(hop: &Hop, head: &Head) -> bool {
    let headers = &head.headers;
    hop.url.query().is_some()
        || hop.redirects > 0
        || headers.get("content-disposition").is_some()
        || headers.list("cache-control").any(|it| it.eq_ignore_ascii_case("no-store"))
        || !(head.status == 206 || headers.list("accept-ranges").any(|it| it == "bytes"))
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

    pub(super) fn age(&self) -> Duration {
        self.body.age()
    }

    pub(super) fn pressure(&self) -> Pressure {
        self.body.pressure()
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

    pub(super) fn url(&self) -> Arc<Url> {
        Arc::clone(&self.hop.lock().url)
    }

    pub fn is_relayed(&self) -> bool {
        self.hop.lock().client.is_some_and(|client| client.is_relayed)
    }

    pub(super) fn may_work_once(&self, head: &Head) -> bool {
        may_work_once(&self.hop.lock(), head)
    }

    /// Asks for `bytes`, and gets a stream that covers their start. It is the whole object if the
    /// origin ignores ranges, or answers them in a way that cannot be trusted.
    ///
    /// If the version has a strong validator, the stream is proven to be of that version.
    /// Otherwise that is for the caller to establish.
    pub(super) fn stream(
        &self,
        origin: &Origin,
        object: &Object,
        bytes: Range<u64>,
    ) -> Result<Stream> {
        let demand = &|| Demand::Reader;
        if bytes != (0..object.size) {
            match self.range(
                origin,
                object,
                &bytes,
                demand,
                Manner { is_bulk: true, is_tried_once: false },
            ) {
                Ok(Verdict::Same(stream)) => return Ok(stream),
                Err(error) if !matches!(error.kind, Kind::Status(_)) => return Err(error),
                _ => {}
            }
        }
        match self.whole(origin, object, demand)? {
            Verdict::Same(stream) => Ok(stream),
            _ => Err(Error::changed(&self.hop.lock().asked)),
        }
    }

    /// Any stream in the verdict covers the start of `bytes`.
    pub(super) fn range(
        &self,
        origin: &Origin,
        object: &Object,
        bytes: &Range<u64>,
        demand: &dyn Fn() -> Demand,
        manner: Manner,
    ) -> Result<Verdict<Stream>> {
        let Manner { is_bulk, is_tried_once } = manner;
        let is_shared = !is_bulk && origin.hosts.has_http2(&self.url());
        let call = Call {
            bulk: !is_shared,
            is_mid_file: true,
            is_tried_once,
            ..Call::get(self.headers.clone(), demand)
        };
        self.ask(origin, object, &call.for_range(bytes), |extent| {
            extent.bytes.contains(&bytes.start)
        })
    }

    /// Any stream in the verdict is the whole object.
    pub(super) fn whole(
        &self,
        origin: &Origin,
        object: &Object,
        demand: &dyn Fn() -> Demand,
    ) -> Result<Verdict<Stream>> {
        let call = Call { is_mid_file: true, ..Call::get(self.headers.clone(), demand) };
        self.ask(origin, object, &call, Extent::is_whole)
    }

    fn ask(
        &self,
        origin: &Origin,
        object: &Object,
        call: &Call<'_>,
        suits: impl Fn(&Extent) -> bool,
    ) -> Result<Verdict<Stream>> {
        let last = self.hop.lock().clone();
        let (mut hop, mut reply) = origin.follow(last.clone(), call)?;
        if last.redirects > 0 && matches!(reply.head.status, 400..500) && !reply.head.asks_to_wait()
        {
            // The signed URL that we were sent to may have expired. Get a new one.
            (hop, reply) = origin.follow(last.restart(), call)?;
            *self.hop.lock() = hop.clone();
        }
        Ok(match judge(object, &hop, &reply.head, call.is_for_range())? {
            Verdict::Same(it) if suits(&it) => Verdict::Same(Stream::new(reply.body, it)),
            Verdict::Doubtful(it) if suits(&it) => Verdict::Doubtful(Stream::new(reply.body, it)),
            Verdict::Changed => Verdict::Changed,
            _ => Verdict::Unusable,
        })
    }
}

/// How to ask for a range.
#[derive(Clone, Copy)]
pub(super) struct Manner {
    /// A connection of its own adds bandwidth. One that HTTP/2 shares is there already, and up to speed.
    pub is_bulk: bool,
    pub is_tried_once: bool,
}

/// What an answer is worth to the readers of one version.
#[derive(Debug, PartialEq)]
pub(super) enum Verdict<T> {
    /// Its validators match, or the version has none that are strong.
    Same(T),
    /// The size matches and the validators do not. Either the file has been replaced, or its servers disagree.
    Doubtful(T),
    Changed,
    /// It neither brings the version nor shows that the version is gone.
    Unusable,
}

fn judge(object: &Object, hop: &Hop, head: &Head, for_range: bool) -> Result<Verdict<Extent>> {
    match head.status {
        status if status::carries_resource(status) => {}
        // A link that works once says this of a file that has not changed.
        300..400 | 404 | 410 if for_range => return Ok(Verdict::Unusable),
        300..400 | 404 | 410 => return Ok(Verdict::Changed),
        400 | 405 | 406 | 416 | 501 => return Ok(Verdict::Unusable),
        401 | 403 if for_range && !head.is_rate_limit() => return Ok(Verdict::Unusable),
        _ => return Err(head.error(&hop.asked)),
    }
    let (size, same) = (object.size, validator::same_version(&object.head.headers, &head.headers));
    let mut extent = Extent::of(head.status, &head.headers);
    if head.status == 200 && same == Some(true) {
        extent.get_or_insert(Extent { bytes: 0..size, total: size });
    }
    let is_unproven = same.is_none() && validator::is_strong(&object.head.headers);
    Ok(match extent.filter(|_| codings(hop, head).is_empty()) {
        // It may be a range that does not say so. A request for the whole will tell.
        Some(it) if it.total != size && head.status != 206 && for_range => Verdict::Unusable,
        Some(it) if it.total != size => Verdict::Changed,
        Some(_) if is_unproven && for_range => Verdict::Unusable,
        Some(it) if is_unproven || same == Some(false) => Verdict::Doubtful(it),
        Some(it) => Verdict::Same(it),
        None => Verdict::Unusable,
    })
}

#[cfg(test)]
mod tests {
    use super::Verdict::*;
    use super::*;
    use crate::origin::Guard;

    #[test]
    fn a_range_is_taken_only_if_it_is_proven_to_be_of_the_version() {
        let object = Object { size: 100, ..Object::fake("https://h/a", 200, "etag: \"1\"") };
        let hop = Hop::first(&object.url, &Guard::default()).unwrap();
        let extent = |bytes| Extent { bytes, total: 100 };
        for (status, lines, expected) in [
            (206, "etag: \"1\"\ncontent-range: bytes 10-19/100", Ok(Same(extent(10..20)))),
            (200, "etag: \"1\"", Ok(Same(extent(0..100)))),
            (206, "content-range: bytes 10-19/100", Ok(Unusable)),
            (200, "etag: \"1\"\ncontent-length: 10", Ok(Unusable)),
            (416, "", Ok(Unusable)),
            (206, "etag: \"2\"\ncontent-range: bytes 10-19/100", Ok(Doubtful(extent(10..20)))),
            (206, "etag: \"1\"\ncontent-range: bytes 10-19/101", Ok(Changed)),
            (404, "", Ok(Unusable)),
            (202, "etag: \"1\"", Err(Kind::NotTheFile)),
        ] {
            let found =
                judge(&object, &hop, &Object::fake("https://h/a", status, lines).head, true);
            assert_eq!(found.map_err(|it| it.kind), expected, "{lines}");
        }
    }
}
