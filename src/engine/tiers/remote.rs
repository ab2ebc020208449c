//! Peers and Redis as tiers. They get only what `Record::shared_name` lets leave this machine.

use std::io::Read;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use url::Url;

use super::record::{holds, mark, record_of};
use super::tier::{StoredCopy, Tier, Wanted, Write};
use crate::cluster::shared::{self, Shared};
use crate::cluster::{Cluster, Holder, Offer, PIECE, Piece, SharedRecord};
use crate::disk::{Matcher, Name};
use crate::engine::object::{BLOCK, Buffer, Object, Ranged};
use crate::http::validator;

const _: () = assert!(PIECE == BLOCK);

/// Peers that all have the same stale copy are not worth asking to the last.
const MAX_OFFERS: usize = 3;

/// How long Redis keeps what has expired but can be confirmed, and the longest that it keeps anything.
const KEPT_STALE: Duration = Duration::from_secs(86_400);
const KEPT_AT_MOST: Duration = Duration::from_secs(30 * 86_400);

/// How long a stop waits for what is queued for Redis.
const LAST_WRITES: Duration = Duration::from_secs(5);

/// Peers are only read. Each fills its own cache.
pub(super) struct PeerTier(pub Arc<Cluster>);

impl Tier for PeerTier {
    fn name(&self) -> &'static str {
        "a peer"
    }

    fn find<'a>(&'a self, wanted: Wanted<'a>) -> Box<dyn Iterator<Item = StoredCopy<'a>> + 'a> {
        let name = name_of(wanted);
        let peers = self.0.peers_with(name.mark());
        let offers = peers.filter_map(move |peer| peer.offer(&name, wanted.with_body));
        Box::new(offers.take(MAX_OFFERS).map(move |offer| copy_of(&self.0, offer, wanted.url)))
    }

    fn block(&self, file: &Ranged, index: u64) -> Option<Bytes> {
        let (piece, length) = (piece_of(file, index)?, file.blocks.length_of(index));
        self.0.peers_with(piece.mark()).find_map(|peer| self.0.block(&peer, &piece, length))
    }

    fn may_have_block(&self, file: &Ranged, index: u64) -> bool {
        piece_of(file, index).is_some_and(|piece| self.0.may_be_at_a_peer(&piece))
    }
}

pub(super) struct RedisTier(pub Arc<Cluster>, pub Arc<Shared>);

impl Tier for RedisTier {
    fn name(&self) -> &'static str {
        "Redis"
    }

    fn find<'a>(&'a self, wanted: Wanted<'a>) -> Box<dyn Iterator<Item = StoredCopy<'a>> + 'a> {
        let offer = Holder::Shared(Arc::clone(&self.1)).offer(&name_of(wanted), true);
        Box::new(offer.map(|offer| copy_of(&self.0, offer, wanted.url)).into_iter())
    }

    fn block(&self, file: &Ranged, index: u64) -> Option<Bytes> {
        let holder = Holder::Shared(Arc::clone(&self.1));
        self.0.block(&holder, &piece_of(file, index)?, file.blocks.length_of(index))
    }

    fn put(&self, object: &Object, write: Write) {
        // What must be revalidated at every open would be written at every open.
        let is_never_fresh = write.is_renewal && !object.freshness.is_fresh(SystemTime::now());
        let expiry = expiry_of(object);
        let is_due = !write.is_early && !is_never_fresh && expiry.as_millis() > 0;
        if let Some(holds) = holds(object).filter(|_| is_due && mark(object).is_some()) {
            let shared = SharedRecord::new(record_of(object, holds), !object.is_ranged());
            self.1.put(shared, object.buffer().map(|it| queued(it, object.size)), expiry);
        }
    }

    fn put_block(&self, file: &Ranged, index: u64, buffer: &Arc<Buffer>) {
        if let Some(piece) = piece_of(file, index) {
            let body = queued(buffer, file.blocks.length_of(index));
            self.1.put_block(&file.record, piece, body, expiry_of(&file.object));
        }
    }

    fn invalidate(&self, url: &Arc<Url>) {
        self.1.remove(url);
    }

    /// Only the URLs that it names exactly can be found, and the wait for that is short.
    fn purge(&self, matches: &Matcher) {
        self.1.remove_and_wait(matches.urls());
    }

    fn flush(&self) {
        self.1.flush(LAST_WRITES);
    }
}

fn name_of(wanted: Wanted<'_>) -> Name {
    Name { url: wanted.url.to_string(), is_compressed: wanted.is_compressed }
}

fn piece_of(file: &Ranged, index: u64) -> Option<Piece> {
    let (name, edition) = (file.record.shared_name()?, SharedRecord::edition(&file.record));
    Some(Piece { name, edition, index, has_checksum: false })
}

fn expiry_of(object: &Object) -> Duration {
    let can_be_confirmed = validator::condition(&object.head.headers).is_some();
    let beyond = if can_be_confirmed { KEPT_STALE } else { Duration::ZERO };
    (object.freshness.time_left(SystemTime::now()) + beyond).min(KEPT_AT_MOST)
}

fn queued(buffer: &Arc<Buffer>, length: u64) -> shared::Body {
    let weak = Arc::downgrade(buffer);
    let open = move || -> Option<Box<dyn Read + Send>> { Some(weak.upgrade()?.stream(length)) };
    shared::Body { open: Box::new(open), hold: Some(Box::new(Arc::clone(buffer))), length }
}

fn copy_of<'a>(cluster: &'a Cluster, offer: Offer, url: &'a Arc<Url>) -> StoredCopy<'a> {
    StoredCopy {
        record: offer.shared.record.clone(),
        is_complete: offer.shared.is_complete,
        read_body: Box::new(move |budget, is_wanted| {
            let buffer = Buffer::for_body(budget, url, offer.shared.record.size);
            read_pieces(cluster, &offer, &buffer, is_wanted).map(|()| buffer)
        }),
    }
}

fn read_pieces(
    cluster: &Cluster,
    offer: &Offer,
    buffer: &Buffer,
    is_wanted: &dyn Fn() -> bool,
) -> Option<()> {
    let (Offer { shared, start, holder }, record) = (offer, &offer.shared.record);
    let (name, edition) = (record.shared_name()?, SharedRecord::edition(record));
    let (has_checksum, mut checksum) = (shared.checksum.is_some(), crc32fast::Hasher::new());
    for index in 0..shared.piece_count() {
        let data = match index {
            0 if !start.is_empty() => start.clone(),
            _ => holder.piece(&Piece { name: name.clone(), edition, index, has_checksum })?,
        };
        if data.len() as u64 != PIECE.min(record.size - index * PIECE) || !is_wanted() {
            return None;
        }
        checksum.update(&data);
        buffer.write(0, index * PIECE, &data).ok()?;
    }
    if shared.checksum.is_some_and(|expected| expected != checksum.finalize()) {
        cluster.report(holder, &format!("its copy of {} is damaged", record.url));
        return None;
    }
    buffer.finish(Ok(()));
    cluster.count_hit(holder, record.size);
    Some(())
}
