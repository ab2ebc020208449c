//! Made-up traffic. The same settings always give the same requests.

use std::f64::consts::TAU;
use std::io;

use clap::ValueEnum;
use fastrand::Rng;

use super::Recording;
use super::capacities::{self, Amount, Capacities};
use super::recording::{Recorder, Request};
use crate::units::{KIB, MIB};

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub(crate) enum Pattern {
    /// Every object is equally likely
    Uniform,
    /// A bell curve over the n objects, with mean n/2 and deviation n/5
    Normal,
    /// The k-th object is requested in proportion to 1/k
    Zipf,
    /// A popular tenth of the objects, interrupted by passes over all the others
    Scan,
    /// All the objects in order, again and again
    Loop,
    /// Loops over ever more objects
    RandomBeatsLru,
    /// Favourites that last, between large objects that are read in turn
    LfuBeatsLru,
    /// A few favourites that keep changing
    LruBeatsLfu,
    /// Many small objects, and a few large ones
    LruMinBeatsLru,
}

pub(crate) struct Workload {
    pub pattern: Pattern,
    pub objects: u32,
    pub requests: u64,
    pub seed: u64,
}

impl Pattern {
    /// Whether it is made to reverse a ranking, with 100 objects at 1 to 16 MiB.
    fn is_comparison(self) -> bool {
        !matches!(self, Self::Uniform | Self::Normal | Self::Zipf | Self::Scan | Self::Loop)
    }

    pub fn default_objects(self) -> u32 {
        if self.is_comparison() { 100 } else { 1000 }
    }

    pub fn default_capacities(self) -> Capacities {
        if self.is_comparison() {
            Capacities::Range(Amount::Bytes(MIB), Amount::Bytes(16 * MIB))
        } else {
            capacities::DEFAULT
        }
    }
}

impl Workload {
    pub fn record(&self) -> io::Result<Recording> {
        let mut rng = Rng::with_seed(self.seed);
        let ranks = (1..=self.objects).take_while(|_| self.pattern == Pattern::Zipf);
        let (mut cumulative, mut sum) = (Vec::new(), 0.0);
        for rank in ranks {
            sum += 1.0 / f64::from(rank);
            cumulative.push(sum);
        }
        let mut recorder = Recorder::new()?;
        for step in 0..self.requests {
            let object = self.pick(step, &cumulative, &mut rng);
            let (key, size) = (&object.to_le_bytes(), Some(self.size(object)));
            recorder.add(&Request { key, size, ..Request::default() })?;
        }
        recorder.finish()
    }

    /// The first tenth of the objects, which some patterns treat apart.
    fn few(&self) -> u64 {
        u64::from(self.objects).div_ceil(10)
    }

    fn size(&self, object: u64) -> u64 {
        let draw = Rng::with_seed(crate::digest::digest((self.seed, object))).f64();
        let between =
            |low: u64, high: u64| (low as f64 * (high as f64 / low as f64).powf(draw)) as u64;
        match self.pattern {
            Pattern::RandomBeatsLru | Pattern::LruBeatsLfu => 200 * KIB,
            Pattern::LfuBeatsLru if object < 4 * self.few() => 100 * KIB,
            Pattern::LfuBeatsLru => 600 * KIB,
            Pattern::LruMinBeatsLru if object < 3 * self.few() => between(600 * KIB, 1000 * KIB),
            Pattern::LruMinBeatsLru => between(8 * KIB, 64 * KIB),
            _ => between(KIB, 256 * KIB),
        }
    }

    fn pick(&self, step: u64, cumulative: &[f64], rng: &mut Rng) -> u64 {
        let (count, few) = (u64::from(self.objects), self.few());
        let in_turn_from = |first: u64, turn: u64| {
            (first + turn % count.saturating_sub(first).max(1)).min(count - 1)
        };
        match self.pattern {
            Pattern::Uniform | Pattern::LruMinBeatsLru => rng.u64(..count),
            Pattern::Normal => loop {
                // Box and Muller's method. Draws beyond the ends are made again.
                let deviations = (-2.0 * (1.0 - rng.f64()).ln()).sqrt() * (TAU * rng.f64()).cos();
                let position = count as f64 * (0.5 + deviations / 5.0);
                if (0.0..count as f64).contains(&position) {
                    break position as u64;
                }
            },
            Pattern::Zipf => {
                let draw = rng.f64() * cumulative[cumulative.len() - 1];
                cumulative.partition_point(|&sum| sum < draw) as u64
            }
            Pattern::Scan => match step % (2 * count) {
                position if position < count + few => rng.u64(..few),
                position => position - count,
            },
            Pattern::Loop => step % count,
            Pattern::RandomBeatsLru => {
                // In 16 stages, the loop grows from a sixteenth of the objects to all of them.
                let stage = (16 * step / self.requests) as f64;
                step % (count as f64 * 16f64.powf(stage / 15.0 - 1.0)).ceil() as u64
            }
            Pattern::LfuBeatsLru if step.is_multiple_of(2) => {
                ((4 * few).min(count) as f64 * rng.f64().powi(2)) as u64
            }
            Pattern::LfuBeatsLru => in_turn_from(4 * few, step / 2),
            Pattern::LruBeatsLfu => {
                // The favourites move once through all the objects, and never come back.
                let favourites = few.div_ceil(2);
                step * (count - favourites + 1) / self.requests + rng.u64(..favourites)
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn picks(pattern: Pattern, objects: u32, requests: u64) -> Vec<f64> {
        let workload = Workload { pattern, objects, requests, seed: 1 };
        let cumulative: Vec<f64> =
            (1..=objects).map(|last| (1..=last).map(|it| 1.0 / f64::from(it)).sum()).collect();
        let mut rng = Rng::with_seed(1);
        (0..requests).map(|step| workload.pick(step, &cumulative, &mut rng) as f64).collect()
    }

    #[test]
    fn every_pattern_stays_within_its_objects() {
        for &pattern in Pattern::value_variants() {
            for objects in [1, 2, 3, 7, 100] {
                assert!(
                    picks(pattern, objects, 999).iter().all(|&it| it < objects.into()),
                    "{pattern:?}"
                );
            }
        }
    }

    #[test]
    fn the_distributions_have_their_shapes() {
        let share = |pattern: Pattern, range: std::ops::Range<f64>| {
            picks(pattern, 1000, 100_000).iter().filter(|it| range.contains(it)).count() as f64
                / 1e5
        };
        // Within one deviation: 68.3% of the 98.8% that lie within 2.5.
        assert!((share(Pattern::Normal, 300.0..700.0) - 0.691).abs() < 0.005);
        assert!((share(Pattern::Normal, 0.0..500.0) - 0.5).abs() < 0.005);
        assert!((share(Pattern::Uniform, 300.0..700.0) - 0.4).abs() < 0.005);
        // 1 over the 1,000th harmonic number.
        assert!((share(Pattern::Zipf, 0.0..1.0) - 0.1336).abs() < 0.005);
    }
}
