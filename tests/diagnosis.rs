//! `status`, `explain` and `--help`.

use crate::support::*;

fn origin() -> Origin {
    Origin::new(|request| match request.target.as_str() {
        "/no-store" => Response::ok("a").cache("no-store"),
        "/varies" => Response::ok("a").header("Vary", "*"),
        "/stale" => Response::ok("a").cache("no-cache").etag(1),
        "/plain" | "/folder/" => Response::ok("a"),
        "/moved" => Response::redirect("/a.txt?token=secret"),
        "/missing.txt" => Response::status(404).cache("max-age=600"),
        "/folder" => Response::status(404),
        "/detour" => Response::redirect("/plain").with_status(301).cache("no-cache"),
        "/no-store/" => Response::ok("another"),
        "/listed/" => Response::index(["a"]),
        "/listed" => Response::redirect("/listed/"),
        "/forbidden.txt" => Response::status(403).cache("no-store"),
        "/broken.txt" => Response::status(500),
        "/too-large" => Response::pattern(1, 3 * MIB),
        "/blocks" => Response::pattern(1, 20 * MIB).etag(1).part(request.range()),
        _ => Response::pattern(1, 900 * KIB).cache("max-age=7200"),
    })
}

/// With single spaces.
#[track_caller]
fn said(mount: &Mount, command: &str) -> String {
    mount.sh("", &format!("{command} | tr -s ' '"))
}

#[track_caller]
fn assert_says(mount: &Mount, path: &str, lines: &[&str]) {
    let text = said(mount, &format!("$BIN explain 'web/{path}'"));
    assert!(
        lines.iter().all(|line| text.contains(line)) && !text.contains("secret"),
        "{lines:?}\n{text}"
    );
}

#[test]
fn explain_says_what_is_cached_and_until_when_or_why_not() {
    let (origin, mount) = (
        origin(),
        Mount::new(&["--capacity", "2M", "--policy", "lru", "--deny-host", "127.0.0.9"]),
    );
    for (name, lines) in [
        (
            "a.txt",
            &[
                "cached yes: in memory",
                "900 KiB (921600 bytes)",
                "fresh until 2",
                "(for 1h 59m)",
                "max-age=7200",
            ][..],
        ),
        ("plain", &["--default-ttl", "next open uses the copy"]),
        ("stale", &["cached yes", "fresh no", "asks the origin whether"]),
        ("moved", &["redirect 302 to http", "token=***", "cached yes"]),
        ("folder", &["found at", "/folder/", "cached yes"]),
        ("detour", &["asks the origin again where"]),
        ("listed", &["it is a directory"]),
        ("no-store/.index", &["cached yes"]),
        ("missing.txt", &["status 404", "last error HTTP 404"]),
        ("no-store", &["cached no", "forbids it with no-store"]),
        ("varies", &["Vary: *"]),
        ("forbidden.txt", &["status 403 is not kept"]),
        ("broken.txt", &["no copy has arrived", "last error HTTP 500"]),
        ("too-large", &["larger than the cache of 2 MiB"]),
        ("blocks", &["cached in part: ", "iB in memory", "size 20 MiB", "fetches the others"]),
    ] {
        assert_says(&mount, &origin.at(name), &["cached no", "it has not been read"]);
        _ = mount.read(&origin.at(name));
        let before = (origin.requests().len(), mount.count("requests"));
        assert_says(&mount, &origin.at(name), lines);
        assert_eq!((origin.requests().len(), mount.count("requests")), before);
    }
    assert_says(&mount, &origin.at("a.txt"), &["it was evicted"]);
    mount.control("purge", "all").unwrap();
    assert_says(&mount, &origin.at("blocks"), &["it was purged"]);
    mount.stat(&origin.at("b.txt")).unwrap();
    assert_says(&mount, &origin.at("b.txt"), &["only its size is known", "size 900 KiB"]);
    mount.read(&origin.at("plain")).unwrap();
    mount.control("policy", "none").unwrap();
    assert_says(&mount, &origin.at("plain"), &["the policy was none"]);
    mount.read(&origin.at("c.txt")).unwrap();
    assert_says(&mount, &origin.at("c.txt"), &["the policy was none"]);
    assert_says(&mount, "127.0.0.9/a", &["cached no", "--deny-host"]);
}

#[test]
fn explain_sees_the_disk_without_loading_from_it() {
    let (origin, disk) = (origin(), scratch());
    let mount = Mount::on_disk(&disk, &["--min-ttl", "1d", "--record"]);
    mount.read(&origin.at("no-store")).unwrap();
    mount.read(&origin.at("a.txt")).unwrap();
    assert_says(&mount, &origin.at("a.txt"), &["yes: in memory and on disk", "from --min-ttl"]);
    mount.stop();
    let mount = Mount::on_disk(&disk, &[]);
    assert_says(&mount, &origin.at("a.txt"), &["cached yes: on disk\n"]);
    assert_says(&mount, &origin.at("no-store"), &["only for offline use"]);
    mount.control("offline", "on").unwrap();
    assert_says(&mount, &origin.at("no-store"), &["cached yes: on disk\n", "uses the copy"]);
    assert_eq!(mount.count("entries"), 0);
}

#[test]
fn explain_gives_the_path_of_a_url_and_the_url_of_a_path() {
    let (origin, mount) = (origin(), Mount::new(&[]));
    let (path, url) = (origin.at("a%20b?q=x/y"), format!("http://{}", origin.at("a%20b?q=x/y")));
    let expected = format!("path {}\nurl {url}\n", mount.path(&path).display());
    for command in [
        format!("$BIN explain '{url}'"),
        format!("$BIN explain '{path}'"),
        format!("WEB= $BIN explain --mount web '{url}'"),
        format!("ln -s web link; $BIN explain 'link/../link/{path}'"),
        format!("cd web/{}; WEB= $BIN explain 'a%20b?q=x/y'", origin.at("")),
    ] {
        assert!(said(&mount, &command).starts_with(&expected), "{command}");
    }
    assert!(origin.requests().is_empty());
}

#[test]
fn status_shows_one_screen() {
    let (origin, disk) = (origin(), scratch());
    let mount = Mount::on_disk(&disk, &["--capacity", "9000K", "--policy", "lru"]);
    for name in ["a.txt", "a.txt", "a.txt", "missing.txt"] {
        _ = mount.read(&origin.at(name));
    }
    let screen = said(&mount, "$BIN status web");
    for line in [
        "policy lru; auto would choose decay",
        "hits 50.0% of 4 requests, 66.7% of bytes",
        "memory 900 KiB of 8.79 MiB (10%), 1 entry, 0 evictions",
        "of 10 GiB (0%)",
        "peers none\nredis none",
        "origins 2 requests, 900 KiB",
        &format!("hosts http://{} 2 requests, 900 KiB", origin.at("").trim_end_matches('/')),
        "/missing.txt: HTTP 404 Not Found",
    ] {
        assert!(screen.contains(line), "{line}\n{screen}");
    }
    (0..40).for_each(|port| _ = mount.control("policy", &format!("bad{port}")));
    assert_eq!(said(&mount, "$BIN status").lines().count(), 14);
}

#[test]
fn with_no_mount_a_dead_one_or_anothers_they_say_what_to_do() {
    let script = format!(
        r#"{ORDINARY_USER} for other in $(findmnt -rnt fuse.webcachefs -o TARGET); do umount -l $other || :; done 2>/dev/null
        fails() {{ if "${{@:2}}" 2>error; then exit 1; fi; grep -o "$1" error; }}
        fails 'start with: webcachefs mount' $BIN status; fails 'not a webcachefs mount' $BIN status /tmp
        $BIN explain https://127.0.0.1:1/docs/ | head -1 | xargs
        fails 'not in a webcachefs mount' $BIN explain wbe/127.0.0.1/a; fails 'not an http' $BIN explain ftp://h/a
        $BIN mount web --allow-other --log-file log; $BIN mount own
        user $BIN status | grep -c "only to the mount's owner"; $BIN status | grep -c ^mount
        fails "another user's" user $BIN explain web/127.0.0.1/a; fails "another user's" user $BIN status own
        fails 'starts with a host' $BIN explain web/.git; fails 'has no URL' $BIN explain web/.ctl/stats
        kill -KILL $(sed -n 's/.*process \([0-9]*\).*/\1/p' log); while cat web/.ctl/policy &>/dev/null; do :; done
        fails 'has died' $BIN status web"#
    );
    let expected = "start with: webcachefs mount\nnot a webcachefs mount\npath MOUNT/https:/127.0.0.1:1/docs/.index\n\
        not in a webcachefs mount\nnot an http\n2\n2\nanother user's\nanother user's\nstarts with a host\nhas no URL\nhas died\n";
    assert_eq!(in_namespaces(&[], &script), expected);
}

#[test]
fn every_command_has_examples_and_none_minds_a_closed_pipe() {
    let (disk, mount) = (scratch(), Mount::new(&[]));
    Mount::on_disk(&disk, &[]).stop();
    let script = format!(
        r#"commands=$($BIN --help | sed -n '/^Mounting:/,/^Options:/s/^  \([a-z]\+\).*/\1/p'); wc -l <<<"$commands"
        for command in $commands; do $BIN $command --help | grep -c "^  webcachefs $command" >/dev/null; done
        mkfifo pipe; exec 3<>pipe 4>pipe 3<&-
        for command in --help --version 'mount --help' status 'explain localhost/a' 'completions zsh' \
          'cache info {}' 'sim --workload zipf --requests 100'; do $BIN $command >&4 2>>errors; done
        cat errors; $BIN unmount /tmp 2>&4 || echo $?
        ! $BIN sim --workload zipf --policy belaby 2>&1 | grep -o 'did you mean.*'"#,
        disk.path().display()
    );
    assert_eq!(mount.sh("", &script), "12\n1\ndid you mean belady?)\n");
}
