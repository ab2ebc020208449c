//! Finding the right one of a URL's responses in memory or on disk, and the key for a new one.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use tracing::debug;
use url::Url;

use super::query::Query;
use super::{Audience, LookupError, Wait};
use crate::disk::Holds;
use crate::engine::object::{Content, Need, Object, Ranged};
use crate::engine::tiers::{Source, Tier, Tiers, Wanted, keys};
use crate::engine::transfer::{Transfers, codings, decode};
use crate::http::negotiation::{Codings, Provenance};
use crate::http::status;
use crate::redact::masked;

type Suits<'a> = &'a dyn Fn(&Object) -> bool;
type Found = Result<Option<Arc<Object>>, LookupError>;

fn newest(objects: impl Iterator<Item = Arc<Object>>) -> Option<Arc<Object>> {
    objects.max_by_key(|object| object.freshness.received)
}

#[derive(Clone, Copy)]
pub(super) struct Lookup<'a> {
    pub tiers: &'a Tiers,
    pub query: &'a Query<'a>,
}

impl Lookup<'_> {
    /// What memory has for this hop, fresh or not.
    pub fn in_memory(&self) -> Option<Arc<Object>> {
        let (query, need) = (self.query, self.query.request.need);
        let first = self.tiers.in_memory(&query.hop.url).filter(|it| query.may_serve(it));
        let will_do = |object: &Arc<Object>| object.has_content(need) && query.is_fresh(object);
        if query.request.audience == Audience::Owner || first.as_ref().is_some_and(will_do) {
            return first;
        }
        let all = self.variants_in_memory().filter(|it| query.may_serve(it)).chain(first);
        all.max_by_key(|object| (object.has_content(need), object.freshness.received))
    }

    pub fn in_memory_or_on_disk(&self, wait: Wait<'_>) -> Found {
        let (request, held) = (self.query.request, self.in_memory());
        if held.as_ref().is_some_and(|it| it.has_content(request.need)) {
            return Ok(held);
        }
        let count = if request.audience == Audience::Owner { 1 } else { usize::MAX };
        let keys = keys::all(&self.query.hop.url).take(count);
        Ok(self.load_newest(keys, request.need, &|it| self.query.may_serve(it), wait)?.or(held))
    }

    /// The file, made from a fresh copy that a client of the proxy had compressed, if there is one
    /// that is newer than `known`.
    pub fn decoded_copy(
        &self,
        transfers: &Transfers,
        known: Option<&Arc<Object>>,
        wait: Wait<'_>,
    ) -> Found {
        let (query, hop, started) = (self.query, self.query.hop, Instant::now());
        let suits = |object: &Object| {
            // For a name such as `a.gz` the label is taken for its type, which here it is not.
            let labels = object.head.headers.list("content-encoding");
            let all_is_undone = || codings(hop, &object.head).len() == labels.count();
            object.provenance.is_encoded
                && object.head.status == 200
                && (object.provenance.needs.is_empty() || all_is_undone())
                && known.is_none_or(|known| known.freshness.received < object.freshness.received)
                && query.may_see(object)
                && (query.is_offline || query.is_fresh(object))
        };
        let encoded = match newest(self.variants_in_memory().filter(|it| suits(it))) {
            None => self.load_newest(keys::of_variants(&hop.url), Need::Bytes, &suits, wait)?,
            in_memory => in_memory,
        };
        let Some(encoded) = encoded else { return Ok(None) };
        let Content::Whole(body) = &encoded.content else { return Ok(None) };
        let Wait::Until(_) = wait else { return Err(LookupError::WouldWait) };
        let decoded = decode::read_all(transfers, hop, &encoded.head, body.stream(encoded.size));
        // What cannot be decoded is fetched, which gives the right error if there is one.
        let Ok((buffer, size)) = decoded else { return Ok(None) };
        let (is_verbatim, is_encoded, needs) = (false, false, Codings::default());
        let decoded = Object {
            size,
            content: Content::Whole(buffer),
            provenance: Provenance { is_verbatim, is_encoded, needs, ..encoded.provenance },
            timing: Arc::clone(&encoded.timing),
            ..Object::new(&hop.url, encoded.head.clone(), encoded.freshness, started)
        };
        let key = self.key_for(&decoded, known);
        let decoded = Arc::new(decoded.under(key));
        self.tiers.admit(&decoded, Source::Local, Need::Bytes);
        Ok(Some(decoded))
    }

    /// Whether enough of it is here. Offline, the head of a large file is all that an open can ask for.
    pub fn is_readable(&self, object: &Object) -> bool {
        self.tiers.has_bytes(object, self.query.request.need)
            || (self.query.is_offline && object.is_ranged())
    }

    /// Whether a network client could be given any response for this URL. That the owner has read
    /// something private is not for a client to learn.
    pub fn has_any_variant(&self) -> bool {
        keys::all(&self.query.hop.url)
            .any(|key| self.tiers.in_memory(&key).is_some_and(|it| it.is_shareable()))
    }

    /// Where a new object goes. `stored` is the one that the request had found.
    pub fn key_for(&self, object: &Object, stored: Option<&Arc<Object>>) -> Arc<Url> {
        let (url, tiers) = (&object.url, self.tiers);
        // A guest's 404, as for a signature that has expired, says nothing of the owner's copy.
        let displaces_owners = || match tiers.in_memory(url) {
            Some(held) => held.needed_login(),
            None => stored.is_none() && object.head.status >= 400 && tiers.may_be_on_disk(url),
        };
        let serves_the_mount = object.variant == 0
            && !object.provenance.is_encoded
            && matches!(object.head.status, 200..400 | 404 | 410)
            && !status::is_success_without_resource(object.head.status);
        if serves_the_mount && !self.query.owner_has_login && !displaces_owners() {
            return Arc::clone(url);
        }
        let form = |it: &Object| (it.variant, it.provenance.needs, it.provenance.is_encoded);
        let stored = stored.filter(|it| it.key != *url).cloned().into_iter();
        let alike = stored.chain(self.variants_in_memory()).find(|it| form(it) == form(object));
        let is_free = |key: &Arc<Url>| tiers.in_memory(key).is_none() && !tiers.may_be_on_disk(key);
        let key = alike.map(|it| it.key.clone()).or_else(|| keys::of_variants(url).find(is_free));
        key.or_else(|| fastrand::choice(keys::of_variants(url))).unwrap_or(Arc::clone(url))
    }

    fn variants_in_memory(&self) -> impl Iterator<Item = Arc<Object>> {
        keys::of_variants(&self.query.hop.url).filter_map(|key| self.tiers.in_memory(&key))
    }

    fn load_newest(
        &self,
        keys: impl Iterator<Item = Arc<Url>>,
        need: Need,
        suits: Suits<'_>,
        wait: Wait<'_>,
    ) -> Found {
        let Some(disk) = &self.tiers.disk else { return Ok(None) };
        let mut keys = keys.filter(|key| disk.may_have(key)).peekable();
        if keys.peek().is_some() && matches!(wait, Wait::Never) {
            return Err(LookupError::WouldWait);
        }
        Ok(newest(keys.filter_map(|key| self.load(&key, need, suits))))
    }

    /// Reads what the disk has under `key`, fresh or not, and offers it to memory.
    fn load(&self, key: &Arc<Url>, need: Need, suits: Suits<'_>) -> Option<Arc<Object>> {
        let (disk, url, started) = (self.tiers.disk.as_ref()?, &self.query.hop.url, Instant::now());
        let copy = disk.find(Wanted { url, key, is_compressed: false, with_body: true }).next()?;
        let mut object = self.query.object_of(&copy.record, started).under(Arc::clone(key));
        let is_for_offline = copy.record.offline_only;
        if (is_for_offline && !self.query.is_offline) || !suits(&object) {
            return None;
        }
        object.from_disk.store(true, Relaxed);
        object.content = match copy.record.holds {
            Holds::Blocks => {
                let file = Ranged::new(&object, copy.record, true);
                file.seen.give_up();
                Content::Ranged(file)
            }
            Holds::Body if need == Need::Bytes => {
                Content::Whole((copy.read_body)(&self.tiers.budget, &|| true)?)
            }
            Holds::Body => Content::None,
            Holds::Nothing if !object.has_content(need) => return None,
            // An open counts for a body. Nothing else tells the policy that the others are in use.
            Holds::Nothing => {
                disk.touch(key);
                Content::None
            }
        };
        if self.tiers.purges.read().overtook(url, started) {
            return None;
        }
        debug!("{}: found on {}", masked(url), disk.name());
        let (object, held) = (Arc::new(object), self.tiers.in_memory(key));
        // What a client may not be given is still the owner's latest.
        let hides_newer =
            held.is_some_and(|it| it.freshness.received > object.freshness.received && !suits(&it));
        if !is_for_offline && !hides_newer {
            self.tiers.admit(&object, Source::Local, need);
        }
        // Another reader may have been quicker, or a fetch may have brought something newer.
        let held = self.tiers.in_memory(key).filter(|it| it.has_content(need) && suits(it));
        held.or(Some(object))
    }
}
