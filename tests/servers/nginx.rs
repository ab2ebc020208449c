//! Real nginx, set up in the ways that make ranges and parallel requests fail.

use std::fs::{self, File};
use std::io::Write;
use std::path::Path;
use std::time::{Duration, UNIX_EPOCH};

use super::content::{Version, noise};
use super::reading::{Reading, Way, assert_reads, curl, ways_and_sizes};
use super::{LARGE, MEDIUM, name, side_by_side};
use crate::support::*;

fn file_of(size: usize) -> &'static str {
    if size == MEDIUM { "medium.bin" } else { "large.bin" }
}

/// nginx makes its ETags from the dates, so sites of different `days` disagree on both.
fn site_of_age(days: u64) -> tempfile::TempDir {
    let site = scratch();
    for size in [MEDIUM, LARGE] {
        let mut file = File::create(site.path().join(file_of(size))).unwrap();
        file.write_all(&noise()[..size]).unwrap();
        file.set_modified(UNIX_EPOCH + Duration::from_secs(1_600_000_000 - days * 86_400)).unwrap();
    }
    site
}

/// Each read has a new mount and a new server, so that none gains from what another has taught.
#[track_caller]
fn assert_readable(outer: &str, directives: &str) {
    let site = site_of_age(0);
    let start = || Server::nginx_with(site.path(), outer, directives);
    let nginx = start();
    let fetched = curl(&format!("http://{}/{}", nginx.host(), file_of(MEDIUM)));
    assert!(fetched.unwrap() == noise()[..MEDIUM], "curl gets the file");
    for (way, size) in ways_and_sizes() {
        let nginx = start();
        assert_reads(&Mount::new(&[]), &format!("{}/{}", nginx.host(), file_of(size)), way, size);
    }
}

const CONNECTIONS: &str = "limit_conn_zone $binary_remote_addr zone=clients:1m;";

/// On loopback a response would otherwise end before the next one starts.
const PACED: &str = "limit_rate 60m; sendfile_max_chunk 256k;";

const RATE: &str = "limit_req_zone $binary_remote_addr zone=clients:1m rate=5r/s;";
const TOO_MANY: &str = "limit_req zone=clients; limit_req_status 429;";

#[test]
fn two_connections_at_most() {
    assert_readable(CONNECTIONS, &format!("limit_conn clients 2; {PACED}"));
}

#[test]
fn one_connection_at_most() {
    assert_readable(CONNECTIONS, &format!("limit_conn clients 1; {PACED}"));
}

#[test]
fn two_connections_at_most_for_four_readers() {
    let (site, mount) = (site_of_age(0), Mount::new(&[]));
    let nginx =
        Server::nginx_with(site.path(), CONNECTIONS, &format!("limit_conn clients 2; {PACED}"));
    side_by_side(4, |reader| {
        let below = format!("{}/{}?{reader}", nginx.host(), file_of(MEDIUM));
        assert_reads(&mount, &below, Way::InOrder, MEDIUM);
    });
}

#[test]
fn five_requests_a_second() {
    assert_readable(RATE, TOO_MANY);
}

#[test]
fn five_requests_a_second_for_parallel_readers_of_small_files() {
    let (site, mount) = (scratch(), Mount::new(&[]));
    let size_of = |number| 10_000 + number;
    (0..40).for_each(|it| write_file(site.path().join(name(it)), &noise()[..size_of(it)]));
    let nginx = Server::nginx_with(site.path(), RATE, TOO_MANY);
    side_by_side(10, |reader| {
        for number in (reader..40).step_by(10) {
            let below = format!("{}/{}", nginx.host(), name(number));
            assert_reads(&mount, &below, Way::InOrder, size_of(number));
        }
    });
}

#[test]
fn an_occasional_500_on_a_range() {
    assert_readable(
        "split_clients $connection-$connection_requests-$http_range $luck { 20% bad; * good; }
         map $luck-$http_range $fails { ~^bad-bytes 1; }",
        "if ($fails) { return 500; }",
    );
}

fn assert_readable_through_a_balancer(directives_of_nodes: &str) {
    let sites = [1, 2].map(site_of_age);
    let nodes = sites.each_ref().map(|site| Server::nginx(site.path(), directives_of_nodes));
    assert_readable(
        &format!("upstream nodes {{ server {}; server {}; }}", nodes[0].host(), nodes[1].host()),
        "location / {
           proxy_pass http://nodes; proxy_http_version 1.1; proxy_buffering off; proxy_buffer_size 64k;
           proxy_busy_buffers_size 64k; proxy_buffers 4 64k;
         }",
    );
}

#[test]
fn a_balancer_over_nodes_with_different_tags() {
    assert_readable_through_a_balancer("");
}

#[test]
fn a_balancer_over_nodes_with_one_strong_tag_and_different_dates() {
    assert_readable_through_a_balancer(r#"etag off; add_header ETag '"same"';"#);
}

/// The first request whose method matches spends a link. Every path leads to the file.
fn links_that_work_once(site: &Path, methods: &str, size: usize) -> Server {
    Server::nginx_with(
        site,
        &format!(
            "map $request_method $link {{ ~{methods} $request_uri; }}
             limit_req_zone $link zone=links:1m rate=1r/m;"
        ),
        &format!(
            "limit_req zone=links; limit_req_status 410; location / {{ try_files /{} =404; }}",
            file_of(size)
        ),
    )
}

const LINKS: [&str; 3] = ["get/a.bin?token=f00d", "get/f00d/a.bin", "get/beef"];

/// `script` makes `copy` from the link `$SITE`.
fn assert_copies_once(methods: &str, links: &[&str], script: &str) {
    let site = site_of_age(0);
    for (link, size) in links.iter().flat_map(|link| [(link, MEDIUM), (link, LARGE)]) {
        println!("{link} of {size} bytes");
        let (nginx, mount) = (links_that_work_once(site.path(), methods, size), Mount::new(&[]));
        let below = format!("{}/{link}", nginx.host());
        mount.sh(&below, &format!(r#"{script} || {{ cat "$WEB/.ctl/errors"; false; }}"#));
        assert!(fs::read(mount.scratch.path().join("copy")).unwrap() == noise()[..size]);
        assert!(curl(&format!("http://{below}")).is_none(), "the link is spent");
    }
}

#[test]
fn a_link_that_works_once_by_cat() {
    assert_copies_once("GET|HEAD", &LINKS, r#"cat "$SITE" >copy"#);
}

#[test]
fn a_link_that_works_once_by_cp() {
    assert_copies_once("GET", &LINKS, r#"cp "$SITE" copy"#);
}

/// Without a query nothing tells such a link from a static file, for which a HEAD is right.
#[test]
fn a_link_with_a_query_that_even_a_head_would_spend_by_cp() {
    assert_copies_once("GET|HEAD", &LINKS[..1], r#"cp "$SITE" copy"#);
}

#[test]
fn a_link_that_works_once_by_readers_that_seek() {
    let site = site_of_age(0);
    for (way, size) in ways_and_sizes().filter(|it| matches!(it.0, Way::TailFirst | Way::Scattered))
    {
        for link in LINKS {
            let nginx = links_that_work_once(site.path(), "GET", size);
            assert_reads(&Mount::new(&[]), &format!("{}/{link}", nginx.host()), way, size);
        }
    }
}

#[test]
fn a_log_that_grows_gives_a_prefix_with_all_that_it_had_at_the_open() {
    for (way, size) in ways_and_sizes() {
        let (site, mount) = (scratch(), Mount::new(&[]));
        let nginx = Server::nginx(site.path(), "");
        let mut log = File::create(site.path().join("a.log")).unwrap();
        log.write_all(&noise()[..size]).unwrap();
        let mut written = size;
        let path = mount.path(&format!("{}/a.log", nginx.host()));
        let reading = Reading::with_steps(&path, way, || {
            log.write_all(&noise()[written..][..100]).unwrap();
            written += 100;
        });
        let seen = reading.size.unwrap_or(size);
        let fault = reading.fault(Version::first(seen));
        assert_eq!(fault, None, "{way:?} on {size} bytes\n{}", mount.text(".ctl/errors"));
        assert!((size..=written).contains(&seen), "{way:?}: {seen} of {size} bytes");
    }
}
