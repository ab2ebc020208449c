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
