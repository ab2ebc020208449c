//! `--admin`: metrics, health and the control files over HTTP.

use crate::support::*;

const FRONTS: [&str; 4] = ["--proxy", "0", "--admin", "0"];

fn serve(flags: &[&str]) -> Daemon {
    Daemon::serve(&[&FRONTS, flags].concat())
}

fn numbered(request: &Request) -> Response {
    Response::ok(request.nth.to_string()).cache("max-age=3600")
}

#[test]
fn metrics_are_read_by_prometheus_own_parser() {
    let (origin, daemon) = (Origin::new(numbered), serve(&[]));
    (0..3).for_each(|_| _ = daemon.get(&origin.url("a"), &[]));
    let script = r#"/usr/bin/python3 - <<'END'
import os, urllib.request
from prometheus_client.parser import text_string_to_metric_families as parse
reply = urllib.request.urlopen(os.environ["url"])
values = {family.name: family.samples[0].value for family in parse(reply.read().decode())}
print(reply.headers["Content-Type"], int(values["webcachefs_hits"]), int(values["webcachefs_misses"]))
END"#;
    let url = format!("http://{}/metrics", daemon.address("--admin"));
    assert_eq!(
        stdout_of(bash(script).env("url", url)),
        "text/plain; version=0.0.4; charset=utf-8 2 1\n"
    );
}

#[test]
fn the_commands_of_the_docs_work_with_no_other_front() {
    let (origin, daemon, directory) =
        (Origin::new(numbered), Daemon::serve(&FRONTS[2..]), scratch());
    write_file(
        directory.path().join("urls.txt"),
        format!("{}\n{}\n", origin.url("a"), origin.url("b")),
    );
    let mut blocks = include_str!("../docs/serving.md").split("```sh");
    let script = blocks.find(|it| it.starts_with("\ncurl")).unwrap().split("```").next().unwrap();
    let printed =
        sh_in(&directory, &script.replace("3129", &daemon.address("--admin").port().to_string()));
    assert!(printed.starts_with("# HELP") && printed.ends_with("\nok\nok\nok\n"), "{printed}");
    assert_eq!(daemon.report("policy"), "lru-min\n");
    wait_until("both are prefetched", || daemon.report("prefetch").contains("done 2"));
    assert_eq!(daemon.count("entries"), 2);
}

#[test]
fn every_control_file_is_listed_and_reads_as_on_the_mount() {
    let (origin, mount) = (Origin::new(numbered), Mount::new(&FRONTS));
    mount.text(&origin.at("a"));
    let listing = mount.daemon.report("");
    for name in mount.list(".ctl").unwrap() {
        assert!(listing.contains(&format!(" /{name}\n")), "{name}");
        // An entry's age goes on between two reads.
        wait_until(&format!("{name} is the same"), || {
            let reads = [mount.daemon.report(&name), mount.daemon.report(&format!(".ctl/{name}"))];
            reads.iter().all(|text| *text == mount.text(&format!(".ctl/{name}")))
        });
    }
}

#[test]
fn each_write_takes_effect_before_its_answer() {
    let (origin, daemon) = (Origin::new(numbered), serve(&[]));
    let get = || daemon.get(&origin.url("a"), &[]);
    daemon.admin().upload("POST", "/.ctl/policy", "sieve\n").assert_is(200, "ok\n");
    assert_eq!(daemon.report("policy"), "sieve\n");
    get().assert_is(200, "0");
    daemon.control("purge", &origin.url("a"));
    daemon.control("offline", "on");
    assert_eq!((get().status, daemon.report("offline").as_str()), (504, "on\n"));
    daemon.control("offline", "off");
    get().assert_is(200, "1");
    for file in ["stats", "stats.json"] {
        get();
        daemon.control(file, "reset");
        assert_eq!(daemon.count("requests"), 0);
    }
    daemon.control("prefetch", &origin.url("b"));
    wait_until("it is prefetched", || daemon.report("prefetch").contains("done 1"));
    assert_eq!(daemon.get(&origin.url("b"), &[]).outcome(), "hit");
    daemon.control("capacity", "0");
    assert_eq!((daemon.report("capacity").as_str(), daemon.count("entries")), ("0\n", 0));
}

#[test]
fn a_purge_drops_the_kernels_copies() {
    let origin =
        Origin::new(|request| Response::ok("x".repeat(1 + request.nth)).cache("max-age=3600"));
    let (mount, path) = (Mount::new(&FRONTS), origin.at("a.txt"));
    for (line, size) in
        [origin.url("a.txt"), origin.url("*"), "all".into(), "all".into()].iter().zip(1..)
    {
        for _ in 0..3 {
            assert_eq!(mount.text(&path).len(), size);
            assert_eq!(mount.stat(&path).unwrap().len(), size as u64);
        }
        mount.daemon.control("purge", line);
    }
    assert_eq!(mount.stat(&path).unwrap().len(), 5);
}

#[test]
fn a_bad_request_says_why_and_changes_nothing() {
    let daemon = serve(&[]);
    let mut client = daemon.admin();
    client.upload("PUT", "/policy", "best").assert_refused(400, "best");
    client.upload("PUT", "/policy", "lru\nlfu").assert_refused(400, "one line");
    assert_eq!(client.upload("PUT", "/policy", b"\xff").status, 400);
    client.get("/nothing", &[]).assert_refused(404, "GET / lists them");
    for (method, path, allowed) in [
        ("PUT", "/metrics", "GET, HEAD"),
        ("POST", "/health", "GET, HEAD"),
        ("DELETE", "/policy", "GET, HEAD, PUT, POST"),
    ] {
        let reply = client.upload(method, path, "");
        assert_eq!((reply.status, reply.header("allow")), (405, Some(allowed)));
    }
    assert_eq!(client.ask("HEAD", "/health", &[]).head().status, 200);
    client.get("/policy", &[]).assert_is(200, "auto\n");
}

#[test]
fn a_write_that_is_too_large_too_slow_or_cut_off_is_not_carried_out() {
    let daemon = serve(&[]);
    let large = ["lfu", &"\n".repeat(16 * MIB)].concat();
    daemon.admin().upload("PUT", "/policy", large).assert_refused(413, "16 MiB");
    let mut cut = daemon.admin();
    cut.ask("PUT", "/policy", &["Content-Length: 7"]).send("lru");
    cut.stream().shutdown(std::net::Shutdown::Write).unwrap();
    assert!(!cut.until_closed().starts_with(b"HTTP/1.1 200"));
    assert_eq!(daemon.report("policy"), "auto\n");

    let daemon = serve(&["--client-timeout", "1s"]);
    let reply = daemon.admin().ask("PUT", "/policy", &["Content-Length: 7"]).send("lru").reply();
    reply.assert_refused(408, "too long");
    assert_eq!(daemon.report("policy"), "auto\n");
}

#[test]
fn pages_and_proxies_can_change_nothing_and_see_no_urls() {
    let daemon = serve(&[]);
    for (header, cause) in [
        ("Origin: http://localhost", "web page"),
        ("Origin: null", "web page"),
        ("Sec-Fetch-Site: same-origin", "web page"),
        ("Host: rebound.test", "Host"),
        ("Host: localhost.rebound.test", "Host"),
        ("Host: 127.0.0.1.rebound.test:80", "Host"),
        ("Host: localhost\r\nHost: rebound.test", "Host"),
        ("Via: 1.1 other", "proxy"),
        ("Forwarded: for=192.0.2.1", "proxy"),
        ("X-Forwarded-For: 192.0.2.1", "proxy"),
        ("X-Real-IP: 192.0.2.1", "proxy"),
    ] {
        let mut client = daemon.admin();
        for path in ["/entries", "/errors", "/hosts", "/.ctl//entries"] {
            client.get(path, &[header]).assert_refused(403, cause);
        }
        let figures = client.get("/stats", &[header]);
        assert_eq!((figures.status, figures.header("access-control-allow-origin")), (200, None));
        client.ask("POST", "/policy", &[header, "Content-Length: 3"]).send("lfu");
        client.reply().assert_refused(403, cause);
    }
    daemon.admin().send("GET /entries HTTP/1.0\r\n\r\n").reply().assert_refused(403, "Host");
    let url = format!("http://{}/policy", daemon.address("--admin"));
    daemon.proxy().upload("PUT", &url, "lfu").assert_refused(403, "proxy");
    assert_eq!(daemon.report("policy"), "auto\n");
    for header in ["Host: LOCALHOST:1", "Host: 127.0.0.9", "Host: [::1]:1", "Sec-Fetch-Site: none"]
    {
        assert_eq!(daemon.admin().get("/entries", &[header]).status, 200, "{header}");
    }
}
