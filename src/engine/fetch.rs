//! Asking the origin about one URL until its answer gives the file, or shows that there is none.

use std::ops::Range;
use std::sync::Arc;
use std::time::SystemTime;

use reqwest::Method;
use reqwest::header::HeaderValue;

use super::blocks::BLOCK;
use super::borrowing::Standing;
use super::flight::{Fetched, Flight, Lane};
use super::object::Content;
use super::{Client, Engine, Interest, MAX_WHOLE, Need, Object, Request, source, unsized_body};
use crate::error::{Error, Kind, Result};
use crate::http::range::{self, Extent};
use crate::http::{status, validator};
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
    pub(super) fn lane(&self, hop: &Hop, request: &Request) -> Lane {
        let is_remote = request.audience.client() == Some(Client::Remote);
        let (logged_in, is_private) = (self.origin.logs_in(hop), hop.is_private());
        Lane { logged_in, is_private, is_remote, codings: None, number: 0 }
    }

    pub(super) fn new_fetch<'a>(
        self: &'a Arc<Self>,
        hop: &'a Hop,
        request: &'a Request,
        flight: &'a Flight,
        stored: Option<Arc<Object>>,
    ) -> Fetch<'a> {
        Fetch {
            engine: self,
            hop,
            request,
            flight,
            stored,
            started: SystemTime::now(),
            standing: Standing::Ours,
        }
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
        let (mut lane, asked) = (self.lane(hop, request), SystemTime::now());
        // A body of unknown length keeps its flight open, perhaps long past its lifetime.
        let is_current = |object: &Object| {
            object.freshness.received >= asked
                || self.freshness_for(object, hop, request).is_fresh(asked)
        };
        loop {
            let (key, mut is_own) = ((Arc::clone(&hop.url), request.need, lane), false);
            let fetched = self.flights.share(key, interest, |flight| {
                is_own = true;
                let stored = self.stored(hop, request).or_else(|| known.cloned());
                self.new_fetch(hop, request, flight, stored).run().map(Some)
            })?;
            // Another's fetch may have brought what is private.
            match fetched.filter(|it| is_own || self.fits(&it.object, hop, request)) {
                Some(fetched) if is_own || is_current(&fetched.object) => return Ok(fetched),
                // All who came too late share the next one.
                Some(_) => {}
                None => lane = lane.alone(),
            }
        }
    }
}

pub(super) struct Fetch<'a> {
    pub engine: &'a Arc<Engine>,
    pub hop: &'a Hop,
    pub request: &'a Request,
    pub flight: &'a Flight,
    pub stored: Option<Arc<Object>>,
    pub started: SystemTime,
    pub standing: Standing,
}

impl Fetch<'_> {
    fn run(mut self) -> Result<Fetched> {
        // A flight may have landed between the caller's look and the start of this one.
        let freshness = |it: &Object| self.engine.freshness_for(it, self.hop, self.request);
        if let Some(stored) = self.usable().filter(|it| freshness(it).is_fresh(SystemTime::now())) {
            return Ok(Arc::clone(stored).into());
        }
        if let Some(borrowed) = self.borrow() {
            return Ok(borrowed);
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
    pub fn usable(&self) -> Option<&Arc<Object>> {
        self.stored
            .as_ref()
            .filter(|it| self.standing == Standing::ToConfirm || it.meets(self.request.need))
    }

    pub fn condition(&self) -> Option<(reqwest::header::HeaderName, HeaderValue)> {
        let stored = self.usable().filter(|stored| matches!(stored.head.status, 200..300))?;
        validator::condition(&stored.head.headers)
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
            _ if status::carries_resource(status) => self.take_success(ask, reply),
            (304, _) if self.condition().is_some() => {
                let refreshed = self.refresh(&reply);
                // A 304 about some other version is no use. Ask again without a condition.
                self.stored = None;
                Ok(refreshed.map_or(Next::Ask(ask), Next::Done))
            }
            // What a server says to HEAD, it need not say to GET. That goes for redirects too.
            (_, Ask::Head) if !reply.head.asks_to_wait() => Ok(Next::Ask(Ask::FirstByte)),
            (408 | 429, _) => Err(failure()),
            _ if reply.head.is_redirect() => Ok(Next::Done(self.bodiless(&reply, 0))),
            (400 | 405 | 406 | 416 | 501, Ask::FirstByte | Ask::FirstBlock) => {
                Ok(Next::Ask(Ask::Everything))
            }
            (400..=499, _) => Ok(Next::Done(self.bodiless(&reply, 0))),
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
                Next::Done(self.sized(&reply, extent.total))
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
            Some(extent) => Next::Done(self.download(reply, extent)),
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
}

fn can_be_completed(part: &Extent, head: &Head) -> bool {
    part.bytes.start == 0 && validator::is_strong(&head.headers)
}

enum Next {
    Done(Fetched),
    Ask(Ask),
}

/// Ranges are safe only where each can be proven to belong to the same version.
pub(super) fn fits_blocks(size: u64, head: &Head) -> bool {
    size > MAX_WHOLE
        && validator::is_strong(&head.headers)
        && range::may_be_supported(&head.headers)
}
