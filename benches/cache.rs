//! The time of one cache operation: under `lru` beside the `lru` crate, and under each policy at
//! three sizes. `scripts/bench cache` runs it. The arguments are the number of rounds, and the policies.

use std::hint::black_box;
use std::time::Instant;

use lru::LruCache;
use webcachefs::Cache;

const OPERATIONS: usize = 2_000_000;
const MEAN_SIZE: u64 = 16 << 10;
const ENTRIES: [u64; 3] = [10_000, 100_000, 1_000_000];

/// A lookup, and on a miss an insertion with its evictions. Returns whether it was a hit.
trait Request {
    fn request(&mut self, key: u64, size: u64) -> bool;
}

impl Request for Cache<u64, u64> {
    fn request(&mut self, key: u64, size: u64) -> bool {
        let is_hit = black_box(self.get(&key)).is_some();
        if !is_hit {
            self.insert(key, size, size);
        }
        is_hit
    }
}

/// The `lru` crate, with a byte budget.
struct Baseline {
    sizes: LruCache<u64, u64>,
    free: u64,
}

impl Request for Baseline {
    fn request(&mut self, key: u64, size: u64) -> bool {
        let is_hit = black_box(self.sizes.get(&key)).is_some();
        if !is_hit {
            while self.free < size
                && let Some((_, freed)) = self.sizes.pop_lru()
            {
                self.free += freed;
            }
            self.sizes.put(key, size);
            self.free -= size;
        }
        is_hit
    }
}

fn size_of_key(key: u64) -> u64 {
    1 + (key.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) % (2 * MEAN_SIZE)
}

/// Skewed keys from four times as many as fit. About half are hits.
fn keys(entries: u64) -> Vec<u64> {
    let mut numbers = fastrand::Rng::with_seed(entries);
    (0..OPERATIONS).map(|_| (numbers.f64().powi(3) * 4.0 * entries as f64) as u64).collect()
}

fn ours(policy: &str, entries: u64) -> Cache<u64, u64> {
    let mut cache = Cache::new(entries * MEAN_SIZE, 1024, None);
    cache.set_policy(policy).expect("a policy of the table");
    cache
}

/// Nanoseconds for each operation on a cache that is full, and the number of hits.
fn time(mut cache: impl Request, entries: u64, keys: &[u64]) -> (f64, usize) {
    (0..entries).rev().for_each(|key| _ = cache.request(key, size_of_key(key)));
    let started = Instant::now();
    let hits = keys.iter().filter(|&&key| cache.request(key, size_of_key(key))).count();
    (started.elapsed().as_nanos() as f64 / keys.len() as f64, hits)
}

/// The median, and the same as text with the least and the most.
fn summary(mut times: Vec<f64>) -> (f64, String) {
    times.sort_by(f64::total_cmp);
    let (least, median, most) = (times[0], times[times.len() / 2], times[times.len() - 1]);
    (median, format!("{median:.0} ns ({least:.0}–{most:.0})"))
}

fn main() {
    let rounds = std::env::args().find_map(|it| it.parse().ok()).unwrap_or(5);
    for entries in ENTRIES {
        let keys = keys(entries);
        let round = |_| {
            let baseline = Baseline { sizes: LruCache::unbounded(), free: entries * MEAN_SIZE };
            let (us, them) =
                (time(ours("lru", entries), entries, &keys), time(baseline, entries, &keys));
            assert_eq!(us.1, them.1, "both must do the same work");
            (us.0, them.0)
        };
        let (us, them): (Vec<f64>, Vec<f64>) = (0..rounds).map(round).unzip();
        let (us, them) = (summary(us), summary(them));
        let work = format!("One operation under `lru`, {entries} entries");
        println!("| {work} | {} | `lru` crate | {} | {:.2} | 0.8 |", us.1, them.1, them.0 / us.0);
    }
    println!("\n| Policy | 10,000 entries | 100,000 | 1,000,000 |\n|---|---|---|---|");
    for policy in std::env::args().skip(1).filter(|it| it.starts_with(char::is_alphabetic)) {
        let cells = ENTRIES.map(|entries| {
            let keys = keys(entries);
            let times = (0..rounds.min(3)).map(|_| time(ours(&policy, entries), entries, &keys).0);
            format!("{:.0} ns", summary(times.collect()).0)
        });
        println!("| `{policy}` | {} |", cells.join(" | "));
    }
}
