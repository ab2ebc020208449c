//! The one fetch loop: ask other machines and then the origin, until an answer can be stored or passed on.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use reqwest::Method;
use reqwest::header::{self, HeaderValue};
use tracing::debug;

use super::Audience;
use super::delivery::{Ask, Delivery, Plan};
use super::flight::Flight;
use super::lookup::Lookup;
use super::query::Query;
use super::remote_lookup::{Remote, RemoteLookup};
use crate::engine::object::{Arrival, Buffer, Content, Growing, Need, Object};
use crate::engine::read::Response;
use crate::engine::tiers::{NotCachedReason, Source};
use crate::engine::transfer::early::Condition;
use crate::engine::transfer::{LargeFile, Stream, Transfers, decode, download, growing, live};
use crate::error::{Error, Result};
use crate::http::media::Ending;
use crate::http::negotiation::Provenance;
use crate::http::range::Extent;
use crate::http::{status, validator};
use crate::origin::{Call, Demand, Head, Quirk, Reply};
use crate::redact::masked;

#[expect(clippy::large_enum_variant, reason = "a box would cost every hit an allocation")]
pub(crate) enum Answer {
    Stored(Response),
    /// It is for this client alone, or too large to keep.
    Passing(Box<Reply>),
}

/// What became of a request that the cache could not answer by itself.
#[derive(Default)]
pub(crate) struct Forwarded {
    /// As `Cache-Status` names it (RFC 9211, section 2.2).
    pub reason: &'static str,
    /// The origin's, if it answered this very request.
    pub status: Option<u16>,
    /// Whether another client's request brought the answer.
    pub is_collapsed: bool,
    /// Whether it came from a peer or from Redis.
    pub is_remote: bool,
    /// They are for this client alone, and so not in what is stored.
    pub cookies: Vec<HeaderValue>,
}

pub(super) struct Fetch<'a> {
    pub transfers: &'a Arc<Transfers>,
    pub query: &'a Query<'a>,
    pub delivery: &'a dyn Delivery,
    pub flight: &'a Flight,
    pub started: Instant,
    /// An older copy: our own, or with `is_stored_remote` another machine's.
    pub stored: Option<Arc<Object>>,
    pub is_stored_remote: bool,
    pub takes_remote_blocks: bool,
    /// Cleared once it has looked for a reply that was fetched ahead.
    pub may_take_early: bool,
}

impl Fetch<'_> {
    pub fn run(mut self) -> Result<(Answer, Forwarded)> {
        let (origin, flight) = (&self.transfers.origin, self.flight);
        let found = self.stored.clone().filter(|_| self.query.is_proxied());
        match self.ask_other_machines() {
            Remote::Fresh(object) => {
                self.transfers.early.note_shared();
                let answer = Answer::Stored(Response::of(self.admit(object, Source::Remote)));
                return Ok((answer, Forwarded { is_remote: true, ..Forwarded::default() }));
            }
            Remote::Stale(it) => (self.stored, self.is_stored_remote) = (Some(it.into()), true),
            Remote::Barred => self.takes_remote_blocks = false,
            Remote::Nothing => {}
        }
        let (url, quirks) = (&self.query.hop.url, &origin.transport.quirks);
        let mut ask = match self.delivery.first_ask(self.stored.as_deref()) {
            Ask::Head if !self.query.is_proxied() && quirks.has(url, Quirk::NoHead) => {
                Ask::FirstByte
            }
            Ask::FirstBlock if quirks.has(url, Quirk::BadRanges) => Ask::Everything,
            Ask::Everything if self.expects_prefix_read() => Ask::FirstBlock,
            ask => ask,
        };
        let (mut retries, demand) = (origin.retries(), || flight.demand());
        loop {
            // A range would use up a link that works once, so the whole is asked for, and kept for the open.
            if ask == Ask::FirstByte && url.query().is_some() && self.is_owners_first_hop() {
                ask = Ask::Everything;
            }
            let condition = self.condition();
            let early = self.early_reply(&mut ask, condition.as_ref());
            let send = || origin.send(self.query.hop, &self.call(ask, condition.clone(), &demand));
            let reply = match early.unwrap_or_else(send) {
                Ok(reply) => reply,
                Err(error) => {
                    ask = self.delivery.ask_after(ask, &error).ok_or(error)?;
                    continue;
                }
            };
            let status = reply.head.status;
            if ask == Ask::Head && matches!(status, 405 | 501) {
                quirks.note(url, Quirk::NoHead);
            }
            let cookies = reply.fields.get_all(header::SET_COOKIE).iter().cloned().collect();
            let plan = match condition {
                Some(_) if status == 304 => Plan::Renew,
                _ => self.delivery.plan(ask, &reply)?,
            };
            match self.carry_out(plan, reply, &mut ask) {
                Ok(Some(answer)) => {
                    found.inspect(|found| self.drop_if_outdated(found, &answer));
                    let status = Some(status);
                    return Ok((answer, Forwarded { status, cookies, ..Forwarded::default() }));
                }
                Err(error) if !retries.pause_after(&error) => return Err(error),
                _ => {}
            }
        }
    }

    /// One that was fetched ahead. `ask` becomes the way in which that was asked for.
    fn early_reply(
        &mut self,
        ask: &mut Ask,
        condition: Option<&Condition>,
    ) -> Option<Result<Reply>> {
        let (query, demand) = (self.query, &|| self.flight.demand());
        std::mem::take(&mut self.may_take_early).then_some(())?;
        let asker = (query.hop, query.logs_in());
        let early = self.transfers.early.take(asker, query.request.need, condition, demand)?;
        Some(early.map(|(reply, has_body)| {
            *ask = if has_body { Ask::Everything } else { Ask::Head };
            reply
        }))
    }

    fn expects_prefix_read(&self) -> bool {
        let (transfers, url) = (self.transfers, &self.query.hop.url);
        self.stored.is_none()
            && self.is_owners_first_hop()
            && transfers.prefix_reads.is_expected(url)
            && !transfers.origin.transport.quirks.has(url, Quirk::BadRanges)
    }

    fn is_owners_first_hop(&self) -> bool {
        self.query.request.audience == Audience::Owner && self.query.hop.redirects == 0
    }

    fn ask_other_machines(&self) -> Remote {
        let (query, own, place) = (self.query, self.confirmable(), &|object| self.place(object));
        let Self { transfers, flight, started, .. } = *self;
        RemoteLookup { transfers, query, own, started, place, flight }.run()
    }

    /// The stored object, if a 304 for it would answer the request.
    fn confirmable(&self) -> Option<&Arc<Object>> {
        let has_bytes = |it: &Object| self.transfers.tiers.has_bytes(it, self.query.request.need);
        self.stored.as_ref().filter(|it| self.is_stored_remote || has_bytes(it))
    }

    fn condition(&self) -> Option<Condition> {
        let stored = self.confirmable().filter(|stored| matches!(stored.head.status, 200..300))?;
        validator::condition(&stored.head.headers)
    }

    fn call<'a>(
        &self,
        ask: Ask,
        condition: Option<Condition>,
        demand: &'a dyn Fn() -> Demand,
    ) -> Call<'a> {
        let mut headers = self.query.request.headers.clone();
        if ask != Ask::AsGiven {
            headers.remove(header::RANGE);
            headers.remove(header::IF_RANGE);
        }
        if condition.is_some() {
            headers.remove(header::IF_NONE_MATCH);
            headers.remove(header::IF_MODIFIED_SINCE);
            headers.extend(condition);
        }
        let method = if ask == Ask::Head { Method::HEAD } else { Method::GET };
        let call =
            Call { method, is_relayed: self.query.is_proxied(), ..Call::get(headers, demand) };
        if let Some(bytes) = ask.range() { call.for_range(&bytes) } else { call }
    }

    /// `None` if the origin has to be asked again, in the way that `ask` then names.
    fn carry_out(&mut self, plan: Plan, mut reply: Reply, ask: &mut Ask) -> Result<Option<Answer>> {
        let (transfers, url) = (self.transfers, &self.query.hop.url);
        let new_buffer = |size| Buffer::for_body(&transfers.tiers.budget, url, size);
        let object = match plan {
            Plan::AskAgain(next) => {
                *ask = next;
                return Ok(None);
            }
            Plan::PassThrough => {
                transfers.tiers.memory().not_cached.note(url, NotCachedReason::of(&reply.head));
                return Ok(Some(Answer::Passing(reply.into())));
            }
            Plan::Blocks(extent) => return Ok(Some(Answer::Stored(self.in_blocks(reply, extent)))),
            Plan::Renew if let Some(renewed) = self.renew(&reply) => renewed,
            // A 304 about some other version is no use. Ask again without a condition.
            Plan::Renew => {
                self.stored = None;
                return Ok(None);
            }
            Plan::HeadOnly => self.admit_new(&reply, 0, Content::None),
            Plan::SizeOnly(size) => {
                let renewed = self.is_stored_version(&reply.head, size).then(|| self.renew(&reply));
                let object = renewed
                    .flatten()
                    .unwrap_or_else(|| self.admit_new(&reply, size, Content::None));
                if *ask == Ask::Everything && url.query().is_some() && self.is_owners_first_hop() {
                    transfers.early.keep_for_open(self.query.hop, self.query.logs_in(), reply);
                }
                object
            }
            Plan::Download(extent @ Extent { total, .. }) => {
                let object = self.admit_new(&reply, total, Content::Whole(new_buffer(total)));
                let stream = Stream::new(reply.body, extent);
                download::start(transfers, self.query.requester(), &object, stream);
                object
            }
            Plan::ReadToEnd
                if let Some(ending) = live::ending_of(transfers, self.query.hop, &reply) =>
            {
                return self.whole_or_live(reply, ending).map(|it| Some(Answer::Stored(it)));
            }
            Plan::ReadToEnd => {
                let (limit, is_wanted) =
                    (transfers.limits.max_unsized, &|| self.flight.is_wanted());
                let body = decode::Limited { body: &mut reply.body, is_wanted, limit };
                let (buffer, size) =
                    decode::read_all(transfers, self.query.hop, &reply.head, body)?;
                self.admit_new(&reply, size, Content::Whole(buffer))
            }
            Plan::Grow => {
                let length = reply.body.length;
                let growing = Growing::new(new_buffer(length.unwrap_or(0)), length);
                let object = self.admit_new(&reply, 0, Content::Growing(growing));
                growing::start(transfers, &object, reply.body);
                object
            }
        };
        Ok(Some(Answer::Stored(Response::of(object))))
    }

    /// Waits for the end of a body that may have none, until a caller would rather read it as it arrives.
    fn whole_or_live(&self, reply: Reply, ending: Ending) -> Result<Response> {
        let (transfers, flight, started) = (self.transfers, self.flight, Instant::now());
        let bare = self.new_object(&reply, 0, Content::None);
        let live = live::start(transfers, self.query.hop, &reply.head, reply.body, ending);
        let is_due = |since_first_byte, size| match flight.is_wanted() {
            false => Err(Error::abandoned(&bare.url)),
            true => Ok((flight.takes_live() || ending == Ending::Never)
                && live::is_due(transfers, ending, started.elapsed(), since_first_byte, size)),
        };
        // The bytes of a stream get no pages in the kernel, so it must not pass for the whole body.
        let stream = Arc::new(Object { version: !bare.version, ..bare.with(Content::None) });
        // An event stream that ends has only been closed, and what it sent is no document to keep.
        let may_store = ending != Ending::Never
            && self.query.allows_storing(&bare.head)
            && !flight.is_superseded.load(Relaxed);
        let (tiers, opened, template) =
            (Arc::clone(&transfers.tiers), Arc::clone(&stream), bare.with(Content::None));
        let completion = move |buffer, size| {
            let unopened = opened.unopened.load(Relaxed).into();
            let whole =
                Arc::new(Object { size, unopened, ..template.with(Content::Whole(buffer)) });
            if may_store {
                tiers.admit(&whole, Source::Origin, Need::Bytes);
            }
            whole
        };
        Ok(match live.await_arrival(is_due, Box::new(completion))? {
            Arrival::Whole(buffer, size) => {
                let whole = Object { size, ..bare.with(Content::Whole(buffer)) };
                let whole = if ending == Ending::Never {
                    whole.into()
                } else {
                    self.admit(whole, Source::Origin)
                };
                Response::of(whole)
            }
            Arrival::Ongoing => {
                debug!(
                    "{}: it has no length and has not ended, so it is read as it arrives",
                    masked(&bare.url)
                );
                transfers.tiers.memory().not_cached.note(&bare.url, NotCachedReason::Stream);
                Response { live: Some(live), ..Response::of(stream) }
            }
        })
    }

    fn in_blocks(&self, reply: Reply, extent: Extent) -> Response {
        let mut object = self.new_object(&reply, extent.total, Content::None);
        let is_same = self.is_stored_version(&reply.head, extent.total);
        let stored = self.stored.as_ref().filter(|it| is_same && it.key == object.key);
        // Readers of the same version go on sharing their blocks.
        let ranged = stored.and_then(|it| it.ranged().cloned()).filter(|it| it.seen.epoch() == 0);
        let ranged = ranged.unwrap_or_else(|| {
            self.transfers.tiers.new_ranged(&mut object, self.takes_remote_blocks)
        });
        let file = LargeFile::new(self.transfers, &ranged, self.query.requester());
        (object.version, object.content) = (ranged.object.version, Content::Ranged(ranged));
        let response = Response::of(self.admit(object, Source::Origin));
        let opening = file.open_with(Stream::new(reply.body, extent));
        Response { opening, ..response }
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
    fn renew(&self, reply: &Reply) -> Option<Arc<Object>> {
        let stored = self.stored.as_ref()?;
        let has_failed = stored.buffer().is_some_and(|buffer| buffer.failed_for().is_some());
        let is_same = validator::same_version(&stored.head.headers, &reply.head.headers);
        if has_failed || is_same == Some(false) {
            return None;
        }
        debug!("{}: revalidated: the origin confirms the copy", masked(&stored.url));
        self.transfers.reporter.stats.lock().revalidations += 1;
        let headers = stored.head.headers.updated_by(&reply.head.headers, self.query.is_proxied());
        let (old, is_personal) = (stored.provenance, self.delivery.provenance(reply).is_personal);
        let provenance = Provenance {
            is_personal: old.is_personal || is_personal,
            keeps_shared_terms: old.keeps_shared_terms || is_personal,
            ..old
        };
        let head = Head { headers, ..stored.head.clone() };
        let freshness = self.query.freshness_to_store(&head, reply.exchange, provenance);
        let (same, requested) = (stored.with(stored.content.clone()), self.started);
        Some(self.admit(Object { head, freshness, provenance, requested, ..same }, Source::Origin))
    }

    fn new_object(&self, reply: &Reply, size: u64, content: Content) -> Object {
        let (query, head, provenance) = (self.query, &reply.head, self.delivery.provenance(reply));
        let freshness = query.freshness_to_store(head, reply.exchange, provenance);
        self.place(Object {
            size,
            content,
            provenance,
            timing: Arc::clone(&reply.body.timing),
            variant: query.variant_of(head),
            logged_in: query.logs_in(),
            ..Object::new(&query.hop.url, head.clone(), freshness, self.started)
        })
    }

    /// Gives a new object its key, and notes how its first open is to be counted.
    fn place(&self, mut object: Object) -> Object {
        let (query, stored) = (self.query, self.stored.as_ref());
        if query.request.audience != Audience::Owner {
            let key = Lookup { tiers: &self.transfers.tiers, query }.key_for(&object, stored);
            object = object.under(key);
        }
        let is_whole = |it: &Object| matches!(it.content, Content::Whole(_));
        let is_replacement = stored.is_some_and(|it| it.key == object.key && is_whole(it));
        Object { is_replacement, unopened: (!query.request.is_early).into(), ..object }
    }

    fn admit_new(&self, reply: &Reply, size: u64, content: Content) -> Arc<Object> {
        self.admit(self.new_object(reply, size, content), Source::Origin)
    }

    fn admit(&self, object: Object, mut source: Source) -> Arc<Object> {
        let is_stored = self.stored.as_ref().is_some_and(|it| it.version == object.version);
        let replaces_ours = self.is_stored_remote && object.is_replacement;
        if source == Source::Origin && is_stored && !replaces_ours {
            source = Source::Revalidation;
        }
        let object = Arc::new(object);
        if self.query.allows_storing(&object.head) && !self.flight.is_superseded.load(Relaxed) {
            self.transfers.tiers.admit(&object, source, self.query.request.need);
        }
        object
    }

    /// The copy that the request had found must not outlive a newer answer that went elsewhere.
    fn drop_if_outdated(&self, found: &Object, answer: &Answer) {
        let head = match answer {
            Answer::Stored(it) if it.object.key == found.key => return,
            Answer::Stored(it) => &it.object.head,
            Answer::Passing(reply) => &reply.head,
        };
        let is_about_the_file = status::carries_resource(head.status)
            || matches!(head.status, 300..304 | 307 | 308 | 404 | 410);
        let is_same = validator::same_version(&found.head.headers, &head.headers) == Some(true);
        if is_about_the_file && !is_same && self.query.allows_storing(head) {
            self.transfers.tiers.outdate(found);
        }
    }
}
