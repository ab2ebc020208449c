//! Buckets that page, fail and forbid as the real stores do.

use std::os::unix::fs::MetadataExt;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use super::*;

#[derive(Clone, Copy)]
pub struct Store {
    /// `b/` for a server in path style, and empty if the host is the bucket.
    root: &'static str,
    page_size: usize,
    /// Whether it knows only markers, and no encoding of keys.
    is_old: bool,
}

pub const PATH_STYLE: Store = Store { root: "b/", page_size: 1000, is_old: false };

fn xml(status: u16, body: String) -> Response {
    Response::typed("application/xml", body).with_status(status).header("x-amz-request-id", 1)
}

fn error(status: u16, code: &str) -> Response {
    xml(status, format!("<Error><Code>{code}</Code></Error>"))
}

impl Store {
    pub fn in_pages_of(self, page_size: usize) -> Self {
        Self { page_size, ..self }
    }

    pub fn respond(self, files: &Files, request: &Request) -> Response {
        let (path, query) = parts_of(request);
        if path.trim_end_matches('/') != self.root.trim_end_matches('/') {
            // As on Amazon's servers, a plus is a space.
            let key = decoded(&request.target[1..].replace('+', " "));
            return files.response(&key, request).unwrap_or_else(|| error(404, "NoSuchKey"));
        }
        let value = |name: &str| query.get(name).cloned().unwrap_or_default();
        let after = match self.is_old {
            true => value("marker"),
            false => decoded(value("continuation-token").trim_end_matches("+=")),
        };
        let mut keys = files.below(&format!("{}{}", self.root, value("prefix")));
        keys.iter_mut().for_each(|(key, _)| _ = key.drain(..self.root.len()));
        keys.retain(|(key, _)| *key > after);
        let is_truncated = keys.len() > self.page_size;
        keys.truncate(self.page_size);
        let written = |key: &str| match self.is_old {
            true => key.replace('&', "&amp;").replace('<', "&lt;"),
            false => encoded(key).replace("%20", "+"),
        };
        let mut body = String::from_iter(keys.iter().map(|(key, size)| match size {
            None => format!("<CommonPrefixes><Prefix>{}</Prefix></CommonPrefixes>", written(key)),
            Some(size) => format!(
                "<Contents><Key>{}</Key><Size>{size}</Size><LastModified>2020-01-01T00:00:00.500Z</LastModified></Contents>",
                written(key)
            ),
        }));
        body += &format!(
            "<Prefix>{}</Prefix><IsTruncated>{is_truncated}</IsTruncated>",
            written(&value("prefix"))
        );
        if !self.is_old {
            body += "<EncodingType>url</EncodingType>";
        }
        if let Some((last, _)) = keys.last().filter(|_| is_truncated && !self.is_old) {
            body += &format!("<NextContinuationToken>{}+=</NextContinuationToken>", encoded(last));
        }
        xml(200, format!("<ListBucketResult>{body}</ListBucketResult>"))
    }

    pub fn serve(self, files: &Files) -> Origin {
        let files = files.clone();
        Origin::new(move |request| self.respond(&files, request))
    }
}

#[test]
fn every_style_and_version_lists_the_same_tree() {
    let keys = ["a b+c&<é.txt", "d e/1", "d e/2", "d e/3", "d e/f/g", "marked/", "z.zarr/0"];
    for (root, is_old) in [("b/", false), ("b/", true), ("", false), ("", true)] {
        let files = Files::of(keys.map(|key| format!("{root}{key}")));
        let origin = Store { root, page_size: 2, is_old }.serve(&files);
        let script =
            r#"find "$SITE" -mindepth 1 -printf '%P:%y,'; cp -r "$SITE" copy; cat copy/a*"#;
        let tree = "a b+c&<é.txt:f,d e:d,d e/1:f,d e/2:f,d e/3:f,d e/f:d,d e/f/g:f,marked:d,z.zarr:d,z.zarr/0:f,";
        assert_eq!(
            Mount::new(&[]).sh(&origin.at(root), script),
            format!("{tree}{root}{}", keys[0])
        );
        let kinds =
            r#"cd "$SITE"; stat -c %F 'd e/f' marked z.zarr; test ! -e none; test ! -e none.txt"#;
        assert_eq!(Mount::new(&[]).sh(&origin.at(root), kinds), "directory\n".repeat(3));
    }
}

#[test]
fn a_key_that_cannot_be_a_name_makes_its_folder_partial() {
    for (key, shown) in [("d//b.txt", "d//"), ("d/..", "d/.."), ("d/./b.txt", "d/./")] {
        let origin = PATH_STYLE.serve(&Files::of(["b/d/a.txt".into(), format!("b/{key}")]));
        assert_copies_fail(&origin.at("b"), &format!("\"{shown}\" cannot be given a file name"));
        let listed = Mount::new(&[]).sh(&origin.at("b/d"), r#"ls "$SITE" || echo failed"#);
        assert_eq!(listed, "a.txt\nfailed\n");
    }
}

#[test]
fn the_folders_of_a_bucket_behind_a_cdn_that_drops_queries_are_errors() {
    let files = Files::of(["a.txt", "d/", "d/b.txt", "e/c.txt"]);
    let origin = Origin::new(move |request| {
        let target = request.target.split('?').next().unwrap().to_owned();
        Store { root: "", ..PATH_STYLE }.respond(&files, &Request { target, ..request.clone() })
    });
    let mount = Mount::new(&[]);
    assert_eq!(mount.list(&origin.at("")).unwrap(), ["a.txt", "d", "e"]);
    for folder in ["d", "e"] {
        assert_eq!(errno(mount.list(&origin.at(folder))), libc::EIO);
        mount.assert_explains(&format!("/{folder}/\tits parent lists this folder"));
    }
}

#[test]
fn a_server_that_rejects_version_2_is_asked_in_version_1() {
    let files = Files::of(["b/1", "b/2", "b/3"]);
    let origin = Origin::new(move |request| match request.target.contains("list-type") {
        true => error(400, "InvalidArgument"),
        false => Store { root: "b/", page_size: 2, is_old: true }.respond(&files, request),
    });
    assert_eq!(Mount::new(&[]).list(&origin.at("b")).unwrap(), ["1", "2", "3"]);
}

#[test]
fn a_bucket_and_a_key_with_keys_below_it_are_folders_that_can_be_read() {
    let origin = PATH_STYLE.serve(&Files::of(["b/both", "b/both/below"]));
    let script = r#"for _ in 1 2; do head -c 18 "$SITE"; cat "$SITE/both" "$SITE/both/below"; echo
        find "$SITE" -printf '%P:%y '; done; tar -C "$SITE/.." -c b | tar -t; grep -rc below "$SITE" | wc -l"#;
    let (read, found) = ("<ListBucketResult>b/bothb/both/below\n", ":d both:d both/below:f ");
    let expected = format!("{read}{found}{read}{found}b/\nb/both/\nb/both/below\n1\n");
    let mount = Mount::new(&[]);
    assert_eq!(mount.sh(&origin.at("b"), script), expected);
    mount.assert_explains("this key is also a folder");
}

#[test]
fn stat_of_a_large_folder_takes_only_its_first_page() {
    let files = Files::of((0..50).map(|number| format!("b/d/{number}")));
    let origin = Store { page_size: 2, ..PATH_STYLE }.serve(&files);
    assert!(Mount::new(&[]).stat(&origin.at("b/d")).unwrap().is_dir());
    assert_eq!(origin.log().iter().filter(|line| line.contains("prefix=")).count(), 1);
}

#[test]
fn a_listed_size_answers_stat_and_never_cuts_or_pads_a_read() {
    let files = Files::of(["b/grown.txt", "b/purged.txt", "b/shrunk.txt"]);
    let (origin, mount) =
        (PATH_STYLE.serve(&files), Mount::new(&["--default-ttl", "1h", "--look-ahead", "off"]));
    let size = |name: &str| mount.stat(&origin.at(name)).unwrap().len();
    mount.list(&origin.at("b")).unwrap();
    let asked = requests_of(&origin, || {
        assert_eq!(["b/grown.txt", "b/purged.txt", "b/shrunk.txt"].map(size), [11, 12, 12]);
        assert_eq!(mount.stat(&origin.at("b/grown.txt")).unwrap().mtime(), 1_577_836_800);
    });
    assert_eq!(asked, [""; 0]);

    files.set("b/grown.txt", &"x".repeat(100_000));
    files.set("b/purged.txt", "new");
    files.set("b/shrunk.txt", "s");
    mount.control("purge", &origin.at("b/purged.txt")).unwrap();
    assert_eq!(size("b/purged.txt"), 3);
    let script =
        r#"cp "$SITE/grown.txt" .; wc -c <grown.txt; tar -C "$SITE" -c shrunk.txt | tar -xO"#;
    assert_eq!(mount.sh(&origin.at("b"), script), "100000\ns");
    assert_eq!(["b/grown.txt", "b/shrunk.txt"].map(size), [100_000, 1]);
}

#[test]
fn a_listing_that_fails_part_way_is_an_error_and_is_whole_once_the_fault_has_passed() {
    type Fault = fn() -> Response;
    let faults: [(Fault, &str); 6] = [
        (|| error(500, "InternalError"), "the listing broke off: HTTP 500"),
        (|| error(404, "NoSuchBucket").cache("no-store"), "the listing broke off: HTTP 404"),
        (|| error(403, "AccessDenied"), "the listing broke off: HTTP 403"),
        (|| error(200, "InternalError"), "reports \"InternalError\""),
        (|| xml(200, "<ListBucketResult><Contents>".into()), "ends before its last tag"),
        (
            || Response::typed("text/html", "<html>Sign in</html>"),
            "page 2 is not in the listing's format",
        ),
    ];
    for (fault, cause) in faults {
        let (files, is_broken) =
            (Files::of(["b/1", "b/2", "b/3"]), Arc::new(AtomicBool::new(true)));
        let fails = Arc::clone(&is_broken);
        let origin = Origin::new(move |request| match request.target.contains("token") {
            true if fails.load(SeqCst) => fault(),
            _ => Store { page_size: 2, ..PATH_STYLE }.respond(&files, request),
        });
        let mount = Mount::new(&[]);
        assert_eq!(errno(mount.list(&origin.at("b"))), libc::EIO, "{cause}");
        mount.text(&origin.at("b/1"));
        assert_eq!(errno(mount.list(&origin.at("b"))), libc::EIO, "what was read is not all");
        mount.assert_explains(cause);
        is_broken.store(false, SeqCst);
        assert_eq!(mount.list(&origin.at("b")).unwrap(), ["1", "2", "3"], "{cause}");
    }
}

#[test]
fn a_listing_that_comes_to_be_forbidden_does_not_shrink_to_what_was_read() {
    for (status, expected) in [(403, libc::EACCES), (400, libc::EIO)] {
        let (files, has_expired) = (Files::of(["b/1", "b/2"]), Arc::new(AtomicBool::new(false)));
        let refuses = Arc::clone(&has_expired);
        let origin = Origin::new(move |request| match refuses.load(SeqCst) {
            false => PATH_STYLE.respond(&files, request).cache("no-store"),
            true => error(status, "ExpiredToken"),
        });
        let mount = Mount::new(&[]);
        assert_eq!(mount.list(&origin.at("b")).unwrap(), ["1", "2"]);
        mount.text(&origin.at("b/1"));
        has_expired.store(true, SeqCst);
        assert_eq!(errno(mount.list(&origin.at("b"))), expected);
    }
}

#[test]
fn tar_and_recursive_grep_walk_a_bucket_that_nothing_has_listed_and_plain_grep_reads_its_page() {
    let origin = Store { page_size: 2, ..PATH_STYLE }.serve(&Files::of(["b/1", "b/2", "b/3"]));
    for (script, expected) in [
        (r#"tar -C "${SITE%/b}" -c b | tar -t"#, "b/\nb/1\nb/2\nb/3\n"),
        (r#"grep -rh b/ "$SITE"; grep -c ListBucketResult "$SITE""#, "b/1\nb/2\nb/3\n1\n"),
    ] {
        assert_eq!(Mount::new(&[]).sh(&origin.at("b"), script), expected);
    }
}

#[test]
fn a_stale_listing_answers_while_the_store_is_down() {
    let mut origin = Store { page_size: 1, ..PATH_STYLE }.serve(&Files::of(["b/d/1", "b/d/2"]));
    let (mount, folder) = (Mount::new(&["--default-ttl", "0s"]), origin.at("b/d"));
    let script = r#"ls -l "$SITE" | awk '/^-/ { print $5, $NF }'"#;
    assert_eq!(mount.sh(&folder, script), "5 1\n5 2\n");
    origin.stop();
    assert_eq!(mount.list(&folder).unwrap(), ["1", "2"]);
    mount.assert_explains("served a stale copy");
}

#[test]
fn a_rate_limit_is_waited_out() {
    let files = Files::of(["b/1", "b/2", "b/3"]);
    let origin = Origin::new(move |request| match request.nth {
        0 if request.target.contains("prefix") => error(503, "SlowDown"),
        1 if request.target.contains("token") => error(429, "SlowDown").header("Retry-After", 1),
        _ => Store { page_size: 2, ..PATH_STYLE }.respond(&files, request),
    });
    assert_eq!(Mount::new(&[]).list(&origin.at("b")).unwrap(), ["1", "2", "3"]);
    assert_eq!(origin.log().iter().filter(|line| line.contains("token")).count(), 3);
}

#[test]
fn a_listing_without_end_meets_a_limit() {
    for (step, expected, cause) in
        [(0, libc::EIO, "already fetched"), (1, libc::EFBIG, "past the limit")]
    {
        let origin = Origin::new(move |request| {
            let token =
                parts_of(request).1.get("continuation-token").map_or(0, |it| it.parse().unwrap());
            let next = format!("<NextContinuationToken>{}</NextContinuationToken>", token + step);
            xml(
                200,
                format!(
                    "<ListBucketResult><IsTruncated>true</IsTruncated>{next}</ListBucketResult>"
                ),
            )
        });
        let mount = Mount::new(&[]);
        assert_eq!(errno(mount.list(&origin.at("b"))), expected);
        mount.assert_explains(cause);
        assert!(origin.count() < 1010, "{}", origin.count());
    }
}

#[test]
fn a_bucket_that_may_be_read_and_not_listed_says_so_and_still_opens() {
    let files = Files::of(["b/d/a.txt", "b/z.zarr/zarr.json"]);
    let origin = Origin::new(move |request| {
        files.response(&parts_of(request).0, request).unwrap_or_else(|| error(403, "AccessDenied"))
    });
    let mount = Mount::new(&[]);
    assert_eq!(errno(mount.list(&origin.at("b/d"))), libc::EACCES);
    let asked = requests_of(&origin, || {
        assert_eq!(mount.text(&origin.at("b/d/a.txt")), "b/d/a.txt");
        assert_eq!(errno(mount.read(&origin.at("b/d/none.txt"))), libc::EACCES);
    });
    assert_eq!(asked, ["GET /b/d/a.txt", "GET /b/d/none.txt"]);
    assert_eq!(mount.list(&origin.at("b/d")).unwrap(), ["a.txt"]);
    assert!(mount.stat(&origin.at("b/z.zarr")).unwrap().is_dir());
}

#[test]
fn the_paths_s3_and_gs_list_with_no_detection() {
    let files = Files::of(["b/year=2020/a b+c.txt"]);
    let (s3, google) = (PATH_STYLE.serve(&files), PATH_STYLE.serve(&files));
    let (s3_url, google_host) = (s3.url(""), google.address.to_string());
    let endpoints = [("AWS_ENDPOINT_URL", &*s3_url), ("STORAGE_EMULATOR_HOST", &*google_host)];
    let mount = Mount::with_env(&["--default-ttl", "1h"], &endpoints);
    for (bucket, origin) in [("s3:/b", &s3), ("gs:/b", &google)] {
        let script = r#"cat "$SITE/year=2020/a b+c.txt"; find "$SITE" -type f -printf ' %P %s '; cat "$SITE"/*/*"#;
        let expected = "b/year=2020/a b+c.txt year=2020/a b+c.txt 21 b/year=2020/a b+c.txt";
        assert_eq!(mount.sh(bucket, script), expected);
        assert_eq!(origin.count(), 3, "{:?}", origin.log());
        files.set("b/year=2020/why?", "a key");
        assert_eq!(mount.text(&format!("{bucket}/year=2020/why?")), "a key");
        files.0.lock().unwrap().remove("b/year=2020/why?");
    }
    assert_eq!(errno(mount.list("s3:/none")), libc::ENOENT);
}

#[test]
fn look_ahead_works_in_a_bucket() {
    assert_looks_ahead(&PATH_STYLE.serve(&small_tree("b/")), "b/", "prefix=d");
}

#[test]
fn listings_are_stored_purged_and_replayed() {
    // Such a name is masked on disk.
    let root = "b/release-2020-01-01-final/";
    let files = small_tree(root);
    assert_is_stored(&Store { page_size: 4, ..PATH_STYLE }.serve(&files), root, &files);
}
