//! Belady's policy: evict the entry that is needed latest. It takes knowing the future, so only the
//! simulator has it. With unequal sizes it is not a lower bound.

use std::io;
use std::sync::Arc;

use super::Recording;
use super::recording::Note;
use crate::policy::{Facts, Id, Policy, Ranking};

pub(super) const NAME: &str = "belady";

/// For each request that reaches the cache, the position of the next one for its object.
#[derive(Clone, Default)]
pub(super) struct NextUses(Arc<Vec<u32>>);

impl NextUses {
    pub fn of(recording: &Recording) -> io::Result<Self> {
        let mut next = Vec::with_capacity(recording.requests as usize);
        let mut latest = vec![None::<u32>; recording.objects.len()];
        recording.play(&|_| (), |id, note, _| {
            if note != Note::Uncacheable {
                if let Some(earlier) = latest[id as usize].replace(next.len() as u32) {
                    next[earlier as usize] = next.len() as u32;
                }
                next.push(u32::MAX);
            }
        })?;
        Ok(Self(Arc::new(next)))
    }

    pub fn policy(&self) -> Box<dyn Policy> {
        Box::new(Belady { next_uses: self.clone(), ranking: Ranking::default() })
    }
}

struct Belady {
    next_uses: NextUses,
    ranking: Ranking,
}

impl Policy for Belady {
    fn insert(&mut self, id: Id, facts: &Facts) {
        // The cache's ticks count its requests, from 1.
        let next = self.next_uses.0[facts.used_at as usize - 1];
        self.ranking.insert(id, -f64::from(next), facts.used_at);
    }

    fn remove(&mut self, id: Id, _: &Facts) {
        self.ranking.remove(id);
    }

    fn victim(&mut self, _: u64) -> Option<Id> {
        self.ranking.lowest()
    }
}
