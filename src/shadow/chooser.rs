//! When `auto` switches policy: for a small lead that is more than luck, or for a run of losses that
//! is too costly to wait for such proof.

use crate::policy::{self, Goal, Kind};

/// Older requests fade over this many, or over `WINDOW_PER_ENTRY` for each entry if that is more.
const MIN_WINDOW: usize = 2000;
const WINDOW_PER_ENTRY: usize = 4;

/// A rival must save this share of the cost,
const MARGIN: f64 = 0.03;
/// and over the window also this many times what chance would give either of two equal policies.
const DEVIATIONS: f64 = 4.0;

/// A run is weighed against the cost of this many windows.
const LONG_WINDOWS: f64 = 16.0;

/// In a run, a rival's own misses count this much more, so that the runs of an equal policy soon end.
const HANDICAP: f64 = 1.1;

/// What a rival has saved since it was last behind: the CUSUM test for a change.
#[derive(Clone, Copy, Default)]
struct Run {
    saved: f64,
    largest_saving: f64,
}

impl Run {
    fn add(&mut self, saving: f64) {
        self.saved += saving;
        self.largest_saving = self.largest_saving.max(saving);
        if self.saved <= 0.0 {
            *self = Self::default();
        }
    }

    /// One hit on a huge object may be luck, so it takes a second.
    fn lead(&self) -> f64 {
        self.saved - self.largest_saving
    }
}

struct Candidate {
    kind: &'static Kind,
    is_eligible: bool,
    /// Of its misses in the window, and in the long one.
    cost: f64,
    long_cost: f64,
    /// The squared costs of the recent requests on which it differed from the choice.
    variance: f64,
    run: Run,
}

impl Candidate {
    fn leads_over_the_window(&self, choice: &Self) -> bool {
        // The default is the best guess for unknown traffic, so going back takes no proof.
        let is_return = self.kind.name == policy::FIRST_CHOICE.name;
        let by_chance = if is_return { 0.0 } else { DEVIATIONS * self.variance.sqrt() };
        choice.cost - self.cost > (MARGIN * choice.cost).max(by_chance)
    }

    /// Where a few large objects make up most of the cost, no lead over the window is ever beyond chance.
    fn has_a_costly_run(&self) -> bool {
        self.run.lead() > MARGIN * self.long_cost
    }
}

pub(super) struct Chooser {
    candidates: Vec<Candidate>,
    choice: usize,
    stayed: usize,
}

impl Chooser {
    pub fn new(kinds: impl Iterator<Item = &'static Kind>, goal: Goal) -> Self {
        let candidate = |kind: &'static Kind| Candidate {
            kind,
            // hyb ranks by timings, which would make the choice differ from run to run.
            is_eligible: goal == Goal::Latency || kind.name != policy::HYB.name,
            cost: 0.0,
            long_cost: 0.0,
            variance: 0.0,
            run: Run::default(),
        };
        let candidates: Vec<Candidate> = kinds.map(candidate).collect();
        // To turn away one large object can cost more bytes than all misses before it. So by bytes
        // everything is admitted, until the shadows show that it pays to be choosy.
        let first = if goal == Goal::Bytes { policy::LRU } else { policy::FIRST_CHOICE };
        let choice = candidates.iter().position(|it| it.kind.name == first.name);
        Self { candidates, choice: choice.unwrap_or(0), stayed: 0 }
    }

    pub fn choice(&self) -> &'static Kind {
        self.candidates[self.choice].kind
    }

    /// Hears which candidates missed a request of this cost. Returns whether the choice changed.
    pub fn observe(&mut self, missed: impl Fn(usize) -> bool, cost: f64, entries: usize) -> bool {
        let faded = 1.0 / MIN_WINDOW.max(WINDOW_PER_ENTRY * entries) as f64;
        let cost_to = |position: usize| if missed(position) { cost } else { 0.0 };
        let cost_to_choice = cost_to(self.choice);
        for (position, candidate) in self.candidates.iter_mut().enumerate() {
            let own = cost_to(position);
            candidate.cost = candidate.cost * (1.0 - faded) + own;
            candidate.long_cost = candidate.long_cost * (1.0 - faded / LONG_WINDOWS) + own;
            candidate.variance =
                candidate.variance * (1.0 - faded).powi(2) + (cost_to_choice - own).powi(2);
            candidate.run.add(cost_to_choice - HANDICAP * own);
        }
        self.stayed += 1;
        // A switch sorts the entries, so it stands for one request for each of them.
        let Some(best) = (self.stayed >= entries).then(|| self.best_rival()).flatten() else {
            return false;
        };
        // Nobody has been compared with the new choice yet. Where a rival differs from it, one of
        // the two differed from the old choice, so the sum is an upper bound.
        let variance = self.candidates[best].variance;
        for candidate in &mut self.candidates {
            (candidate.variance, candidate.run) = (candidate.variance + variance, Run::default());
        }
        (self.choice, self.stayed) = (best, 0);
        true
    }

    fn best_rival(&self) -> Option<usize> {
        let choice = &self.candidates[self.choice];
        let leads = |it: &Candidate| it.leads_over_the_window(choice) || it.has_a_costly_run();
        let leaders =
            self.candidates.iter().enumerate().filter(|(_, it)| it.is_eligible && leads(it));
        let best = leaders.max_by(|(_, a), (_, b)| {
            a.run.saved.total_cmp(&b.run.saved).then(b.cost.total_cmp(&a.cost))
        });
        best.map(|(position, _)| position)
    }
}
