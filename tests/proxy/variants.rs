//! Content codings and `Vary`.

use super::*;

const TEXT: &[u8] = b"the same words, the same words, the same words";
const GZIP: &[&str] = &["Accept-Encoding: gzip"];

fn compressing(request: &Request) -> Response {
    let response = match request.header("accept-encoding").is_some_and(|it| it.contains("gzip")) {
        true => Response::ok(gzip(TEXT)).header("Content-Encoding", "gzip"),
        false => Response::ok(TEXT),
    };
    let response = response.cache(HOUR).header("Vary", "Accept-Encoding");
    if request.target == "/chunked" { response.chunked() } else { response }
}

fn by_language(request: &Request) -> Response {
    let language = request.header("accept-language").unwrap_or("none");
    Response::ok(language).cache(HOUR).header("Vary", "Accept-Language")
}

#[test]
fn a_compressed_copy_is_untouched_and_lies_beside_the_plain_one() {
    let (origin, daemon) = (Origin::new(compressing), serve(&[]));
    for url in [origin.url("sized"), origin.url("chunked")] {
        for outcomes in [[STORED, "fwd=vary-miss; fwd-status=200; stored"], ["hit", "hit"]] {
            let (packed, plain) = (daemon.get(&url, GZIP), daemon.get(&url, &[]));
            assert_eq!(packed.assert_is(200, gzip(TEXT)).header("content-encoding"), Some("gzip"));
            assert_eq!(plain.assert_is(200, TEXT).header("content-encoding"), None);
            assert_eq!([packed.outcome(), plain.outcome()], outcomes);
        }
        daemon.get(&url, &[GZIP[0], "Range: bytes=2-5"]).assert_is(206, &gzip(TEXT)[2..6]);
    }
    assert_eq!(origin.count(), 4);
}

#[test]
fn the_mount_and_rpc_decode_a_clients_copy_with_no_request() {
    let (origin, mount) = (Origin::new(compressing), mount(&[]));
    for path in ["sized", "chunked", "rpc"] {
        mount.daemon.get(&origin.url(path), GZIP);
        if path != "rpc" {
            assert_eq!(mount.read(&origin.at(path)).unwrap(), TEXT);
        }
        assert_pages(&mount.daemon, &origin.url(path), TEXT);
        assert_eq!(
            mount.daemon.get(&origin.url(path), GZIP).assert_is(200, gzip(TEXT)).outcome(),
            "hit"
        );
    }
    assert_eq!(origin.count(), 3);
    let plain = mount.daemon.get(&origin.url("sized"), &[]);
    assert_eq!((plain.assert_is(200, TEXT).header("content-encoding"), origin.count()), (None, 4));
}

/// There the label may be the file's own type, so only the origin knows what the file is.
#[test]
fn a_clients_copy_of_a_gz_name_is_not_decoded() {
    let (origin, mount) = (Origin::new(compressing), mount(&[]));
    mount.daemon.get(&origin.url("a.gz"), GZIP).assert_is(200, gzip(TEXT));
    assert_eq!((mount.read(&origin.at("a.gz")).unwrap(), origin.count()), (TEXT.to_vec(), 2));
}

#[test]
fn what_the_mount_had_to_decode_is_fetched_again_for_the_proxy() {
    let origin =
        Origin::new(|_| Response::ok(gzip(TEXT)).header("Content-Encoding", "gzip").cache(HOUR));
    let mount = mount(&[]);
    for _ in 0..2 {
        assert_eq!(mount.read(&origin.at("a")).unwrap(), TEXT);
        mount.daemon.get(&origin.url("a"), &[]).assert_is(200, gzip(TEXT));
    }
    assert_eq!(origin.count(), 2);
}

#[test]
fn a_url_has_eight_responses_and_a_ninth_gets_its_own_bytes() {
    let (origin, daemon) = (Origin::new(by_language), serve(&[]));
    let ask = |count: usize| {
        daemon.get(&origin.url("a"), &[]).assert_is(200, "none");
        for language in (1..count).map(|number| format!("x-{number}")) {
            let header = format!("Accept-Language: {language}");
            daemon.get(&origin.url("a"), &[&header]).assert_is(200, language);
        }
    };
    (0..2).for_each(|_| ask(8));
    assert_eq!(origin.count(), 8);
    (0..2).for_each(|_| ask(12));
    assert_eq!(daemon.count("entries"), 8);
}

#[test]
fn a_purge_or_a_change_drops_every_variant_from_memory_and_disk() {
    let origin = Origin::new(by_language);
    let (url, languages) =
        (origin.url("a"), [&[][..], &["Accept-Language: de"], &["Accept-Language: fr"]]);
    let drops: [&dyn Fn(&Daemon); 3] = [
        &|daemon| daemon.control("purge", &url),
        &|daemon| daemon.control("purge", &origin.url("*")),
        &|daemon| _ = daemon.proxy().upload("PUT", &url, "new"),
    ];
    for (forget, restarts) in drops.into_iter().flat_map(|it| [(it, false), (it, true)]) {
        let disk = scratch();
        let start = || serve(&["--disk", disk.path().to_str().unwrap()]);
        let statuses = |daemon: &Daemon| {
            languages.map(|it| {
                daemon.get(&url, &[it, &["Cache-Control: only-if-cached"]].concat()).status
            })
        };
        let mut daemon = start();
        languages.iter().for_each(|headers| _ = daemon.get(&url, headers));
        assert_eq!(statuses(&daemon), [200; 3]);
        if restarts {
            daemon.stop();
            daemon = start();
        }
        forget(&daemon);
        assert_eq!(statuses(&daemon), [504; 3]);
        daemon.stop();
        assert_eq!(statuses(&start()), [504; 3]);
    }
}

#[test]
fn variants_survive_a_restart() {
    let (packing, speaking, disk) = (Origin::new(compressing), Origin::new(by_language), scratch());
    for _ in 0..2 {
        let mount = mount(&["--disk", disk.path().to_str().unwrap()]);
        mount.daemon.get(&packing.url("chunked"), GZIP).assert_is(200, gzip(TEXT));
        assert_eq!(mount.read(&packing.at("chunked")).unwrap(), TEXT);
        mount.daemon.get(&speaking.url("a"), &["Accept-Language: de"]).assert_is(200, "de");
        mount.daemon.get(&speaking.url("a"), &["Accept-Language: fr"]).assert_is(200, "fr");
        assert_eq!(mount.text(&speaking.at("a")), "none");
        mount.stop();
    }
    assert_eq!((packing.count(), speaking.count()), (1, 3));
}
