//! Asking the origin about one URL, and making an object of its answer.

use std::ops::Range;
use std::sync::Arc;
use std::time::SystemTime;

use reqwest::Method;
use reqwest::header::HeaderValue;

use super::blocks::{BLOCK, Ranged};
use super::buffer::Buffer;
use super::download::Download;
use super::flight::{Fetched, Flight};
use super::object::Content;
use super::source::{self, Source, Stream};
use super::unsized_body;
use super::{Engine, Interest, MAX_WHOLE, Need, Object, Request};
use crate::disk::Holds;
use crate::error::{Error, Kind, Result};
use crate::http::freshness::{self, Exchange, Freshness};
use crate::http::range::{self, Extent};
use crate::http::validator;
use crate::origin::{Call, Head, Hop, Reply};

/// How to ask. Each but the last falls back to a later one when its answer falls short.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Ask {
    Head,
    /// For servers that refuse HEAD.
    FirstByte,
    /// For a file that is known to be large.
    FirstBlock,
    Everything,
}

impl Ask {
    fn range(self) -> Option<Range<u64>> {
        match self {
            Self::FirstByte => Some(0..1),
            Self::FirstBlock => Some(0..BLOCK),
            Self::Head | Self::Everything => None,
        }
    }
}

impl Engine {
    pub(super) fn freshness(&self, hop: &Hop, head: &Head, exchange: Exchange) -> Freshness {
        // The user's choice for the URL that they named holds for where it leads, too.
        let mut urls = [&hop.url, &hop.asked].into_iter();
        let lifetimes = urls.find_map(|url| self.settings.lifetimes_by_origin.get(&url.origin()));
        Freshness::of(
            head.status,
            &head.headers,
            exchange,
            lifetimes.unwrap_or(&self.settings.lifetimes),
        )
    }

    /// Fetches one hop, or shares the fetch that is under way. `known` is an older copy, which memory
    /// may have had no room for.
    pub(super) fn fetch_once(
        self: &Arc<Self>,
        hop: &Hop,
        request: &Request,
        known: Option<&Arc<Object>>,
        interest: &Interest,
    ) -> Result<Fetched> {
        let logged_in = self.origin.logs_in(hop);
        loop {
            let key = (Arc::clone(&hop.url), request.need, logged_in);
            let fetched = self.flights.share(key, interest, |flight| {
                let stored = self.stored(hop, request).or_else(|| known.cloned());
                Fetch { engine: self, hop, request, flight, stored, started: SystemTime::now() }
                    .run()
            })?;
            // Another's fetch may have brought another variant.
            if fetched.object.answers(request, logged_in) {
                return Ok(fetched);
            }
        }
    }
}

struct Fetch<'a> {
    engine: &'a Arc<Engine>,
    hop: &'a Hop,
    request: &'a Request,
    flight: &'a Flight,
    stored: Option<Arc<Object>>,
    started: SystemTime,
}

impl Fetch<'_> {
    fn run(mut self) -> Result<Fetched> {
        // A flight may have landed between the caller's look and the start of this one.
        if let Some(stored) = self.usable().filter(|it| it.freshness.is_fresh(SystemTime::now())) {
            return Ok(Arc::clone(stored).into());
        }
        let mut ask = match (self.request.need, &self.stored) {
            (Need::Size, _) => Ask::Head,
            (_, Some(stored)) if fits_blocks(stored.size, &stored.head) => Ask::FirstBlock,
            _ => Ask::Everything,
        };
        let mut retries = self.engine.origin.retries();
        loop {
            let reply = match self.engine.origin.send(self.hop, &self.call(ask)) {
                // Some servers hang up on a HEAD, or answer it with nonsense.
                Err(error)
                    if ask == Ask::Head && matches!(error.kind, Kind::CutOff | Kind::Other) =>
                {
                    ask = Ask::FirstByte;
                    continue;
                }
                reply => reply?,
            };
            match self.take(ask, reply) {
                Ok(Next::Done(fetched)) => return Ok(fetched),
                Ok(Next::Ask(next)) => ask = next,
                Err(error) if retries.pause_after(&error) => {}
                Err(error) => return Err(error),
            }
        }
    }

    /// The stored object, if a 304 for it would answer the request.
    fn usable(&self) -> Option<&Arc<Object>> {
        self.stored.as_ref().filter(|stored| stored.meets(self.request.need))
    }

    fn condition(&self) -> Option<(reqwest::header::HeaderName, HeaderValue)> {
        let stored = self.usable().filter(|stored| matches!(stored.head.status, 200..300))?;
        let (name, value) = validator::condition(&stored.head.headers)?;
        Some((name, value.parse().ok()?))
    }

    fn call(&self, ask: Ask) -> Call {
        let mut call = Call { headers: self.request.headers.clone(), ..Call::default() };
        call.headers.extend(self.condition());
        match ask.range() {
            Some(bytes) => call.for_range(&bytes),
            None if ask == Ask::Head => Call { method: Method::HEAD, ..call },
            None => call,
        }
    }

    fn take(&mut self, ask: Ask, reply: Reply) -> Result<Next> {
        let status = reply.head.status;
        let failure = || Error {
            retry_after: reply.head.retry_after(),
            ..Error::status(&self.hop.asked, status)
        };
        match (status, ask) {
            (200..300, _) => self.take_success(ask, reply),
            (304, _) if self.condition().is_some() => {
                let refreshed = self.refresh(&reply);
                // A 304 about some other version is no use. Ask again without a condition.
                self.stored = None;
                Ok(refreshed.map_or(Next::Ask(ask), Next::Done))
            }
            // What a server says to HEAD, it need not say to GET. That goes for redirects too.
            (_, Ask::Head) if !reply.head.asks_to_wait() => Ok(Next::Ask(Ask::FirstByte)),
            (408 | 429, _) => Err(failure()),
            _ if reply.head.is_redirect() => Ok(self.bodiless(&reply, 0)),
            (400 | 405 | 406 | 416 | 501, Ask::FirstByte | Ask::FirstBlock) => {
                Ok(Next::Ask(Ask::Everything))
            }
            (400..=499, _) => Ok(self.bodiless(&reply, 0)),
            _ => Err(failure()),
        }
    }

    fn take_success(&self, ask: Ask, mut reply: Reply) -> Result<Next> {
        let codings = source::codings(self.hop, &reply.head);
        let carried = Extent::of(reply.head.status, &reply.head.headers);
        let is_partial = carried.as_ref().map_or(reply.head.status == 206, |it| !it.is_whole());
        let extent = carried.filter(|_| codings.is_empty());
        // A 200 of just the length that was asked for may be a range that does not say so.
        let is_doubtful = |it: &Extent| {
            reply.head.status != 206 && it.is_whole() && ask.range() == Some(it.bytes.clone())
        };
        let wants_size = self.request.need == Need::Size;
        Ok(match extent {
            // Frameworks that drop the body of a HEAD often report its length as 0.
            None | Some(Extent { total: 0, .. }) if ask == Ask::Head => Next::Ask(Ask::FirstByte),
            Some(extent) if is_doubtful(&extent) => Next::Ask(Ask::Everything),
            Some(extent)
                if ask == Ask::Head || (wants_size && (is_partial || extent.total > BLOCK)) =>
            {
                let unchanged = self.is_stored_version(&reply.head, extent.total);
                let refreshed = unchanged.then(|| self.refresh(&reply)).flatten();
                refreshed.map_or_else(|| self.bodiless(&reply, extent.total), Next::Done)
            }
            Some(extent) if fits_blocks(extent.total, &reply.head) => {
                Next::Done(self.in_blocks(reply, extent))
            }
            _ if is_partial && ask != Ask::Everything => Next::Ask(Ask::Everything),
            _ if is_partial
                && !extent.as_ref().is_some_and(|it| can_be_completed(it, &reply.head)) =>
            {
                return Err(Error::new(Kind::Other, &self.hop.url, "the origin sent only a part"));
            }
            Some(extent) => {
                let buffer = Buffer::new(&self.hop.url, extent.total);
                let object = self.object(&reply, extent.total, Content::Whole(Arc::clone(&buffer)));
                let object = self.keep(object);
                Download::start(
                    self.engine,
                    self.source(&object),
                    &object,
                    &buffer,
                    Stream::new(reply.body, extent),
                );
                Next::Done(object.into())
            }
            None => {
                let (buffer, size) = unsized_body::read(
                    self.engine,
                    &self.hop.url,
                    self.flight,
                    &mut reply,
                    &codings,
                )?;
                Next::Done(self.keep(self.object(&reply, size, Content::Whole(buffer))).into())
            }
        })
    }

    fn in_blocks(&self, reply: Reply, extent: Extent) -> Fetched {
        let mut object = self.object(&reply, extent.total, Content::None);
        let ranged = match self.stored.as_ref().map(|stored| &stored.content) {
            // Readers of the same version go on sharing their blocks.
            Some(Content::Ranged(ranged)) if self.is_stored_version(&reply.head, extent.total) => {
                Arc::clone(ranged)
            }
            _ => {
                object.version = self.engine.version_on_disk(&object).unwrap_or(object.version);
                Ranged::new(
                    self.source(&object),
                    &object,
                    self.engine.place_on_disk(&object, Holds::Blocks),
                )
            }
        };
        (object.version, object.content) = (ranged.version, Content::Ranged(Arc::clone(&ranged)));
        let object = self.keep(object);
        Fetched {
            object,
            opening_blocks: ranged.open_with(self.engine, Stream::new(reply.body, extent)),
        }
    }

    fn is_stored_version(&self, head: &Head, size: u64) -> bool {
        self.stored.as_ref().is_some_and(|stored| {
            let headers = &stored.head.headers;
            (stored.size, stored.head.status / 100) == (size, 2)
                && validator::is_strong(headers)
                && validator::same_version(headers, &head.headers) == Some(true)
        })
    }

    /// Renews the stored object with the headers of a reply that says it has not changed.
    fn refresh(&self, reply: &Reply) -> Option<Fetched> {
        let stored = self.stored.as_ref()?;
        let has_failed = matches!(&stored.content, Content::Whole(it) if it.failed_for().is_some());
        if has_failed
            || validator::same_version(&stored.head.headers, &reply.head.headers) == Some(false)
        {
            return None;
        }
        self.engine.stats.lock().revalidations += 1;
        let head =
            Head { headers: stored.head.headers.updated_by(&reply.head.headers), ..stored.head };
        let freshness = self.engine.freshness(self.hop, &head, reply.exchange);
        Some(self.keep(stored.with(head, freshness, stored.content.clone())).into())
    }

    fn bodiless(&self, reply: &Reply, size: u64) -> Next {
        Next::Done(self.keep(self.object(reply, size, Content::None)).into())
    }

    fn object(&self, reply: &Reply, size: u64, content: Content) -> Object {
        let (head, timing) = (&reply.head, Arc::clone(&reply.body.timing));
        let freshness = self.engine.freshness(self.hop, head, reply.exchange);
        Object {
            content,
            is_replacement: self
                .stored
                .as_ref()
                .is_some_and(|it| matches!(it.content, Content::Whole(_))),
            variant: freshness::variant(&head.headers, &self.request.headers),
            logged_in: self.engine.origin.logs_in(self.hop),
            unopened: (!self.request.is_early).into(),
            ..Object::new(&self.hop.url, head.clone(), freshness, size, timing)
        }
    }

    fn source(&self, object: &Object) -> Arc<Source> {
        Arc::new(Source::new(self.hop, &self.request.headers, object))
    }

    fn keep(&self, object: Object) -> Arc<Object> {
        let object = Arc::new(object);
        let is_new = self.stored.as_ref().is_none_or(|stored| stored.version != object.version);
        if is_new && object.freshness.storable && !matches!(object.content, Content::None) {
            self.engine.steer(Some(&object));
        }
        let mut store = self.engine.store.lock();
        // A slow HEAD must not displace the body that a GET has brought meanwhile.
        let is_overtaken = self.request.need == Need::Size
            && store.get(&object.url).is_some_and(|it| it.freshness.received > self.started);
        // Asked under the lock, so that a purge comes wholly before or wholly after.
        if self.flight.may_store() && !is_overtaken {
            store.put(&object);
            drop(store);
            self.engine.write_through(&object, self.request.need);
        }
        object
    }
}

fn can_be_completed(part: &Extent, head: &Head) -> bool {
    part.bytes.start == 0 && validator::is_strong(&head.headers)
}

enum Next {
    Done(Fetched),
    Ask(Ask),
}

/// Ranges are safe only where each can be proven to belong to the same version.
fn fits_blocks(size: u64, head: &Head) -> bool {
    size > MAX_WHOLE
        && validator::is_strong(&head.headers)
        && range::may_be_supported(&head.headers)
}
