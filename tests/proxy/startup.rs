//! Starting and stopping `serve`.

use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::os::unix::net::UnixDatagram;

use nix::sys::signal::{Signal, kill};

use super::*;

#[test]
fn a_bare_port_is_on_loopback_alone() {
    let (daemon, mount) = (serve(&[]), mount(&[]));
    for flag in FRONTS.into_iter().step_by(2) {
        assert_eq!([daemon.address(flag).ip(), mount.address(flag).ip()], [Ipv4Addr::LOCALHOST; 2]);
    }
}

#[test]
fn the_flags_can_come_from_a_file() {
    let (origin, directory) = (Origin::new(numbered), scratch());
    let config = directory.path().join("config.toml");
    let text = format!(
        "proxy = 0\nadmin = '127.0.0.2:0'\nallow-client = ['192.0.2.0/24']\nallow-target = ['127.0.0.3']
         allow-connect-port = [{}]\nmax-connections = 9\nclient-timeout = '1m'\npolicy = 'lfu'",
        origin.address.port()
    );
    write_file(&config, text);
    let flags = ["--config", config.to_str().unwrap()];
    let (daemon, mount) = (Daemon::serve(&flags), Mount::new(&flags));
    for daemon in [&daemon, &mount.daemon] {
        assert_eq!(daemon.address("--admin").ip(), Ipv4Addr::new(127, 0, 0, 2));
        assert_eq!(daemon.report("policy"), "lfu\n");
        assert_eq!(
            daemon.proxy().ask("CONNECT", &origin.address.to_string(), &[]).head().status,
            200
        );
    }
}

#[test]
fn a_start_that_cannot_work_says_why() {
    let (taken, directory) = (TcpListener::bind("127.0.0.1:0").unwrap(), scratch());
    let complaint =
        |arguments: &str| sh_in(&directory, &format!("if $BIN {arguments} 2>&1; then exit 1; fi"));
    let busy = taken.local_addr().unwrap();
    let mut cases = vec![
        ("--proxy 70000".to_owned(), "write a port".to_owned()),
        ("--proxy 0 --allow-client all".to_owned(), "write a network".to_owned()),
    ];
    for flag in FRONTS.into_iter().step_by(2) {
        cases.push((format!("{flag} {busy}"), format!("cannot listen on {busy} for {flag}")));
        cases.push((format!("{flag} 0.0.0.0:0"), "--allow-client CIDR".to_owned()));
    }
    for (flags, cause) in cases {
        for command in ["serve", "mount --foreground web"] {
            let found = complaint(&format!("{command} {flags}"));
            assert!(found.contains(&cause), "{command} {flags}: {found}");
        }
    }
    assert!(complaint("serve").contains("serve needs --proxy"));
    assert!(!is_mounted(&directory.path().join("web")));
}

#[test]
fn it_reports_readiness_and_stops_on_a_signal_with_clients_connected() {
    let directory = scratch();
    let path = directory.path().join("notify");
    let systemd = UnixDatagram::bind(&path).unwrap();
    systemd.set_read_timeout(Some(DEADLINE)).unwrap();
    let port = free_port();
    for signal in [Signal::SIGINT, Signal::SIGTERM] {
        let env = [("NOTIFY_SOCKET", path.to_str().unwrap())];
        let mut daemon = Daemon::with_env(&["--proxy", &port.to_string()], &env);
        let mut message = [0; 99];
        let length = systemd.recv(&mut message).unwrap();
        assert_eq!(message[..length].trim_ascii(), b"READY=1");
        let mut client = daemon.proxy();
        assert_eq!(client.get("/", &[]).status, 400);
        kill(daemon.pid, signal).unwrap();
        assert!(daemon.wait().unwrap().success());
        assert!(
            client.until_closed().is_empty() && TcpStream::connect(("127.0.0.1", port)).is_err()
        );
    }
}
