//! Sizes and bodies, as servers really send them, and the limits on them.

use std::io::Write;
use std::process::Stdio;

use crate::support::*;

fn filtered(command: &str, input: &[u8]) -> Vec<u8> {
    let mut child = bash(command).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    let (mut stdin, input) = (child.stdin.take().unwrap(), input.to_vec());
    std::thread::spawn(move || stdin.write_all(&input));
    let output = child.wait_with_output().unwrap();
    assert!(output.status.success(), "{command}");
    output.stdout
}

#[test]
fn stat_does_not_depend_on_head_and_takes_as_little_as_it_can() {
    let origin = Origin::new(|request| match (request.method.as_str(), &request.target[1..4]) {
        ("HEAD", "000") => Response::ok(""),
        ("HEAD", status) => Response::status(status.parse().unwrap()),
        _ if request.target.contains("empty") => Response::ok("").part(request.range()),
        _ => Response::pattern(1, MIB).part(request.range()),
    });
    let mount = Mount::new(&[]);
    let names = ["403.bin", "405.bin", "404.bin", "501.bin", "000.bin"];
    for name in names {
        assert_eq!(mount.stat(&origin.at(name)).unwrap().len(), MIB as u64, "{name}");
    }
    assert_eq!(mount.stat(&origin.at("405-empty.bin")).unwrap().len(), 0);
    // A `stat` returns at the headers, which may be before the origin has sent the byte.
    wait_until("each byte is counted", || origin.bytes_sent() >= names.len());
    assert_eq!(origin.bytes_sent(), names.len());
    assert!(mount.read(&origin.at("403.bin")).unwrap() == pattern(1, 0, MIB));
}

#[test]
fn a_head_that_lies_does_not_change_the_bytes() {
    let origin = Origin::new(|request| {
        Response::pattern(1, if request.method == "HEAD" { 10 } else { 9000 })
    });
    let mount = Mount::new(&[]);
    mount.sh(&origin.at("a.bin"), r#"cp "$SITE" copy"#);
    assert!(std::fs::read(mount.scratch.path().join("copy")).unwrap() == pattern(1, 0, 9000));
    assert_eq!(mount.stat(&origin.at("a.bin")).unwrap().len(), 9000);
}

#[test]
fn a_body_with_no_length_has_its_true_size_and_spills_past_memory() {
    let origin =
        Origin::new(|request| Response::pattern(1, request.target[1..].parse().unwrap()).chunked());
    let mount = Mount::new(&["--capacity", "32M", "--stream-after", "5m"]);
    for size in [0, 5, 8 * MIB, 8 * MIB + 1, 300 * MIB] {
        let path = origin.at(&size.to_string());
        assert_eq!(mount.stat(&path).unwrap().len(), size as u64);
        let fetches = origin.count();
        assert!(mount.read(&path).unwrap() == pattern(1, 0, size), "{size}");
        assert_eq!(origin.count(), fetches, "the open takes what the stat has downloaded");
        drop(mount.open(&path));
        assert_eq!(origin.count() == fetches, size <= 32 * MIB, "what fits is kept");
    }
    assert!(mount.peak_memory() < 100 * MIB, "{}", mount.peak_memory());
}

#[test]
fn unasked_compression_is_undone_but_an_archives_own_is_not() {
    let text = "a line of text\n".repeat(5000).into_bytes();
    let python = |call: &str| {
        format!("/usr/bin/python3 -c 'import sys, zlib; sys.stdout.buffer.write({call})'")
    };
    let mount = Mount::new(&[]);
    for (coding, command) in [
        ("gzip", "gzip".to_owned()),
        ("gzip", "dd bs=1 count=9 status=none | gzip; gzip".to_owned()),
        ("deflate", python("zlib.compress(sys.stdin.buffer.read())")),
        ("deflate", python("zlib.compress(sys.stdin.buffer.read())[2:-4]")),
        ("br", "brotli".to_owned()),
        ("zstd", "zstd".to_owned()),
        ("gzip, br", "gzip | brotli".to_owned()),
    ] {
        let encoded = filtered(&command, &text);
        let sent = encoded.clone();
        let origin = Origin::new(move |request| {
            let length = if request.target == "/cut.txt" { sent.len() - 5 } else { sent.len() };
            Response::ok(&sent[..length]).header("Content-Encoding", coding).part(request.range())
        });
        assert_eq!(mount.stat(&origin.at("a.txt")).unwrap().len(), text.len() as u64, "{command}");
        assert!(mount.read(&origin.at("a.txt")).unwrap() == text, "{command}");
        assert_eq!(origin.requests()[0].header("accept-encoding"), Some("identity"));
        if coding == "gzip" {
            assert_eq!(mount.read(&origin.at("a.tar.gz")).unwrap(), encoded);
        }
        assert_eq!(errno(mount.read(&origin.at("cut.txt"))), libc::EIO, "{command}");
    }
}

/// With the default limits, and with far less memory than the bodies would take.
#[test]
fn endless_and_inflating_bodies_are_refused_under_a_cap_on_memory() {
    let bomb = filtered("head -c 16M /dev/zero | gzip -9", b"").repeat(128);
    assert!(bomb.len() * 1000 < 128 * 16 * MIB);
    let origin = Origin::new(move |request| match request.target.as_str() {
        "/bomb" => Response::ok(bomb.clone()).header("Content-Encoding", "gzip"),
        "/index/" => Response::pattern(1, 1 << 50).header("Content-Type", "text/html").chunked(),
        _ => Response::pattern(1, 1 << 50).chunked(),
    });
    let mut capped = isolated("prlimit");
    capped.args(["--data=400000000", BINARY]);
    let mount = Mount::launched_by(capped, &[]);
    for (name, cause) in [
        (
            "endless",
            "a body of unknown length is past the limit of 2147483648 bytes; --max-unsized",
        ),
        ("bomb", "the decoded body is past the limit of 1073741824 bytes; --max-decoded"),
        ("index/.index", "the index page is past the limit of 256 MiB"),
    ] {
        let file = std::fs::File::open(mount.path(&origin.at(name)));
        let copied = file.and_then(|mut it| std::io::copy(&mut it, &mut std::io::sink()));
        assert_eq!(errno(copied), libc::EFBIG, "{name}");
        mount.assert_explains(cause);
    }
    assert!(mount.peak_memory() < 100 * MIB, "{}", mount.peak_memory());
}

#[test]
fn headers_are_taken_up_to_their_limit() {
    let origin = Origin::new(|request| {
        let (lines, length) = request.target[1..].split_once('x').unwrap();
        let value = "v".repeat(length.parse().unwrap());
        (0..lines.parse().unwrap())
            .fold(Response::ok("body"), |it, n: u32| it.header(&format!("X-{n}"), &value))
    });
    let mount = Mount::new(&[]);
    assert_eq!(mount.text(&origin.at("900x200")), "body");
    for name in ["1100x1", "1x300000", "1x9000000"] {
        assert_eq!(errno(mount.read(&origin.at(name))), libc::EFBIG, "{name}");
        mount.assert_explains(&format!("{name}\tthe headers are past the limit"));
    }
}

#[test]
fn what_head_alone_is_told_does_not_reach_a_reader() {
    let origin = Origin::new(|request| match (request.method.as_str(), request.target.as_str()) {
        (_, "/login") => Response::ok("please log in"),
        ("HEAD", "/redirected.txt") => Response::redirect("/login"),
        ("HEAD", _) => Response::status(503),
        _ => Response::ok("real"),
    });
    let mount = Mount::new(&[]);
    for name in ["redirected.txt", "overloaded.txt"] {
        assert_eq!(mount.stat(&origin.at(name)).unwrap().len(), 4);
        assert_eq!(mount.text(&origin.at(name)), "real");
    }
}

#[test]
fn sloppy_responses_that_curl_reads_are_read() {
    let gzipped = filtered("gzip", b"text");
    let origin = Origin::new(move |request| match &request.target[1..] {
        "bad-header" => Response::ok("text").header("X A", "b"),
        "trailing-newline" => {
            Response::ok([&gzipped[..], b"\n"].concat()).header("Content-Encoding", "gzip")
        }
        "transfer-coding" => {
            Response::ok(gzipped.clone()).header("Transfer-Encoding", "gzip").chunked()
        }
        _ => Response::ok("text")
            .etag(1)
            .part(request.range().or(Some(0..4)).map(|it| it.start..it.start + 1)),
    });
    let mount = Mount::new(&[]);
    for name in ["bad-header", "trailing-newline", "transfer-coding", "in-pieces"] {
        assert_eq!(mount.text(&origin.at(name)), "text", "{name}");
    }
}

#[test]
fn a_body_that_decodes_to_nothing_has_a_limit_too() {
    let empty_blocks =
        [&b"\x1f\x8b\x08\0\0\0\0\0\0\x03"[..], &b"\0\0\0\xff\xff".repeat(MIB)].concat();
    let origin = Origin::new(move |_| {
        Response::ok(empty_blocks.clone()).header("Content-Encoding", "gzip").chunked()
    });
    assert_eq!(errno(Mount::new(&["--max-unsized", "1M"]).read(&origin.at("a"))), libc::EFBIG);
}
