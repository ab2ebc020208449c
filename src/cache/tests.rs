use std::time::Duration;

use proptest::prelude::*;

use super::model::Model;
use super::*;
use crate::policy::Sample;

const MODELLED: &[&str] =
    &["none", "fifo", "lru", "lfu", "lru-min", "hyb", "sieve", "s3-fifo", "gdsf", "decay"];

fn cache(policy: &str, capacity: u64, tuning: Tuning) -> Cache<u32, ()> {
    Cache::with_policy(capacity, Kind::named(policy).unwrap(), tuning)
}

fn by_size_only() -> Tuning {
    Tuning { min_entry_size: 1, ..Tuning::default() }
}

/// Inserts, and returns the victims in order.
fn insert(cache: &mut Cache<u32, ()>, server: ServerId, key: u32, size: u64) -> Vec<u32> {
    let mut victims = vec![];
    cache.insert_labelled(Label { server, key: key.into() }, key, (), size, |key, ()| {
        victims.push(key)
    });
    victims
}

fn sorted(keys: impl Iterator<Item = u32>) -> Vec<u32> {
    let mut keys: Vec<u32> = keys.collect();
    keys.sort_unstable();
    keys
}

fn sample(bytes: u64, millis: u64) -> Sample {
    let time = Duration::from_millis(millis);
    Sample { bytes, to_first_byte: time / 2, to_last_byte: time }
}

#[derive(Clone, Debug)]
enum Step {
    Request(u32, u64),
    Remove(u32),
    Resize(u64),
    Switch(&'static str),
    Fetched(usize, u64, u64),
}

fn size() -> impl Strategy<Value = u64> {
    let around_level_edges = (4..11u32, 0..3u64).prop_map(|(bits, off)| (1 << bits) - 1 + off);
    prop_oneof![3 => 0..40u64, 3 => around_level_edges, 1 => 0..2500u64]
}

fn steps(policies: Vec<&'static str>) -> impl Strategy<Value = Vec<Step>> {
    let step = prop_oneof![
        60 => (0..40u32, size()).prop_map(|(key, size)| Step::Request(key, size)),
        3 => (0..40u32).prop_map(Step::Remove),
        1 => prop_oneof![0..300u64, 0..3000u64].prop_map(Step::Resize),
        1 => prop::sample::select(policies).prop_map(Step::Switch),
        4 => (0..3usize, 0..9000u64, 0..500u64).prop_map(|(s, b, t)| Step::Fetched(s, b, t)),
    ];
    prop::collection::vec(step, 0..400)
}

fn check_against_model(policy: &'static str, m: u64, levels: u32, steps: Vec<Step>) {
    let tuning = Tuning { min_entry_size: m, levels: Some(levels), ..Tuning::default() };
    let mut cache = cache(policy, 2048, tuning);
    let mut model = Model::new(policy, 2048, m, levels);
    let mut links = [Link::default(); 3];
    for step in steps {
        model.costs = links.map(|link| link.cost(8192));
        match step {
            Step::Request(key, size) => {
                let hit = cache.get(&key).is_some();
                if !hit {
                    insert(&mut cache, (key % 3).into(), key, size);
                }
                assert_eq!(hit, model.request(key, size, key as usize % 3));
            }
            Step::Remove(key) => {
                cache.remove(&key);
                model.remove(key);
            }
            Step::Resize(capacity) => {
                cache.set_capacity(capacity, |_, _| ());
                model.capacity = capacity;
                model.make_room(0, 0);
            }
            Step::Switch(policy) => {
                cache.set_policy(policy).unwrap();
                model.switch_to(policy);
            }
            Step::Fetched(server, bytes, millis) => {
                links[server].observe(sample(bytes, millis));
                cache.set_link(server as ServerId, Some(links[server]));
            }
        }
        let expected = sorted(model.items.iter().map(|item| item.key));
        assert_eq!(sorted(cache.iter().map(|(&key, ..)| key)), expected);
        assert_eq!(cache.used_bytes(), model.used());
        assert_eq!(cache.index.len(), expected.len());
    }
}

proptest! {
    #![proptest_config(crate::seeded(400))]

    #[test]
    fn each_policy_agrees_with_the_model(
        (policy, steps) in prop::sample::select(MODELLED)
            .prop_flat_map(|policy| (Just(policy), steps(vec![policy]))),
        m in prop::sample::select(&[1u64, 16, 100, 256][..]),
        levels in 1..14u32,
    ) {
        check_against_model(policy, m, levels, steps);
    }

    #[test]
    fn a_switch_starts_from_real_ages_uses_and_counts(steps in steps(MODELLED.to_vec())) {
        check_against_model("lru", 16, 8, steps);
    }

    #[test]
    fn lru_agrees_with_the_lru_crate(
        requests in prop::collection::vec((0..40u32, 1..600u64), 0..400),
    ) {
        let mut ours = cache("lru", 4000, by_size_only());
        let mut theirs = lru::LruCache::<u32, u64>::unbounded();
        for (key, size) in requests {
            let hit = theirs.get(&key).is_some();
            prop_assert_eq!(ours.get(&key).is_some(), hit);
            if !hit {
                theirs.put(key, size);
                let mut victims = vec![];
                while theirs.iter().map(|(_, size)| size).sum::<u64>() > 4000 {
                    victims.extend(theirs.pop_lru().map(|(key, _)| key));
                }
                prop_assert_eq!(insert(&mut ours, 0, key, size), victims);
            }
        }
    }
}

#[test]
fn lru_min_evicts_as_in_the_worked_examples() {
    let cases: [([u64; 4], u64, &[u32]); 3] = [
        ([2047, 16383, 8191, 4095], 8191, &[1]),
        ([2047, 8191, 4095, 16383], 8191, &[3]),
        ([4095, 8191, 4095, 8191], 10238, &[1, 0]),
    ];
    for (sizes, newcomer, victims) in cases {
        let tuning = Tuning { levels: Some(4), ..Tuning::default() };
        let mut cache = cache("lru-min", 2 * sizes.iter().sum::<u64>(), tuning);
        for key in 0..8 {
            cache.insert(key, (), sizes[key as usize % 4]);
        }
        assert_eq!(insert(&mut cache, 0, 8, newcomer), victims);
    }
}

#[test]
fn under_every_policy_the_capacity_fits_and_more_evicts_nothing() {
    for kind in policy::ALL.iter().filter(|kind| kind.stores()) {
        for capacity in [100, 5000, u64::MAX - 1] {
            let mut cache = cache(kind.name, capacity, Tuning::default());
            assert!(cache.insert(1, (), capacity), "{}", kind.name);
            assert!(!cache.insert(2, (), capacity + 1));
            assert!(cache.get(&1).is_some());
            assert_eq!(cache.used_bytes(), capacity);
        }
    }
}

fn random_victims(seed: u64, count: u32) -> Vec<usize> {
    let mut cache = cache("random", 10, Tuning { seed, ..by_size_only() });
    let mut by_age = vec![];
    let mut ages = vec![];
    for key in 0..count + 10 {
        for victim in insert(&mut cache, 0, key, 1) {
            let age = by_age.iter().position(|&key| key == victim).unwrap();
            by_age.remove(age);
            ages.push(age);
        }
        by_age.push(key);
    }
    ages
}

#[test]
fn random_is_uniform_and_draws_anew_each_time() {
    // Pairs of successive victims, so that a fixed or cyclic order fails too.
    let mut counts = [0.0f64; 100];
    for pair in random_victims(7, 200_000).chunks(2) {
        counts[pair[0] * 10 + pair[1]] += 1.0;
    }
    let chi_squared: f64 = counts.iter().map(|count| (count - 1000.0).powi(2) / 1000.0).sum();
    // The 0.1% tails for 99 degrees of freedom.
    assert!((61.1..148.2).contains(&chi_squared), "{chi_squared}");
}

#[test]
fn a_seed_makes_random_repeatable() {
    assert_eq!(random_victims(1, 100), random_victims(1, 100));
    assert_ne!(random_victims(1, 100), random_victims(2, 100));
}

#[test]
fn hyb_keeps_the_slow_servers_entry_and_follows_new_samples() {
    for (later_millis, victim) in [(5, 2), (9000, 1)] {
        let mut cache = cache("hyb", 200, by_size_only());
        let (mut slow, mut fast) = (Link::default(), Link::default());
        slow.observe(sample(100, 300));
        fast.observe(sample(100, 5));
        cache.set_link(1, Some(slow));
        cache.set_link(2, Some(fast));
        insert(&mut cache, 1, 1, 100);
        insert(&mut cache, 2, 2, 100);
        fast.observe(sample(100, later_millis));
        cache.set_link(2, Some(fast));
        assert_eq!(insert(&mut cache, 2, 3, 100), [victim]);
    }
}

#[test]
fn tables_shrink_when_most_entries_have_gone() {
    for policy in &MODELLED[1..] {
        for by_purge in [false, true] {
            let mut cache = cache(policy, 40_000, by_size_only());
            (0..40_000).for_each(|key| assert!(insert(&mut cache, 0, key, 1).is_empty()));
            if by_purge {
                cache.retain(|key, ()| key % 400 == 0);
            }
            cache.set_capacity(100, |_, _| ());
            assert!(cache.entries.capacity() + cache.index.capacity() < 500, "{policy}");
            assert_eq!((cache.len(), cache.used_bytes()), (100, 100));

            let mut kept: Vec<(u32, Facts)> =
                cache.iter().map(|(&key, _, &it)| (key, it)).collect();
            kept.sort_by_key(|(_, facts)| facts.used_at);
            let kept: Vec<u32> = kept.into_iter().map(|(key, _)| key).collect();
            assert!(kept.iter().all(|key| cache.peek(key).is_some()));
            let mut victims = vec![];
            cache.set_capacity(0, |key, ()| victims.push(key));
            assert!(*policy != "lru" || victims == kept);
            assert_eq!(sorted(victims.into_iter()), sorted(kept.into_iter()));
        }
    }
}
