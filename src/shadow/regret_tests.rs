//! `auto` against the best of its shadows, on seeded traffic with shifts and very uneven sizes.

use fastrand::Rng;

use super::{Event, Shadows};
use crate::cache::Cache;
use crate::digest::digest;
use crate::policy::{self, Goal, Kind, Label, Tuning};

struct Workload {
    /// Keys and sizes.
    requests: Vec<(u64, u64)>,
    capacity: u64,
    /// How many are in use at one time.
    objects: u64,
}

impl Workload {
    fn random(seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let objects = between(&mut rng, 5.0, 400.0) as u64;
        let (sizes, phases) = (rng.u8(..4), rng.usize(1..=6));
        let (mut keys, mut first) = (Vec::new(), 0);
        for _ in 0..phases {
            let (pattern, skew) = (rng.u8(..6), 1.5 + 4.0 * rng.f64());
            let length = (objects as f64 * between(&mut rng, 3.0, 40.0)) as u64;
            for step in 0..length {
                let popular = first + (objects as f64 * rng.f64().powf(skew)) as u64;
                keys.push(match pattern {
                    0 => first + rng.u64(..objects),
                    1 => first + step % objects,
                    // The favourites move on.
                    2 => first + step * objects / length + rng.u64(..objects.div_ceil(8)),
                    // A third of the keys never come again.
                    3 if rng.u8(..3) == 0 => rng.u64(1 << 32..),
                    _ => popular,
                });
            }
            first += [objects / 2, objects, 2 * objects][rng.usize(..3)];
        }
        let size_of = |key: u64| {
            let mut rng = Rng::with_seed(digest((seed, key)));
            (match sizes {
                0 => between(&mut rng, 1e3, 1e8),
                1 => 1e4 / (1.0 - rng.f64()).max(1e-5),
                2 if rng.u8(..10) == 0 => between(&mut rng, 2e7, 2e8),
                2 => between(&mut rng, 1e3, 1e5),
                _ => between(&mut rng, 1e6, 4e6),
            }) as u64
        };
        let requests: Vec<(u64, u64)> = keys.into_iter().map(|key| (key, size_of(key))).collect();
        let one_phase: u64 = (0..objects).map(size_of).sum();
        let share = between(&mut rng, 0.03, 1.5);
        Self { requests, capacity: (one_phase as f64 * share) as u64, objects }
    }

    /// What the misses cost, in the steps of the simulator.
    fn cost(&self, kind: &'static Kind, goal: Goal) -> f64 {
        let tuning = Tuning { goal, min_entry_size: 1, ..Tuning::default() };
        let mut cache = Cache::with_policy(self.capacity, kind, tuning);
        let mut shadows = kind.is_auto().then(|| Shadows::new(self.capacity, kind, tuning));
        let mut cost = 0.0;
        for &(key, size) in &self.requests {
            let label = Label { server: 0, key: digest(key) };
            if cache.get(&key).is_none() {
                cost += goal.cost(size, || cache.link(0).cost(size));
                shadows.as_ref().inspect(|shadows| cache.switch_to(shadows.choice()));
                cache.insert_labelled(label, key, (), size, |_, ()| ());
            }
            shadows.iter_mut().for_each(|it| it.observe(Event::Request { label, size }));
        }
        cost
    }

    /// The costs of `auto` and of the best policy that it can choose.
    fn compare(&self, goal: Goal) -> (f64, f64) {
        let can_be_chosen =
            |kind: &&&Kind| kind.stores() && !kind.is_auto() && kind.name != policy::HYB.name;
        let costs = policy::ALL.iter().filter(can_be_chosen).map(|kind| self.cost(kind, goal));
        (self.cost(&policy::AUTO, goal), costs.fold(f64::INFINITY, f64::min))
    }
}

/// Each order of magnitude is equally likely.
fn between(rng: &mut Rng, low: f64, high: f64) -> f64 {
    low * (high / low).powf(rng.f64())
}

#[test]
fn auto_stays_near_its_best_shadow() {
    for goal in [Goal::Requests, Goal::Bytes] {
        let mut ratios = Vec::new();
        for seed in 1000..1100 {
            let workload = Workload::random(seed);
            let (auto, best) = workload.compare(goal);
            // The shadows show a shift only after the cache has filled with the wrong objects.
            let refill = if goal == Goal::Bytes { workload.capacity } else { workload.objects };
            let bound = 1.2 * best + refill as f64;
            assert!(auto <= bound, "seed {seed}, {goal:?}: {auto} against {best}");
            ratios.push(auto / best);
        }
        let mean = ratios.iter().sum::<f64>() / ratios.len() as f64;
        let beyond = ratios.iter().filter(|it| **it > 1.2).count();
        assert!(mean < 1.03 && beyond <= 3, "{goal:?}: a mean of {mean}, and {beyond} beyond 1.2");
    }
}

#[test]
fn a_large_object_that_becomes_popular_is_admitted() {
    const MB: u64 = 1_000_000;
    for (old, new) in [(40, 130), (100, 100), (150, 20), (159, 160)] {
        let requests = [vec![(1, old * MB); 300], vec![(2, new * MB); 50]].concat();
        let (auto, _) = Workload { requests, capacity: 160 * MB, objects: 1 }.compare(Goal::Bytes);
        assert_eq!(auto, ((old + new) * MB) as f64);
    }
    // By now `auto` has turned to a policy that keeps the favourites and turns newcomers away.
    let mut rng = Rng::with_seed(1);
    let favourites = (0..20_000).map(|_| ((1000.0 * rng.f64().powi(6)) as u64, MB));
    let requests = favourites.chain([(5000, 155 * MB); 200]).collect();
    let (auto, best) =
        Workload { requests, capacity: 160 * MB, objects: 1000 }.compare(Goal::Bytes);
    assert!(auto <= 1.2 * best, "{auto} against {best}");
}
