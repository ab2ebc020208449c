//! Finding a response at a peer or in Redis, before its origin is asked.

use std::sync::Arc;
use std::time::{Instant, SystemTime};

use tracing::debug;

use super::delivery::fits_blocks;
use super::query::Query;
use crate::disk::Holds;
use crate::engine::object::{Content, MAX_WHOLE, Need, Object, Ranged};
use crate::engine::tiers::{StoredCopy, Tiers, Wanted, record_of};
use crate::http::negotiation::Codings;
use crate::http::validator;
use crate::redact::{self, masked};

pub(super) enum Remote {
    Nothing,
    /// This is the first fetch since a purge, so not even its blocks are to come from another machine.
    Barred,
    /// The origin has only to confirm it.
    Stale(Object),
    Fresh(Object),
}

pub(super) struct RemoteLookup<'a> {
    pub tiers: &'a Tiers,
    pub query: &'a Query<'a>,
    /// Our own copy, if it has what the request needs.
    pub own: Option<&'a Arc<Object>>,
    pub started: Instant,
    pub max_unranged: u64,
    /// Gives an object its key.
    pub place: &'a dyn Fn(Object) -> Object,
    pub is_wanted: &'a dyn Fn() -> bool,
}

impl RemoteLookup<'_> {
    pub fn run(&self) -> Remote {
        let (query, url) = (self.query, &self.query.hop.url);
        if !self.tiers.cluster.is_in_use() || !self.may_ask() {
            return Remote::Nothing;
        }
        let is_for_bytes = query.request.need == Need::Bytes;
        if self.tiers.is_first_after_purge([url, &query.hop.asked], is_for_bytes) {
            return Remote::Barred;
        }
        let takes_compressed =
            query.is_proxied() && !Codings::accepted_by(&query.request.headers).is_empty();
        let (with_body, mut stale) =
            (is_for_bytes && self.own.is_none(), None::<(Object, StoredCopy<'_>)>);
        for is_compressed in [true, false].into_iter().filter(|&it| takes_compressed || !it) {
            let wanted = Wanted { url, key: url, is_compressed, with_body };
            for (tier, copy) in self
                .tiers
                .remote()
                .iter()
                .flat_map(|it| it.find(wanted).map(move |copy| (it, copy)))
            {
                let newest = stale.as_ref().map(|it| &it.0).or(self.own.map(Arc::as_ref));
                let Some(object) = self.consider(&copy, newest) else { continue };
                // The missing blocks would come from the origin, which may have another version by now.
                let is_ready = copy.is_complete && self.is_fresh(&object);
                debug!(
                    "{}: {} has a copy that is {}",
                    masked(url),
                    tier.name(),
                    if is_ready { "fresh" } else { "stale or partial" }
                );
                if is_ready {
                    let Some(object) = self.with_content(object, copy) else { continue };
                    return Remote::Fresh(object);
                }
                let is_ours_too = self.own.is_some_and(|own| is_same(own, &object));
                if is_for_bytes
                    && !is_ours_too
                    && validator::condition(&object.head.headers).is_some()
                {
                    stale = Some((object, copy));
                }
            }
        }
        stale
            .and_then(|(object, copy)| self.with_content(object, copy))
            .map_or(Remote::Nothing, Remote::Stale)
    }

    fn may_ask(&self) -> bool {
        let query = self.query;
        // Nobody's copy of this could be fresh, and ours can be confirmed as well as any.
        let is_never_fresh =
            |own: &Arc<Object>| !query.freshness_of(own).is_fresh(own.freshness.received);
        !(query.is_offline
            || query.logs_in()
            || query.asker().is_personal()
            || query.wishes.no_cache
            || self.own.is_some_and(is_never_fresh)
            || redact::has_secret(&query.hop.url))
    }

    /// The copy, without content, if it is an answer and newer than `newest`.
    fn consider(
        &self,
        StoredCopy { record, .. }: &StoredCopy<'_>,
        newest: Option<&Object>,
    ) -> Option<Object> {
        let (query, object) = (self.query, self.query.object_of(record, self.started));
        let is_too_large = match record.holds {
            Holds::Body => record.size > self.max_unranged.max(MAX_WHOLE),
            Holds::Blocks => !fits_blocks(record.size, &object.head),
            Holds::Nothing => false,
        };
        let will_do = !is_too_large
            && object.freshness.storable
            && object.is_shareable()
            && query.may_serve(&object)
            // A slow answer may arrive after that to a later request, and still be the older version.
            && newest.is_none_or(|newest| newest.freshness.sent < object.freshness.sent)
            && !self.tiers.is_outdated([&query.hop.url, &query.hop.asked], record.sent());
        will_do.then(|| (self.place)(object))
    }

    fn is_fresh(&self, object: &Object) -> bool {
        let (query, now) = (self.query, SystemTime::now());
        // It has come out of a shared cache.
        let is_fresh_there =
            || query.shared_freshness(&object.head, object.freshness.exchange()).is_fresh(now);
        query.freshness_of(object).satisfies(&query.wishes, now)
            && (!object.freshness.has_shared_terms || is_fresh_there())
    }

    fn with_content(&self, mut object: Object, copy: StoredCopy<'_>) -> Option<Object> {
        let has_body =
            |own: &&Arc<Object>| own.is_ranged() || own.buffer().is_some_and(|it| it.is_complete());
        let held = self
            .own
            .cloned()
            .or_else(|| self.tiers.in_memory(&object.key).filter(|it| self.query.may_serve(it)));
        if let Some(own) = held
            .as_ref()
            .filter(has_body)
            .filter(|own| own.key == object.key && is_same(own, &object))
        {
            (object.version, object.content) = (own.version, own.content.clone());
            return Some(Object { unopened: false.into(), is_replacement: false, ..object });
        }
        object.content = match copy.record.holds {
            Holds::Nothing => Content::None,
            _ if self.query.request.need == Need::Size && object.head.status < 300 => Content::None,
            Holds::Body => Content::Whole((copy.read_body)(&self.tiers.budget, self.is_wanted)?),
            Holds::Blocks => {
                // Its own number, since a purge here must not bring the old one back.
                let on_disk = self.tiers.disk.as_ref().and_then(|disk| disk.version_of(&object));
                object.version = on_disk.unwrap_or(fastrand::u64(..));
                Content::Ranged(Ranged::new(&object, record_of(&object, Holds::Blocks), true))
            }
        };
        Some(object)
    }
}

fn is_same(own: &Object, other: &Object) -> bool {
    let (ours, theirs) = (&own.head.headers, &other.head.headers);
    let is_proven =
        validator::is_strong(ours) && validator::same_version(ours, theirs) == Some(true);
    (own.size, own.status(), own.provenance.is_encoded)
        == (other.size, other.status(), other.provenance.is_encoded)
        && (own.version == other.version || is_proven)
}
