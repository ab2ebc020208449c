//! The one place where objects and blocks enter the tiers, and where purges take them out.
//!
//! Locks are taken in this order, and none is held across I/O:
//!
//! 1. `purges`. An admission holds it for reading until every tier has queued its write, so a purge
//!    comes wholly before or wholly after.
//! 2. A file's read-ahead, and then its `BlockMap::arriving`.
//! 3. The shadows, the budget's `arrived`, or the table of hosts.
//! 4. `memory`.
//! 5. A buffer's state, or `BlockMap::cached`.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Instant, SystemTime};

use bytes::Bytes;
use parking_lot::{Mutex, MutexGuard, RwLock, RwLockReadGuard};
use tracing::{debug, trace};
use url::Url;

use super::purges::Purges;
use super::record::record_of;
use super::remote::{PeerTier, RedisTier};
use super::tier::{Tier, Write};
use super::{DiskTier, NotCachedReason, Store, keys};
use crate::cluster::Cluster;
use crate::disk::{self, Holds, Matcher};
use crate::engine::object::{Buffer, Content, Evict, MemoryBudget, Need, Object, Ranged, Usage};
use crate::engine::report::ShadowQueue;
use crate::policy::{self, Link, ServerId};
use crate::redact::masked;
use crate::shadow::Event;

/// Where an object or a block comes from. It is written to the tiers that are nearer than that.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Source {
    Origin,
    /// The origin has confirmed a version that we had.
    Revalidation,
    Remote,
    /// The disk, or a compressed copy that has been decoded.
    Local,
    /// The version that is in memory, held in another way from now on.
    Memory,
}

pub struct Tiers {
    memory: Arc<Mutex<Store>>,
    pub budget: Arc<MemoryBudget>,
    pub disk: Option<Arc<DiskTier>>,
    pub cluster: Arc<Cluster>,
    /// The nearest first, starting with the disk if there is one.
    lower: Vec<Arc<dyn Tier>>,
    pub purges: RwLock<Purges>,
    shadows: Arc<ShadowQueue>,
}

impl Tiers {
    pub fn new(
        memory: Store,
        disk: Option<DiskTier>,
        cluster: Cluster,
        shadows: Arc<ShadowQueue>,
    ) -> Self {
        let memory = Arc::new(Mutex::new(memory));
        let (disk, cluster) = (disk.map(Arc::new), Arc::new(cluster));
        let index_memory = disk.as_ref().map(|tier| tier.disk.memory()).unwrap_or_default();
        let budget = MemoryBudget::new(Arc::<Mutex<Store>>::downgrade(&memory), index_memory);
        let mut lower = Vec::from_iter(disk.clone().map(|disk| disk as Arc<dyn Tier>));
        lower.push(Arc::new(PeerTier(Arc::clone(&cluster))));
        if let Some(redis) = cluster.shared() {
            lower.push(Arc::new(RedisTier(Arc::clone(&cluster), Arc::clone(redis))));
        }
        Self { memory, budget, disk, cluster, lower, purges: RwLock::default(), shadows }
    }

    /// For looking and for counting uses. Only this file can insert.
    pub fn memory(&self) -> MutexGuard<'_, Store> {
        self.memory.lock()
    }

    /// The policy does not hear of this.
    pub fn in_memory(&self, key: &Arc<Url>) -> Option<Arc<Object>> {
        self.memory().get(key)
    }

    pub fn may_be_on_disk(&self, key: &Url) -> bool {
        self.disk.as_ref().is_some_and(|disk| disk.may_have(key))
    }

    /// Peers, and then Redis.
    pub fn remote(&self) -> &[Arc<dyn Tier>] {
        &self.lower[usize::from(self.disk.is_some())..]
    }

    pub fn usage(&self) -> Usage {
        self.memory().usage()
    }

    pub fn disk_usage(&self) -> disk::Usage {
        self.disk.as_ref().map(|tier| tier.disk.usage()).unwrap_or_default()
    }

    /// `Object::has_content`, where a large file needs at least one block in memory or on disk.
    pub fn has_bytes(&self, object: &Object, need: Need) -> bool {
        match object.ranged().filter(|_| need == Need::Bytes) {
            Some(file) => file.blocks.has_any() || self.has_blocks_on_disk(file),
            None => object.has_content(need),
        }
    }

    pub fn has_blocks_on_disk(&self, file: &Ranged) -> bool {
        self.disk.as_ref().is_some_and(|it| it.disk.has_blocks(file.record.id, file.record.version))
    }

    /// The content for a large file. It takes the number under which the disk has its blocks, if it has any.
    pub fn new_ranged(&self, object: &mut Object, takes_remote_blocks: bool) -> Arc<Ranged> {
        let on_disk = self.disk.as_ref().and_then(|disk| disk.version_of(object));
        object.version = on_disk.unwrap_or(object.version);
        let file = Ranged::new(object, record_of(object, Holds::Blocks), takes_remote_blocks);
        on_disk.inspect(|_| file.seen.give_up());
        file
    }

    /// Makes `object` the one for its key, unless a purge or a newer response has overtaken it. It
    /// waits if the disk's queue is full, and returns whether it was offered to the tiers.
    pub fn admit(&self, object: &Arc<Object>, source: Source, need: Need) -> bool {
        let has_size = matches!(object.content, Content::Whole(_) | Content::Ranged(_));
        if has_size && object.freshness.storable {
            if object.is_replacement && !matches!(source, Source::Revalidation | Source::Local) {
                self.shadows.push(Event::Changed { key: object.label.key });
            }
            let held = self.in_memory(&object.key);
            if source == Source::Memory || held.is_none_or(|held| held.version != object.version) {
                self.apply_auto_policy();
            }
        }
        let (url, is_early) = (&object.url, object.is_incomplete());
        let (purges, mut memory) =
            self.lock_for(object, if is_early { Source::Memory } else { source });
        let is_purged = is_purged(&purges, object, source == Source::Memory);
        let is_admitted = !is_purged && may_replace(memory.get(&object.key), object, source, need);
        if is_admitted {
            memory.put(object);
            drop(memory);
            let (is_for_stat, is_renewal) = (need == Need::Size, source == Source::Revalidation);
            let write = Write { is_for_stat, is_renewal, is_early };
            self.nearer_than(source).iter().for_each(|tier| tier.put(object, write));
        } else {
            drop(memory);
        }
        drop(purges);
        debug!("{}: {}", masked(url), self.describe(object, is_admitted));
        is_admitted
    }

    /// For an admitted body that has arrived. The caller makes its last byte readable only afterwards,
    /// so that whoever has read that finds it stored.
    pub fn complete(&self, object: &Object) {
        let (purges, mut memory) = self.lock_for(object, Source::Origin);
        memory.complete(&object.key, object.version);
        let held = memory.get(&object.key);
        drop(memory);
        let is_held = held.as_ref().is_some_and(|held| held.version == object.version);
        let is_latest = is_held || may_replace(held, object, Source::Origin, Need::Bytes);
        if is_latest && !is_purged(&purges, object, is_held) {
            self.lower.iter().for_each(|tier| tier.put(object, Write::default()));
        }
    }

    /// The same as `admit` and `complete`, for one block.
    pub fn admit_block(&self, file: &Arc<Ranged>, index: u64, data: &Arc<Buffer>, source: Source) {
        let (object, is_for_file) = (&file.object, data.is_for_file());
        let (purges, mut memory) = self.lock_for(object, source);
        if self.budget.bodies.room() == 0 {
            memory.evict_one();
        }
        let is_held = memory.holds_head(&object.key, object.version);
        // A block in a temporary file would keep a descriptor open.
        if is_held && !is_for_file {
            memory.put_block(file, index, data);
        }
        drop(memory);
        if !file.is_withdrawn.load(Relaxed) && !is_purged(&purges, object, is_held) {
            self.nearer_than(source).iter().for_each(|tier| tier.put_block(file, index, data));
        }
    }

    /// A block from the nearest lower tier that has it.
    pub fn find_block(&self, file: &Ranged, index: u64, offline: bool) -> Option<(Bytes, Source)> {
        let mut tiers = self.with_blocks_of(file, offline).iter().enumerate();
        tiers.find_map(|(place, tier)| {
            let (data, is_disk) = (tier.block(file, index)?, place == 0 && self.disk.is_some());
            trace!("{}: block {index} comes from {}", masked(&file.object.url), tier.name());
            Some((data, if is_disk { Source::Local } else { Source::Remote }))
        })
    }

    /// Whether `find_block` is likely to find it. It does no I/O.
    pub fn may_have_block(&self, file: &Ranged, index: u64) -> bool {
        self.with_blocks_of(file, false).iter().any(|tier| tier.may_have_block(file, index))
    }

    /// Puts the cache under the policy that `auto` has chosen by now. It is called before each
    /// insertion and at no other time, so the moment of a switch depends on the requests alone.
    pub fn apply_auto_policy(&self) {
        let shadows = self.shadows.shadows();
        self.memory().follow(shadows.choice());
    }

    pub fn set_policy(&self, kind: &'static policy::Kind) {
        let mut shadows = self.shadows.shadows();
        shadows.set_policy(kind);
        self.memory().set_policy(kind, shadows.choice());
    }

    pub fn set_capacity(&self, capacity: u64) {
        let mut shadows = self.shadows.shadows();
        shadows.set_capacity(capacity);
        self.memory().set_capacity(capacity);
        drop(shadows);
        self.budget.adjust();
    }

    /// Tells the policies what a server's link is like, or (`None`) to forget it.
    pub fn set_link(&self, server: ServerId, link: Option<Link>) {
        self.memory().set_link(server, link);
        self.shadows.push(Event::Link(server, link));
        self.disk.as_ref().inspect(|tier| tier.disk.set_link(server, link));
    }

    /// Forgets the URLs that match, and what they redirect to.
    pub fn purge(&self, matches: &Matcher) {
        self.purges.write().begin(matches);
        // From the far end, or a nearer tier could be filled from it again.
        self.lower.iter().rev().for_each(|tier| tier.purge(matches));
        let mut purges = self.purges.write();
        purges.end(matches);
        self.memory().purge(&|url| matches.matches(url));
    }

    /// Forgets every response for a URL that has changed. Returns whether this machine had any.
    pub fn invalidate(&self, url: &Arc<Url>) -> bool {
        let mut purges = self.purges.write();
        let was_held =
            keys::all(url).any(|key| self.in_memory(&key).is_some() || self.may_be_on_disk(&key));
        self.lower.iter().rev().for_each(|tier| tier.invalidate(url));
        purges.add_changed(url);
        keys::all(url).for_each(|key| self.memory().remove(&key));
        was_held
    }

    /// Forgets a large file that the origin has replaced.
    pub fn withdraw(&self, file: &Ranged) {
        let mut purges = self.purges.write();
        if !file.is_withdrawn.swap(true, Relaxed) {
            // It may have been loaded from the disk a second time, and been read through that copy.
            let held = self.in_memory(&file.object.key);
            if self.disk.is_some()
                && held.is_none_or(|it| it.ranged().is_none_or(|it| it.id != file.id))
            {
                file.seen.give_up();
            }
            self.lower.iter().rev().for_each(|tier| tier.withdraw(file));
            purges.add_changed_elsewhere(&file.object.url);
        }
        self.memory().discard(&file.object.key, file.object.version);
    }

    /// Forgets a copy whose successor has gone elsewhere, or may not be stored.
    pub fn outdate(&self, object: &Object) {
        self.memory().discard(&object.key, object.version);
        self.disk.as_ref().inspect(|disk| disk.outdate(&object.key));
    }

    /// Has the chain of redirects that starts at `url` asked for anew.
    pub fn forget_redirects(&self, url: &Arc<Url>) {
        self.memory().forget_redirects(url);
        self.disk.as_ref().inspect(|disk| disk.remove(url));
    }

    /// `forget_redirects`, but the disk keeps its copy for offline use.
    pub fn expire_redirects(&self, url: &Arc<Url>) {
        let (purges, first) = (self.purges.read(), self.in_memory(url));
        self.memory().forget_redirects(url);
        self.memory().not_cached.note(url, NotCachedReason::TemporaryRedirect);
        if let Some((disk, first)) = self.disk.as_ref().zip(first)
            && !is_purged(&purges, &first, true)
        {
            disk.keep_for_offline_only(&first);
        }
    }

    pub fn flush(&self) {
        self.lower.iter().for_each(|tier| tier.flush());
    }

    /// Waits for room in the tiers that will be written, and only then takes the locks.
    fn lock_for(
        &self,
        object: &Object,
        source: Source,
    ) -> (RwLockReadGuard<'_, Purges>, MutexGuard<'_, Store>) {
        self.nearer_than(source).iter().for_each(|tier| tier.wait_for_room(object));
        (self.purges.read(), self.memory())
    }

    fn describe(&self, object: &Object, is_admitted: bool) -> String {
        // The reason beside what `stat` has learned may be that of an earlier body.
        let is_about_it = object.has_content(Need::Bytes) || !object.freshness.storable;
        match self.memory().not_cached.of(&object.url) {
            _ if !is_admitted => "not stored: a purge or a newer response came first".to_owned(),
            Some((why, _)) if is_about_it => format!("not kept in memory: {why}"),
            _ => format!("stored, with status {} and size {}", object.status(), object.size),
        }
    }

    fn nearer_than(&self, source: Source) -> &[Arc<dyn Tier>] {
        match source {
            Source::Origin | Source::Revalidation => &self.lower,
            Source::Remote => &self.lower[..usize::from(self.disk.is_some())],
            Source::Local | Source::Memory => &[],
        }
    }

    fn with_blocks_of(&self, file: &Ranged, is_offline: bool) -> &[Arc<dyn Tier>] {
        let asks_others = file.takes_remote_blocks && !is_offline && self.cluster.is_in_use();
        self.nearer_than(if asks_others { Source::Origin } else { Source::Remote })
    }
}

/// The one guard against purges. What memory still holds has outlasted every purge that has ended.
fn is_purged(purges: &Purges, object: &Object, is_held: bool) -> bool {
    purges.overtook(&object.url, if is_held { Instant::now() } else { object.requested })
}

/// Whether `new` may take the place of what memory holds under its key.
fn may_replace(held: Option<Arc<Object>>, new: &Object, source: Source, need: Need) -> bool {
    let Some(held) = held else { return source != Source::Memory };
    let (theirs, ours) = (&held.freshness, &new.freshness);
    // A time in the future means that the clock has been set back.
    let is_later = |time: SystemTime| ours.sent < time && time <= SystemTime::now();
    match source {
        Source::Memory => held.version == new.version,
        // Another reader was quicker, or a fetch has brought something newer.
        Source::Local => !held.has_content(Need::Bytes) || theirs.received < ours.received,
        // A slow HEAD must not displace the body that a GET has brought meanwhile.
        _ if need == Need::Size => !is_later(theirs.received),
        _ => !(held.has_content(Need::Bytes) && is_later(theirs.sent)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::tiers::{StoredCopy, Wanted};
    use crate::shadow::Shadows;

    /// Notes the URLs that are written to it.
    #[derive(Default)]
    struct FakeTier(Mutex<Vec<String>>);

    impl Tier for FakeTier {
        fn name(&self) -> &'static str {
            "a fake"
        }

        fn find<'a>(&'a self, _: Wanted<'a>) -> Box<dyn Iterator<Item = StoredCopy<'a>> + 'a> {
            Box::new(std::iter::empty())
        }

        fn block(&self, _: &Ranged, _: u64) -> Option<Bytes> {
            None
        }

        fn put(&self, object: &Object, _: Write) {
            self.0.lock().push(object.url.to_string());
        }
    }

    fn tiers() -> (Tiers, Arc<FakeTier>) {
        let (lru, fake) = (policy::Kind::named("lru").unwrap(), Arc::<FakeTier>::default());
        let shadows = ShadowQueue::new(Shadows::new(1 << 20, lru, Default::default()));
        let cluster = Cluster::new(None, Arc::new(|_, _| ()));
        let tiers =
            Tiers::new(Store::new(1 << 20, lru, Default::default()), None, cluster, shadows);
        (Tiers { lower: vec![fake.clone()], ..tiers }, fake)
    }

    fn missing(url: &str) -> Arc<Object> {
        Arc::new(Object::fake(url, 404, "cache-control: max-age=60"))
    }

    #[test]
    fn what_was_requested_before_a_purge_or_a_change_enters_no_tier() {
        let (tiers, fake) = tiers();
        let early = ["https://h/purged", "https://h/changed", "https://h/other"].map(missing);
        tiers.purge(&(early[0].url.clone() as Matcher));
        tiers.invalidate(&early[1].url);
        for object in &early {
            tiers.admit(object, Source::Origin, Need::Bytes);
        }
        early[..2].iter().for_each(|object| tiers.complete(object));
        assert_eq!(early.map(|it| tiers.in_memory(&it.key).is_some()), [false, false, true]);
        tiers.admit(&missing("https://h/purged"), Source::Origin, Need::Bytes);
        assert_eq!(*fake.0.lock(), ["https://h/other", "https://h/purged"]);
    }

    #[test]
    fn what_completes_while_a_purge_is_carried_out_enters_no_lower_tier() {
        let ((tiers, fake), object) = (tiers(), missing("https://h/"));
        tiers.admit(&object, Source::Local, Need::Bytes);
        tiers.purges.write().begin(&(object.url.clone() as Matcher));
        tiers.complete(&object);
        assert!(fake.0.lock().is_empty());
    }

    #[test]
    fn a_slow_answer_does_not_replace_that_to_a_later_request() {
        let (tiers, fake) = tiers();
        let (older, newer) = (missing("https://h/"), missing("https://h/"));
        tiers.admit(&newer, Source::Origin, Need::Bytes);
        for source in [Source::Origin, Source::Remote, Source::Local, Source::Memory] {
            tiers.admit(&older, source, Need::Bytes);
        }
        tiers.complete(&older);
        assert_eq!(
            (tiers.in_memory(&newer.key).unwrap().version, fake.0.lock().len()),
            (newer.version, 1)
        );
    }
}
