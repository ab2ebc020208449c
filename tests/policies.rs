//! The policies on a real mount.

#[path = "../src/cache/model.rs"]
mod model;

use crate::support::*;

fn size_of(key: u32) -> usize {
    [100, 1500, 3000, 9000, 20_000, 70_000, 130_000][key as usize % 7] + key as usize
}

/// Half of the names get pinned, and half take the second walk.
fn name_of(key: u32) -> String {
    format!("{key}{}", if key.is_multiple_of(2) { ".bin" } else { "" })
}

fn catalogue() -> Origin {
    Origin::new(|request| {
        let key = request.target[1..].trim_end_matches(".bin").parse().unwrap();
        Response::pattern(key as u64, size_of(key)).cache("max-age=3600")
    })
}

fn workload() -> impl Iterator<Item = u32> {
    let mut rng = fastrand::Rng::with_seed(1);
    (0..600).map(move |_| rng.u32(0..60).min(rng.u32(0..60)))
}

#[test]
fn the_mount_misses_exactly_where_the_model_does() {
    let fixed = ["none", "fifo", "lru", "lfu", "lru-min", "sieve", "s3-fifo", "gdsf", "decay"]
        .map(|policy| vec![policy]);
    for policies in
        fixed.into_iter().chain([vec!["lru", "lfu", "lru-min", "sieve", "gdsf", "fifo"]])
    {
        let flags = [
            "--policy",
            policies[0],
            "--capacity",
            "120000",
            "--min-entry-size",
            "8K",
            "--levels",
            "3",
        ];
        let (origin, mount) = (catalogue(), Mount::new(&flags));
        let mut model = model::Model::new(policies[0], 120_000, 8192, 3);
        let mut misses = 0;
        for (step, key) in workload().enumerate() {
            if step % 100 == 0 {
                let policy = policies[step / 100 % policies.len()];
                model.switch_to(policy);
                mount.control("policy", policy).unwrap();
            }
            assert!(
                mount.read(&origin.at(&name_of(key))).unwrap()
                    == pattern(key as u64, 0, size_of(key))
            );
            misses += usize::from(!model.request(key, size_of(key) as u64, 0));
            assert_eq!(origin.count(), misses, "{policies:?}, step {step}");
        }
        let counted = ["misses", "hits", "used_bytes"].map(|name| mount.count(name));
        assert_eq!(counted, [misses as u64, 600 - misses as u64, model.used()]);
    }
}

#[test]
fn a_seed_makes_random_repeatable() {
    let misses = |seed: &str| {
        let (origin, mount) = (
            catalogue(),
            Mount::new(&["--policy", "random", "--capacity", "300K", "--seed", seed]),
        );
        workload().take(200).for_each(|key| drop(mount.read(&origin.at(&name_of(key))).unwrap()));
        origin.log()
    };
    assert_eq!(misses("1"), misses("1"));
    assert_ne!(misses("1"), misses("2"));
}

#[test]
fn hyb_keeps_a_slow_servers_object_where_lru_does_not() {
    for (policy, slow_fetches) in [("hyb", 1), ("lru", 2)] {
        let fast = Origin::new(|_| Response::pattern(1, 2000));
        let slow = Origin::new(|_| {
            sleep_ms(1000);
            Response::pattern(1, 2000)
        });
        let mount = Mount::new(&["--policy", policy, "--capacity", "6000"]);
        mount.read(&slow.at("a")).unwrap();
        (0..10).for_each(|number| drop(mount.read(&fast.at(&number.to_string())).unwrap()));
        mount.read(&slow.at("a")).unwrap();
        assert_eq!(slow.count(), slow_fetches, "{policy}");
    }
}
