//! The several responses that one URL can have, and finding the right one in memory or on disk.
//!
//! The mount's is stored under the URL. Any other, such as one that a client of the proxy had
//! compressed, is stored under the URL with a digit as its fragment. There are few such keys, so
//! all of a URL's responses can be found, or dropped, with no table that lists them.

use std::sync::Arc;
use std::time::SystemTime;

use url::Url;

use super::object::Content;
use super::{Audience, Engine, Need, Object, Request, Stop, Wait, source, unsized_body};
use crate::http::negotiation::{Codings, Provenance};
use crate::http::status;
use crate::origin::Hop;

/// They are part of the disk format.
const FRAGMENTS: [&str; 7] = ["1", "2", "3", "4", "5", "6", "7"];

type Fits<'a> = &'a dyn Fn(&Object) -> bool;

fn other_keys(url: &Url) -> impl Iterator<Item = Arc<Url>> {
    FRAGMENTS.into_iter().map(|fragment| {
        let mut key = url.clone();
        key.set_fragment(Some(fragment));
        Arc::new(key)
    })
}

/// Every key that a response for `url` may be stored under.
pub(crate) fn keys(url: &Arc<Url>) -> impl Iterator<Item = Arc<Url>> {
    std::iter::once(Arc::clone(url)).chain(other_keys(url))
}

fn newest(objects: impl Iterator<Item = Arc<Object>>) -> Option<Arc<Object>> {
    objects.max_by_key(|object| object.freshness.received)
}

impl Engine {
    /// What memory has for this hop, fresh or not.
    pub(super) fn stored(&self, hop: &Hop, request: &Request) -> Option<Arc<Object>> {
        let fits = |object: &Object| self.fits(object, hop, request);
        let first = self.store.lock().get(&hop.url).filter(|object| fits(object));
        let suffices = |object: &Arc<Object>| {
            object.meets_whole(request.need)
                && self.freshness_for(object, hop, request).is_fresh(SystemTime::now())
        };
        if request.audience == Audience::Owner || first.as_ref().is_some_and(suffices) {
            return first;
        }
        let all = self.others_in_memory(&hop.url, &fits).into_iter().chain(first);
        all.max_by_key(|object| (object.meets_whole(request.need), object.freshness.received))
    }

    fn others_in_memory(&self, url: &Url, fits: Fits<'_>) -> Vec<Arc<Object>> {
        let held = other_keys(url).filter_map(|key| self.store.lock().get(&key));
        held.filter(|object| fits(object)).collect()
    }

    /// What memory has for this hop, or else the disk.
    pub(super) fn known(
        &self,
        hop: &Hop,
        request: &Request,
        wait: Wait<'_>,
    ) -> Result<Option<Arc<Object>>, Stop> {
        let stored = self.stored(hop, request);
        if stored.as_ref().is_some_and(|it| it.meets_whole(request.need)) {
            return Ok(stored);
        }
        let keys =
            keys(&hop.url).take(if request.audience == Audience::Owner { 1 } else { usize::MAX });
        let fits = |object: &Object| self.fits(object, hop, request);
        Ok(self.load_newest(keys, hop, request, &fits, wait)?.or(stored))
    }

    fn load_newest(
        &self,
        keys: impl Iterator<Item = Arc<Url>>,
        hop: &Hop,
        request: &Request,
        fits: Fits<'_>,
        wait: Wait<'_>,
    ) -> Result<Option<Arc<Object>>, Stop> {
        if self.disk.is_none() {
            return Ok(None);
        }
        let mut keys = keys.filter(|key| self.may_be_on_disk(key)).peekable();
        if keys.peek().is_some() && matches!(wait, Wait::Never) {
            return Err(Stop::WouldWait);
        }
        Ok(newest(keys.filter_map(|key| self.load(&key, hop, request, fits))))
    }

    /// Where a new object goes. `stored` is the one that the request had found.
    pub(super) fn key_for(&self, object: &Object, stored: Option<&Arc<Object>>) -> Arc<Url> {
        let url = &object.url;
        let is_like = |other: &Object| {
            let form = |it: &Object| (it.variant, it.provenance.needs, it.provenance.is_encoded);
            form(other) == form(object)
        };
        // A guest's 404, as for a signature that has expired, says nothing of the owner's copy.
        let displaces_owners = || match self.store.lock().get(url) {
            Some(held) => held.needed_login(),
            None => stored.is_none() && object.head.status >= 400 && self.may_be_on_disk(url),
        };
        let serves_the_mount = object.variant == 0
            && !object.provenance.is_encoded
            && matches!(object.head.status, 200..400 | 404 | 410)
            && !status::is_success_without_resource(object.head.status)
            && !self.origin.has_login_for(url)
            && !displaces_owners();
        if serves_the_mount {
            return Arc::clone(url);
        }
        if let Some(stored) = stored.filter(|it| it.key != *url && is_like(it)) {
            return Arc::clone(&stored.key);
        }
        let others = self.others_in_memory(url, &|_| true);
        let is_vacant =
            |key: &Arc<Url>| others.iter().all(|it| it.key != *key) && !self.may_be_on_disk(key);
        let like = others.iter().find(|it| is_like(it)).map(|it| Arc::clone(&it.key));
        let by_lot = || other_keys(url).nth(fastrand::usize(..FRAGMENTS.len()));
        like.or_else(|| other_keys(url).find(is_vacant)).or_else(by_lot).unwrap_or(Arc::clone(url))
    }

    /// The file, made from a fresh copy that a client of the proxy had compressed, if there is one
    /// that is newer than `known`.
    pub(super) fn decoded_copy(
        self: &Arc<Self>,
        hop: &Hop,
        request: &Request,
        known: Option<&Arc<Object>>,
        wait: Wait<'_>,
    ) -> Result<Option<Arc<Object>>, Stop> {
        let will_do = |object: &Object| {
            let is_fresh = || self.freshness_for(object, hop, request).is_fresh(SystemTime::now());
            // For a name such as `a.gz` the label is taken for its type, which here it is not.
            let all_is_undone = || {
                let labels = object.head.headers.list("content-encoding").count();
                source::codings(hop, &object.head).len() == labels
            };
            object.provenance.is_encoded
                && object.head.status == 200
                && (object.provenance.needs.is_empty() || all_is_undone())
                && known.is_none_or(|known| known.freshness.received < object.freshness.received)
                && self.is_open_to(object, hop, request)
                && (self.is_offline() || is_fresh())
        };
        let for_bytes = Request { need: Need::Bytes, ..request.clone() };
        let encoded = match newest(self.others_in_memory(&hop.url, &will_do).into_iter()) {
            None => self.load_newest(other_keys(&hop.url), hop, &for_bytes, &will_do, wait)?,
            in_memory => in_memory,
        };
        let Some((encoded, Content::Whole(body))) = encoded.as_ref().map(|it| (it, &it.content))
        else {
            return Ok(None);
        };
        let Wait::While(_) = wait else { return Err(Stop::WouldWait) };
        let (body, codings) = (body.stream(encoded.size), source::codings(hop, &encoded.head));
        let headers = &encoded.head.headers;
        // What cannot be decoded is fetched, which gives the right error if there is one.
        let Ok((buffer, size)) = unsized_body::decode(self, &hop.url, headers, body, &codings)
        else {
            return Ok(None);
        };
        let (head, timing) = (encoded.head.clone(), Arc::clone(&encoded.timing));
        let form = Provenance {
            is_verbatim: false,
            is_encoded: false,
            needs: Codings::default(),
            ..encoded.provenance
        };
        let decoded = Object {
            content: Content::Whole(buffer),
            provenance: form,
            ..Object::new(&hop.url, head, encoded.freshness, size, timing)
        };
        let key = self.key_for(&decoded, known);
        let decoded = Arc::new(decoded.under(key));
        self.steer(None);
        let mut store = self.store.lock();
        // Unless it has been purged meanwhile.
        if store.get(&encoded.key).is_some_and(|it| it.version == encoded.version) {
            store.put(&decoded);
        }
        Ok(Some(decoded))
    }
}
