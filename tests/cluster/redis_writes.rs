//! Writes and purges that Redis refuses, or that reach it out of order.

use super::redis::node;
use super::servers::Relay;
use super::*;

/// Has a node of its own read the file, and waits for its writes. Returns the version that it got.
fn read_by_new_node(file: &Versions, url: &str) -> u64 {
    let node = node(url, "20s");
    let version = file.read_by(&node);
    node.stop();
    version
}

#[test]
fn a_write_that_is_refused_does_not_renew_the_old_version() {
    // The second lets every command through but the one that stores the response.
    for refusal in ["config set maxmemory 1", "acl setuser default -psetex '(+psetex ~*{*)'"] {
        let file = Versions::new(100, |_, response| response.cache("max-age=4"));
        let redis = Redis::new(&[]);
        let [a, b] = [(); 2].map(|()| node(&redis.url(), "20s"));
        assert_eq!(read_by_new_node(&file, &redis.url()), 1);
        let ask_end = format!("pexpiretime {}", redis.heads()[0]);
        let end = || redis.cli(&ask_end).trim().parse::<i64>().unwrap();
        let first_end = end();
        redis.cli(refusal);
        file.current.store(2, SeqCst);
        sleep_ms(4100);
        assert_eq!(file.read_by(&a), 2);
        wait_until("the write has failed", || a.count("shared_dropped") == 1);
        assert!(end() <= first_end, "{refusal}");
        assert_eq!(file.read_by(&b), 2);
    }
}

/// The old primary is cut off from the new, so it keeps what is purged there.
fn fail_over(old: &Redis, new: &Redis) {
    new.cli("replicaof no one");
    old.cli("config set masterauth wrong masteruser nobody");
    old.cli(&format!("replicaof 127.0.0.1 {}", new.port));
}

#[test]
fn a_purge_follows_the_name_to_the_new_primary() {
    for (serves_stale, has_it) in [("yes", true), ("no", true), ("yes", false)] {
        let file = Versions::lasting();
        let old = Redis::new(&["--replica-serve-stale-data", serves_stale]);
        let relay = Relay::to(old.port);
        let a = node(&format!("redis://{}", relay.address), "20s");
        assert_eq!(file.read_by(&a), 1);
        wait_until("it is stored", || old.heads().len() == 1);
        let new = old.replica();
        new.cli("replicaof no one");
        if !has_it {
            old.cli("flushall");
        }
        fail_over(&old, &new);
        relay.port.store(new.port, SeqCst);

        assert_eq!(new.heads().len(), 1);
        file.current.store(2, SeqCst);
        file.purge_at(&a);
        assert_eq!(new.heads(), [""; 0], "{serves_stale} {has_it}");
        assert_eq!(file.read_by(&a), 2);
        a.stop();
        assert_eq!((read_by_new_node(&file, &new.url()), file.origin.count()), (2, 2));
    }
}

#[test]
fn a_node_that_only_reads_follows_the_name_too() {
    let (file, old) = (Versions::lasting(), Redis::new(&[]));
    let relay = Relay::to(old.port);
    let reader = node(&format!("redis://{}", relay.address), "20s");
    assert_eq!(read_by_new_node(&file, &old.url()), 1);
    let new = old.replica();
    fail_over(&old, &new);
    relay.port.store(new.port, SeqCst);
    file.current.store(2, SeqCst);
    file.purge_at(&node(&new.url(), "20s"));
    sleep_ms(10_100);
    assert_eq!(file.read_by(&reader), 2);
}

#[test]
fn of_two_servers_that_swap_roles_the_primary_is_used() {
    let (file, old) = (Versions::lasting(), Redis::new(&[]));
    assert_eq!(read_by_new_node(&file, &old.url()), 1);
    let new = old.replica();
    let a =
        Mount::new(&["--shared", &old.url(), "--shared", &new.url(), "--shared-timeout", "20s"]);
    old.cli("failover");
    wait_until("they have swapped", || {
        let info = old.cli("info replication");
        info.contains("role:slave") && info.contains("no-failover")
    });
    file.purge_at(&a);
    assert_eq!(new.heads(), [""; 0]);
}

#[test]
fn a_purge_follows_a_failover_in_a_cluster() {
    let (file, cluster) = (Versions::lasting(), Redis::cluster());
    let (a, new) = (node(&cluster[0].url(), "20s"), Redis::cluster_node());
    assert_eq!(file.read_by(&a), 1);
    wait_until("it is stored", || cluster.iter().any(|it| it.heads().len() == 1));
    let old = cluster.iter().find(|it| it.heads().len() == 1).unwrap();
    old.cli("config set repl-diskless-sync-delay 0");
    new.meet(old);
    let replicate = format!("cluster replicate {}", old.cli("cluster myid"));
    wait_until("they have met", || new.cli(&replicate).starts_with("OK"));
    wait_until("it has caught up", || new.cli("info replication").contains("link_status:up"));
    assert_eq!(new.heads().len(), 1);
    let id = new.cli("cluster myid");
    wait_until("the old primary knows its replica, and the replica the latest epoch", || {
        let is_replica = |line: &str| line.starts_with(id.trim()) && line.contains("slave");
        old.cli("cluster nodes").lines().any(is_replica)
            && new.cli("cluster info").lines().any(|line| {
                let epoch = line.trim().strip_prefix("cluster_current_epoch:");
                epoch.is_some_and(|it| it.parse::<u32>().unwrap() >= 3)
            })
    });
    new.cli("cluster failover takeover");
    wait_until("they have swapped", || old.cli("role").starts_with("slave"));
    file.purge_at(&a);
    wait_until("it is gone", || new.heads().is_empty());
}

#[test]
fn a_full_redis_takes_a_purge() {
    let (file, redis) = (Versions::lasting(), Redis::new(&[]));
    assert_eq!(read_by_new_node(&file, &redis.url()), 1);
    redis.cli("config set maxmemory 1");
    let a = node(&redis.url(), "20s");
    file.purge_at(&a);
    assert_eq!(redis.keys(), [""; 0]);
    assert!(!a.log().contains("has not reached"));
}

#[test]
fn a_purge_reaches_the_target_of_a_redirect_once_its_node_takes_writes_again() {
    let origin = Origin::new(|request| match request.target.strip_prefix("/latest") {
        Some(seed) => Response::redirect(&format!("/9/{seed}.bin")).cache("max-age=600"),
        None => file(request),
    });
    let cluster = Redis::cluster();
    let (a, b) = (node(&cluster[0].url(), "20s"), node(&cluster[0].url(), "2s"));
    let urls: Vec<String> = (0..60).map(|seed| origin.url(&format!("latest{seed}"))).collect();
    (0..60).for_each(|seed| drop(a.read(&origin.at(&format!("latest{seed}"))).unwrap()));
    let heads = || cluster.iter().map(|it| it.heads().len()).sum::<usize>();
    wait_until("all are stored", || heads() == 120);
    cluster[1].cli("config set min-replicas-to-write 1");
    b.control("purge", &urls.join("\n")).unwrap();
    assert!(heads() > 0);
    cluster[1].cli("config set min-replicas-to-write 0");
    wait_until("all are gone", || heads() == 0);
}

#[test]
fn a_purge_reaches_the_end_of_the_longest_chain_of_redirects() {
    let origin = Origin::new(|request| match request.target[1..].parse::<u8>().unwrap() {
        0 => Response::ok("arrived").cache("max-age=600"),
        left => Response::redirect(&format!("/{}", left - 1)).cache("max-age=600"),
    });
    let redis = Redis::new(&[]);
    let [a, b] = [(); 2].map(|()| node(&redis.url(), "20s"));
    assert_eq!(a.text(&origin.at("50")), "arrived");
    a.stop();
    assert_eq!(redis.heads().len(), 51);
    b.control("purge", &origin.url("50")).unwrap();
    wait_until("all are gone", || redis.heads().is_empty());
}

/// Version 1 is still arriving at one node while `meanwhile` runs at another, and the origin has version 2.
fn slow_download(
    servers: &[Redis],
    size: usize,
    meanwhile: impl Fn(&Versions, &Mount),
) -> Versions {
    let gate = Gate::default();
    let held = gate.clone();
    let file = Versions::new(size, move |version, response| {
        let response = response.cache("max-age=600");
        if version == 1 { response.stall_after(size / 2, &held) } else { response }
    });
    let [a, b] = [(); 2].map(|()| node(&servers[0].url(), "20s"));
    std::thread::scope(|scope| {
        scope.spawn(|| assert_eq!(file.read_by(&a), 1));
        wait_until("it has begun", || a.count("entries") == 1);
        file.current.store(2, SeqCst);
        meanwhile(&file, &b);
        b.stop();
        gate.open();
    });
    a.stop();
    file
}

#[test]
fn a_slow_download_does_not_overwrite_a_newer_version() {
    for (servers, size) in [(vec![Redis::new(&[])], 5000), (Redis::cluster(), MIB)] {
        for purge in [Some("f.bin"), Some("*"), None] {
            let file = slow_download(&servers, size, |file, b| {
                purge.inspect(|it| b.control("purge", &file.origin.url(it)).unwrap());
                assert_eq!(file.read_by(b), 2);
            });
            let version = read_by_new_node(&file, &servers[0].url());
            assert_eq!((version, file.origin.count()), (2, 2), "{size} {purge:?}");
        }
    }
}

#[test]
fn a_slow_download_does_not_undo_a_purge() {
    for servers in [vec![Redis::new(&[])], Redis::cluster()] {
        let file = slow_download(&servers, MIB, Versions::purge_at);
        assert!(servers.iter().flat_map(Redis::keys).all(|key| key.ends_with(":purged")));
        assert_eq!(read_by_new_node(&file, &servers[0].url()), 2);
    }
}

#[test]
fn a_write_that_arrives_after_a_purge_is_not_read() {
    let (file, redis) = (Versions::lasting(), Redis::new(&[]));
    assert_eq!(read_by_new_node(&file, &redis.url()), 1);
    let head = redis.heads().remove(0);
    redis.cli(&format!("rename {head} delayed"));
    file.current.store(2, SeqCst);
    file.purge_at(&node(&redis.url(), "20s"));
    redis.cli(&format!("rename delayed {head}"));
    assert_eq!([(); 2].map(|()| read_by_new_node(&file, &redis.url())), [2, 2]);
    assert_eq!(file.origin.count(), 2);
}

#[test]
fn a_renewal_brings_its_pieces_if_redis_lacks_them() {
    let (origin, redis) = (Origin::new(file), Redis::new(&[]));
    let [a, b] = [(); 2].map(|()| node(&redis.url(), "20s"));
    let name = origin.at(&format!("{MIB}/1.bin?max-age_3"));
    a.read(&name).unwrap();
    wait_until("it is stored", || redis.heads().len() == 1);
    redis.cli("flushall");
    sleep_ms(3100);
    a.read(&name).unwrap();
    a.stop();
    assert!(b.read(&name).unwrap() == pattern(1, 0, MIB));
    assert_eq!((b.count("shared_hits"), b.count("origin_bytes")), (1, 0));
}

#[test]
fn a_user_who_may_only_read_and_write_shares_and_purges() {
    for (servers, rights) in [
        (vec![Redis::new(&[])], "+@read +@write +@connection"),
        (Redis::cluster(), "+@read +@write +@connection"),
        (vec![Redis::new(&[])], "+get +pttl +exists +psetex +pexpireat +del"),
    ] {
        for server in &servers {
            server.cli(&format!("acl setuser app on '>pw' '~webcachefs:*' {rights}"));
        }
        let (origin, url) = (Origin::new(file), servers[0].url().replace("//", "//app:pw@"));
        let ([a, b], sizes) = ([(); 2].map(|()| node(&url, "20s")), [10, MIB, LARGE]);
        sizes.iter().for_each(|&size| assert_reads(&a, &origin, size, 1));
        a.stop();
        let requests = origin.count();
        sizes.iter().for_each(|&size| assert_reads(&b, &origin, size, 1));
        assert_eq!(origin.count(), requests, "{rights}");
        for size in sizes {
            b.control("purge", &origin.url(&format!("{size}/1.bin"))).unwrap();
        }
        wait_until("all is gone", || {
            servers.iter().flat_map(Redis::keys).all(|key| key.ends_with(":purged"))
        });
        assert!(!b.text(".ctl/errors").contains("--shared"), "{}", b.text(".ctl/errors"));
    }
}
