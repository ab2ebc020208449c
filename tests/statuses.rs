//! Of the successes, only those that bring the resource become a file.

use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use crate::rpc::wire::{Page, Style, Wire};
use crate::support::*;

const FRONTS: [&str; 4] = ["--rpc", "0", "--proxy", "0"];

/// Answers with `file` until the flag is set, and then as a bot filter does.
fn filtered(file: fn(&Request) -> Response) -> (Origin, Arc<AtomicBool>) {
    let is_filtering = Arc::new(AtomicBool::new(false));
    let flag = Arc::clone(&is_filtering);
    let origin = Origin::new(move |request| match flag.load(SeqCst) {
        true => Response::status(202).cache("max-age=60"),
        false => file(request),
    });
    (origin, is_filtering)
}

#[test]
fn every_2xx_status_is_the_file_or_an_error() {
    let origin = Origin::new(|request| {
        let status = request.target[1..].parse().unwrap();
        match status {
            204 | 205 => Response::status(status),
            206 => Response::ok("body").part(Some(0..4)),
            _ => Response::ok("body").with_status(status),
        }
        .cache("max-age=60")
    });
    let mount = Mount::new(&FRONTS);
    let mut rpc = Wire::new(&mount.daemon, Style::Onc);
    for status in 200..300 {
        let (path, url) = (origin.at(&status.to_string()), origin.url(&status.to_string()));
        // The proxy passes on what was sent, and its copy must not become the file either.
        let relayed = mount.daemon.get(&url, &[]).status;
        match status {
            200 | 203 | 206 => assert_eq!(mount.text(&path), "body"),
            204 => assert_eq!(mount.text(&path), ""),
            _ => {
                assert_eq!(relayed, status);
                assert_eq!([errno(mount.stat(&path)), errno(mount.read(&path))], [libc::EIO; 2]);
                rpc.get(&url).assert_failed(&format!("HTTP {status}"));
            }
        }
    }
    mount.assert_explains("HTTP 202 Accepted is not the file");
}

#[test]
fn a_bot_filter_does_not_displace_a_good_copy() {
    let (origin, is_filtering) = filtered(|_| Response::ok("good").etag(1).cache("max-age=0"));
    let (disk, path) = (scratch(), origin.at("a"));
    let mount = Mount::on_disk(&disk, &FRONTS);
    assert_eq!(mount.text(&path), "good");
    is_filtering.store(true, SeqCst);
    assert_eq!((mount.text(&path), mount.stat(&path).unwrap().len()), ("good".into(), 4));
    mount.daemon.get(&origin.url("a"), &[]).assert_is(202, "");
    assert_eq!(Wire::new(&mount.daemon, Style::Onc).get(origin.url("a")), Page::ok("good"));
    assert_eq!(mount.text(&path), "good");
    mount.stop();
    assert_eq!(Mount::on_disk(&disk, &["--offline"]).text(&path), "good");
}

#[test]
fn a_bot_filter_in_mid_file_fails_the_read_and_keeps_the_blocks() {
    let (origin, is_filtering) = filtered(|request| {
        let response = Response::pattern(1, 20 * MIB).etag(1).part(request.range());
        // Otherwise the first response would bring the rest.
        if request.nth == 0 { response.cut_after(2 * MIB) } else { response }
    });
    let mount = Mount::new(&[]);
    let (file, mut bytes) = (mount.open(&origin.at("a")), [0; 16]);
    file.read_exact_at(&mut bytes, 0).unwrap();
    is_filtering.store(true, SeqCst);
    assert_eq!(errno(file.read_exact_at(&mut bytes, 15 << 20)), libc::EIO);
    mount.assert_explains("HTTP 202");
    is_filtering.store(false, SeqCst);
    file.read_exact_at(&mut bytes, 10 << 20).unwrap();
    assert_eq!(bytes[..], pattern(1, 10 << 20, 16));
}
