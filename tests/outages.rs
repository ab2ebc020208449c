//! Hosts that fall silent, connections that are dropped on the way, and proxies in between.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};

use crate::rpc::wire::{Page, Style, Wire};
use crate::support::*;

/// Every line of `errors` about a reader that waited for a whole timeout.
fn timeouts_waited(mount: &Mount) -> usize {
    let is_wait = |line: &&str| line.contains("no answer for") && line.contains("served a stale");
    mount.text(".ctl/errors").lines().filter(is_wait).count()
}

#[test]
fn a_silent_host_costs_one_timeout_and_is_probed_in_the_background() {
    let (is_silent, gate) = (Arc::new(AtomicBool::new(false)), Gate::default());
    let (flag, held) = (Arc::clone(&is_silent), gate.clone());
    let origin = Origin::new(move |request| {
        let is_late = flag.load(SeqCst);
        is_late.then(|| held.wait());
        match request.target.as_str() {
            "/link" => Response::redirect("/a"),
            _ => Response::ok(if is_late { "new" } else { "old" }),
        }
        .cache("max-age=1")
    });
    let mount = Mount::new(&["--timeout", "2s", "--rpc", "0", "--proxy", "0"]);
    mount.sh(&origin.at(""), "cat $SITE/link $SITE/b $SITE/c");
    is_silent.store(true, SeqCst);
    sleep_ms(1100);

    let script = "cat $SITE/a $SITE/a; cp $SITE/a x; cp $SITE/link y; cat x y";
    assert_eq!(mount.sh(&origin.at(""), script), "old".repeat(4));
    assert_eq!(Wire::new(&mount.daemon, Style::Onc).get(origin.url("b")), Page::ok("old"));
    mount.daemon.get(&origin.url("c"), &[]).assert_is(200, "old");
    assert_eq!(timeouts_waited(&mount), 1, "{}", mount.text(".ctl/errors"));

    // Only a read starts a probe, so a mount that nobody reads stays quiet.
    wait_until("the probes have timed out", || origin.connections_in_use() == 0);
    let requests = origin.count();
    sleep_ms(2500);
    assert_eq!(origin.count(), requests);

    gate.open();
    wait_until("the host is found to be back", || mount.text(&origin.at("a")) == "new");
    assert_eq!(mount.text(&origin.at("b")), "new");
}

/// Passes connections on to a server, until it is told to swallow all bytes of those that exist.
struct Middlebox {
    port: u16,
    accepted: Arc<AtomicUsize>,
    dropped: Arc<AtomicUsize>,
}

impl Middlebox {
    fn before(server: String) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let (port, accepted, dropped) =
            (listener.local_addr().unwrap().port(), Arc::default(), Arc::default());
        let it = Self { port, accepted: Arc::clone(&accepted), dropped: Arc::clone(&dropped) };
        std::thread::spawn(move || {
            for client in listener.incoming().flatten() {
                let (number, server) =
                    (accepted.fetch_add(1, SeqCst), TcpStream::connect(&server).unwrap());
                for (from, to) in [(&client, &server), (&server, &client)] {
                    let (mut from, mut to) = (from.try_clone().unwrap(), to.try_clone().unwrap());
                    let (dropped, mut bytes) = (Arc::clone(&dropped), [0; 16384]);
                    std::thread::spawn(move || {
                        while let Ok(count @ 1..) = from.read(&mut bytes) {
                            if number >= dropped.load(SeqCst) {
                                _ = to.write_all(&bytes[..count]);
                            }
                        }
                    });
                }
            }
        });
        it
    }

    fn drop_connections(&self) {
        self.dropped.store(self.accepted.load(SeqCst), SeqCst);
    }
}

#[test]
fn no_open_fails_on_an_http2_connection_that_was_dropped_in_silence() {
    let (root, certificates) = (scratch(), Certificates::new());
    (0..9).for_each(|name| write_file(root.path().join(name.to_string()), name.to_string()));
    let nginx = Server::nginx_tls(root.path(), &certificates, "");
    let middlebox = Middlebox::before(nginx.host());
    let mount = Mount::new(&["--timeout", "6s", "--ca-file", &certificates.file("ca.pem")]);
    let read = |name: u8| mount.text(&format!("https:/localhost:{}/{name}", middlebox.port));
    assert_eq!(read(0), "0");
    middlebox.drop_connections();
    std::thread::scope(|scope| {
        (1..5).for_each(|name| _ = scope.spawn(move || assert_eq!(read(name), name.to_string())));
    });
    (5..9).for_each(|name| assert_eq!(read(name), name.to_string()));
    assert!(nginx.finish().iter().all(|fields| fields[2] == "HTTP/2.0"));
}

#[test]
fn of_many_idle_http1_connections_that_were_dropped_one_costs_an_open() {
    let all_have_come = std::sync::Barrier::new(4);
    let origin = Origin::new(move |request| {
        request.target.starts_with("/first").then(|| all_have_come.wait());
        Response::ok("a")
    });
    let (middlebox, mount) =
        (Middlebox::before(origin.address.to_string()), Mount::new(&["--timeout", "2s"]));
    let site = format!("127.0.0.1:{}", middlebox.port);
    mount.sh(&site, "for name in 1 2 3 4; do cat $SITE/first$name & done; wait");
    middlebox.drop_connections();
    let failures = (0..4).filter(|name| mount.read(&format!("{site}/later{name}")).is_err());
    assert_eq!(failures.count(), 1);
}

#[test]
fn behind_https_proxy_an_outage_gets_the_stale_copy() {
    let (root, certificates, squid) = (scratch(), Certificates::new(), Server::squid());
    write_file(root.path().join("a"), "good");
    let nginx = Server::nginx_tls(root.path(), &certificates, "expires 1s;");
    let (site, proxy) = (format!("https:/{}", nginx.host()), format!("http://{}", squid.host()));
    let mount =
        Mount::with_env(&["--ca-file", &certificates.file("ca.pem")], &[("https_proxy", &proxy)]);
    assert_eq!(mount.text(&format!("{site}/a")), "good");
    drop(nginx);
    sleep_ms(1100);
    assert_eq!(mount.text(&format!("{site}/a")), "good");
    mount.assert_explains("the proxy cannot reach the server");
    assert_eq!(errno(mount.read(&format!("{site}/b"))), libc::EIO);
}

#[test]
fn a_socks_proxy_that_is_down_is_an_outage_and_one_that_wants_a_login_is_none() {
    let (origin, disk) = (Origin::new(|_| Response::ok("good").cache("max-age=0")), scratch());
    let mount = Mount::on_disk(&disk, &[]);
    mount.text(&origin.at("a"));
    mount.stop();
    let read_through = |proxy: &str| {
        let mount =
            Mount::with_env(&["--disk", disk.path().to_str().unwrap()], &[("all_proxy", proxy)]);
        let result = mount.read(&origin.at("a"));
        mount.stop();
        result
    };
    assert_eq!(read_through(&format!("socks5://127.0.0.1:{}", free_port())).unwrap(), b"good");
    let strict = Origin::new(|_| Response::status(407));
    assert_eq!(errno(read_through(&strict.url(""))), libc::EACCES);
    assert_eq!(origin.count(), 1);
}
