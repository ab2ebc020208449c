//! The one fetch loop: ask other machines and then the origin, until an answer can be stored or passed on.

use std::sync::Arc;
use std::time::Instant;

use reqwest::Method;
use reqwest::header::{
    HeaderName, HeaderValue, IF_MODIFIED_SINCE, IF_NONE_MATCH, IF_RANGE, RANGE, SET_COOKIE,
};
use tracing::debug;

use super::Audience;
use super::delivery::{Ask, Delivery, Plan};
use super::flight::Fetched;
use super::lookup::Lookup;
use super::query::Query;
use super::remote_lookup::{Remote, RemoteLookup};
use crate::disk::Holds;
use crate::engine::object::{Buffer, Content, Growing, Object, Ranged};
use crate::engine::report::Reporter;
use crate::engine::tiers::{NotCachedReason, Source, record_of};
use crate::engine::transfer::{
    Fills, LargeFile, Requester, Stream, Transfers, codings, decode, download, growing,
};
use crate::error::Result;
use crate::http::negotiation::{self, Provenance};
use crate::http::range::Extent;
use crate::http::{status, validator};
use crate::origin::{Call, Head, Reply};
use crate::redact::masked;

pub(super) enum Obtained {
    Stored(Fetched),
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
    pub fills: &'a Fills,
    pub reporter: &'a Arc<Reporter>,
    pub query: &'a Query<'a>,
    pub delivery: &'a dyn Delivery,
    pub is_wanted: &'a dyn Fn() -> bool,
    pub started: Instant,
    /// An older copy: our own, or with `is_stored_remote` another machine's.
    pub stored: Option<Arc<Object>>,
    pub is_stored_remote: bool,
    pub takes_remote_blocks: bool,
}

impl Fetch<'_> {
    pub fn run(mut self) -> Result<(Obtained, Forwarded)> {
        let (origin, found) = (&self.transfers.origin, self.stored.clone());
        match self.ask_other_machines() {
            Remote::Fresh(object) => {
                let fetched = self.admit(object, Source::Remote).into();
                return Ok((
                    Obtained::Stored(fetched),
                    Forwarded { is_remote: true, ..Forwarded::default() },
                ));
            }
            Remote::Stale(object) => {
                (self.stored, self.is_stored_remote) = (Some(Arc::new(object)), true)
            }
            Remote::Barred => self.takes_remote_blocks = false,
            Remote::Nothing => {}
        }
        let (mut ask, mut retries) =
            (self.delivery.first_ask(self.stored.as_deref()), origin.retries());
        loop {
            let condition = self.condition();
            let reply = match origin.send(self.query.hop, &self.call(ask, condition.clone())) {
                Ok(reply) => reply,
                Err(error) => {
                    ask = self.delivery.ask_after(ask, &error).ok_or(error)?;
                    continue;
                }
            };
            let cookies = reply.fields.get_all(SET_COOKIE).iter().cloned().collect();
            let forwarded =
                Forwarded { status: Some(reply.head.status), cookies, ..Forwarded::default() };
            let obtained = if reply.head.status == 304 && condition.is_some() {
                // A 304 about some other version is no use. Ask again without a condition.
                let Some(renewed) = self.renew(&reply) else {
                    self.stored = None;
                    continue;
                };
                Obtained::Stored(renewed.into())
            } else {
                match self.delivery.plan(ask, &reply)? {
                    Plan::AskAgain(next) => {
                        ask = next;
                        continue;
                    }
                    plan => match self.carry_out(plan, reply) {
                        Err(error) if retries.pause_after(&error) => continue,
                        obtained => obtained?,
                    },
                }
            };
            found
                .filter(|_| self.query.is_proxied())
                .inspect(|it| self.drop_if_outdated(it, &obtained));
            return Ok((obtained, forwarded));
        }
    }

    fn ask_other_machines(&self) -> Remote {
        RemoteLookup {
            tiers: &self.transfers.tiers,
            query: self.query,
            own: self.confirmable(),
            started: self.started,
            max_unranged: self.transfers.limits.max_unranged,
            place: &|object| self.place(object),
            is_wanted: self.is_wanted,
        }
        .run()
    }

    /// The stored object, if a 304 for it would answer the request.
    fn confirmable(&self) -> Option<&Arc<Object>> {
        let has_bytes = |it: &Object| self.transfers.tiers.has_bytes(it, self.query.request.need);
        self.stored.as_ref().filter(|it| self.is_stored_remote || has_bytes(it))
    }

    fn condition(&self) -> Option<(HeaderName, HeaderValue)> {
        let stored = self.confirmable().filter(|stored| matches!(stored.head.status, 200..300))?;
        validator::condition(&stored.head.headers)
    }

    fn call(&self, ask: Ask, condition: Option<(HeaderName, HeaderValue)>) -> Call<'_> {
        let mut headers = self.query.request.headers.clone();
        if ask != Ask::AsGiven {
            [RANGE, IF_RANGE].iter().for_each(|name| _ = headers.remove(name));
        }
        if condition.is_some() {
            [IF_NONE_MATCH, IF_MODIFIED_SINCE].iter().for_each(|name| _ = headers.remove(name));
            headers.extend(condition);
        }
        let method = if ask == Ask::Head { Method::HEAD } else { Method::GET };
        let relayed_while = self.query.is_proxied().then_some(self.is_wanted);
        ask.range()
            .iter()
            .fold(Call { method, headers, bulk: false, relayed_while }, Call::for_range)
    }

    fn carry_out(&self, plan: Plan, mut reply: Reply) -> Result<Obtained> {
        let (transfers, url) = (self.transfers, &self.query.hop.url);
        let new_buffer = |size| Buffer::for_body(&transfers.tiers.budget, url, size);
        let object = match plan {
            Plan::PassThrough | Plan::AskAgain(_) => {
                transfers.tiers.note_not_cached(url, NotCachedReason::of(&reply.head));
                return Ok(Obtained::Passing(reply.into()));
            }
            Plan::Blocks(extent) => return Ok(Obtained::Stored(self.in_blocks(reply, extent))),
            Plan::HeadOnly => self.admit_new(&reply, 0, Content::None),
            Plan::SizeOnly(size) => {
                let renewed = self.is_stored_version(&reply.head, size).then(|| self.renew(&reply));
                renewed.flatten().unwrap_or_else(|| self.admit_new(&reply, size, Content::None))
            }
            Plan::Download(extent) => {
                let object =
                    self.admit_new(&reply, extent.total, Content::Whole(new_buffer(extent.total)));
                download::start(
                    transfers,
                    self.requester(),
                    &object,
                    Stream::new(reply.body, extent),
                );
                object
            }
            Plan::ReadToEnd => {
                let (limit, is_wanted) = (transfers.limits.max_unsized, self.is_wanted);
                let body =
                    Box::new(decode::Limited { body: &mut reply.body, is_wanted, limit, taken: 0 });
                let codings = codings(self.query.hop, &reply.head);
                let (buffer, size) =
                    decode::read_all(transfers, url, &reply.head.headers, body, &codings)?;
                self.admit_new(&reply, size, Content::Whole(buffer))
            }
            Plan::Grow => {
                let (length, readers, rest) =
                    (reply.body.length, Arc::default(), Default::default());
                let growing =
                    Growing { buffer: new_buffer(length.unwrap_or(0)), length, readers, rest };
                let object = self.admit_new(&reply, 0, Content::Growing(Arc::new(growing)));
                growing::start(transfers, self.reporter, &object, reply.body);
                object
            }
        };
        Ok(Obtained::Stored(object.into()))
    }

    fn in_blocks(&self, reply: Reply, extent: Extent) -> Fetched {
        let mut object = self.new_object(&reply, extent.total, Content::None);
        let stored = self
            .stored
            .as_ref()
            .filter(|it| it.key == object.key && self.is_stored_version(&reply.head, extent.total));
        // Readers of the same version go on sharing their blocks.
        let ranged = stored.and_then(|it| it.ranged().cloned()).unwrap_or_else(|| {
            let on_disk =
                self.transfers.tiers.disk.as_ref().and_then(|disk| disk.version_of(&object));
            object.version = on_disk.unwrap_or(object.version);
            Ranged::new(&object, record_of(&object, Holds::Blocks), self.takes_remote_blocks)
        });
        (object.version, object.content) =
            (ranged.object.version, Content::Ranged(Arc::clone(&ranged)));
        let object = self.admit(object, Source::Origin);
        let (transfers, fills) = (Arc::clone(self.transfers), Arc::clone(self.fills));
        let file = LargeFile { transfers, fills, ranged, requester: self.requester() };
        Fetched {
            object,
            opening: file.open_with(Stream::new(reply.body, extent), self.query.is_proxied()),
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
    fn renew(&self, reply: &Reply) -> Option<Arc<Object>> {
        let stored = self.stored.as_ref()?;
        let has_failed = stored.buffer().is_some_and(|buffer| buffer.failed_for().is_some());
        if has_failed
            || validator::same_version(&stored.head.headers, &reply.head.headers) == Some(false)
        {
            return None;
        }
        debug!("{}: revalidated: the origin confirms the copy", masked(&stored.url));
        self.reporter.stats.lock().revalidations += 1;
        let headers = stored.head.headers.updated_by(&reply.head.headers, self.query.is_proxied());
        let (old, is_personal) = (stored.provenance, self.delivery.provenance(reply).is_personal);
        let provenance = Provenance {
            is_personal: old.is_personal || is_personal,
            keeps_shared_terms: old.keeps_shared_terms || is_personal,
            ..old
        };
        let head = Head { headers, ..stored.head };
        let freshness = self.query.freshness_to_store(&head, reply.exchange, provenance);
        let same = stored.with(stored.content.clone());
        Some(self.admit(
            Object { head, freshness, provenance, requested: self.started, ..same },
            Source::Origin,
        ))
    }

    fn new_object(&self, reply: &Reply, size: u64, content: Content) -> Object {
        let (query, head, provenance) = (self.query, &reply.head, self.delivery.provenance(reply));
        let freshness = query.freshness_to_store(head, reply.exchange, provenance);
        self.place(Object {
            size,
            content,
            provenance,
            timing: Arc::clone(&reply.body.timing),
            variant: negotiation::variant(&head.headers, &query.request.headers),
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
        let is_replacement = stored
            .is_some_and(|it| it.key == object.key && matches!(it.content, Content::Whole(_)));
        Object { is_replacement, unopened: (!query.request.is_early).into(), ..object }
    }

    fn admit_new(&self, reply: &Reply, size: u64, content: Content) -> Arc<Object> {
        self.admit(self.new_object(reply, size, content), Source::Origin)
    }

    fn admit(&self, object: Object, source: Source) -> Arc<Object> {
        let is_known = self.stored.as_ref().is_some_and(|stored| stored.version == object.version);
        let source =
            if is_known && source == Source::Origin { Source::Revalidation } else { source };
        let object = Arc::new(object);
        if self.query.allows_storing(&object.head) {
            self.transfers.tiers.admit(&object, source, self.query.request.need);
        }
        object
    }

    fn requester(&self) -> Arc<Requester> {
        Requester::new(self.query.hop, &self.query.request.headers)
    }

    /// The copy that the request had found must not outlive a newer answer that went elsewhere.
    fn drop_if_outdated(&self, found: &Object, obtained: &Obtained) {
        let head = match obtained {
            Obtained::Stored(fetched) if fetched.object.key == found.key => return,
            Obtained::Stored(fetched) => &fetched.object.head,
            Obtained::Passing(reply) => &reply.head,
        };
        let is_about_the_file = status::carries_resource(head.status)
            || matches!(head.status, 300..304 | 307 | 308 | 404 | 410);
        let is_same = validator::same_version(&found.head.headers, &head.headers) == Some(true);
        if is_about_the_file && !is_same && self.query.allows_storing(head) {
            self.transfers.tiers.outdate(found);
        }
    }
}
