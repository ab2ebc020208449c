//! When `auto` switches policy: only for a lead that is both large and more than luck.

use crate::policy::{self, Goal, Kind};

/// Older requests fade over this many, or over `WINDOW_PER_ENTRY` for each entry if that is more.
const MIN_WINDOW: usize = 2000;
const WINDOW_PER_ENTRY: usize = 4;

/// A rival must save this share of the current choice's cost,
const MARGIN: f64 = 0.03;
/// and this many times what chance would give either of two equal policies.
const DEVIATIONS: f64 = 4.0;

/// A switch sorts the entries, so it stands for at least this many requests, and one for each entry.
const MIN_STAY: usize = 200;

struct Candidate {
    kind: &'static Kind,
    is_eligible: bool,
    /// Of its recent misses.
    cost: f64,
    /// The squared costs of the recent requests on which it differed from the choice.
    variance: f64,
}

pub(super) struct Chooser {
    candidates: Vec<Candidate>,
    choice: usize,
    stayed: usize,
}

impl Chooser {
    pub fn new(kinds: impl Iterator<Item = &'static Kind>, goal: Goal) -> Self {
        // hyb ranks by timings, which would make the choice differ from run to run.
        let is_eligible = |kind: &Kind| goal == Goal::Latency || kind.name != policy::HYB.name;
        let candidate =
            |kind| Candidate { kind, is_eligible: is_eligible(kind), cost: 0.0, variance: 0.0 };
        let candidates: Vec<Candidate> = kinds.map(candidate).collect();
        let choice = candidates.iter().position(|it| it.kind.name == policy::FIRST_CHOICE.name);
        Self { candidates, choice: choice.unwrap_or(0), stayed: 0 }
    }

    pub fn choice(&self) -> &'static Kind {
        self.candidates[self.choice].kind
    }

    /// Hears which candidates missed a request of this cost. Returns whether the choice changed.
    pub fn observe(&mut self, missed: impl Fn(usize) -> bool, cost: f64, entries: usize) -> bool {
        let kept = 1.0 - 1.0 / MIN_WINDOW.max(WINDOW_PER_ENTRY * entries) as f64;
        for (position, candidate) in self.candidates.iter_mut().enumerate() {
            let differs = missed(position) != missed(self.choice);
            candidate.cost = candidate.cost * kept + if missed(position) { cost } else { 0.0 };
            candidate.variance =
                candidate.variance * kept * kept + if differs { cost * cost } else { 0.0 };
        }
        self.stayed += 1;
        if self.stayed < MIN_STAY.max(entries) {
            return false;
        }

        let current = self.candidates[self.choice].cost;
        let clearly_leads = |it: &Candidate| {
            // The first choice is the best guess for unknown traffic, so going back takes no proof.
            let is_return = it.kind.name == policy::FIRST_CHOICE.name;
            let by_chance = if is_return { 0.0 } else { DEVIATIONS * it.variance.sqrt() };
            it.is_eligible && current - it.cost > (MARGIN * current).max(by_chance)
        };
        let leaders = self.candidates.iter().enumerate().filter(|(_, it)| clearly_leads(it));
        let Some((best, _)) = leaders.min_by(|a, b| a.1.cost.total_cmp(&b.1.cost)) else {
            return false;
        };
        // Nobody has been compared with the new choice yet. Where a rival differs from it, one of
        // the two differed from the old choice, so the sum is an upper bound.
        let variance = self.candidates[best].variance;
        self.candidates.iter_mut().for_each(|candidate| candidate.variance += variance);
        (self.choice, self.stayed) = (best, 0);
        true
    }
}
