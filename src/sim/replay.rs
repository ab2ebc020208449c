//! Runs each policy at each capacity over a recording.

use std::io;
use std::str::FromStr;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread;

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
    let runs = policies.iter().flat_map(|&it| capacities.iter().map(move |&size| (it, size)));
    let runs: Vec<_> = runs.map(|run| (run, OnceLock::new())).collect();
    let next = AtomicUsize::new(0);
    let work = || {
        while let Some(((policy, size), result)) = runs.get(next.fetch_add(1, Relaxed)) {
            _ = result.set(replay(recording, *policy, *size, tuning, &next_uses, progress));
        }
    };
    let threads = thread::available_parallelism().map_or(1, usize::from);
    thread::scope(|scope| (0..threads).for_each(|_| _ = scope.spawn(work)));
    runs.into_iter().filter_map(|(_, result)| result.into_inner()).collect()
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
    recording.play(progress, |id, note, sample| {
        let label = recording.objects[id as usize].label;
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
