//! Finding a response at a peer or in Redis, before its origin is asked.

use std::iter;
use std::sync::Arc;
use std::time::{Instant, SystemTime};

use tracing::debug;

use super::delivery::fits_blocks;
use super::flight::Flight;
use super::query::Query;
use crate::disk::{Holds, Record};
use crate::engine::object::{Content, MAX_WHOLE, Need, Object};
use crate::engine::tiers::{StoredCopy, Wanted};
use crate::engine::transfer::Transfers;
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
    pub transfers: &'a Transfers,
    pub query: &'a Query<'a>,
    /// Our own copy, if it has what the request needs.
    pub own: Option<&'a Arc<Object>>,
    pub started: Instant,
    /// Gives an object its key.
    pub place: &'a dyn Fn(Object) -> Object,
    pub flight: &'a Flight,
}

impl RemoteLookup<'_> {
    pub fn run(&self) -> Remote {
        let (query, url, tiers) = (self.query, &self.query.hop.url, &self.transfers.tiers);
        if !tiers.cluster.is_in_use() || !self.may_ask() {
            return Remote::Nothing;
        }
        let is_for_bytes = query.request.need == Need::Bytes;
        if tiers.purges.read().is_first_fetch([url, &query.hop.asked], is_for_bytes) {
            return Remote::Barred;
        }
        let codings = Codings::accepted_by(&query.request.headers);
        let forms = [true, false].into_iter().filter(|&it| !(it && codings.is_empty()));
        let with_body = is_for_bytes && self.own.is_none();
        let wanted = forms.map(|is_compressed| Wanted { url, key: url, is_compressed, with_body });
        let mut stale = None::<(Object, StoredCopy<'_>)>;
        for (tier, wanted) in wanted.flat_map(|it| tiers.remote().iter().zip(iter::repeat(it))) {
            for copy in tier.find(wanted) {
                let newest = stale.as_ref().map(|it| &it.0).or(self.own.map(Arc::as_ref));
                let Some(object) = self.consider(&copy.record, newest) else { continue };
                // The missing blocks would come from the origin, which may have another version by now.
                if copy.is_complete && self.is_fresh(&object) {
                    debug!("{}: {} has a fresh copy", masked(url), tier.name());
                    let Some(object) = self.with_content(object, copy) else { continue };
                    return Remote::Fresh(object);
                }
                debug!("{}: {} has a stale or partial copy", masked(url), tier.name());
                let is_ours_too = self.own.is_some_and(|own| is_same(own, &object));
                let can_be_confirmed = validator::condition(&object.head.headers).is_some();
                if is_for_bytes && !is_ours_too && can_be_confirmed {
                    stale = Some((object, copy));
                }
            }
        }
        let stale = stale.and_then(|(object, copy)| self.with_content(object, copy));
        stale.map_or(Remote::Nothing, Remote::Stale)
    }

    fn may_ask(&self) -> bool {
        let query = self.query;
        // Nobody's copy of this could be fresh, and ours can be confirmed as well as any.
        let is_never_fresh =
            |own: &Arc<Object>| !query.freshness_of(own).is_fresh(own.freshness.received);
        !(query.is_offline
            || query.logs_in()
            || query.hop.sends_cookies()
            || query.asker().is_personal()
            || query.wishes.no_cache
            || self.own.is_some_and(is_never_fresh)
            || redact::has_secret(&query.hop.url))
    }

    /// The copy, without content, if it is an answer and newer than `newest`.
    fn consider(&self, record: &Record, newest: Option<&Object>) -> Option<Object> {
        let (Transfers { tiers, limits, .. }, hop) = (self.transfers, self.query.hop);
        let (query, object) = (self.query, self.query.object_of(record, self.started));
        let is_too_large = match record.holds {
            Holds::Body => record.size > limits.max_unranged.max(MAX_WHOLE),
            Holds::Blocks => !fits_blocks(record.size, &object.head),
            Holds::Nothing => false,
        };
        let will_do = !is_too_large
            && object.freshness.storable
            && object.is_shareable()
            && query.may_serve(&object)
            // A slow answer may arrive after that to a later request, and still be the older version.
            && newest.is_none_or(|newest| newest.freshness.sent < object.freshness.sent)
            && !tiers.purges.read().overtook_remote([&hop.url, &hop.asked], record.sent());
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
        let (tiers, is_wanted) = (&self.transfers.tiers, || self.flight.is_wanted());
        let has_body =
            |it: &Object| it.is_ranged() || it.buffer().is_some_and(|it| it.is_complete());
        let own = self.own.cloned().or_else(|| tiers.in_memory(&object.key));
        let own = own.filter(|it| it.key == object.key && self.query.may_serve(it));
        if let Some(own) = own.filter(|own| has_body(own) && is_same(own, &object)) {
            (object.version, object.content) = (own.version, own.content.clone());
            return Some(Object { unopened: false.into(), is_replacement: false, ..object });
        }
        object.content = match copy.record.holds {
            Holds::Nothing => Content::None,
            _ if self.query.request.need == Need::Size && object.head.status < 300 => Content::None,
            Holds::Body => Content::Whole((copy.read_body)(&tiers.budget, &is_wanted)?),
            Holds::Blocks => {
                // Its own number, since a purge here must not bring the old one back.
                object.version = fastrand::u64(..);
                Content::Ranged(tiers.new_ranged(&mut object, true))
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
