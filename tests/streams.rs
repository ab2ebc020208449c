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
        head -n1 "$file"; grep -m1 n "$file"; jq -nr 'input | .n' "$file"; test -r "$file"
        [ -s "$file" ]
        stat -c %s "$file" 2>/dev/null || echo none; node -e "$FIRST_LINE" "$file"
        /usr/bin/python3 -c 'import sys; print(next(iter(open(sys.argv[1]))), end="")' "$file"; done"#;
    let first_line = r#"const input = fs.createReadStream(process.argv[1], { end: 8 });
        readline.createInterface({ input }).on("line", console.log)"#;
    for kind in
        ["text/event-stream", "multipart/x-mixed-replace", "application/x-ndjson", "text/plain"]
    {
        let script = format!("URL={}; FIRST_LINE='{first_line}'; {script}", origin.url(kind));
        let printed = mount.sh(&origin.at(kind), &script);
        let size = if kind.contains("event") || kind.contains("mixed") { "0" } else { "none" };
        assert_eq!(printed, format!("{FIRST}{FIRST}1\n{size}\n{FIRST}{FIRST}").repeat(2), "{kind}");
    }
    mount.assert_explains("it has no size yet, because the response has not ended");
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

/// An export that cannot be cached, and that pauses for this long before each 64 KiB in `pauses`.
fn export(size: usize, pauses: &'static [u64]) -> Origin {
    Origin::new(move |request| {
        let slowly = move |at: u64, count| {
            sleep_ms(*pauses.get(at as usize / (64 * KIB)).unwrap_or(&0));
            pattern(1, at, count)
        };
        let response = Response::made_by(size, slowly).header("Content-Type", &request.target[1..]);
        response.cache("no-store").chunked()
    })
}

/// Runs `script` with `$file` as the ordinary path of `kind`, and then as its path in `.url`.
fn by_both_paths(mount: &Mount, origin: &Origin, kind: &str, script: &str) -> String {
    let files = format!(r#""$SITE" "$($BIN path --file {})""#, origin.url(kind));
    mount.sh(&origin.at(kind), &format!("for file in {files}; do {script}; done"))
}

const KINDS: [&str; 3] = ["application/x-ndjson", "text/event-stream", "text/csv"];

#[test]
fn an_export_whose_first_row_is_late_has_its_size_at_the_open() {
    // An open would give up on a trickle after 2 s, and on a first byte after 48 s.
    let (origin, mount) = (export(4 * MIB, &[3000]), Mount::new(&["--stream-after", "16s"]));
    write_file(mount.scratch.path().join("all"), pattern(1, 0, 4 * MIB));
    let script = r#"node -e 'fs.copyFileSync(process.argv[1], "copy")' "$file"; cmp copy all"#;
    by_both_paths(&mount, &origin, KINDS[0], script);
}

#[test]
fn a_program_that_trusts_the_size_of_an_unfinished_response_gets_an_error() {
    let (origin, mount) =
        (stalling(&Gate::default(), MIB), Mount::new(&["--stream-after", "20ms"]));
    let script = r#"
        node -e 'for (const copy of [fs.copyFileSync, fs.cpSync])
            try { copy(process.argv[1], "copy") } catch (error) { console.log(error.code) }' "$file"
        test ! -e copy
        /usr/bin/python3 -c '
import errno, os, sys, tarfile
def by_descriptor(path):
    with open(path, "rb") as file: file.read(os.fstat(file.fileno()).st_size)
for use in os.path.getsize, tarfile.open("a.tar", "w").add, by_descriptor:
    try: use(sys.argv[1])
    except OSError as error: print(errno.errorcode[error.errno])' "$file""#;
    for kind in KINDS {
        // Events have the size 0, so a copy of them fails only when it closes the file.
        let errors = match kind {
            "text/event-stream" => "EIO\nEIO\nEIO\nEIO\n",
            _ => "EIO\nETIMEDOUT\nETIMEDOUT\nETIMEDOUT\nEIO\n",
        };
        assert_eq!(by_both_paths(&mount, &origin, kind, script), errors.repeat(2), "{kind}");
    }
    mount.assert_explains("a program saw a size of 0 and read nothing");
    mount.assert_explains("it has no size yet");
    by_both_paths(&mount, &origin, KINDS[1], r#"if tar -cPf a.tar "$file"; then exit 1; fi"#);
}

#[test]
fn a_process_that_was_told_the_size_gets_it_at_every_open() {
    let (origin, mount) = (export(70_000, &[0, 3000]), Mount::new(&["--stream-after", "200ms"]));
    let script = r#"/usr/bin/python3 -c '
import os, sys
print(os.path.getsize(sys.argv[1]), *(os.fstat(os.open(sys.argv[1], 0)).st_size for _ in "12"))' "$file""#;
    assert_eq!(by_both_paths(&mount, &origin, KINDS[0], script), "70000 70000 70000\n".repeat(2));
}

#[test]
fn events_exist_and_cp_follows_them() {
    let (origin, mount) = (stalling(&Gate::default(), ENDLESS), Mount::new(&SOON));
    let script = r#"test -f "$file"; rm -f copy; cp "$file" copy &
        until [ -s copy ]; do kill -0 $!; sleep 0.05; done; kill $!; head -n1 copy"#;
    assert_eq!(by_both_paths(&mount, &origin, KINDS[1], script), FIRST.repeat(2));
}

#[test]
fn a_feed_can_be_opened_for_a_child_to_read() {
    let mount = Mount::new(&["--stream-after", "16s"]);
    let script = r#"/usr/bin/python3 -c '
import subprocess, sys
with open(sys.argv[1]) as feed: child = subprocess.Popen("sleep 0.2; head -n1", shell=True, stdin=feed)
child.wait()' "$file"; head -n1 <"$file""#;
    let origin = stalling(&Gate::default(), ENDLESS);
    assert_eq!(by_both_paths(&mount, &origin, KINDS[1], script), FIRST.repeat(4));
    assert!(!mount.text(".ctl/errors").contains("read nothing"));
}

fn gets(origin: &Origin) -> usize {
    origin.requests().iter().filter(|it| it.method == "GET").count()
}

#[test]
fn a_slow_export_is_generated_once_for_a_stat_and_the_open_that_follows() {
    let mount = Mount::new(&["--stream-after", "1s"]);
    write_file(mount.scratch.path().join("all"), pattern(1, 0, 100_000));
    // `sort` calls `stat`, `access` and `open`. Python makes its calls on two threads.
    let script = r#"LC_ALL=C sort "$file" | cmp - <(LC_ALL=C sort all); /usr/bin/python3 -c '
import os, sys, threading
size = os.path.getsize(sys.argv[1])
threading.Thread(target=lambda: print(size, len(open(sys.argv[1], "rb").read()))).start()' "$file""#;
    std::thread::scope(|scope| {
        for kind in [KINDS[0], KINDS[2]] {
            let mount = &mount;
            scope.spawn(move || {
                let origin = export(100_000, &[0, 4000]);
                let printed = by_both_paths(mount, &origin, kind, script);
                assert_eq!((printed, gets(&origin)), ("100000 100000\n".repeat(2), 4), "{kind}");
            });
        }
    });
}

#[test]
fn a_stat_that_gives_up_leaves_its_response_to_the_open() {
    let mount = Mount::new(&["--stream-after", "20ms"]);
    for is_whole_url in [false, true] {
        let gate = Gate::default();
        let origin = stalling(&gate, MIB);
        let path = match is_whole_url {
            true => format!(".url/{}", origin.url(KINDS[0]).replace('/', "%2F")),
            false => origin.at(KINDS[0]),
        };
        assert_eq!(errno(mount.stat(&path)), libc::ETIMEDOUT);
        gate.open();
        assert_eq!((mount.text(&path).len(), gets(&origin)), (MIB, 1));
    }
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
