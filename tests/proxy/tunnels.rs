//! CONNECT.

use std::io::{self, Write};
use std::net::{Shutdown, TcpListener};

use super::*;

fn serve_for(port: u16, flags: &[&str]) -> Daemon {
    serve(&[&["--allow-connect-port", &port.to_string()], flags].concat())
}

#[track_caller]
fn tunnel(daemon: &Daemon, target: impl ToString) -> Client {
    let mut client = daemon.proxy();
    let reply = client.ask("CONNECT", &target.to_string(), &[]).head();
    assert!(reply.status == 200 && reply.headers.framing().is_none(), "{:?}", reply.headers);
    assert!(reply.header("via").is_some());
    client
}

#[test]
fn bytes_pass_both_ways_and_a_half_close_is_passed_on() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    std::thread::spawn(move || {
        let stream = listener.accept()?.0;
        io::copy(&mut &stream, &mut &stream)?;
        (&stream).write_all(b"bye")
    });
    let daemon = serve_for(address.port(), &[]);
    let (at_rest, mut client) = (daemon.descriptors(), daemon.proxy());
    client.send(format!("CONNECT localhost:{} HTTP/1.0\r\n\r\nearly", address.port()));
    assert_eq!((client.head().status, client.take(5)), (200, b"early".to_vec()));
    let mut sender = client.stream().try_clone().unwrap();
    std::thread::spawn(move || {
        sender.write_all(&pattern(1, 0, LARGE))?;
        sender.shutdown(Shutdown::Write)
    });
    assert!(client.rest().unwrap() == [&pattern(1, 0, LARGE)[..], b"bye"].concat());
    wait_until("the tunnel is gone", || daemon.descriptors() <= at_rest);
}

#[test]
fn a_tunnel_is_refused_with_the_cause() {
    let (origin, closed, own) = (Origin::new(numbered), free_port(), free_port());
    let daemon = Daemon::serve(&[
        "--proxy=0",
        &format!("--admin={own}"),
        &format!("--allow-connect-port={closed},{own}"),
    ]);
    let connect = |target: &str| daemon.proxy().ask("CONNECT", target, &[]).reply();
    connect(&origin.address.to_string()).assert_refused(403, "--allow-connect-port");
    connect(&format!("127.0.0.1:{closed}")).assert_refused(502, "refused");
    connect("localhost").assert_refused(400, "HOST:PORT");
    connect(&origin.url("")).assert_refused(400, "HOST:PORT");
    for host in ["127.0.0.1", "localhost", "0.0.0.0", "[::ffff:127.0.0.1]"] {
        connect(&format!("{host}:{own}")).assert_refused(403, "back to this proxy");
    }
    daemon.control("offline", "on");
    connect(&format!("127.0.0.1:{closed}")).assert_refused(504, "offline");
    assert_eq!(origin.connections(), 0);
}

#[test]
fn it_goes_on_through_the_daemons_own_proxy() {
    let (origin, squid) = (Origin::new(numbered), Server::squid());
    let flags = ["--allow-connect-port", &origin.address.port().to_string()];
    let daemon = serve_with_env(&flags, &[("https_proxy", &format!("http://{}", squid.host()))]);
    tunnel(&daemon, origin.address).get("/", &[]).assert_is(200, "0");
    let logged = format!("CONNECT {}", origin.address);
    wait_until("Squid logs it", || {
        std::fs::read_to_string(squid.access_log()).unwrap().contains(&logged)
    });

    let daemon = serve_with_env(&flags, &[("https_proxy", &format!("socks5://{}", squid.host()))]);
    let reply = daemon.proxy().ask("CONNECT", &origin.address.to_string(), &[]).reply();
    reply.assert_refused(502, "only through an http:// proxy");
}

#[test]
fn a_quiet_tunnel_outlasts_the_client_timeout_and_ends_at_the_stall_timeout() {
    let origin = Origin::new(numbered);
    let daemon = serve_for(origin.address.port(), &["--client-timeout", "1s"]);
    let mut client = tunnel(&daemon, origin.address);
    assert_eq!(daemon.proxy().until_closed(), b"");
    client.get("/", &[]).assert_is(200, "0");
    drop(client);

    let daemon = serve_for(origin.address.port(), &["--stall-timeout", "300ms"]);
    assert_eq!(tunnel(&daemon, origin.address).until_closed(), b"");
    wait_until("the other end is closed", || origin.connections_in_use() == 0);
}

#[test]
fn a_tunnel_that_makes_way_is_closed_even_if_its_server_stays() {
    let server = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = server.local_addr().unwrap();
    let daemon = serve_for(address.port(), &["--max-connections", "1"]);
    let at_rest = daemon.descriptors();
    let mut first = tunnel(&daemon, address);
    wait_until("another client gets in", || daemon.get("/", &[]).status == 400);
    assert_eq!(first.until_closed(), b"");
    wait_until("the tunnel is gone", || daemon.descriptors() <= at_rest);
}
