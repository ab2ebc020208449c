//! Listings whose sizes are wrong. A program that trusts `stat` gets the whole file or an error.

use super::*;

type Respond = fn(&Files, &Request) -> Response;

const APIS: [Respond; 2] =
    [webdav::respond, |files, request| s3::PATH_STYLE.respond(files, request)];

/// Lists `listed`, and serves `served`.
fn serve(respond: Respond, listed: Files, served: Files) -> Origin {
    Origin::new(move |request| {
        served.response(&parts_of(request).0, request).unwrap_or_else(|| respond(&listed, request))
    })
}

/// A bucket whose objects of 60,000 bytes are stored, and so listed, packed.
fn packed_bucket(names: &[&str]) -> Origin {
    let (files, packed) = (Files::default(), gzip(&"x".repeat(60_000)));
    names.iter().for_each(|name| files.set(&format!("b/{name}"), &"?".repeat(packed.len())));
    Origin::new(move |request| match files.get(&parts_of(request).0) {
        Some(_) => Response::ok(packed.clone()).header("Content-Encoding", "gzip").etag(1),
        None => s3::PATH_STYLE.respond(&files, request),
    })
}

#[test]
fn files_that_are_all_listed_as_empty_are_copied_whole() {
    for respond in APIS {
        let (listed, served) = (Files::default(), Files::of(["b/2.txt", "b/s/3.txt"]));
        ["b/1.txt", "b/2.txt", "b/s/3.txt"].iter().for_each(|path| listed.set(path, ""));
        served.set("b/1.txt", "");
        let origin = serve(respond, listed, served);
        assert_copies(&origin.at("b"), "1.txt=\n2.txt=b/2.txt\ns/3.txt=b/s/3.txt\n");
    }
}

#[test]
fn one_file_that_a_share_lists_as_empty_is_copied_whole() {
    let (listed, served) = (Files::of(["b/1.txt"]), Files::of(["b/1.txt", "b/2.txt"]));
    listed.set("b/2.txt", "");
    assert_copies(
        &serve(webdav::respond, listed, served).at("b"),
        "1.txt=b/1.txt\n2.txt=b/2.txt\n",
    );
}

#[test]
fn a_file_that_just_fills_the_readers_buffer_is_not_cut() {
    let (listed, served) = (Files::of(["b/1.txt"]), Files::default());
    served.set("b/1.txt", &"x".repeat(128 * KIB));
    let (origin, mount) = (serve(webdav::respond, listed, served), Mount::new(&[]));
    let script = format!("if {}\nthen echo copied; fi", COPIERS[3]);
    assert_eq!(mount.sh(&origin.at("b"), &script), "");
    mount.assert_explains("has not read to the end");
}

#[test]
fn ls_l_of_a_bucket_of_empty_files_checks_only_a_few() {
    let files = Files::default();
    (0..500).for_each(|number| files.set(&format!("b/{number}.txt"), ""));
    let origin = s3::PATH_STYLE.serve(&files);
    assert_eq!(
        Mount::new(&[]).sh(&origin.at("b"), r#"ls -l "$SITE" | grep -c ' 0 .*txt'"#),
        "500\n"
    );
    assert!(origin.count() <= 2 + 8, "{:?}", origin.log());
}

#[test]
fn a_program_that_reads_only_the_listed_size_fails_and_then_gets_the_whole_file() {
    let unbuffered = r#"/usr/bin/python3 -c 'import os
path = os.environ["SITE"] + "/a.json"
size = os.stat(path).st_size
os.makedirs("copy", exist_ok=True)
open("copy/a.json", "wb").write(os.read(os.open(path, os.O_RDONLY), size))'"#;
    for copier in [COPIERS[3], unbuffered] {
        let (origin, mount) = (packed_bucket(&["a.json", "b.json"]), Mount::new(&[]));
        let script = format!(
            "ls -l \"$SITE\" >/dev/null; if {copier}\nthen echo cut; fi\n{copier}\nwc -c <copy/a.json"
        );
        assert_eq!(mount.sh(&origin.at("b"), &script), "60000\n");
        mount.assert_explains("the file has 60000 bytes, but the program was told");
    }
}

#[test]
fn a_program_that_reads_to_the_end_gets_the_whole_file_at_once() {
    let shutil =
        r#"/usr/bin/python3 -c 'import os, shutil; shutil.copytree(os.environ["SITE"], "copy")'"#;
    for copier in [COPIERS[0], COPIERS[1], COPIERS[2], shutil] {
        let origin = packed_bucket(&["a.json", "b.json"]);
        let script = format!("{copier}; cat copy/* | wc -c");
        assert_eq!(Mount::new(&[]).sh(&origin.at("b"), &script), "120000\n");
    }
}

#[test]
fn once_an_open_has_shown_a_listing_to_be_wrong_no_size_of_it_is_shown_again() {
    let (origin, mount) = (packed_bucket(&["a.json", "b.json", "c.json"]), Mount::new(&[]));
    let script = r#"ls -l "$SITE" >/dev/null; head -c1 "$SITE/a.json"; stat -c %s "$SITE/b.json"
        echo "${SITE#"$WEB/"}" >"$WEB/.ctl/purge"; ls "$SITE" >/dev/null; stat -c %s "$SITE/c.json""#;
    assert_eq!(mount.sh(&origin.at("b"), script), "x60000\n60000\n");
}

#[test]
fn a_file_that_has_grown_since_its_head_is_not_cut_either() {
    let origin = Origin::new(|request| {
        Response::ok("x".repeat(if request.method == "HEAD" { 10 } else { 20 }))
    });
    let mount = Mount::new(&[]);
    let script = format!("if {0}\nthen echo cut; fi\n{0}\nwc -c <copy", COPIERS[3]);
    assert_eq!(mount.sh(&origin.at("a.bin"), &script), "20\n");
}
