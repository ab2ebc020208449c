//! `--log-level`, its key and option, and `.ctl/log_level`.

use crate::support::*;

fn missing() -> Origin {
    Origin::new(|_| Response::status(404))
}

#[test]
fn the_flag_wins_over_the_option_and_the_option_over_the_key() {
    let directory = scratch();
    let path = directory.path().join("settings.toml");
    write_file(&path, "log_level = 'Warn'");
    let (file, option) = (path.to_str().unwrap(), format!("config={}", path.display()));
    for (flags, level) in [
        (&[][..], "info\n"),
        (&["--config", file], "warn\n"),
        (&["-o", &option], "warn\n"),
        (&["-o", "log_level=debug", "--config", file], "debug\n"),
        (&["--log-level", "trace", "-o", "log_level=debug", "--config", file], "trace\n"),
    ] {
        assert_eq!(Mount::new(flags).text(".ctl/log_level"), level, "{flags:?}");
    }
}

#[test]
fn a_bad_level_is_blamed_on_where_it_stands() {
    let directory = scratch();
    let script = r#"printf "\nlog-level = 'loud'" >file
        for words in '--log-level loud' '-o log_level=loud' '--config file'; do
          $BIN mount /dev/null/web $words 2>error || echo $? $(head -1 error)
        done"#;
    let cause = "\"loud\" is not a log level; choose one of: error, warn, info, debug, trace";
    let expected = format!(
        "2 error: invalid value 'loud' for '--log-level <LEVEL>': {cause}\n\
         1 webcachefs: the mount option log-level: {cause}\n\
         1 webcachefs: file, line 2: \"log-level\": {cause}\n"
    );
    assert_eq!(sh_in(&directory, script), expected);
}

#[test]
fn the_control_file_switches_lines_on_and_off() {
    let (origin, mount) = (missing(), Mount::new(&["--log-level", "error"]));
    let is_logged = |name: &str| {
        assert_eq!(errno(mount.read(&origin.at(name))), libc::ENOENT);
        mount.log().contains(&format!(" WARN {}: HTTP 404", origin.url(name)))
    };
    assert!(!is_logged("a.txt"));
    mount.control("log_level", " WARN\r\n").unwrap();
    assert!(is_logged("b.txt"));
    for text in ["loud", "3", "off", "debug\ninfo\n"] {
        assert_eq!(errno(mount.control("log_level", text)), libc::EINVAL, "{text}");
    }
    mount.assert_explains("\t.ctl/log_level\t\"loud\" is not a log level");
    assert_eq!(mount.text(".ctl/log_level"), "warn\n");
    mount.control("log_level", "error").unwrap();
    assert!(!is_logged("c.txt") && !mount.log().contains("INFO"));
}

#[test]
fn no_level_shows_the_lines_of_libraries() {
    let (origin, mount) = (missing(), Mount::new(&["--log-level", "trace"]));
    assert_eq!(errno(mount.read(&origin.at("a.txt?token=hunter2"))), libc::ENOENT);
    let log = mount.log();
    assert!(log.contains("a.txt?token=***") && !log.contains("hunter2"), "{log}");
    // hyper-util has this line for each new connection.
    assert!(!log.contains(&format!("connected to {}", origin.address)), "{log}");
}

#[test]
fn only_the_owners_admin_socket_sets_the_level() {
    let on_tcp = Daemon::serve(&["--admin", "0"]);
    let refusal = on_tcp.admin().upload("PUT", "/log_level", "debug");
    assert_eq!((refusal.status, on_tcp.report("log_level").as_str()), (400, "info\n"));
    assert!(on_tcp.log().contains("only the owner sets the log's level"));

    let directory = scratch();
    let socket = format!("unix:{}/admin", directory.path().display());
    let _on_socket = Daemon::serve(&["--admin", &socket, "--log-level", "debug"]);
    let script = r#"ask() { curl -s --unix-socket admin localhost/log_level "$@"; }
        ask; ask -d trace; ask"#;
    assert_eq!(sh_in(&directory, script), "debug\nok\ntrace\n");
}

#[test]
fn run_and_prefetch_log_to_standard_error_at_the_level_that_is_asked_for() {
    let origin = missing();
    let script = format!(
        r#"warnings() {{ "$@" 2>errors || true; grep -c ' WARN ' errors || true; }}
        for flags in '' '--log-level warn'; do warnings $BIN run $flags -- sh -c '[ ! -e $WEB/{} ]'; done
        for flags in '' '--log-level error'; do warnings $BIN prefetch --disk disk $flags {}; done"#,
        origin.at("a.txt"),
        origin.url("a.txt")
    );
    assert_eq!(in_namespaces(&[], &script), "0\n1\n1\n0\n");
}

#[test]
fn the_debug_log_shows_each_request_and_why_it_was_made() {
    let origin = Origin::new(|request| match request.target.as_str() {
        _ if request.header("if-none-match").is_some() => Response::status(304),
        "/lasting" => Response::ok("a").cache("max-age=3600"),
        "/expiring" => Response::ok("a").etag(1).cache("max-age=0"),
        _ => Response::ok("a").cache("no-store"),
    });
    let directory = scratch();
    let file = directory.path().join("log");
    let mount = Mount::new(&["--log-file", file.to_str().unwrap()]);
    mount.text(&origin.at("unlogged"));
    mount.control("log_level", "debug\n").unwrap();
    for name in ["lasting", "expiring", "forbidden"] {
        (0..2).for_each(|_| _ = mount.text(&origin.at(name)));
    }
    mount.control("purge", &(origin.url("lasting") + "\n")).unwrap();
    mount.text(&origin.at("lasting"));

    let log = std::fs::read_to_string(&file).unwrap().replace(&origin.url(""), "");
    let mut rest = log.as_str();
    for expected in [
        "DEBUG lasting: fetching: no copy is stored",
        "DEBUG GET lasting: 200 OK after ",
        "DEBUG lasting: hit: the copy is fresh for 3",
        "DEBUG expiring: fetching: the copy expired 0 s ago",
        "DEBUG GET expiring: 304 Not Modified after ",
        "DEBUG expiring: revalidated",
        "DEBUG forbidden: fetching: the origin forbids it with no-store",
        "DEBUG lasting: fetching: it was purged",
    ] {
        rest = rest.split_once(expected).unwrap_or_else(|| panic!("no {expected:?} in:\n{log}")).1;
    }
    assert_eq!(log.matches("DEBUG GET ").count(), origin.count() - 1);
    assert!(!log.contains("unlogged") && !log.contains("TRACE"), "{log}");
}

#[test]
fn no_level_shows_a_login_a_cookie_or_a_token() {
    let origin = Origin::new(|request| {
        match request.target.split('?').next().unwrap() {
            "/link" => Response::redirect("/large?X-Amz-Signature=hunter2"),
            "/large" if request.nth == 0 => Response::pattern(1, 9 * MIB).etag(1).cut_after(MIB),
            "/large" => Response::pattern(1, 9 * MIB).etag(1).part(request.range()),
            "/broken" => Response::ok("abc").cut_after(1),
            _ => Response::status(404),
        }
        .header("Set-Cookie", "id=hunter2")
    });
    let home = scratch();
    let [netrc, config, disk] =
        ["netrc", "config", "disk"].map(|it| home.path().join(it).display().to_string());
    write_file(&netrc, "machine 127.0.0.1 login me password hunter2");
    write_file(&config, format!("hosts.'{}'.headers.X-Key = 'hunter2'", origin.address));
    let flags = ["--log-level", "trace", "--proxy", "0", "--netrc", &netrc, "--config", &config];
    let mount = Mount::on_disk(&disk, &flags);
    for name in ["link", "broken", "missing"] {
        let path = format!("{name}?token=hunter2");
        assert_eq!(mount.read(&origin.at(&path)).is_ok(), name == "link");
        let mut client = mount.daemon.proxy();
        client
            .ask(
                "GET",
                &origin.url(&path),
                &["Authorization: Bearer hunter2", "Cookie: id=hunter2"],
            )
            .head();
    }
    mount.control("purge", &origin.url("link?token=hunter2\n")).unwrap();
    let log = mount.log();
    assert!(
        log.contains("large?X-Amz-Signature=*** (bytes=") && log.contains("\"authorization\""),
        "{log}"
    );
    assert!(!log.contains("hunter2") && !log.contains("bWU6aHVudGVyMg"), "{log}");
}
