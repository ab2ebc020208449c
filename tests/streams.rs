//! Responses with no length: those without end are read as they arrive, and the others stay files.

use std::io::{Read, Seek, SeekFrom};
use std::os::unix::fs::FileExt;

use crate::support::*;

const FIRST: &str = "{\"n\": 1}\n";
const ENDLESS: usize = 1 << 50;
const SOON: [&str; 2] = ["--stream-after", "100ms"];

/// `FIRST` again and again. The type is the request's path.
fn lines(request: &Request, size: usize) -> Response {
    let line = |at: u64| FIRST.as_bytes()[at as usize % FIRST.len()];
    let response = Response::made_by(size, move |at, count| (at..).take(count).map(line).collect());
    response.header("Content-Type", &request.target[1..]).cache("max-age=600").chunked()
}

/// One line, and then silence until the gate opens.
fn stalling(gate: &Gate, size: usize) -> Origin {
    let gate = gate.clone();
    Origin::new(move |request| lines(request, size).stall_after(FIRST.len(), &gate))
}

#[test]
fn the_first_line_is_read_at_once_and_closing_ends_the_connection() {
    let (gate, disk) = (Gate::default(), scratch());
    let origin = stalling(&gate, ENDLESS);
    let mount = Mount::on_disk(&disk, &[&SOON[..], &["--timeout", "10m"]].concat());
    let script = r#"for file in "$SITE" "$($BIN path --file $URL)"; do
        head -n1 "$file"; grep -m1 n "$file"; jq -nr 'input | .n' "$file"; stat -c '%F' "$file"
        /usr/bin/python3 -c 'import sys; print(next(iter(open(sys.argv[1]))), end="")' "$file"; done"#;
    for kind in
        ["text/event-stream", "multipart/x-mixed-replace", "application/x-ndjson", "text/plain"]
    {
        let printed = mount.sh(&origin.at(kind), &format!("URL={}; {script}", origin.url(kind)));
        assert_eq!(
            printed,
            format!("{FIRST}{FIRST}1\nregular empty file\n{FIRST}").repeat(2),
            "{kind}"
        );
    }
    // A HEAD's connection stays open for the next request, so only those of a GET are looked at.
    origin.hang_up();
    wait_until("the old connections have gone", || origin.connections_in_use() == 0);
    let mut file = mount.open(&origin.at("text/event-stream"));
    assert_eq!((file.read(&mut [0; 99]).unwrap(), origin.connections_in_use()), (FIRST.len(), 1));
    // Java does this after each read, to learn how much more is ready.
    assert_eq!(file.seek(SeekFrom::End(0)).unwrap(), FIRST.len() as u64);
    drop(file);
    wait_until("the connection is closed", || origin.connections_in_use() == 0);
    assert_eq!(mount.count("entries"), 0);
    let explained = mount.sh(&origin.at("text/event-stream"), r#"$BIN explain "$SITE""#);
    assert!(explained.contains("it was read as a stream"), "{explained}");
    mount.stop();
    assert!(sh_in(&disk, "$BIN cache info .").contains("entries 0\n"));
}

#[test]
fn a_fast_stream_takes_bounded_memory_and_disk() {
    let origin = Origin::new(|request| {
        Response::pattern(1, ENDLESS).header("Content-Type", &request.target[1..]).chunked()
    });
    let mount = Mount::new(&["--capacity", "8M", "--stream-after", "0s"]);
    let in_temporary_files = || {
        let all = std::fs::read_dir(format!("/proc/{}/fd", mount.daemon.id())).unwrap().flatten();
        let is_nameless = |it: &std::fs::DirEntry| {
            std::fs::read_link(it.path())
                .is_ok_and(|it| it.to_string_lossy().ends_with("(deleted)"))
        };
        all.filter(is_nameless)
            .flat_map(|it| std::fs::metadata(it.path()))
            .map(|it| it.len())
            .sum::<u64>()
    };
    for kind in ["text/event-stream", "application/x-ndjson"] {
        let (mut file, mut piece) = (mount.open(&origin.at(kind)), vec![0; MIB]);
        // An open waits for at most 256 MiB, so this goes past whatever had arrived by then.
        for index in 0..270 {
            file.read_exact(&mut piece).unwrap();
            assert!(index % 9 != 0 || piece == pattern(1, (index * MIB) as u64, MIB), "{index}");
        }
        assert_eq!(in_temporary_files(), 0);
        assert_eq!(errno(file.read_at(&mut piece, 0)), libc::EIO);
        mount.assert_explains("this part of the stream has passed");
    }
    let script = r#"head -c 300M "$SITE" | wc -c"#;
    assert_eq!(
        mount.sh(&origin.at("application/octet-stream"), script),
        format!("{}\n", 300 * MIB)
    );
    assert!(mount.peak_memory() < 100 * MIB, "{}", mount.peak_memory());
    wait_until("the connections are closed", || origin.open_connections() == 0);
}

#[test]
fn a_feed_outlasts_the_timeout_and_the_limit_and_any_other_body_does_not() {
    let gate = Gate::default();
    let origin = stalling(&gate, 3 * MIB);
    let mount = Mount::new(&[&SOON[..], &["--timeout", "3s", "--max-unsized", "1M"]].concat());
    let mut feeds =
        ["text/event-stream", "application/x-ndjson"].map(|it| mount.open(&origin.at(it)));
    assert_eq!(errno(mount.read(&origin.at("text/plain"))), libc::ETIMEDOUT);
    gate.open();
    for feed in &mut feeds {
        assert_eq!(feed.read_to_end(&mut Vec::new()).unwrap(), 3 * MIB);
    }
    assert_eq!(errno(mount.read(&origin.at("text/plain"))), libc::EFBIG);
}

#[test]
fn a_slow_download_has_its_size_for_any_program_that_may_trust_it() {
    // `head` would get the one as a stream after 0.25 s, and the other after 2 s.
    for (kind, first) in [("application/x-ndjson", 8 * MIB), ("text/csv", FIRST.len())] {
        let (gate, mount) = (Gate::default(), Mount::new(&[]));
        let (held, size) = (gate.clone(), 9 * MIB);
        let origin = Origin::new(move |request| lines(request, size).stall_after(first, &held));
        let file = std::thread::scope(|scope| {
            let opening = scope.spawn(|| mount.open(&origin.at(kind)));
            sleep_ms(3000);
            gate.open();
            opening.join().unwrap()
        });
        assert_eq!(file.metadata().unwrap().len(), size as u64, "{kind}");
        assert!(mount.text(&origin.at(kind)).len() == size && origin.count() == 1, "{kind}");
    }
}

#[test]
fn ctrl_c_ends_a_read_of_a_silent_stream() {
    let (origin, mount) = (stalling(&Gate::default(), ENDLESS), Mount::new(&[]));
    let script = r#"/usr/bin/python3 -c '
import signal, subprocess, sys
loop = "import sys\nfor line in open(sys.argv[1]): print(line, end=\"\", flush=True)"
for command in ["cat"], [sys.executable, "-c", loop]:
    reader = subprocess.Popen([*command, sys.argv[1]], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL))
    reader.stdout.readline()
    while reader.poll() is None:
        reader.send_signal(signal.SIGINT)
        try: reader.wait(1)
        except subprocess.TimeoutExpired: pass
    print(reader.returncode)' "$SITE""#;
    assert_eq!(mount.sh(&origin.at("text/event-stream"), script), "-2\n-2\n");
    wait_until("the connections are closed", || origin.connections_in_use() == 0);
}

#[test]
fn a_slow_body_that_ends_gives_all_its_bytes_and_is_then_a_cached_file() {
    let gate = Gate::default();
    let (origin, mount) = (stalling(&gate, 3 * MIB), Mount::new(&SOON));
    let mut file = mount.open(&origin.at("text/csv"));
    assert_eq!(file.metadata().unwrap().len(), 0);
    gate.open();
    let mut text = String::new();
    file.read_to_string(&mut text).unwrap();
    assert!(text == FIRST.repeat(MIB)[..3 * MIB]);
    assert_eq!(file.metadata().unwrap().len(), 3 * MIB as u64);
    assert_eq!(mount.open(&origin.at("text/csv")).metadata().unwrap().len(), 3 * MIB as u64);
    assert!(mount.text(&origin.at("text/csv")) == text && origin.count() == 1);
}

#[test]
fn tools_get_all_of_a_slow_body() {
    let origin = Origin::new(|_| {
        let slowly = |at, count| {
            sleep_ms(60);
            pattern(1, at, count)
        };
        Response::made_by(200_000, slowly).cache("no-store").chunked()
    });
    let mount = Mount::new(&["--stream-after", "0s"]);
    write_file(mount.scratch.path().join("all"), pattern(1, 0, 200_000));
    let script = r#"for file in "$SITE" "$($BIN path --file $URL)"; do
        cat "$file" >copy; cmp copy all; cp "$file" copy; cmp copy all; rm copy
        rsync "$file" copy; cmp copy all; tar -cP "$file" | tar -xOP | cmp - all
        tail -c 9 "$file" | cmp - <(tail -c 9 all)
        /usr/bin/python3 -c 'import shutil, sys; shutil.copyfile(sys.argv[1], "copy")' "$file"; cmp copy all
        /usr/bin/python3 -c 'import sys; print(len(open(sys.argv[1], "rb").read()), open(sys.argv[1]).seek(0, 2))' "$file"
        done"#;
    let printed = mount.sh(&origin.at("a.bin"), &format!("URL={}; {script}", origin.url("a.bin")));
    assert_eq!(printed, "200000 200000\n".repeat(2));
}

#[test]
fn a_body_with_a_validator_is_waited_for_and_has_its_size() {
    let origin = Origin::new(|_| {
        let slowly = |at, count| {
            sleep_ms(200);
            pattern(1, at, count)
        };
        Response::made_by(100_000, slowly).etag(1).chunked()
    });
    let mount = Mount::new(&["--stream-after", "0s"]);
    assert_eq!(mount.open(&origin.at("a")).metadata().unwrap().len(), 100_000);
}

#[test]
fn a_stream_that_is_cut_off_is_an_error_and_is_not_cached() {
    let (origin, mount) = (stalling(&Gate::default(), ENDLESS), Mount::new(&SOON));
    for kind in ["text/event-stream", "text/plain"] {
        let mut file = mount.open(&origin.at(kind));
        file.read_exact(&mut [0; FIRST.len()]).unwrap();
        origin.hang_up();
        assert_eq!(errno(file.read(&mut [0; 9])), libc::EIO);
    }
    assert_eq!(mount.count("entries"), 0);
}

#[test]
fn a_compressed_stream_is_decoded_as_it_arrives() {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    std::io::Write::write_all(&mut encoder, FIRST.as_bytes()).unwrap();
    std::io::Write::flush(&mut encoder).unwrap();
    let (flushed, gate) = (encoder.get_ref().len(), Gate::default());
    let body = encoder.finish().unwrap();
    let origin = Origin::new(move |_| {
        let response = Response::typed("text/event-stream", body.clone());
        response.header("Content-Encoding", "gzip").chunked().stall_after(flushed, &gate)
    });
    assert_eq!(Mount::new(&[]).sh(&origin.at("a"), r#"head -n1 "$SITE""#), FIRST);
}

#[test]
fn readers_who_open_together_each_get_all_of_a_slow_body() {
    let gate = Gate::default();
    let (origin, mount) = (stalling(&gate, 5 * MIB), Mount::new(&SOON));
    let open = || mount.open(&origin.at("application/x-ndjson"));
    let files = std::thread::scope(|scope| [(); 3].map(|()| scope.spawn(open)).map(|it| it.join()));
    gate.open();
    for file in files {
        assert!(std::io::read_to_string(file.unwrap()).unwrap() == FIRST.repeat(MIB)[..5 * MIB]);
    }
}

#[test]
fn prefetch_refuses_an_event_stream_and_stops_any_other_at_the_limit() {
    let (origin, directory) = (Origin::new(|request| lines(request, ENDLESS)), scratch());
    for (kind, cause) in [
        ("text/event-stream", "a stream with no end"),
        ("application/x-ndjson", "--max-unsized"),
        ("text/plain", "--max-unsized"),
    ] {
        let script = format!("! $BIN prefetch --disk d --max-unsized 1M {} 2>&1", origin.url(kind));
        let printed = sh_in(&directory, &script);
        assert!(printed.contains(cause), "{printed}");
    }
}
