//! What Redis holds, logging in to it, and a Redis that fails.

use super::servers::Relay;
use super::*;

pub fn node(url: &str, timeout: &str) -> Mount {
    Mount::new(&["--shared", url, "--shared-timeout", timeout])
}

#[test]
fn keys_are_versioned_and_expire_and_a_purge_removes_them() {
    let origin = Origin::new(|request| match request.target.as_str() {
        "/latest" => Response::redirect(&format!("/{LARGE}/1.bin")).cache("max-age=100"),
        _ => file(request),
    });
    let redis = Redis::new(&[]);
    let (a, b) = (node(&redis.url(), "20s"), node(&redis.url(), "20s"));
    assert_eq!(a.read(&origin.at("latest")).unwrap().len(), LARGE);
    // A stop finishes the queue.
    a.stop();
    assert_eq!(redis.keys().len(), 2 + 96);
    assert!(redis.keys().iter().all(|key| key.starts_with("webcachefs:1:")));
    assert!(redis.cli("info keyspace").contains("keys=98,expires=98"));

    b.control("purge", &origin.url("latest")).unwrap();
    assert_eq!(redis.heads(), [""; 0], "the heads go at once");
    // Each of the two URLs has a tombstone for its file and one for its compressed response.
    wait_until("the blocks are gone", || redis.keys().iter().all(|key| key.ends_with(":purged")));
    assert!(redis.cli("info keyspace").contains("keys=4,expires=4"));
    b.control("purge", &origin.url("1/1.bin?token=hunter2")).unwrap();
    assert_eq!(redis.keys().len(), 4);
}

#[test]
fn a_damaged_value_is_a_miss() {
    let (origin, redis) = (Origin::new(file), Redis::new(&[]));
    let (a, b) = (node(&redis.url(), "20s"), node(&redis.url(), "20s"));
    [5000, MIB, LARGE].iter().for_each(|&size| assert_reads(&a, &origin, size, 1));
    a.stop();
    let spoil = "for _, key in ipairs(redis.call('keys', '*')) do \
                 if redis.call('strlen', key) > 4000 then redis.call('setrange', key, 3000, 'xx') end end";
    redis.cli(&format!("eval \"{spoil}\" 0"));
    [5000, MIB, LARGE].iter().for_each(|&size| assert_reads(&b, &origin, size, 1));
    assert_eq!(b.count("shared_hits"), 0);
    b.assert_explains("damaged");
}

#[test]
fn reads_go_on_while_redis_is_down_or_stopped_and_it_comes_back_by_itself() {
    let (origin, mut redis) = (Origin::new(file), Redis::new(&[]));
    redis.kill();
    let (a, b) = (node(&redis.url(), "2s"), node(&redis.url(), "2s"));
    let mut seeds = 0..;
    let mut assert_shares_again = |redis: &Redis| {
        wait_until("it is back", || {
            a.count("shared_nodes_down") + b.count("shared_nodes_down") == 0
        });
        let (seed, keys, hits) =
            (seeds.next().unwrap(), redis.heads().len(), b.count("shared_hits"));
        assert_reads(&a, &origin, 99, seed);
        wait_until("it is stored", || redis.heads().len() > keys);
        assert_reads(&b, &origin, 99, seed);
        assert_eq!(b.count("shared_hits"), hits + 1);
    };
    (0..10).for_each(|seed| assert_reads(&b, &origin, 1, seed));
    b.assert_explains("passed over");
    wait_until("both know", || a.count("shared_nodes_down") == 1);
    redis.restart();
    assert_shares_again(&redis);

    redis.signal(Signal::SIGSTOP);
    (0..100).for_each(|seed| assert_reads(&b, &origin, 2, seed));
    assert_eq!(b.text(".ctl/errors").matches("no answer within 2s").count(), 1);
    // A purge is kept for later.
    b.control("purge", &origin.url("99/0.bin")).unwrap();
    redis.signal(Signal::SIGCONT);
    wait_until("the purge has arrived", || {
        !redis.cli("--no-raw eval \"return redis.call('mget', unpack(redis.call('keys','*')))\" 0 || true").contains("99/0.bin")
    });
    wait_until("the queue is empty", || b.count("shared_nodes_down") == 0);
    assert_shares_again(&redis);

    redis.restart();
    assert_shares_again(&redis);
}

#[test]
fn a_full_redis_is_still_read() {
    let (origin, redis) = (Origin::new(file), Redis::new(&[]));
    let (a, b) = (node(&redis.url(), "20s"), node(&redis.url(), "20s"));
    assert_reads(&a, &origin, 10, 1);
    wait_until("it is stored", || redis.keys().len() == 1);
    redis.cli("config set maxmemory 1");
    assert_reads(&b, &origin, LARGE, 2);
    wait_until("it says so", || b.text(".ctl/errors").contains("maxmemory"));
    assert_reads(&b, &origin, 10, 1);
    assert!(b.count("shared_hits") == 1 && b.count("shared_dropped") > 0);
}

#[test]
fn a_redis_that_dies_or_stalls_in_mid_transfer_fails_no_read() {
    for (size, dies) in [(4 * MIB, true), (LARGE, true), (LARGE, false)] {
        let (origin, mut redis) = (Origin::new(file), Redis::new(&[]));
        let (a, relay) = (node(&redis.url(), "20s"), Relay::to(redis.port));
        assert_reads(&a, &origin, size, 1);
        a.stop();
        let b = node(&format!("redis://{}", relay.address), if dies { "20s" } else { "2s" });
        relay.allowance.store(size / 2, SeqCst);
        std::thread::scope(|scope| {
            scope.spawn(|| assert_reads(&b, &origin, size, 1));
            wait_until("half has passed", || relay.is_holding_back());
            dies.then(|| redis.kill());
        });
        assert!(b.count("origin_bytes") as usize >= size / 2);
    }
}

#[test]
fn a_cluster_that_loses_a_node_serves_from_the_others_and_takes_it_back() {
    let (origin, mut cluster) = (Origin::new(file), Redis::cluster());
    let [a, b, c] = [(); 3].map(|()| node(&cluster[0].url(), "20s"));
    (0..100).for_each(|seed| assert_reads(&a, &origin, 10, seed));
    assert_reads(&a, &origin, LARGE, 1);
    a.stop();
    (0..50).for_each(|seed| assert_reads(&b, &origin, 10, seed));
    assert_eq!(b.count("shared_hits"), 50);

    // It is the one that we were told of.
    cluster[0].kill();
    (50..100).for_each(|seed| assert_reads(&b, &origin, 10, seed));
    let hits = b.count("shared_hits");
    assert!((60..100).contains(&hits) && b.count("shared_nodes_down") == 1, "{hits}");
    assert_reads(&b, &origin, LARGE, 1);
    assert_reads(&c, &origin, 10, 0);

    cluster[0].restart();
    wait_until("it is back", || {
        b.count("shared_nodes_down") == 0 && cluster[0].cli("cluster info").contains("state:ok")
    });
    (0..40).for_each(|seed| assert_reads(&b, &origin, 11, seed));
    wait_until("it is written to", || !cluster[0].keys().is_empty());
}

#[test]
fn tls_and_a_password_from_the_environment_which_no_log_shows() {
    let (origin, certificates, port) =
        (Origin::new(file), Certificates::new(), free_port().to_string());
    let [ca, pem, key] = ["ca.pem", "server.pem", "server.key"].map(|name| certificates.file(name));
    let client = certificates.file("both.pem");
    sh_in(
        ".",
        &format!(
            "cat {} {} >{client}",
            certificates.file("client.pem"),
            certificates.file("client.key")
        ),
    );
    let _redis = Redis::new(&[
        "--tls-port",
        &port,
        "--tls-cert-file",
        &pem,
        "--tls-key-file",
        &key,
        "--tls-ca-cert-file",
        &ca,
        "--requirepass",
        "hunter2",
    ]);
    let url = format!("rediss://localhost:{port}");
    let mount = |url: &str, trusts: bool, password: &str| {
        let flags = [
            "--shared",
            url,
            "--shared-timeout",
            "20s",
            "--shared-cert",
            &client,
            "--ca-file",
            &ca,
        ];
        Mount::with_env(
            &flags[..if trusts { 8 } else { 6 }],
            &[("WEBCACHEFS_REDIS_PASSWORD", password)],
        )
    };
    let a = mount(&url, true, "hunter2");
    assert_reads(&a, &origin, 10, 1);
    a.stop();
    for (node, complaint) in [
        (mount(&url.replace("//", "//:hunter2@"), true, "ignored"), None),
        (mount(&url, true, "hunter3"), Some("WEBCACHEFS_REDIS_PASSWORD")),
        (mount(&url, true, ""), Some("WEBCACHEFS_REDIS_PASSWORD")),
        (mount(&url, false, "hunter2"), Some("certificate")),
    ] {
        assert_reads(&node, &origin, 10, 1);
        assert_eq!(node.count("shared_hits"), u64::from(complaint.is_none()));
        wait_until("it says why", || node.text(".ctl/errors").contains(complaint.unwrap_or("")));
        assert!(!node.log().contains("hunter"));
    }
    let refusal = sh_in(".", "! $BIN serve --admin 0 --shared ftp://:hunter2@localhost 2>&1");
    assert!(refusal.contains("redis://HOST:PORT") && !refusal.contains("hunter"), "{refusal}");
}
