//! `mount` and `unmount`, for root and for an ordinary user, and the demo.

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::support::*;

const DAEMON: &str = r#"
    daemon() { sed -n 's/.*process \([0-9]*\).*/\1/p' "$1" | tail -1; }
    has_ended() { while grep -qs 'State:.[^Z]' "/proc/$1/status"; do sleep 0.02; done; }
"#;

fn hello() -> Origin {
    Origin::new(|_| Response::ok("hello\n"))
}

#[test]
fn mount_returns_once_it_works_and_recovers_a_dead_mount() {
    let origin = hello();
    for runner in ["env", "user"] {
        let script = format!(
            r#"{ORDINARY_USER} {DAEMON} web="home/new dir/web"; run={runner}
            start() {{ $run $BIN mount "$web/" --log-file home/log | cat; $run cat "$web/{0}"; }}
            start
            ! $run $BIN mount "$web" 2>error; grep -o 'is already mounted' error
            kill -KILL $(daemon home/log); has_ended $(daemon home/log)
            ! $run cat "$web/{0}" 2>error; grep -o 'not connected' error
            start
            grep -c fuse.webcachefs /proc/self/mounts >before
            $run $BIN unmount "$web"; has_ended $(daemon home/log)
            if mountpoint -q "$web"; then exit 1; fi; tail -1 home/log | cut -d' ' -f3
            ! $run $BIN unmount "$web" 2>error; grep -o 'is not a webcachefs mount' error
            start; kill -TERM $(daemon home/log); has_ended $(daemon home/log)
            $run ls -A "$web"; stat -c %a home/log"#,
            origin.at("a")
        );
        let expected = "hello\nis already mounted\nnot connected\nhello\nunmounted\nis not a webcachefs mount\nhello\n600\n";
        assert_eq!(in_namespaces(&[], &script), expected, "{runner}");
    }
}

#[test]
fn signals_unmount_cleanly_even_with_a_file_open() {
    let origin = hello();
    for signal in [Signal::SIGINT, Signal::SIGTERM] {
        let mut mount = Mount::new(&[]);
        let _open = mount.open(&origin.at("a"));
        kill(Pid::from_raw(mount.daemon.id() as i32), signal).unwrap();
        assert!(mount.daemon.wait().unwrap().success());
        assert!(!is_mounted(&mount.root));
    }
}

#[test]
fn a_busy_mount_is_unmounted_only_lazily() {
    let (origin, mount) = (hello(), Mount::new(&[]));
    let script = r#"exec 3<"$SITE"; ! $BIN unmount "$WEB" 2>error; grep -o 'add --lazy' error
        $BIN unmount --lazy "$WEB"; ls -A "$WEB"; cat <&3"#;
    assert_eq!(mount.sh(&origin.at("a"), script), "add --lazy\nhello\n");
}

#[test]
fn only_the_mounting_user_sees_the_mount() {
    let script = format!(
        "{ORDINARY_USER} $BIN mount roots; user $BIN mount home/web
         ! user ls roots 2>&1; ! ls home/web 2>&1; user ls -A home/web"
    );
    let expected = "ls: cannot access 'roots': Permission denied\nls: cannot access 'home/web': Permission denied\n.ctl\n";
    assert_eq!(in_namespaces(&[], &script), expected);
}

#[test]
fn other_users_get_files_but_no_control_and_no_history() {
    let origin = Origin::new(|request| match request.target.as_str() {
        "/" => Response::status(404),
        _ => Response::ok("hello\n"),
    });
    let script = format!(
        r#"{ORDINARY_USER} $BIN mount web --allow-other; cat web/{0}private; user cat web/{0}a
        user head -1 web/.ctl/stats; user ls -A web web/{0} | xargs
        for file in entries errors hosts; do ! user cat web/.ctl/$file 2>&1 | cut -d: -f3; done
        for file in policy purge prefetch; do ! user tee web/.ctl/$file <<<none 2>&1 >/dev/null | cut -d: -f3; done
        ! user $BIN mount home/web --allow-other 2>error; grep -o user_allow_other error | uniq"#,
        origin.at("")
    );
    let denied = " Permission denied\n".repeat(6);
    let expected = format!(
        "hello\nhello\npolicy auto\nweb: .ctl web/{}:\n{denied}user_allow_other\n",
        origin.at("")
    );
    assert_eq!(in_namespaces(&[], &script), expected);
}

#[test]
fn what_stands_in_the_way_is_named_with_its_remedy() {
    for (obstacle, command, remedy) in [
        ("mkdir web", "user $BIN mount web", "is not yours to write to; choose one that you own"),
        (":", "user $BIN mount web", "cannot create the directory web: permission denied; choose"),
        ("mkdir web; touch web/a", "$BIN mount web", "is not empty"),
        ("touch web", "$BIN mount web", "is not a directory"),
        (":", "user env PATH=/nowhere $BIN mount home/web", "install the package fuse3"),
        ("chmod 600 fuse", "user $BIN mount home/web", "sudo chmod 666 /dev/fuse"),
        ("mount -t tmpfs empty /dev", "$BIN mount web", "sudo modprobe fuse"),
        (":", "$BIN mount web --policy lry", "choose one of: none, fifo, lru"),
        (":", "$BIN mount web --capacity lots", "write 500000, 64M, 64MiB or 64MB"),
        (":", "$BIN mount web --min-entry-size 0", "must be at least 1"),
        (":", "$BIN mount web --hyb-wn nan", "from 0 to 10"),
        (":", "$BIN mount web --timeout 0", "more than 0"),
        (":", "$BIN mount web --disk web/cache", "would hide --disk; put that outside web"),
        ("$BIN mount web", "$BIN mount web/inner", "is inside the mount"),
        ("$BIN mount web", "user $BIN unmount web", "use sudo"),
        ("trap '' CHLD", "$BIN mount web --log-file no/log", "cannot open the log file"),
        (":", "$BIN mount web -o uid=1000", "use allow_other"),
        ("echo text >ca", "$BIN mount web --ca-file ca", "holds no certificate"),
        (":", "$BIN mount web --log-file no/log", "cannot open the log file no/log"),
    ] {
        let script = format!("{ORDINARY_USER} {obstacle}; if {command} 2>&1; then exit 1; fi");
        let message = in_namespaces(&[], &script);
        assert!(message.contains(remedy), "{command}: {message}");
    }
}

#[test]
fn the_demo_runs() {
    let output = stdout_of(
        bash(concat!("WEBCACHEFS=$BIN ", env!("CARGO_MANIFEST_DIR"), "/scripts/demo"))
            .env("TMPDIR", "/tmp"),
    );
    assert!(
        output.contains("policy      lru-min;") && output.contains("25.0% of 4 requests"),
        "{output}"
    );
}

#[test]
fn the_demo_cleans_up_when_its_output_is_cut_off() {
    let script = concat!(
        "mkdir scratch; (TMPDIR=$PWD/scratch WEBCACHEFS=$BIN ",
        env!("CARGO_MANIFEST_DIR"),
        "/scripts/demo || true) | grep -m1 Hello; ls scratch"
    );
    assert_eq!(in_namespaces(&[], script), "<h1>Hello from the origin</h1>\n");
}

#[test]
fn of_several_mounts_at_once_only_one_mounts() {
    let script = r#"for _ in 1 2 3 4; do $BIN mount web 2>>errors & done; wait
        grep -c "$DIR/web" /proc/self/mounts; grep -c 'already mounted' errors"#;
    assert_eq!(in_namespaces(&[], script), "1\n3\n");
}

/// strace holds one `mount` up at each of its looks at the directory in turn, while another one mounts.
#[test]
fn a_mount_that_is_overtaken_at_any_step_leaves_the_other_alone() {
    let script = format!(
        r#"{DAEMON} mkdir web; try() {{ "$@" $BIN mount $DIR/web 2>&1; }}
        race() {{
          rm -f calls; try strace -Df -o calls -P $1 -e inject=$2:delay_exit=500000:when=$3 >slow &
          until grep -qs DELAYED calls || [ ! -e /proc/$! ]; do sleep 0.01; done
          try >quick || true; wait $! || true
          echo $(grep -c $DIR/web /proc/self/mounts) $(cat slow quick | grep -v ^strace | sed "s|$DIR/||; s|;.*||"); umount web
        }}
        for step in 1 2 3 4; do race /proc/self/mounts openat $step; done
        $BIN mount web --log-file log; until grep -q process log; do sleep 0.01; done
        kill -KILL $(daemon log); has_ended $(daemon log); race $DIR/web statfs 1"#
    );
    assert_eq!(in_namespaces(&[], &script), "1 webcachefs: web is already mounted\n".repeat(5));
}
