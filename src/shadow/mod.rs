//! Shadows: caches of keys alone that show what each policy would have done, and the choice of
//! `auto` among them. The same events always give the same choice, so the simulator can repeat it.

mod chooser;
#[cfg(test)]
mod regret_tests;
#[cfg(test)]
mod tests;

use crate::cache::Cache;
use crate::policy::{self, Goal, Kind, Label, Link, ServerId, Tuning};
use chooser::Chooser;

/// When a shadow passes this, all of them go on with half of the keys and half of the capacity.
const MAX_ENTRIES: usize = 8192;

/// When all are full with fewer than this, the sample is doubled again.
const MIN_ENTRIES: usize = MAX_ENTRIES / 8;

/// An object is large if fewer than this many of it would fill the cache.
const LARGE_OBJECTS: u64 = 512;

#[derive(Clone, Copy, Debug)]
pub(crate) enum Event {
    Request {
        label: Label,
        size: u64,
    },
    /// The object has changed, so no policy would have had it.
    Changed {
        key: u64,
    },
    Link(ServerId, Option<Link>),
}

/// Requests, their bytes, and the seconds that fetching them takes.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Tally {
    pub requests: f64,
    pub bytes: f64,
    pub seconds: f64,
}

impl Tally {
    pub fn add(&mut self, weight: f64, size: u64, seconds: f64) {
        self.requests += weight;
        self.bytes += weight * size as f64;
        self.seconds += weight * seconds;
    }
}

/// How one policy did at one capacity.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Score {
    pub policy: &'static str,
    pub capacity: u64,
    pub all: Tally,
    pub missed: Tally,
}

impl Score {
    /// The names of `figures`.
    pub const FIELDS: [&str; 6] =
        ["capacity", "requests", "misses", "miss_ratio", "byte_miss_ratio", "mean_access_ms"];

    /// A header, and a row for each score.
    pub fn delimited(scores: &[Self], delimiter: &str) -> String {
        let row = |policy: &str, figures: String| format!("{policy}{delimiter}{figures}\n");
        let rows = scores.iter().map(|score| row(score.policy, score.figures().join(delimiter)));
        row("policy", Self::FIELDS.join(delimiter)) + &rows.collect::<String>()
    }

    pub fn figures(&self) -> [String; 6] {
        let [ratio, byte_ratio, access] = Goal::ALL.map(|goal| format!("{:.6}", self.by(goal)));
        let [requests, misses] =
            [self.all, self.missed].map(|it| format!("{:.0}", it.requests.min(self.all.requests)));
        [self.capacity.to_string(), requests, misses, ratio, byte_ratio, access]
    }

    /// The miss ratio, the byte miss ratio, or the mean access time in milliseconds. A hit takes no
    /// time. An estimate from a sample may overshoot, so it is capped at "every request missed".
    pub fn by(&self, goal: Goal) -> f64 {
        let (missed, all) = (self.missed, self.all);
        match goal {
            Goal::Requests => missed.requests.min(all.requests) / all.requests.max(1.0),
            Goal::Bytes => missed.bytes.min(all.bytes) / all.bytes.max(1.0),
            Goal::Latency => 1e3 * missed.seconds.min(all.seconds) / all.requests.max(1.0),
        }
    }
}

struct Shadow {
    /// The value says whether the object is a large one.
    cache: Cache<u64, bool>,
    /// Its capacity, in halves of the real one.
    halves: u64,
    all: Tally,
    missed: Tally,
}

impl Shadow {
    fn reset(&mut self) {
        (self.all, self.missed) = Default::default();
    }
}

pub(crate) struct Shadows {
    /// One for each candidate, and then the policy in use at half and at twice the capacity.
    shadows: Vec<Shadow>,
    capacity: u64,
    goal: Goal,
    /// One key in 2^`level` is followed.
    level: u32,
    chooser: Chooser,
    is_auto: bool,
}

fn is_sampled(key: u64, level: u32) -> bool {
    key.trailing_zeros() >= level
}

impl Shadows {
    /// `policy` is the one that the real cache is set to.
    pub fn new(capacity: u64, policy: &'static Kind, tuning: Tuning) -> Self {
        let candidates =
            || policy::ALL.iter().copied().filter(|kind| kind.stores() && !kind.is_auto());
        let other_sizes = [(policy::FIRST_CHOICE, 1), (policy::FIRST_CHOICE, 4)];
        let kinds = candidates().map(|kind| (kind, 2)).chain(other_sizes);
        let (all, missed) = Default::default();
        let cache = |kind| Cache::with_policy(0, kind, tuning);
        let shadow = |(kind, halves)| Shadow { cache: cache(kind), halves, all, missed };
        let mut shadows = Self {
            shadows: kinds.map(shadow).collect(),
            capacity,
            goal: tuning.goal,
            level: 0,
            chooser: Chooser::new(candidates(), tuning.goal),
            is_auto: false,
        };
        shadows.set_level(0);
        shadows.set_policy(policy);
        shadows
    }

    /// The policy that `auto` follows.
    pub fn choice(&self) -> &'static Kind {
        self.chooser.choice()
    }

    pub fn set_policy(&mut self, policy: &'static Kind) {
        self.is_auto = policy.is_auto();
        self.set_policy_in_use(if self.is_auto { self.choice() } else { policy });
    }

    /// What was counted at another capacity would mislead, so the counts start again.
    pub fn set_capacity(&mut self, capacity: u64) {
        self.capacity = capacity;
        self.set_level(self.level);
        self.reset();
    }

    pub fn reset(&mut self) {
        self.shadows.iter_mut().for_each(Shadow::reset);
    }

    pub fn scores(&self) -> Vec<Score> {
        let score = |shadow: &Shadow| Score {
            policy: shadow.cache.policy().name,
            capacity: scaled(self.capacity, shadow.halves, 0),
            all: shadow.all,
            missed: shadow.missed,
        };
        self.shadows.iter().map(score).collect()
    }

    pub fn observe(&mut self, event: Event) {
        match event {
            Event::Request { label, size } => self.request(label, size),
            Event::Changed { key } => self.caches().for_each(|cache| _ = cache.remove(&key)),
            Event::Link(server, link) => self.caches().for_each(|it| it.set_link(server, link)),
        }
    }

    fn request(&mut self, label: Label, size: u64) {
        let seconds = self.shadows[0].cache.link(label.server).cost(size);
        self.shadows.iter_mut().for_each(|shadow| shadow.all.add(1.0, size, seconds));
        // Large objects are too few to sample, and might not fit the smaller capacity. So all of them
        // are followed, each shrunk as the capacity is.
        let is_large = self.level > 0 && size > self.capacity / LARGE_OBJECTS;
        if !is_large && !is_sampled(label.key, self.level) {
            return;
        }
        let (weight, room) =
            if is_large { (1.0, size >> self.level) } else { (f64::from(self.level).exp2(), size) };
        let (mut missed, mut all_evicted) = (0u32, true);
        for (position, shadow) in self.shadows.iter_mut().enumerate() {
            let mut evicted = false;
            if shadow.cache.get(&label.key).is_none() {
                let on_evict = |_, _| evicted = true;
                evicted |=
                    !shadow.cache.insert_labelled(label, label.key, is_large, room, on_evict);
                shadow.missed.add(weight, size, seconds);
                missed |= 1 << position;
            }
            all_evicted &= evicted;
        }

        let entries = self.caches().map(|cache| cache.len()).max().unwrap_or(0);
        let cost = weight * self.goal.cost(size, || seconds);
        let has_missed = |position: usize| missed >> position & 1 == 1;
        if self.chooser.observe(has_missed, cost, entries) && self.is_auto {
            self.set_policy_in_use(self.choice());
        }
        if entries > MAX_ENTRIES {
            self.set_level(self.level + 1);
        } else if entries < MIN_ENTRIES && all_evicted && self.level > 0 {
            self.set_level(self.level - 1);
        }
    }

    fn caches(&mut self) -> impl Iterator<Item = &mut Cache<u64, bool>> {
        self.shadows.iter_mut().map(|shadow| &mut shadow.cache)
    }

    /// The old policy's misses must not stand under the new one's name.
    fn set_policy_in_use(&mut self, kind: &'static Kind) {
        let others = self.shadows.iter_mut().filter(|it| it.halves != 2);
        for shadow in others.filter(|it| it.cache.policy().name != kind.name) {
            shadow.cache.switch_to(kind);
            shadow.reset();
        }
    }

    fn set_level(&mut self, level: u32) {
        self.level = level;
        for Shadow { cache, halves, .. } in &mut self.shadows {
            cache.retain(|&key, &is_large| is_sampled(key, level) && !is_large);
            cache.set_capacity(scaled(self.capacity, *halves, level), |_, _| ());
        }
    }
}

fn scaled(capacity: u64, halves: u64, level: u32) -> u64 {
    ((u128::from(capacity) * u128::from(halves) / 2) >> level).try_into().unwrap_or(u64::MAX)
}
