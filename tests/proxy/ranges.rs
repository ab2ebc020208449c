//! Ranges, conditions and HEAD, against nginx.

use super::*;

const SMALL: usize = 100_000;
const FILES: [(&str, usize); 2] = [("small", SMALL), ("large", LARGE)];

struct Site {
    nginx: Server,
    _root: tempfile::TempDir,
}

impl Site {
    fn new() -> Self {
        let root = scratch();
        FILES
            .iter()
            .for_each(|(name, size)| write_file(root.path().join(name), pattern(1, 0, *size)));
        sh_in(&root, "touch -d '2020-01-01 12:00 UTC' *");
        Self { nginx: Server::nginx(root.path(), "expires 1h;"), _root: root }
    }

    /// Each query is a file that no test has asked for yet.
    fn url(&self, name: &str, query: usize) -> String {
        format!("http://{}/{name}?{query}", self.nginx.host())
    }
}

/// Checks each case twice when nothing is stored, and once when the whole file is.
fn cold_and_warm<T>(
    cases: impl Fn(usize, &str) -> Vec<(Vec<String>, T)>,
    check: impl Fn(&Reply, usize, &T),
) {
    let (site, daemon) = (Site::new(), serve(&[]));
    for (name, size) in FILES {
        let warm = site.url(name, 0);
        let tag = daemon.get(&warm, &[]).header("etag").unwrap().to_owned();
        for (query, (headers, expected)) in (1..).zip(cases(size, &tag)) {
            println!("{name}: {headers:?}");
            let headers: Vec<&str> = headers.iter().map(String::as_str).collect();
            (0..2).for_each(|_| {
                check(&daemon.get(&site.url(name, query), &headers), size, &expected)
            });
            let reply = daemon.get(&warm, &headers);
            check(&reply, size, &expected);
            assert_eq!(reply.outcome(), "hit");
        }
    }
}

#[test]
fn one_range_in_each_form() {
    cold_and_warm(
        |size, _| {
            let cases = [
                ("0-0".to_owned(), 0..1),
                ("70000-89999".to_owned(), 70_000..90_000),
                ("-10".to_owned(), size - 10..size),
                (format!("{}-", size / 2), size / 2..size),
                (format!("{}-99999999999", size - 1), size - 1..size),
                ("0-".to_owned(), 0..size),
            ];
            cases.map(|(range, bytes)| (vec![format!("Range: bytes={range}")], bytes)).into()
        },
        |reply, size, bytes| {
            reply.assert_is(206, pattern(1, bytes.start as u64, bytes.len()));
            let expected = format!("bytes {}-{}/{size}", bytes.start, bytes.end - 1);
            assert_eq!(reply.headers.all("content-range"), [expected]);
        },
    );
}

#[test]
fn several_ranges_come_as_multipart() {
    cold_and_warm(
        |_, _| vec![(vec!["Range: bytes=-5, 10-19".to_owned()], ())],
        |reply, size, ()| {
            let media_type = reply.header("content-type").unwrap();
            let boundary = media_type.strip_prefix("multipart/byteranges; boundary=").unwrap();
            let parts = [size - 5..size, 10..20].map(|bytes| {
                let head = format!(
                    "\r\n--{boundary}\r\nContent-Type: application/octet-stream\r\n\
                     Content-Range: bytes {}-{}/{size}\r\n\r\n",
                    bytes.start,
                    bytes.end - 1
                );
                [head.into_bytes(), pattern(1, bytes.start as u64, bytes.len())].concat()
            });
            reply.assert_is(
                206,
                [parts.concat(), format!("\r\n--{boundary}--\r\n").into()].concat(),
            );
        },
    );
}

#[test]
fn conditions_choose_between_a_part_the_whole_and_nothing() {
    cold_and_warm(
        |size, tag| {
            let noon = "Wed, 01 Jan 2020 12:00:00 GMT";
            let cases = [
                (format!("Range: bytes=5-9\nIf-Range: {tag}"), 206),
                (format!("Range: bytes=5-9\nIf-Range: {noon}"), 206),
                ("Range: bytes=5-9\nIf-Range: \"old\"".to_owned(), 200),
                (format!("Range: bytes={size}-"), 416),
                (format!("If-None-Match: \"old\", {tag}"), 304),
                (format!("If-Modified-Since: {noon}"), 304),
                ("If-None-Match: \"old\"".to_owned(), 200),
                ("If-Modified-Since: Wed, 01 Jan 2020 11:00:00 GMT".to_owned(), 200),
            ];
            cases.map(|(lines, status)| (lines.lines().map(str::to_owned).collect(), status)).into()
        },
        |reply, size, &status| match status {
            200 => _ = reply.assert_is(200, pattern(1, 0, size)),
            206 => _ = reply.assert_is(206, pattern(1, 5, 5)),
            304 => assert!(reply.assert_is(304, "").header("etag").is_some()),
            _ => {
                let range = format!("bytes */{size}");
                assert_eq!((reply.status, reply.header("content-range")), (416, Some(&*range)));
            }
        },
    );
}

#[test]
fn a_range_fetches_all_of_a_small_file_and_only_blocks_of_a_large_one() {
    let (site, daemon) = (Site::new(), serve(&[]));
    daemon.get(&site.url("small", 0), &["Range: bytes=5-9"]);
    let whole = daemon.get(&site.url("small", 0), &[]);
    assert_eq!(whole.assert_is(200, pattern(1, 0, SMALL)).outcome(), "hit");
    daemon.get(&site.url("large", 0), &["Range: bytes=9000000-9000009"]);
    let near = daemon.get(&site.url("large", 0), &["Range: bytes=9000100-9000109"]);
    assert_eq!(near.assert_is(206, pattern(1, 9_000_100, 10)).outcome(), "hit");
    assert_eq!((daemon.count("hits"), daemon.count("misses")), (2, 2));
    assert!(site.nginx.bytes_moved() < MIB);
}

#[test]
fn head_tells_the_size_and_does_not_pass_for_the_body() {
    let (site, daemon) = (Site::new(), serve(&[]));
    let mut client = daemon.proxy();
    for (name, size) in FILES {
        let head = |client: &mut Client| {
            let reply = client.ask("HEAD", &site.url(name, 0), &[]).head();
            assert_eq!(reply.headers.all("content-length"), [size.to_string()]);
            reply.outcome()
        };
        assert_eq!([head(&mut client), head(&mut client)], [STORED, "hit"]);
        client.get(&site.url(name, 0), &[]).assert_is(200, pattern(1, 0, size));
        assert_eq!(head(&mut client), "hit");
    }
    let methods: Vec<String> = site.nginx.finish().into_iter().map(|it| it[3].clone()).collect();
    assert_eq!(methods, ["HEAD", "GET", "HEAD", "GET"]);
}

#[test]
fn a_range_is_cut_from_the_answer_of_an_origin_that_ignores_ranges() {
    let (origin, daemon) = (Origin::new(of_kind), serve(&[]));
    for (kind, offset) in [("sized", 5000), ("large-unranged", 15_000_000)] {
        let range = format!("Range: bytes={offset}-{}", offset + 9);
        daemon.get(&origin.url(kind), &[&range]).assert_is(206, pattern(1, offset, 10));
    }
    assert_eq!(origin.count(), 2);
}
