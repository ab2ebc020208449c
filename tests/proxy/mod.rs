//! The HTTP proxy, and the rules that hold for every network client.

mod connections;
mod failures;
mod freshness;
mod fronts;
mod hang_ups;
mod headers;
mod large_files;
mod limits;
mod privacy;
mod ranges;
mod remote;
mod startup;
mod streaming;
mod tools;
mod tunnels;
mod uploads;
mod variants;

use crate::rpc::wire::{Page, Style, Wire};
use crate::support::*;

const FRONTS: [&str; 8] = ["--proxy", "0", "--admin", "0", "--rpc", "0", "--thrift", "0"];

const HOUR: &str = "max-age=3600";
const STORED: &str = "fwd=uri-miss; fwd-status=200; stored";
const PASSED: &str = "fwd=uri-miss; fwd-status=200";

/// Past 8 MiB, and no multiple of a block.
const LARGE: usize = 20 * MIB + 3;

fn serve(flags: &[&str]) -> Daemon {
    serve_with_env(flags, &[])
}

fn serve_with_env(flags: &[&str], env: &[(&str, &str)]) -> Daemon {
    Daemon::with_env(&[&FRONTS, flags].concat(), env)
}

fn mount(flags: &[&str]) -> Mount {
    Mount::new(&[&FRONTS, flags].concat())
}

/// What ONC RPC gives, and then Thrift.
fn pages(daemon: &Daemon, url: &str) -> [Page; 2] {
    [Style::Onc, Style::Buffered].map(|style| Wire::new(daemon, style).get(url))
}

#[track_caller]
fn assert_pages(daemon: &Daemon, url: &str, body: impl AsRef<[u8]>) {
    for page in pages(daemon, url) {
        let text = String::from_utf8_lossy(&page.body);
        assert!(page == Page::ok(body.as_ref()), "{} {} {text:.200}", page.status, page.error);
    }
}

/// A fresh file that is served in ranges.
fn file(request: &Request, size: usize) -> Response {
    Response::pattern(1, size).cache(HOUR).etag(1).part(request.range())
}

/// Its body says how many requests for its URL came before.
fn numbered(request: &Request) -> Response {
    Response::ok(request.nth.to_string())
}

/// Each way in which the proxy carries a body, with the size that takes that way.
const KINDS: [(&str, usize); 6] = [
    ("sized", MIB),
    ("chunked", MIB),
    ("unstored", MIB),
    ("unstored-chunked", MIB),
    ("large", LARGE),
    ("large-unranged", LARGE),
];

fn of_kind(request: &Request) -> Response {
    let (kind, size) = KINDS.into_iter().find(|it| it.0 == &request.target[1..]).unwrap();
    let body = Response::pattern(1, size);
    let body = if kind.ends_with("chunked") { body.chunked() } else { body };
    match kind {
        "large" => file(request, size),
        _ => body.cache(if kind.starts_with("unstored") { "no-store" } else { HOUR }),
    }
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    std::io::Write::write_all(&mut encoder, bytes).unwrap();
    encoder.finish().unwrap()
}
