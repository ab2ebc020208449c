//! Membership, filters, keys, and peers that fail.

use std::io::Write;
use std::sync::atomic::Ordering::SeqCst;

use super::servers::Relay;
use super::*;

#[track_caller]
fn wait_until_up(nodes: &[&Mount]) {
    wait_until("all know each other", || {
        let knows_all = |node: &&Mount| {
            let others = nodes.iter().filter(|other| other.root != node.root);
            others.clone().all(|other| cell(other, node, "state") == "up")
        };
        nodes.iter().all(knows_all)
    });
}

/// A node that the others reach only through a relay.
fn node_behind_relay(site: &Site, flags: &[&str]) -> (Mount, Relay) {
    let port = free_port();
    let (relay, port) = (Relay::to(port), port.to_string());
    (
        site.node(&[&["--peer-listen", &port, "--peer-advertise", &relay.address], flags].concat()),
        relay,
    )
}

fn wait_for_entries(node: &Mount, peer: &str, entries: usize) {
    wait_until("the filter is here", || {
        peers_of(node)
            .get(peer)
            .is_some_and(|it| it["state"] == "up" && it["entries"] == entries.to_string())
    });
}

#[test]
fn the_first_node_may_die_and_come_back_knowing_nobody() {
    let (site, origin, port) = (Site::peers(), Origin::new(file), free_port().to_string());
    let first = site.node(&["--peer-listen", &port]);
    let [b, c] = [(); 2].map(|()| site.node(&[]));
    wait_until_up(&[&first, &b, &c]);
    assert_reads(&first, &origin, 10, 1);
    site.wait_until_offered(&first, &[&b, &c], 1);
    let address = address_of(&first);
    drop(first);

    assert_reads(&b, &origin, 10, 1);
    let newcomer = site.node(&["--join", &address_of(&c)]);
    wait_until_up(&[&b, &c, &newcomer]);
    site.wait_until_offered(&b, &[&newcomer], 1);
    assert_reads(&newcomer, &origin, 10, 1);
    assert_eq!(origin.count(), 2);
    wait_until("it is declared down", || peers_of(&b)[&address]["state"] == "down");

    let first = Mount::new(&[
        "--peer-listen",
        &port,
        "--cluster-key",
        &site.key(),
        "--peer-timeout",
        "20s",
    ]);
    wait_until_up(&[&first, &b, &c, &newcomer]);
    assert_reads(&first, &origin, 10, 1);
    assert_eq!(origin.count(), 2);
}

#[test]
fn a_node_waits_for_a_seed_that_starts_later_and_may_name_itself() {
    let (site, ports) = (Site::peers(), [(); 2].map(|()| free_port().to_string()));
    let seeds = format!("localhost:{},127.0.0.1:{}", ports[0], ports[1]);
    let a = site.node(&["--peer-listen", &ports[0], "--join", &seeds]);
    wait_until("it says so", || a.text(".ctl/errors").contains("cannot join"));
    let b = Mount::new(&["--peer-listen", &ports[1], "--cluster-key", &site.key()]);
    wait_until_up(&[&a, &b]);
    assert_eq!(peers_of(&a).len(), 1);
}

#[test]
fn a_restarted_node_offers_its_disk_and_a_damaged_entry_is_not_believed() {
    let (site, origin, disk) = (Site::peers(), Origin::new(file), scratch());
    let (b, port) = (site.node(&[]), free_port().to_string());
    let flags = ["--peer-listen", &port, "--disk", disk.path().to_str().unwrap()];
    let a = site.node(&flags);
    [MIB, 777_777, LARGE].iter().for_each(|&size| assert_reads(&a, &origin, size, 1));
    a.stop();
    sh_in(
        &disk,
        "printf x | dd conv=notrunc bs=1 seek=500000 status=none of=$(grep -l '777777/1.bin' webcachefs.entries/*)",
    );

    let a = site.node(&flags);
    site.wait_until_offered(&a, &[&b], 3 + 96);
    let requests = origin.count();
    [MIB, 777_777, LARGE].iter().for_each(|&size| assert_reads(&b, &origin, size, 1));
    assert_eq!(origin.log()[requests..], ["GET /777777/1.bin"]);
    b.assert_explains("is damaged");
    assert_eq!((a.count("entries"), b.count("peer_bytes") as usize), (0, MIB + LARGE));
}

#[test]
fn a_disk_of_the_first_release_is_offered_without_its_private_entries() {
    let (site, origin, disk) = (Site::peers(), Origin::new(file), scratch());
    let mount = Mount::on_disk(&disk, &[]);
    ["1/1.bin", "1/2.bin?private,max-age_600"]
        .iter()
        .for_each(|it| drop(mount.read(&origin.at(it)).unwrap()));
    mount.stop();
    // Its index had no marks.
    let index = disk.path().join("webcachefs.index");
    let old_line = |line: &str| {
        let fields = line.split_once(' ').unwrap().1.rsplit_once(' ').unwrap().0;
        format!("{:08x} {fields}\n", crc32fast::hash(fields.as_bytes()))
    };
    write_file(
        &index,
        std::fs::read_to_string(&index).unwrap().lines().map(old_line).collect::<String>(),
    );
    let (a, b) = (site.node(&["--disk", disk.path().to_str().unwrap()]), site.node(&[]));
    site.wait_until_offered(&a, &[&b], 1);
    assert_reads(&b, &origin, 1, 1);
    assert_eq!((origin.count(), a.count("disk_entries")), (2, 2));
}

#[test]
fn filters_follow_evictions_and_an_idle_cluster_sends_none() {
    let (site, origin) = (Site::peers(), Origin::new(file));
    let (a, b) = (site.node(&["--policy", "lru"]), site.node(&[]));
    (0..20).for_each(|seed| assert_reads(&a, &origin, 2000, seed));
    site.wait_until_offered(&a, &[&b], 20);
    a.control("capacity", "10000").unwrap();
    site.wait_until_offered(&a, &[&b], 5);
    (0..20).for_each(|seed| assert_reads(&b, &origin, 2000, seed));
    assert_eq!(
        [b.count("peer_hits"), b.count("peer_false_positives"), b.count("peer_filter_misses")],
        [5, 0, 15]
    );
    assert_eq!(cell(&a, &b, "hits"), "5");

    site.wait_until_offered(&b, &[&a], 20);
    // A filter is counted just after it has arrived.
    sleep_ms(1000);
    let sent = || [&a, &b].map(|node| node.count("peer_filter_bytes"));
    let before = sent();
    // Hits change nothing that a filter shows. The wait covers a heartbeat.
    assert_reads(&a, &origin, 2000, 19);
    wait_until("the filter is old", || cell(&b, &a, "filter_age_s").parse::<u64>().unwrap() >= 7);
    assert_eq!(sent(), before);
}

#[test]
fn after_a_false_positive_the_next_match_is_asked_and_no_request_is_passed_on() {
    let (site, origin) = (Site::peers(), Origin::new(file));
    let (b, a) = (site.node(&[]), site.node(&[]));
    (0..40).for_each(|seed| assert_reads(&a, &origin, 10, seed));
    // A second node has them all in its filter, but its files are gone.
    let disk = scratch();
    let liar = site.node(&["--disk", disk.path().to_str().unwrap(), "--policy", "none"]);
    (0..41).for_each(|seed| assert_reads(&liar, &origin, 10, seed));
    site.wait_until_offered(&a, &[&b], 40);
    site.wait_until_offered(&liar, &[&b], 41);
    wait_until("all are written", || sh_in(&disk, "ls webcachefs.entries | wc -l") == "41\n");
    sh_in(&disk, "rm webcachefs.entries/*");

    let (requests, its_own) = (origin.count(), liar.count("origin_requests"));
    (0..41).rev().for_each(|seed| assert_reads(&b, &origin, 10, seed));
    assert_eq!((origin.count() - requests, liar.count("origin_requests")), (1, its_own));
    assert_eq!(cell(&a, &b, "hits"), "40");
    assert!(b.count("peer_false_positives") > 1);
}

#[test]
fn a_node_that_is_killed_in_mid_transfer_fails_no_read() {
    for size in [4 * MIB, LARGE] {
        let (site, origin) = (Site::peers(), Origin::new(file));
        let (b, (a, relay)) = (site.node(&[]), node_behind_relay(&site, &[]));
        assert_reads(&a, &origin, size, 1);
        wait_for_entries(&b, &relay.address, if size == LARGE { 97 } else { 1 });
        relay.allowance.store(size / 2, SeqCst);
        std::thread::scope(|scope| {
            scope.spawn(|| assert_reads(&b, &origin, size, 1));
            wait_until("half has passed", || relay.is_holding_back());
            signal(&a, Signal::SIGKILL);
        });
        assert!(b.count("origin_bytes") as usize >= size / 2);
    }
}

#[test]
fn a_stopped_node_costs_one_wait_and_is_used_again_when_it_goes_on() {
    let (site, origin) = (Site::peers(), Origin::new(file));
    let (a, b) = (site.node(&[]), site.node(&["--peer-timeout", "2s"]));
    (0..30).for_each(|seed| assert_reads(&a, &origin, 10, seed));
    site.wait_until_offered(&a, &[&b], 30);
    signal(&a, Signal::SIGSTOP);
    (0..20).for_each(|seed| assert_reads(&b, &origin, 10, seed));
    let waits = b.text(".ctl/metrics");
    let within = |bound: &str| {
        let line = waits.lines().find(|it| it.contains(&format!("le=\"{bound}\""))).unwrap();
        line.rsplit(' ').next().unwrap().parse::<u64>().unwrap()
    };
    assert_eq!((within("+Inf"), b.count("peer_hits")), (20, 0));
    assert_eq!(b.text(".ctl/errors").matches("passed over").count(), 1);
    wait_until("it is declared down", || cell(&a, &b, "state") == "down");

    signal(&a, Signal::SIGCONT);
    wait_until_up(&[&a, &b]);
    (20..30).for_each(|seed| assert_reads(&b, &origin, 10, seed));
    assert_eq!((origin.count(), b.count("peer_hits")), (50, 10));
}

#[test]
fn a_node_with_another_key_learns_nothing_and_plants_nothing() {
    let (ours, theirs) = (Site::peers(), Site::peers());
    let origin =
        Origin::new(|request| Response::ok(format!("secret {}", request.nth)).cache("max-age=600"));
    let a = ours.node(&[]);
    let stranger = theirs.node(&["--join", &address_of(&a)]);
    assert_eq!([a.text(&origin.at("ours")), stranger.text(&origin.at("theirs"))], ["secret 0"; 2]);
    wait_until("both say so", || {
        [&a, &stranger].iter().all(|node| node.text(".ctl/errors").contains("another cluster key"))
    });
    // Nor does noise, or silence, disturb a node.
    let mut noise = std::net::TcpStream::connect(address_of(&a)).unwrap();
    _ = noise.write_all(&pattern(1, 0, MIB));
    let _silent = std::net::TcpStream::connect(address_of(&a)).unwrap();
    let b = ours.node(&[]);
    ours.wait_until_offered(&a, &[&b], 1);

    assert_eq!([a.text(&origin.at("theirs")), stranger.text(&origin.at("ours"))], ["secret 1"; 2]);
    assert_eq!((peers_of(&a).len(), peers_of(&stranger).len()), (1, 0));
}

#[test]
fn nothing_on_the_wire_is_plain() {
    let site = Site::peers();
    let origin = Origin::new(|_| Response::ok("telltale body ".repeat(100)).etag("telltale"));
    let (b, (a, relay)) = (site.node(&[]), node_behind_relay(&site, &[]));
    a.text(&origin.at("telltale"));
    wait_for_entries(&b, &relay.address, 1);
    b.text(&origin.at("telltale"));
    let seen = String::from_utf8_lossy(&relay.seen.lock().unwrap()).into_owned();
    assert!(b.count("peer_hits") == 1 && seen.len() > 1400);
    for word in ["telltale", "127.0.0.1", "webcachefs", "hello"] {
        assert!(!seen.contains(word), "{word}");
    }
}

#[test]
fn a_key_file_is_private_whole_and_never_replaced() {
    let script = r#"
        $BIN keygen key; stat -c %a key; grep -cxE '[0-9a-f]{64}' key
        $BIN keygen other; [ "$(cat key)" != "$(cat other)" ]
        cp key copy; ! $BIN keygen key 2>&1; cmp key copy
        try() { ! $BIN serve --peer-listen 0 "$@" 2>&1; }
        head -c 63 key >other; try --cluster-key other
        chmod 644 key; try --cluster-key key
        try"#;
    let folder = scratch();
    let output = sh_in(&folder, script);
    let expected = ["600", "1", "exists", "but it has 63", "chmod 600 key", "needs both"];
    assert_eq!(output.lines().count(), expected.len(), "{output}");
    output.lines().zip(expected).for_each(|(line, words)| assert!(line.contains(words), "{line}"));
}

/// Two machines, in network namespaces. Each finds out its own address.
#[test]
fn what_came_from_loopback_stays_on_its_machine() {
    let script = r#"
        mount -t tmpfs run /run; ip netns add far
        ip link add near type veth peer far netns far
        far() { ip netns exec far "$@"; }
        ip addr add 192.0.2.1/24 dev near; far ip addr add 192.0.2.2/24 dev far
        ip link set near up; ip link set lo up; far ip link set far up; far ip link set lo up
        mkdir a b; echo near >a/who; echo far >b/who; touch -d 2020-01-01 a/who b/who
        python3 -m http.server -d a 8000 >/dev/null 2>requests &
        far python3 -m http.server -d b 8000 >/dev/null 2>&1 &
        $BIN keygen key 2>/dev/null
        node="$BIN serve --proxy 3128 --admin 3129 --peer-listen 0.0.0.0:7000 --cluster-key key --peer-timeout 20s"
        $node 2>/dev/null &
        far $node --join 192.0.2.1:7000 2>/dev/null &
        get="curl -sSf -x 127.0.0.1:3128 --retry 30 --retry-all-errors --retry-delay 1"
        $get http://127.0.0.1:8000/who http://192.0.2.1:8000/who 2>/dev/null
        until far curl -s localhost:3129/peers | grep -qP '^192.0.2.1:7000\tup\t.*\t2$'; do sleep 0.1; done
        far $get http://127.0.0.1:8000/who http://192.0.2.1:8000/who 2>/dev/null
        grep -c GET requests
        curl -s localhost:3129/peers | cut -f1 | tail -1"#;
    assert_eq!(in_namespaces(&["--net"], script), "near\nnear\nfar\nnear\n2\n192.0.2.2:7000\n");
}
