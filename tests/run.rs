//! `webcachefs run`.

use crate::support::*;

/// Runs a script, and checks that it leaves no mount, folder or daemon behind.
#[track_caller]
fn tidily(script: &str) -> String {
    let check = r#"
        until [ -z "$(ls -A tmp)" ] && ! grep -qs '^[0-9]* (webcachefs) [^Z]' /proc/[0-9]*/stat; do sleep 0.02; done
        if grep "$DIR/tmp" /proc/self/mounts; then exit 1; fi"#;
    let status = r#"status() { "$@" && echo 0 || echo $?; }"#;
    in_namespaces(
        &[],
        &format!("mkdir -m 1777 tmp; export TMPDIR=$DIR/tmp; {status}\n{script}\n{check}"),
    )
}

#[test]
fn the_command_gets_the_mount_and_the_streams_and_gives_the_status() {
    let origin = Origin::new(|_| Response::ok("hello\n"));
    for runner in ["env", "user"] {
        let script = format!(
            r#"{ORDINARY_USER} echo 'capacity = "1M"' >conf
            echo typed | {runner} $BIN run --policy lru --config conf -- sh -c \
              'cat - "$WEB/{}" "$WEB/.ctl/policy" "$WEB/.ctl/capacity"; pwd | grep -c "$DIR"; echo "$1"' - --help 2>&1
            run() {{ status {runner} $BIN run "$@" 2>/dev/null; }}
            run -- sh -c 'cd "$WEB"; exec 3<.ctl/help; sleep 99 >/dev/null & exit 7'
            run -- ./nothing; run -- ./conf; run --ca-file conf -- true; run -- sh -c 'kill -SEGV $$'"#,
            origin.at("a")
        );
        assert_eq!(
            tidily(&script),
            "typed\nhello\nlru\n1048576\n1\n--help\n7\n127\n126\n125\n139\n"
        );
    }
}

#[test]
fn signals_reach_the_command_while_it_still_has_the_mount() {
    let script = r#"/usr/bin/python3 - <<'END'
import os, pty, signal, subprocess
run = [os.environ["BIN"], "run", "--"]
for name in "INT TERM HUP QUIT USR1 USR2".split():
    script = f"trap 'cat $WEB/.ctl/policy; exit 3' {name}; echo; while :; do sleep 0.02; done"
    process = subprocess.Popen([*run, "sh", "-c", script], stdout=subprocess.PIPE)
    process.stdout.readline()
    process.send_signal(signal.Signals["SIG" + name])
    assert (process.stdout.read(), process.wait()) == (b"auto\n", 3), name
for number in signal.SIGINT, signal.SIGTERM, signal.SIGKILL:
    process = subprocess.Popen([*run, "sh", "-c", "echo; exec sleep 999"], stdout=subprocess.PIPE)
    process.stdout.readline()
    process.send_signal(number)
    assert (process.stdout.read(), process.wait()) == (b"", -number), number

counter = """import signal, time
seen = []; signal.signal(2, lambda *_: seen.append(1)); print("ready")
while not seen: time.sleep(0.02)
time.sleep(0.5); print("interrupts:", len(seen))"""
child, terminal = pty.fork()
if child == 0:
    os.execv(run[0], [*run, "timeout", "999", "sh", "-c", "echo; exec sleep 999"])
os.read(terminal, 9); os.write(terminal, b"\x03")
assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) in (-2, 130)
child, terminal = pty.fork()
if child == 0:
    os.execv(run[0], [*run, "/usr/bin/python3", "-c", counter])
with open(terminal, "rb", buffering=0) as lines:
    lines.readline()
    os.write(terminal, b"\x03")
    print(lines.readline().decode().split()[-1], os.waitpid(child, 0)[1])
END
        nohup $BIN run -- sh -c 'kill -HUP $PPID $$; echo survived'"#;
    assert_eq!(tidily(script), "1 0\nsurvived\n");
}

#[test]
fn a_daemon_that_is_stopped_or_killed_is_cleared_away_and_fails_the_run() {
    let script = r#"for signal in KILL TERM; do rm -f log; status $BIN run --log-file log -- sh -c '
        until grep -q process log; do sleep 0.02; done; kill -$0 $(sed -n "s/.*process \([0-9]*\).*/\1/p" log)
        while grep -q "$WEB" /proc/self/mounts && [ $0 = TERM ]; do sleep 0.02; done' $signal 2>&1; done"#;
    let expected = "webcachefs: the daemon was ended by SIGKILL\n125\n\
        webcachefs: the mount ended before the command did\n125\n";
    assert_eq!(tidily(script), expected);
}

#[test]
fn a_recording_waits_for_a_slow_file_that_was_read_in_part() {
    let gate = Gate::default();
    let opener = gate.clone();
    let origin = Origin::new(move |_| Response::pattern(1, MIB).stall_after(MIB / 2, &gate));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            wait_until("it is asked for", || origin.count() > 0);
            sleep_ms(5000);
            opener.open();
        });
        let script = format!(
            r#"status $BIN run --disk kept --offline -- true 2>&1 | cut -d';' -f1
            $BIN run --disk kept --record -- sh -c 'head -c 1 "$WEB/{0}" >/dev/null'
            $BIN run --disk kept --offline -- sh -c 'cat "$WEB/{0}" | wc -c'"#,
            origin.at("a")
        );
        assert_eq!(tidily(&script), "webcachefs: there is no kept to replay\n125\n1048576\n");
    });
}

#[test]
fn a_recording_is_whole_when_it_returns_or_the_run_fails() {
    let origin = Origin::new(|_| Response::pattern(1, 3 * MIB).cache("no-store"));
    let script = format!(
        r#"read() {{ $BIN run "${{@:2}}" -- sh -c 'cksum <"$WEB/{}$0"' "$1"; }}
        read a --disk kept --record >first; read a --disk kept --offline | cmp - first
        status read b --disk kept --offline 2>errors; grep -o '/b: offline, and it is not stored' errors
        status read a --disk small --disk-capacity 1M --record 2>errors | tail -1; grep -o 'raise --disk-capacity' errors"#,
        origin.at("")
    );
    assert_eq!(
        tidily(&script),
        "2\n/b: offline, and it is not stored\n125\nraise --disk-capacity\n"
    );
    assert_eq!(origin.requests().len(), 2);
}
