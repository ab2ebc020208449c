//! Runs each policy at each capacity over a recording.

use std::io;
use std::str::FromStr;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread;

use super::Recording;
use super::belady::{self, Future};
use super::recording::Note;
use crate::cache::Cache;
use crate::policy::{self, Kind, Tuning, UnknownPolicy};
use crate::shadow::{Event, Score, Shadows, Tally};

#[derive(Clone, Copy, Debug)]
pub(crate) enum Contender {
    Live(&'static Kind),
    Belady,
}

impl Contender {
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

impl FromStr for Contender {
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
    contenders: &[Contender],
    capacities: &[u64],
    tuning: Tuning,
    progress: &(dyn Fn(u64) + Sync),
) -> io::Result<Vec<Score>> {
    let needs_future = contenders.iter().any(|it| matches!(it, Contender::Belady));
    let future = if needs_future { Future::of(recording)? } else { Future::default() };
    let runs = contenders.iter().flat_map(|&it| capacities.iter().map(move |&size| (it, size)));
    let runs: Vec<_> = runs.map(|run| (run, OnceLock::new())).collect();
    let next = AtomicUsize::new(0);
    let work = || {
        while let Some(((policy, size), result)) = runs.get(next.fetch_add(1, Relaxed)) {
            _ = result.set(replay(recording, *policy, *size, tuning, &future, progress));
        }
    };
    let threads = thread::available_parallelism().map_or(1, usize::from);
    thread::scope(|scope| (0..threads).for_each(|_| _ = scope.spawn(work)));
    runs.into_iter().filter_map(|(_, result)| result.into_inner()).collect()
}

/// The steps, and their order, are the engine's for one reader.
fn replay(
    recording: &Recording,
    contender: Contender,
    capacity: u64,
    tuning: Tuning,
    future: &Future,
    progress: &dyn Fn(u64),
) -> io::Result<Score> {
    let (mut cache, mut shadows) = match contender {
        Contender::Live(kind) => (
            Cache::with_policy(capacity, kind, tuning),
            kind.is_auto().then(|| Shadows::new(capacity, kind, tuning)),
        ),
        Contender::Belady => {
            (Cache::with_policy(capacity, policy::LRU, tuning).run_by(future.policy()), None)
        }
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
    Ok(Score { policy: contender.name(), capacity, all, missed })
}
