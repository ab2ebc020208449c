//! Belady's policy: evict the entry that is needed latest. It takes knowing the future, so only the
//! simulator has it. With unequal sizes it is not a lower bound.

use std::io;
use std::sync::Arc;

use super::Recording;
use super::recording::Note;
use crate::policy::{Policy, lowest_by};

pub(super) const NAME: &str = "belady";

/// For each request that reaches the cache, the position of the next one for its object.
#[derive(Default)]
pub(super) struct NextUses(Arc<Vec<u32>>);

impl NextUses {
    pub fn of(recording: &Recording) -> io::Result<Self> {
        let mut next = Vec::with_capacity(recording.requests as usize);
        let mut latest = vec![None::<u32>; recording.distinct_objects];
        recording.play(&|_| (), |id, _, note, _| {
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
        let next = Arc::clone(&self.0);
        // The cache's ticks count its requests, from 1.
        lowest_by(move |facts| (-f64::from(next[facts.used_at as usize - 1]), facts.used_at))
    }
}
