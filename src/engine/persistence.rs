//! Between objects and the disk's records: what may be stored there, and what comes back.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::SystemTime;

use url::Url;

use super::blocks::Ranged;
use super::lending::Sharing;
use super::object::Content;
use super::{Engine, Need, Object, Request};
use crate::disk::{Disk, Holds, Id, Key, Record, Terms};
use crate::http::freshness::Exchange;
use crate::http::negotiation::Provenance;
use crate::http::validator;
use crate::origin::{Head, Hop, Timing};
use crate::redact;

/// A redirect to a signed URL is stored with the secrets masked, and this parameter in their place.
/// It names the target's entry, which is enough to follow it offline.
const TARGET_PARAMETER: &str = "&webcachefs-entry=";

/// The headers that are always stored, besides `location`. Any other might echo a credential.
const KEPT_HEADERS: [&str; 14] = [
    "accept-ranges",
    "age",
    "cache-control",
    "content-disposition",
    "content-encoding",
    "content-language",
    "content-length",
    "content-type",
    "date",
    "etag",
    "expires",
    "last-modified",
    "pragma",
    "vary",
];

/// For what a reader has asked for.
pub(super) const FOR_READER: Terms = Terms { renews: true, is_for_stat: false };

/// A large file's place on disk.
pub(super) struct OnDisk {
    pub disk: Arc<Disk>,
    pub head: Arc<Record>,
}

impl OnDisk {
    pub fn key_of(&self, index: u64) -> Key {
        Key::block(self.head.id, self.head.version, index)
    }
}

pub(super) fn record_of(object: &Object, holds: Holds) -> Record {
    let all = || object.head.headers.fields();
    let is_known = |name: &str| KEPT_HEADERS.contains(&name);
    let masked_url = redact::url(object.url.as_str());
    // The proxy needs them all, which is safe if no secret was sent, and none seems to come back.
    let is_verbatim = object.provenance.is_verbatim
        && !object.logged_in
        && masked_url == object.url.as_str()
        && all().all(|(name, value)| is_known(name) || !redact::may_hold_secret(name, value));
    let fields = all().filter(|(name, _)| is_verbatim || is_known(name));
    let mut headers: Vec<(String, String)> =
        fields.map(|(name, value)| (name.into(), value.into())).collect();
    let mut offline_only = object.freshness.is_forbidden || !object.freshness.storable;
    let target = object.head.location(&object.url);
    if let Some(target) = target.as_ref().filter(|_| !is_verbatim) {
        let mut location = redact::url(target.as_str());
        if location != target.as_str() {
            location += &format!("{TARGET_PARAMETER}{}", Id::of(target));
            offline_only = true;
        }
        headers.push(("location".into(), location));
    }
    Record {
        id: Id::of(&object.key),
        url: masked_url,
        version: object.version,
        size: object.size,
        holds,
        status: object.head.status,
        headers,
        sent_us: Record::microseconds(object.freshness.sent),
        received_us: Record::microseconds(object.freshness.received),
        public: object.head.public,
        address: object.head.address,
        provenance: Provenance { is_verbatim, ..object.provenance },
        logged_in: object.logged_in,
        variant: object.variant,
        offline_only,
        redirects_to: target.as_ref().map(Id::of),
    }
}

impl Engine {
    /// The disk, if this object may go there. `--min-ttl` does not lift a `no-store` for the disk.
    pub(super) fn disk_for(&self, object: &Object) -> Option<&Arc<Disk>> {
        let is_allowed = object.freshness.storable && !object.freshness.is_forbidden;
        self.disk
            .as_ref()
            .filter(|disk| (is_allowed || disk.records) && !object.provenance.is_personal)
    }

    /// What to write for this object once its content is here.
    pub(super) fn place_on_disk(&self, object: &Object, holds: Holds) -> Option<OnDisk> {
        Some(OnDisk {
            disk: Arc::clone(self.disk_for(object)?),
            head: Arc::new(record_of(object, holds)),
        })
    }

    /// Queues an object for the disk, and waits if the queue is full. A body that is still arriving
    /// is queued by its download.
    pub(super) fn write_through(&self, object: &Object, need: Need) {
        let Some(disk) = &self.disk else { return };
        let is_masked = || !record_of(object, Holds::Nothing).provenance.is_verbatim;
        let (holds, body) = match &object.content {
            // The page of a redirect or an error may quote the secret, and would never be served.
            Content::Whole(_) if object.head.status >= 300 && is_masked() => (Holds::Nothing, None),
            Content::Whole(buffer) => (Holds::Body, Some(buffer)),
            Content::Ranged(_) => (Holds::Blocks, None),
            Content::None => (Holds::Nothing, None),
            Content::Growing(_) => return,
        };
        let is_for_stat = need == Need::Size;
        match self.place_on_disk(object, holds) {
            Some(_) if body.is_some_and(|buffer| !buffer.is_complete()) => {}
            Some(OnDisk { head, .. }) => {
                let terms =
                    Terms { renews: object.freshness.is_fresh(SystemTime::now()), is_for_stat };
                disk.put(head, body.map(|buffer| buffer.stream(object.size)), terms);
            }
            None if object.provenance.is_personal => disk.outdate(Key::head(Id::of(&object.key))),
            // A refusal, as for a token that has expired, does not say that the file has changed.
            None if is_for_stat || !object.freshness.is_forbidden || object.head.status >= 400 => {}
            None => {
                if let Content::Ranged(ranged) = &object.content {
                    ranged.is_kept_off_disk.store(true, Relaxed);
                }
                disk.outdate(Key::head(Id::of(&object.key)));
            }
        }
    }

    /// The number under which the disk has blocks of this very version, if it has.
    pub(super) fn version_on_disk(&self, object: &Object) -> Option<u64> {
        let record = self.disk_for(object)?.open(&self.disk_key(&object.key))?.record;
        let is_same = validator::same_version(&record.fields(), &object.head.headers) == Some(true);
        let is_comparable = (record.holds, record.size, record.logged_in)
            == (Holds::Blocks, object.size, object.logged_in);
        (is_same && is_comparable).then_some(record.version)
    }

    /// Keeps a redirect on disk for offline use only.
    pub(super) fn retire_on_disk(&self, redirect: &Object) {
        if let Some(OnDisk { disk, head }) = self.place_on_disk(redirect, Holds::Nothing) {
            disk.put(
                Arc::new(Record { offline_only: true, ..(*head).clone() }),
                None,
                Terms { is_for_stat: true, ..FOR_READER },
            );
        }
    }

    pub(super) fn disk_key(&self, url: &Url) -> Key {
        let named = url.as_str().rsplit_once(TARGET_PARAMETER).and_then(|(_, id)| id.parse().ok());
        Key::head(named.filter(|_| self.is_offline()).unwrap_or_else(|| Id::of(url)))
    }

    pub(super) fn may_be_on_disk(&self, url: &Url) -> bool {
        self.disk.as_ref().is_some_and(|disk| disk.may_have(&self.disk_key(url)))
    }

    /// Reads what the disk has under `place`, fresh or not, and offers it to memory if it fits.
    pub(super) fn load(
        &self,
        place: &Arc<Url>,
        hop: &Hop,
        request: &Request,
        fits: &dyn Fn(&Object) -> bool,
    ) -> Option<Arc<Object>> {
        let (disk, key) = (self.disk.as_ref()?, self.disk_key(place));
        let entry = disk.open(&key)?;
        let record = Arc::new(entry.record.clone());
        let mut object = self.object_of(&record, hop).under(Arc::clone(place));
        object.from_disk.store(true, Relaxed);
        let is_usable = (self.is_offline() || !record.offline_only) && fits(&object);
        if !is_usable
            || (request.need == Need::Bytes
                && record.holds == Holds::Nothing
                && record.status < 300)
        {
            return None;
        }
        object.content = match record.holds {
            Holds::Body if request.need == Need::Bytes => Content::Whole(self.full_buffer(
                &hop.url,
                disk.body(entry, self.room_in_memory())?,
                record.size,
            )),
            Holds::Blocks => {
                let on_disk = OnDisk { disk: Arc::clone(disk), head: Arc::clone(&record) };
                Content::Ranged(Ranged::new(
                    &object,
                    Some(on_disk),
                    Sharing::of(self, &object, true),
                ))
            }
            _ => Content::None,
        };
        // An open counts for a body. Nothing else tells the policy that the others are in use.
        if record.holds == Holds::Nothing {
            disk.touch(&key);
        }

        let object = Arc::new(object);
        if matches!(object.content, Content::Whole(_)) {
            self.steer(None);
        }
        let mut store = self.store.lock();
        if disk.is_purged(&record) {
            return None;
        }
        match store.get(place) {
            // Another reader was quicker, or a fetch has brought something newer.
            Some(held) if held.meets_whole(request.need) && fits(&held) => {
                return Some(held);
            }
            // What a client may not be given is still the owner's latest.
            Some(held) if held.freshness.received > object.freshness.received && !fits(&held) => {}
            _ if record.offline_only => {}
            _ => store.put(&object),
        }
        Some(object)
    }

    pub(super) fn object_of(&self, record: &Record, hop: &Hop) -> Object {
        let headers = record.fields();
        let head =
            Head { status: record.status, headers, public: record.public, address: record.address };
        let mut freshness = self.freshness(
            hop,
            &head,
            Exchange { sent: record.sent(), received: record.received() },
            record.provenance,
        );
        // The login may be another one by now, and the origin has said that this would matter.
        let depends_on_login = record.logged_in
            && head.headers.list("vary").any(|it| !it.eq_ignore_ascii_case("accept-encoding"));
        if record.offline_only || depends_on_login {
            freshness = freshness.expired();
        }
        let mut object =
            Object::new(&hop.url, head, freshness, record.size, Timing::new(None.into()));
        (object.version, object.variant, object.logged_in) =
            (record.version, record.variant, record.logged_in);
        object.provenance = record.provenance;
        object
    }
}
