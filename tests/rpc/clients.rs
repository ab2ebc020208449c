//! The clients of docs/rpc.md, built and run by the commands of that page.

use std::process::Output;

use super::{BOTH_FRONTS, serve};
use crate::support::*;

/// The code block of the page that has these words.
fn block(words: &str) -> &'static str {
    let blocks = include_str!("../../docs/rpc.md").split("```").skip(1).step_by(2);
    let found: Vec<&str> = blocks.filter(|block| block.contains(words)).collect();
    assert_eq!(found.len(), 1, "{words}");
    found[0].split_once('\n').unwrap().1
}

struct Clients(tempfile::TempDir);

impl Clients {
    fn build() -> Self {
        let directory = scratch();
        for (name, text) in [
            ("webcache.x", include_str!("../../src/rpc/webcache.x")),
            ("webcache.thrift", include_str!("../../src/rpc/webcache.thrift")),
            ("get.c", block("#include")),
            ("get.py", block("import sys")),
        ] {
            write_file(directory.path().join(name), text);
        }
        sh_in(&directory, &[block("rpcgen webcache.x"), block("thrift --gen")].concat());
        Self(directory)
    }

    /// What the C client gives, and then the Python one: a body, or a complaint.
    fn get(&self, daemon: &Daemon, url: &str) -> [Result<Vec<u8>, String>; 2] {
        [("--rpc", "7001"), ("--thrift", "7002")].map(|(flag, port)| {
            let command = block(&format!("localhost {port}"))
                .replace(port, &daemon.address(flag).port().to_string());
            let Output { status, stdout, stderr } =
                bash(&command).env("url", url).current_dir(&self.0).output().unwrap();
            let complaint = String::from_utf8_lossy(&stderr).trim().to_owned();
            if status.success() { Ok(stdout) } else { Err(complaint) }
        })
    }

    #[track_caller]
    fn assert_get(&self, daemon: &Daemon, url: &str, body: &[u8]) {
        for result in self.get(daemon, url) {
            assert!(result.unwrap() == body, "{url}");
        }
    }
}

#[test]
fn bodies_arrive_whole_after_any_redirects() {
    let origin = Origin::new(|request| match &request.target[1..] {
        "moved" => Response::redirect("/again"),
        "again" => Response::redirect("/1001"),
        "chunked" => Response::pattern(1, 300_001).chunked(),
        "no-content" => Response::status(204),
        size => Response::pattern(1, size.parse().unwrap()),
    });
    let (daemon, clients) = (serve(&[]), Clients::build());
    for size in [0, 1, 2, 3, 4, 256 * KIB, 3 * MIB + 1, 9 * MIB + 2] {
        clients.assert_get(&daemon, &origin.url(&size.to_string()), &pattern(1, 0, size));
    }
    for (path, size) in [("moved", 1001), ("chunked", 300_001), ("no-content", 0)] {
        clients.assert_get(&daemon, &origin.url(path), &pattern(1, 0, size));
    }
    assert!(origin.requests().iter().all(|it| it.header("via") == Some("1.1 webcachefs-rpc")));
    daemon.stop();
}

#[test]
fn a_large_file_from_nginx_is_fetched_once() {
    let (root, body) = (scratch(), pattern(2, 0, 20 * MIB + 3));
    write_file(root.path().join("large"), &body);
    let nginx = Server::nginx(root.path(), "expires 1h;");
    Clients::build().assert_get(&serve(&[]), &format!("http://{}/large", nginx.host()), &body);
    assert!(nginx.bytes_moved() < 2 * body.len());
}

#[test]
fn a_failure_has_a_status_or_else_a_cause() {
    let origin = Origin::new(|request| match &request.target[1..] {
        "loop" => Response::redirect("/loop"),
        "cut" => Response::pattern(1, 1000).cut_after(500),
        "at-limit" => Response::pattern(1, 1000),
        "past-limit" => Response::pattern(1, 1001),
        "chunked" => Response::pattern(1, 1001).chunked(),
        status => Response::ok("an error page").with_status(status.parse().unwrap()),
    });
    let (daemon, clients) = (serve(&["--max-rpc-body", "1000"]), Clients::build());
    for status in ["403", "404", "500"] {
        let expected = Err(format!("status {status}"));
        assert_eq!(clients.get(&daemon, &origin.url(status)), [expected.clone(), expected]);
    }
    let closed = format!("127.0.0.1:{}", free_port());
    for (url, cause) in [
        (format!("http://{closed}/?token=hunter2"), "refused"),
        (format!("http://me:hunter2@{closed}/"), "a password does not belong"),
        ("file:///etc/passwd".into(), "not an http or https URL"),
        (String::new(), "give a URL"),
        (origin.url("loop"), "redirect"),
        (origin.url("cut"), "the connection was cut"),
        (origin.url("past-limit"), "limit of 1000 (--max-rpc-body)"),
        (origin.url("chunked"), "limit of 1000 (--max-rpc-body)"),
    ] {
        for complaint in clients.get(&daemon, &url).map(Result::unwrap_err) {
            assert!(complaint.starts_with("status 0 ") && complaint.contains(cause), "{complaint}");
            assert!(!complaint.contains("hunter2"), "{complaint}");
        }
    }
    clients.assert_get(&daemon, &origin.url("at-limit"), &pattern(1, 0, 1000));
    assert!(!daemon.log().contains("hunter2"));
}

#[test]
fn what_one_front_has_read_is_a_hit_on_the_others() {
    let origin = Origin::new(|request| match request.target.as_str() {
        "/missing" => Response::status(404),
        target => Response::ok(target).cache("max-age=3600"),
    });
    let (mount, clients) = (Mount::new(&BOTH_FRONTS), Clients::build());
    assert_eq!(mount.text(&origin.at("a")), "/a");
    clients.assert_get(&mount.daemon, &origin.url("a"), b"/a");
    clients.assert_get(&mount.daemon, &origin.url("b"), b"/b");
    assert_eq!(mount.text(&origin.at("b")), "/b");
    assert_eq!(origin.log(), ["GET /a", "GET /b"]);
    assert_eq!((mount.count("hits"), mount.count("misses")), (4, 2));

    assert!(clients.get(&mount.daemon, &origin.url("missing")).iter().all(Result::is_err));
    assert_eq!((mount.count("hits"), mount.count("misses")), (4, 4));
    mount.assert_explains("HTTP 404");
}

#[test]
fn thrift_clients_of_every_style_share_one_port() {
    let origin = Origin::new(|_| Response::ok([0, 255, 128]));
    let (daemon, clients) = (serve(&[]), Clients::build());
    let script = r#"/usr/bin/python3 - <<'END'
import os
from thrift.Thrift import TApplicationException, TMessageType
from thrift.protocol.TBinaryProtocol import TBinaryProtocol
from thrift.transport import TSocket, TTransport
from webcache import WebCache
from webcache.ttypes import Page

for kind in TTransport.TBufferedTransport, TTransport.TFramedTransport:
    for strict in True, False:
        transport = kind(TSocket.TSocket("127.0.0.1", int(os.environ["port"])))
        transport.open()
        protocol = TBinaryProtocol(transport, strictRead=strict, strictWrite=strict)
        client = WebCache.Client(protocol)
        assert client.get(None) == Page(0, "the call has no url", b"")
        protocol.writeMessageBegin("put", TMessageType.CALL, 1)
        Page(1, "unknown", b"fields").write(protocol)
        transport.flush()
        try:
            client.recv_get()
        except TApplicationException as error:
            print(error.type == error.UNKNOWN_METHOD)
        assert client.get(os.environ["url"]) == Page(200, "", bytes([0, 255, 128]))
END"#;
    let mut python = bash(script);
    python.env("port", daemon.address("--thrift").port().to_string()).env("url", origin.url("a"));
    assert_eq!(stdout_of(python.current_dir(&clients.0)), "True\n".repeat(4));
}

#[test]
fn rpcbind_knows_the_port_for_as_long_as_the_daemon_runs() {
    let clients = Clients::build();
    let script = format!(
        r#"ip link set lo up; mount -t tmpfs -o mode=755 run /run; cp {clients}/get .
        as() {{ exec setpriv --reuid "$1" --regid "$1" --clear-groups "${{@:2}}"; }}
        start() {{
          : >log; as 1000 $BIN serve --rpcbind "$@" 2>log &
          until grep -q serving log; do kill -0 $!; sleep 0.02; done
        }}
        fails() {{ if (as "$1" $BIN serve --rpc 0 --rpcbind 2>log); then exit 1; fi; grep -o "$2" log; }}
        listed() {{ echo "$1:" $(rpcinfo | awk '$1 == 542589766 {{ print $3, $4 }}'); }}

        fails 1000 'start rpcbind'
        install -d -o _rpc /run/rpcbind; rpcbind -f &
        echo hello >file; url=http://127.0.0.1:8000/file
        /usr/bin/python3 -m http.server --bind 127.0.0.1 8000 >/dev/null 2>&1 &
        until rpcinfo >/dev/null && curl -so /dev/null $url; do sleep 0.02; done 2>/dev/null

        start --rpc 7001; listed first
        {documented}
        fails 1001 'another user'
        kill -KILL $!; wait $! || true
        start --rpc 7002; listed 'after a kill'; earlier=$!
        start --rpc [::1]:7003; kill $earlier; wait $earlier; listed 'after the earlier has stopped'
        rpcinfo -T tcp6 ::1 542589766 1
        kill $!; wait $!; listed stopped"#,
        clients = clients.0.path().display(),
        documented = block("rpcinfo"),
    );
    assert_eq!(
        in_namespaces(&["--net"], &script).lines().collect::<Vec<_>>(),
        [
            "start rpcbind",
            "first: tcp 127.0.0.1.27.89",
            "program 542589766 version 1 ready and waiting",
            "hello",
            "another user",
            "after a kill: tcp 127.0.0.1.27.90",
            "after the earlier has stopped: tcp6 ::1.27.91",
            "program 542589766 version 1 ready and waiting",
            "stopped:",
        ]
    );
}
