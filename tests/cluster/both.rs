//! What holds through peers, through one Redis, and through a Redis Cluster.

use super::*;
use crate::listings::{Files, webdav};

const BLOCK: usize = 256 * KIB;

macro_rules! through_each {
    ($($test:ident),* $(,)?) => {$(
        mod $test {
            use super::*;

            #[test]
            fn peers() {
                $test(Site::peers());
            }

            #[test]
            fn redis() {
                $test(Site::Redis(vec![Redis::new(&[])]));
            }
        }
    )*};
}

through_each!(
    what_one_node_has_read_the_others_read_with_no_origin_request,
    every_kind_of_body_is_shared,
    blocks_are_always_of_one_version,
    age_travels_and_a_stale_copy_is_only_confirmed,
    nothing_private_is_offered_or_borrowed,
    a_listing_is_shared_unless_it_is_private,
    the_first_fetch_after_a_purge_goes_to_the_origin,
    clients_of_the_proxy_share_too,
    a_late_answer_to_an_earlier_request_is_not_taken_for_the_newer,
);

#[test]
fn a_redis_cluster_is_found_from_one_of_its_nodes() {
    what_one_node_has_read_the_others_read_with_no_origin_request(Site::Redis(Redis::cluster()));
    every_kind_of_body_is_shared(Site::Redis(Redis::cluster()));
}

fn what_one_node_has_read_the_others_read_with_no_origin_request(site: Site) {
    let (origin, [a, b, c]) = (Origin::new(file), [(); 3].map(|()| site.node(&[])));
    (0..100).for_each(|seed| assert_reads(&a, &origin, 1000 + seed, seed));
    site.wait_until_offered(&a, &[&b, &c], 100);
    for node in [&b, &c, &b] {
        (0..100).for_each(|seed| assert_reads(node, &origin, 1000 + seed, seed));
        assert_eq!((origin.count(), site.hits(node), node.count("entries")), (100, 100, 100));
    }
}

fn a_listing_is_shared_unless_it_is_private(site: Site) {
    let files = Files::of(["open/a.txt", "private/b.txt"]);
    let origin = Origin::new(move |request| {
        let is_private = request.target.starts_with("/private");
        webdav::respond(&files, request).cache(if is_private { "private" } else { "max-age=600" })
    });
    let [a, b] = [(); 2].map(|()| site.node(&[]));
    let list = |node: &Mount| ["private", "open"].map(|it| node.list(&origin.at(it)).unwrap());
    assert_eq!(list(&a), [["b.txt"], ["a.txt"]]);
    site.wait_until_offered(&a, &[&b], 1);
    let requests = origin.count();
    assert_eq!(list(&b), [["b.txt"], ["a.txt"]]);
    // The answer to the PROPFIND is not the folder's page.
    assert_eq!(errno(b.read(&origin.at("open/.index"))), libc::EIO);
    assert_eq!(origin.log()[requests..], ["GET /private/", "PROPFIND /private/", "GET /open/"]);
}

fn every_kind_of_body_is_shared(site: Site) {
    let origin = Origin::new(|request| match request.target.as_str() {
        "/latest" => Response::redirect("/5/1.bin").cache("max-age=600"),
        "/chunked" => Response::pattern(7, 2 * BLOCK).chunked(),
        "/unranged" => Response::pattern(8, 9 * MIB),
        _ => file(request),
    });
    let [a, b] = [(); 2].map(|()| site.node(&[]));
    let read_all = |node: &Mount| {
        [0, BLOCK, BLOCK + 1, LARGE + 1]
            .iter()
            .for_each(|&size| assert_reads(node, &origin, size, 1));
        for (name, seed, size) in
            [("latest", 1, 5), ("chunked", 7, 2 * BLOCK), ("unranged", 8, 9 * MIB)]
        {
            assert!(node.read(&origin.at(name)).unwrap() == pattern(seed, 0, size), "{name}");
        }
    };
    read_all(&a);
    let later_pieces = if let Site::Redis(_) = site { 1 + 1 + 35 } else { 0 };
    site.wait_until_offered(&a, &[&b], 8 + 97 + later_pieces);
    let requests = origin.count();
    assert_eq!(
        b.stat(&origin.at(&format!("{}/1.bin", LARGE + 1))).unwrap().len(),
        LARGE as u64 + 1
    );
    read_all(&b);
    assert_eq!(origin.log()[requests..], [""; 0]);
}

fn blocks_are_always_of_one_version(site: Site) {
    let version = Arc::new(AtomicU64::new(1));
    let current = Arc::clone(&version);
    let origin = Origin::new(move |request| {
        let seed = current.load(SeqCst);
        match request.header("if-none-match") == Some(&format!("\"{seed}\"")) {
            true => Response::status(304),
            false => Response::pattern(seed, LARGE).part(request.range()),
        }
        .etag(seed)
        .cache("max-age=600")
    });
    let ([a, b, c], name) = ([(); 3].map(|()| site.node(&[])), origin.at("big.bin"));
    let held = a.open(&name);
    assert!(read_at(&held, 40 * BLOCK, 10) == pattern(1, 40 * BLOCK as u64, 10));
    wait_until("the first blocks are stored", || a.count("entries") == 5);
    site.wait_until_offered(&a, &[&b, &c], 6);

    // What the others lack comes from the origin.
    assert!(b.read(&name).unwrap() == pattern(1, 0, LARGE));
    assert!(site.hits(&b) >= 4 && b.count("origin_bytes") as usize <= LARGE - 4 * BLOCK);

    // Part of a fresh old version is on offer, and the origin has moved on.
    if let Site::Redis(servers) = &site {
        wait_until("the second node's blocks are there", || servers[0].keys().len() == 97);
        // As its eviction would.
        let block = servers[0].keys().into_iter().find(|key| key.ends_with(":50")).unwrap();
        servers[0].cli(&format!("del {block}"));
    }
    drop(b);
    version.store(2, SeqCst);
    assert!(c.read(&name).unwrap() == pattern(2, 0, LARGE));
    assert_eq!(site.hits(&c), 0);
}

fn age_travels_and_a_stale_copy_is_only_confirmed(site: Site) {
    let origin =
        Origin::new(|request| file(request).header("Age", if request.nth == 0 { 500 } else { 0 }));
    let [a, b] = [(); 2].map(|()| site.node(&[]));
    let (fresh, stale) = (origin.at("9/1.bin"), origin.at("9000/2.bin?max-age_400"));
    [&fresh, &stale].iter().for_each(|name| drop(a.read(name).unwrap()));
    site.wait_until_offered(&a, &[&b], 2);
    sleep_ms(1100);

    assert_eq!(b.read(&fresh).unwrap(), pattern(1, 0, 9));
    let entries = b.text(".ctl/entries");
    let [age, left] = [3, 4].map(|at| {
        entries.lines().nth(1).unwrap().split('\t').nth(at).unwrap().parse::<u64>().unwrap()
    });
    assert!(age > 500 && left < 99, "{entries}");

    assert_eq!(b.read(&stale).unwrap(), pattern(2, 0, 9000));
    assert_eq!(origin.requests()[2].header("if-none-match"), Some("\"2\""));
    assert_eq!((origin.count(), b.count("origin_bytes"), site.hits(&b)), (3, 0, 2));
}

fn nothing_private_is_offered_or_borrowed(site: Site) {
    let origin = Origin::new(file);
    let elsewhere = origin.url("1/5.bin");
    let personal = move |request: &Request| {
        if request.target == "/away" {
            return Response::redirect(&elsewhere);
        }
        Response::ok(request.header("authorization").unwrap_or("nobody"))
            .cache("max-age=600, public")
    };
    let (guarded, folder) = (Origin::new(personal), scratch());
    let netrc = folder.path().join("netrc");
    write_file(&netrc, format!("machine {} login me password pw", guarded.address));
    let disk = folder.path().join("disk");
    let flags = [
        "--netrc",
        netrc.to_str().unwrap(),
        "--disk",
        disk.to_str().unwrap(),
        "--record",
        "--min-ttl",
        "1h",
    ];
    let (a, b) = (site.node(&flags), site.node(&[]));

    let kept = ["1/1.bin?private,max-age_600", "1/2.bin?no-store", "1/3.bin?token=hunter2"];
    kept.iter().for_each(|name| drop(a.read(&origin.at(name)).unwrap()));
    assert_eq!(a.text(&guarded.at("me")), "Basic bWU6cHc=");
    assert_eq!(a.read(&guarded.at("away")).unwrap(), pattern(5, 0, 1));
    assert_reads(&a, &origin, 1, 4);
    site.wait_until_offered(&a, &[&b], 1);
    kept.iter().for_each(|name| drop(b.read(&origin.at(name)).unwrap()));
    assert_eq!(b.text(&guarded.at("me")), "nobody");
    assert_eq!((origin.count(), site.hits(&b)), (8, 0));

    // Nor does the one with a login get the answer for those with none.
    assert_eq!(b.text(&guarded.at("other")), "nobody");
    site.wait_until_offered(&b, &[&a], if let Site::Redis(_) = site { 3 } else { 2 });
    assert_eq!(a.text(&guarded.at("other")), "Basic bWU6cHc=");
}

fn the_first_fetch_after_a_purge_goes_to_the_origin(site: Site) {
    let origin = Origin::new(|request| match request.target.as_str() {
        "/latest" => Response::redirect("/target").cache("max-age=600"),
        _ => Response::ok(request.nth.to_string()).cache("max-age=600"),
    });
    let [a, b] = [(); 2].map(|()| site.node(&[]));
    let names = ["one", "dir/two", "latest", "spared"].map(|name| origin.at(name));
    names.iter().for_each(|name| assert_eq!(a.text(name), "0"));
    site.wait_until_offered(&a, &[&b], 5);
    for line in [&names[0], &origin.at("dir/*"), &names[2]] {
        b.control("purge", line).unwrap();
    }
    assert_eq!(names.map(|name| b.text(&name)), ["1", "1", "1", "0"]);
}

fn a_late_answer_to_an_earlier_request_is_not_taken_for_the_newer(site: Site) {
    let (gate, asked) = (Gate::default(), Gate::default());
    let gates = (gate.clone(), asked.clone());
    let file = Versions::new(100, move |version, response| {
        if version == 1 {
            gates.1.open();
            gates.0.wait();
        }
        response.cache(if version == 1 { "max-age=600" } else { "max-age=2" })
    });
    let [a, b] = [(); 2].map(|()| site.node(&[]));
    std::thread::scope(|scope| {
        scope.spawn(|| assert_eq!(file.read_by(&a), 1));
        asked.wait();
        file.current.store(2, SeqCst);
        assert_eq!(file.read_by(&b), 2);
        sleep_ms(2100);
        gate.open();
    });
    // Writes are made in order, so this one shows that the late answer has had its turn.
    a.read(&file.origin.at("later.bin")).unwrap();
    site.wait_until_offered(&a, &[&b], 2);
    assert_eq!(file.read_by(&b), 2);
}

fn clients_of_the_proxy_share_too(site: Site) {
    let origin = Origin::new(|request| {
        let response = match request.header("accept-encoding") == Some("gzip") {
            _ if request.method == "DELETE" => return Response::status(204),
            true => Response::ok("squeezed").header("Content-Encoding", "gzip"),
            false => Response::ok(format!("plain {}", request.nth)),
        };
        response.header("Vary", "Accept-Encoding").header("Set-Cookie", "id=7").cache("max-age=600")
    });
    let [a, b] = [(); 2].map(|()| site.node(&["--proxy", "0"]));
    let curl = |node: &Mount, flags: &str| {
        node.sh("", &format!("curl -sS -x {} {flags} {}", node.address("--proxy"), origin.url("x")))
    };
    assert_eq!([curl(&a, ""), curl(&a, "-H Accept-Encoding:gzip")], ["plain 0", "squeezed"]);
    site.wait_until_offered(&a, &[&b], 2);
    let compressed = curl(&b, "-i -H Accept-Encoding:gzip");
    assert!(
        compressed.ends_with("squeezed") && compressed.contains("detail=cluster"),
        "{compressed}"
    );
    assert!(!compressed.contains("id=7"));
    assert_eq!((curl(&b, ""), origin.count()), ("plain 0".into(), 2));

    curl(&b, "-X DELETE");
    assert_eq!(curl(&b, ""), "plain 3");
}
