//! Taking a response from a peer or from Redis instead of its origin.

use std::sync::Arc;
use std::time::SystemTime;

use super::blocks::Ranged;
use super::buffer::Buffer;
use super::fetch::{Fetch, fits_blocks};
use super::flight::Fetched;
use super::object::Content;
use super::{Need, Object};
use crate::cluster::{Offer, PIECE, Parcel, Piece};
use crate::disk::{Holds, Name};
use crate::http::negotiation::Codings;
use crate::http::shared::Asker;
use crate::http::{Directives, validator};
use crate::redact;

/// Where the object that a fetch is working on came from.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Standing {
    #[default]
    Ours,
    /// As after a purge: not even its blocks are to come from another machine.
    OursAlone,
    /// `stored` is another machine's copy, which the origin has to confirm.
    ToConfirm,
    Borrowed,
}

impl Fetch<'_> {
    /// Gives another machine's copy if that is fresh. A stale one takes the place of `stored`, so that
    /// the origin need only confirm it.
    pub(super) fn borrow(&mut self) -> Option<Fetched> {
        let (engine, url) = (self.engine, &self.hop.url);
        if !engine.cluster.is_in_use() || !self.may_borrow() {
            return None;
        }
        let is_for_bytes = self.request.need == Need::Bytes;
        if engine.cluster.is_first_after_purge([url, &self.hop.asked], is_for_bytes) {
            self.standing = Standing::OursAlone;
            return None;
        }
        let takes_compressed = self.request.audience.is_proxied()
            && !Codings::accepted_by(&self.request.headers).is_empty();
        let names = [true, false].map(|is_compressed| Name { url: url.to_string(), is_compressed });
        let names = names.iter().filter(|name| takes_compressed || !name.is_compressed);
        let (own, mut stale) = (self.usable().cloned(), None::<(Object, Offer)>);
        for offer in
            names.flat_map(|name| engine.cluster.offers(name, is_for_bytes && own.is_none()))
        {
            let newest = stale.as_ref().map(|it| &it.0).or(own.as_deref());
            let Some(object) = self.consider(&offer, newest) else { continue };
            if self.is_ready(&object, &offer) {
                let Some(object) = self.fill(object, &offer) else { continue };
                self.standing = Standing::Borrowed;
                return Some(self.keep(object).into());
            }
            let is_ours_too = own.as_ref().is_some_and(|own| is_same(own, &object));
            if is_for_bytes && !is_ours_too && validator::condition(&object.head.headers).is_some()
            {
                stale = Some((object, offer));
            }
        }
        if let Some(object) = stale.and_then(|(object, offer)| self.fill(object, &offer)) {
            (self.stored, self.standing) = (Some(Arc::new(object)), Standing::ToConfirm);
        }
        None
    }

    fn may_borrow(&self) -> bool {
        let (engine, url) = (self.engine, self.hop.url.as_str());
        // Nobody's copy of this could be fresh, and ours can be confirmed as well as any.
        let is_never_fresh = |own: &Arc<Object>| {
            let freshness = engine.freshness_for(own, self.hop, self.request);
            !freshness.is_fresh(freshness.received)
        };
        !(engine.is_offline()
            || engine.origin.logs_in(self.hop)
            || Asker::of(&self.request.headers).is_personal()
            || Directives::of_request(&self.request.headers).no_cache
            || self.usable().is_some_and(is_never_fresh)
            || redact::url(url) != url)
    }

    /// The offered response, without content, if it is an answer and newer than `newest`.
    fn consider(&self, offer: &Offer, newest: Option<&Object>) -> Option<Object> {
        let (engine, record) = (self.engine, &offer.parcel.record);
        let object = engine.object_of(record, self.hop);
        let is_too_large = match record.holds {
            Holds::Body => record.size > engine.settings.max_unranged.max(super::MAX_WHOLE),
            Holds::Blocks => !fits_blocks(record.size, &object.head),
            Holds::Nothing => false,
        };
        let will_do = !is_too_large
            && object.freshness.storable
            && object.is_shareable()
            && engine.fits(&object, self.hop, self.request)
            // A slow answer may arrive after that to a later request, and still be the older version.
            && newest.is_none_or(|newest| newest.freshness.sent < object.freshness.sent)
            && !engine.cluster.is_outdated(record, [&self.hop.url, &self.hop.asked]);
        will_do.then(|| self.place(Object { unopened: (!self.request.is_early).into(), ..object }))
    }

    /// Whether it can be used with no word from the origin.
    fn is_ready(&self, object: &Object, offer: &Offer) -> bool {
        let (engine, now) = (self.engine, SystemTime::now());
        let wishes = Directives::of_request(&self.request.headers);
        // It has come out of a shared cache.
        let is_fresh_there = || {
            engine
                .shared_freshness(self.hop, &object.head, object.freshness.exchange())
                .is_fresh(now)
        };
        engine.freshness_for(object, self.hop, self.request).satisfies(&wishes, now)
            && (!object.freshness.has_shared_terms || is_fresh_there())
            // The missing blocks would come from the origin, which may have another version by now.
            && offer.parcel.is_complete
    }

    /// Gives it its content. A body that is not in blocks is taken whole, so that a holder that fails
    /// part way has reached no reader.
    fn fill(&self, mut object: Object, offer: &Offer) -> Option<Object> {
        let own = self.stored.as_ref().filter(|own| own.key == object.key && is_same(own, &object));
        let has_content = |own: &&Arc<Object>| {
            own.is_ranged() || own.buffer().is_some_and(|buffer| buffer.is_complete())
        };
        if let Some(own) = own.filter(has_content) {
            (object.version, object.content) = (own.version, own.content.clone());
            return Some(Object { unopened: false.into(), is_replacement: false, ..object });
        }
        object.content = match offer.parcel.record.holds {
            Holds::Nothing => Content::None,
            _ if self.request.need == Need::Size && object.head.status < 300 => Content::None,
            Holds::Body => Content::Whole(self.take_body(offer)?),
            Holds::Blocks => {
                // Its own number, since a purge here must not bring the old one back.
                object.version = self.engine.version_on_disk(&object).unwrap_or(fastrand::u64(..));
                Content::Ranged(self.ranged(&object))
            }
        };
        Some(object)
    }

    fn take_body(&self, Offer { parcel, start, holder }: &Offer) -> Option<Arc<Buffer>> {
        let (record, cluster) = (&parcel.record, &self.engine.cluster);
        let (name, edition) = (record.shared_name()?, Parcel::edition(record));
        let (buffer, mut checksum) =
            (self.engine.new_buffer(&self.hop.url, record.size), crc32fast::Hasher::new());
        for index in 0..parcel.piece_count() {
            let data = match index {
                0 if !start.is_empty() => start.clone(),
                _ => holder.piece(&Piece {
                    name: name.clone(),
                    edition,
                    index,
                    has_checksum: parcel.checksum.is_some(),
                })?,
            };
            if data.len() as u64 != PIECE.min(record.size - index * PIECE)
                || !self.flight.is_wanted()
            {
                return None;
            }
            checksum.update(&data);
            buffer.write(0, index * PIECE, &data).ok()?;
        }
        if parcel.checksum.is_some_and(|expected| expected != checksum.finalize()) {
            cluster.report(holder, &format!("its copy of {} is damaged", record.url));
            return None;
        }
        buffer.finish(Ok(()));
        cluster.count_hit(holder, record.size);
        Some(buffer)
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

impl Ranged {
    /// A block from another machine.
    pub(super) fn borrow_block(&self, engine: &super::Engine, index: u64) -> Option<bytes::Bytes> {
        let bytes = self.bytes_of(index..index + 1);
        engine.cluster.block(&self.to_borrow(engine, index)?, bytes.end - bytes.start)
    }

    pub(super) fn may_be_at_a_peer(&self, engine: &super::Engine, index: u64) -> bool {
        self.to_borrow(engine, index).is_some_and(|piece| engine.cluster.may_be_at_a_peer(&piece))
    }

    fn to_borrow(&self, engine: &super::Engine, index: u64) -> Option<Piece> {
        let sharing = self.sharing.as_ref().filter(|it| it.borrows && !engine.is_offline())?;
        Some(sharing.piece(index))
    }
}
