//! `headers-command`.

use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use super::servers::Configured;
use super::whoami;
use crate::support::*;

/// Each run gives the next token, starting with 1.
const NEXT_TOKEN: &str =
    "echo >>runs; sleep 0.2; echo hunter2 >&2; echo Authorization: Bearer hunter2-$(wc -l <runs)";

fn with_command(origin: &Origin, command: &str, keys: &str) -> Configured {
    let section = format!("[hosts.'{}']\nheaders-command = '{command}'", origin.address);
    Configured::new("", &format!("log-level = 'trace'\n{keys}\n{section}"))
}

fn runs(it: &Configured) -> usize {
    std::fs::read(it.home.path().join("runs")).unwrap().len()
}

#[test]
fn parallel_requests_share_one_run_and_a_401_brings_another() {
    let oldest = Arc::new(AtomicU64::new(1));
    let valid = Arc::clone(&oldest);
    let origin = Origin::new(move |request| {
        let token =
            request.header("authorization").and_then(|it| it.strip_prefix("Bearer hunter2-"));
        match token.is_some_and(|it| it.parse::<u64>().unwrap() >= valid.load(SeqCst)) {
            true if request.target == "/large" => {
                Response::pattern(1, 40 * MIB).part(request.range()).etag(1)
            }
            true => Response::ok("file").cache("max-age=3600"),
            false => Response::status(401),
        }
    });
    let it = with_command(&origin, NEXT_TOKEN, "proxy = 0");
    for round in 1..=3 {
        oldest.store(round, SeqCst);
        std::thread::scope(|scope| {
            for path in (0..16).map(|reader| origin.at(&format!("{round}-{reader}"))) {
                let mount = &it.mount;
                scope.spawn(move || assert_eq!(mount.text(&path), "file"));
            }
        });
        assert_eq!(runs(&it) as u64, round);
    }
    let (file, mut bytes) = (it.mount.open(&origin.at("large")), vec![0; KIB]);
    oldest.store(4, SeqCst);
    file.read_exact_at(&mut bytes, 35 * MIB as u64).unwrap();
    assert!(bytes == pattern(1, 35 * MIB as u64, KIB));
    assert_eq!(it.mount.daemon.get(&origin.url("1-0"), &[]).status, 401);
    assert_eq!(runs(&it), 4);
    it.assert_keeps_secret("hunter2");
}

#[test]
fn a_token_that_is_never_taken_makes_no_loop() {
    let origin = Origin::new(|_| Response::status(401));
    let it = with_command(&origin, NEXT_TOKEN, "");
    assert_eq!(
        (errno(it.mount.read(&origin.at("a"))), runs(&it), origin.count()),
        (libc::EACCES, 1, 1)
    );
    assert_eq!(
        (errno(it.mount.read(&origin.at("b"))), runs(&it), origin.count()),
        (libc::EACCES, 2, 3)
    );
}

#[test]
fn a_command_that_fails_is_explained_and_no_request_goes_without_it() {
    let origin = Origin::new(whoami);
    let it = with_command(&origin, ". ./script", "timeout = '3s'");
    for (script, cause) in [
        ("echo 'X-Key: hunter2'; exit 3", "failed with exit status: 3"),
        ("true", "printed no header"),
        ("echo hunter2", "line 1 from headers-command is not of the form"),
        ("echo 'X-Key: a'; echo 'Range: hunter2'", "line 2 from headers-command is refused"),
        ("yes 'X-Key: hunter2'", "more than the limit of 64 KiB"),
        ("sleep 100 & echo $! >child; wait", "did not end within 3s"),
    ] {
        it.write("script", script);
        assert_eq!(errno(it.mount.read(&origin.at("a"))), libc::EACCES, "{script}");
        it.mount.assert_explains(cause);
    }
    let child = std::fs::read_to_string(it.home.path().join("child")).unwrap();
    wait_until("its child is gone", || {
        std::fs::read(format!("/proc/{}/cmdline", child.trim())).unwrap_or_default().is_empty()
    });
    assert_eq!(origin.count(), 0);
    it.assert_keeps_secret("hunter2");
    it.write("script", r"printf 'X-Key: k\r\n\n'");
    assert_eq!(it.mount.text(&origin.at("a")), "- k -");
}

#[test]
fn a_command_that_reads_its_own_host_through_the_mount_ends() {
    let origin = Origin::new(whoami);
    let it = with_command(&origin, ". ./script", "timeout = '2s'");
    it.write("script", &format!("cat {}", it.mount.path(&origin.at("token")).display()));
    assert_eq!(errno(it.mount.read(&origin.at("a"))), libc::EACCES);
    it.write("script", "echo X-Key: k");
    assert_eq!(it.mount.text(&origin.at("a")), "- k -");
}

#[test]
fn a_list_needs_no_shell_and_its_headers_stay_with_their_origin() {
    let (own, other) = (Origin::new(whoami), Origin::new(whoami));
    let config = format!(
        "[hosts.'{}']\nheaders = {{ X-Key = 'old', Cookie = 'c=1' }}\nheaders-command = ['echo', 'X-Key: $new;']",
        own.address
    );
    let it = Configured::new("", &config);
    assert_eq!(it.mount.text(&own.at("a")), "- $new; c=1");
    assert_eq!(it.mount.text(&own.at(&format!("to/{}", other.at("a")))), "- - -");
}

#[test]
fn a_command_works_under_a_parent_that_ignores_its_children() {
    let (origin, folder) = (Origin::new(whoami), scratch());
    let config = folder.path().join("config");
    write_file(&config, format!("hosts.'{}'.headers-command = 'echo X-Key: k'", origin.address));
    let mut command = isolated("env");
    command.args(["--ignore-signal=CHLD", BINARY]);
    let mount = Mount::launched_by(command, &["--config", config.to_str().unwrap()]);
    assert_eq!(mount.text(&origin.at("a")), "- k -");
}
