use super::*;
use crate::digest::digest;

const SIZE: u64 = 4096;

fn label(key: u32) -> Label {
    Label { server: 0, key: digest(key) }
}

fn shadows(entries: u64) -> Shadows {
    Shadows::new(entries * SIZE, &policy::AUTO, Tuning::default())
}

/// Returns each choice that was made.
fn feed(shadows: &mut Shadows, keys: impl Iterator<Item = u32>) -> Vec<&'static str> {
    let mut choices = vec![shadows.choice().name];
    for key in keys {
        shadows.observe(Event::Request { label: label(key), size: SIZE });
        choices.push(shadows.choice().name);
        choices.dedup();
    }
    choices
}

fn skewed(keys: u32, requests: usize) -> impl Iterator<Item = u32> {
    let mut rng = fastrand::Rng::with_seed(1);
    (0..requests).map(move |_| (f64::from(keys) * rng.f64().powi(3)) as u32)
}

fn real_miss_ratio(score: &Score, keys: impl Iterator<Item = u32>) -> f64 {
    let mut cache =
        Cache::with_policy(score.capacity, Kind::named(score.policy).unwrap(), Tuning::default());
    let mut is_miss = |key: &u32| {
        cache
            .get(key)
            .is_none()
            .then(|| cache.insert_labelled(label(*key), *key, (), SIZE, |_, ()| ()))
            .is_some()
    };
    keys.filter(&mut is_miss).count() as f64 / score.all.requests
}

#[test]
fn a_small_cache_is_shadowed_exactly() {
    let mut shadows = shadows(100);
    shadows.set_policy(policy::LRU);
    feed(&mut shadows, skewed(1000, 5000));
    for score in shadows.scores() {
        assert_eq!(
            score.by(Goal::Requests),
            real_miss_ratio(&score, skewed(1000, 5000)),
            "{score:?}"
        );
    }
}

#[test]
fn a_large_cache_is_sampled_within_bounds_and_two_points() {
    let mut shadows = shadows(30_000);
    shadows.set_policy(policy::LRU);
    feed(&mut shadows, skewed(200_000, 400_000));
    assert!(shadows.level >= 2 && shadows.caches().all(|cache| cache.len() <= MAX_ENTRIES));
    for score in shadows.scores() {
        let error = score.by(Goal::Requests) - real_miss_ratio(&score, skewed(200_000, 400_000));
        assert!(error.abs() < 0.02, "{error} for {score:?}");
    }

    shadows.set_capacity(100 * SIZE);
    feed(&mut shadows, skewed(200_000, 10_000));
    assert_eq!(shadows.level, 0, "a cache that has become small is followed in full again");
}

#[test]
fn the_choice_follows_a_change_of_traffic() {
    let mut shadows = shadows(50);
    assert_eq!(feed(&mut shadows, skewed(1000, 20_000)), ["decay"]);
    assert_eq!(
        feed(&mut shadows, (0..60).cycle().take(20_000).map(|key| key + 5000)).last(),
        Some(&"random")
    );
    let back = feed(&mut shadows, skewed(1000, 20_000));
    assert!(back.len() <= 4 && back.last() != Some(&"random"), "{back:?}");
}

#[test]
fn the_choice_does_not_flap_between_equals() {
    let mut rng = fastrand::Rng::with_seed(1);
    let choices = feed(&mut shadows(100), (0..200_000).map(|_| rng.u32(..300)));
    assert!(choices.len() <= 2, "{choices:?}");
}

#[test]
fn large_objects_are_followed_in_a_sampled_cache() {
    let mut shadows = shadows(20_000);
    feed(&mut shadows, 0..19_000);
    shadows.set_policy(policy::LRU);
    shadows.reset();
    for key in (0..4).flat_map(|key| [key + 50_000; 40]) {
        shadows.observe(Event::Request { label: label(key), size: 12_000 * SIZE });
    }
    let lru = shadows.scores().into_iter().find(|score| score.policy == "lru").unwrap();
    assert_eq!((shadows.level, lru.missed.requests), (2, 4.0));

    shadows.set_policy(policy::HYB);
    let twice = shadows.scores().pop().unwrap();
    assert_eq!((twice.policy, twice.all), ("hyb", Tally::default()), "its counts start again");
}
