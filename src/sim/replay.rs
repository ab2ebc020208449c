//! Runs each policy at each capacity over a recording.

use std::collections::BTreeMap;
use std::io;
use std::str::FromStr;
use std::sync::OnceLock;
use std::thread;

use parking_lot::Mutex;

use super::Recording;
use super::belady::{self, NextUses};
use super::recording::Note;
use crate::cache::Cache;
use crate::policy::{self, Kind, Tuning, UnknownPolicy};
use crate::shadow::{Event, Score, Shadows, Tally};

/// A policy that the simulator can run.
#[derive(Clone, Copy, Debug)]
pub(crate) enum SimPolicy {
    Live(&'static Kind),
    Belady,
}

impl SimPolicy {
    pub fn all() -> Vec<Self> {
        policy::ALL.iter().map(|kind| Self::Live(kind)).chain([Self::Belady]).collect()
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Live(kind) => kind.name,
            Self::Belady => belady::NAME,
        }
    }
}

impl FromStr for SimPolicy {
    type Err = UnknownPolicy;

    fn from_str(name: &str) -> Result<Self, UnknownPolicy> {
        if name.trim().eq_ignore_ascii_case(belady::NAME) {
            return Ok(Self::Belady);
        }
        Kind::named(name).map(Self::Live).map_err(|_| UnknownPolicy::new(name, &[belady::NAME]))
    }
}

/// Returns the scores by policy and then by capacity. `progress` hears of each batch of requests.
pub(crate) fn replay_all(
    recording: &Recording,
    policies: &[SimPolicy],
    capacities: &[u64],
    tuning: Tuning,
    progress: &(dyn Fn(u64) + Sync),
) -> io::Result<Vec<Score>> {
    let needs_next_uses = policies.iter().any(|it| matches!(it, SimPolicy::Belady));
    let next_uses = if needs_next_uses { NextUses::of(recording)? } else { NextUses::default() };
    let asked = policies.iter().flat_map(|&it| capacities.iter().map(move |&size| (it, size)));
    let equivalent = |(policy, size)| equivalent_run(recording, policy, size, tuning);
    let mut runs = BTreeMap::new();
    for (policy, size) in asked.clone().map(equivalent) {
        runs.entry(run_key(policy, size)).or_insert((policy, size, 0, OnceLock::new())).2 += 1;
    }
    let queue = Mutex::new(runs.values());
    let next = || queue.lock().next();
    let work = || {
        while let Some((policy, size, copies, result)) = next() {
            let progress = |done: u64| progress(done * copies);
            _ = result.set(replay(recording, *policy, *size, tuning, &next_uses, &progress));
        }
    };
    let threads = thread::available_parallelism().map_or(1, usize::from);
    thread::scope(|scope| (0..threads).for_each(|_| _ = scope.spawn(work)));

    let finished = runs.into_iter().filter_map(|(key, run)| Some((key, run.3.into_inner()?)));
    let scores = finished.map(|(key, score)| Ok((key, score?)));
    let scores = scores.collect::<io::Result<BTreeMap<_, Score>>>()?;
    let score = |(policy, capacity): (SimPolicy, u64)| {
        let (run, size) = equivalent((policy, capacity));
        Score { policy: policy.name(), capacity, ..scores[&run_key(run, size)] }
    };
    Ok(asked.map(score).collect())
}

/// A run with the same misses, which others may share. `none` is the same at every capacity, and
/// all policies are the same in a cache that never evicts, which is also the run with most memory.
fn equivalent_run(
    recording: &Recording,
    policy: SimPolicy,
    capacity: u64,
    tuning: Tuning,
) -> (SimPolicy, u64) {
    let holds_all = !recording.has_changes
        && capacity >= recording.distinct_bytes
        && capacity / tuning.min_entry_size >= recording.distinct_objects as u64;
    match policy {
        SimPolicy::Live(kind) if !kind.stores() => (policy, 0),
        _ if holds_all => (SimPolicy::Live(policy::LRU), u64::MAX),
        _ => (policy, capacity),
    }
}

/// Runs start in the order of this. `auto` takes longest, so it comes first, and no core is left
/// with it at the end. Going by policy keeps the largest caches from being in memory together.
fn run_key(policy: SimPolicy, capacity: u64) -> (bool, &'static str, u64) {
    (policy.name() != policy::AUTO.name, policy.name(), capacity)
}

/// The steps, and their order, are the engine's for one reader.
fn replay(
    recording: &Recording,
    policy: SimPolicy,
    capacity: u64,
    tuning: Tuning,
    next_uses: &NextUses,
    progress: &dyn Fn(u64),
) -> io::Result<Score> {
    let cache = |kind| Cache::with_policy(capacity, kind, tuning);
    let (mut cache, mut shadows) = match policy {
        SimPolicy::Live(kind) => {
            (cache(kind), kind.is_auto().then(|| Shadows::new(capacity, kind, tuning)))
        }
        SimPolicy::Belady => (cache(policy::LRU).run_by(next_uses.policy()), None),
    };
    let (mut all, mut missed) = (Tally::default(), Tally::default());
    recording.play(progress, |id, label, note, sample| {
        let (size, seconds) = (sample.bytes, sample.to_last_byte.as_secs_f64());
        let tell = |shadows: &mut Option<Shadows>, event: Event| {
            _ = shadows.as_mut().map(|it| it.observe(event))
        };
        if note != Note::Plain {
            cache.remove(&id);
        }
        if note == Note::Changed {
            tell(&mut shadows, Event::Changed { key: label.key });
        }
        all.add(1.0, size, seconds);
        if cache.get(&id).is_none() {
            missed.add(1.0, size, seconds);
            if note != Note::Uncacheable {
                shadows.as_ref().inspect(|shadows| cache.switch_to(shadows.choice()));
                cache.insert_labelled(label, id, (), size, |_, ()| ());
            }
            let mut link = cache.link(label.server);
            link.observe(sample);
            cache.set_link(label.server, Some(link));
            tell(&mut shadows, Event::Link(label.server, Some(link)));
        }
        if note != Note::Uncacheable {
            tell(&mut shadows, Event::Request { label, size });
        }
    })?;
    Ok(Score { policy: policy.name(), capacity, all, missed })
}
