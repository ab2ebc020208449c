//! Which failure gives which errno, and its line in `.ctl/errors`.

use libc::{EACCES, ECONNREFUSED, EIO, ELOOP, ENOENT, ETIMEDOUT};

use crate::support::*;

#[test]
fn statuses_map_to_errnos() {
    let origin = Origin::new(|request| Response::status(request.target[1..4].parse().unwrap()));
    let mount = Mount::new(&[]);
    for (statuses, expected) in [
        (&[404, 410][..], ENOENT),
        (&[401, 403, 407, 451], EACCES),
        (&[300, 304, 400, 405, 418, 500, 501, 599], EIO),
    ] {
        for status in statuses {
            let name = format!("{status}.txt");
            assert_eq!(errno(mount.read(&origin.at(&name))), expected, "{status}");
            assert_eq!(errno(mount.stat(&origin.at(&name))), expected, "{status}");
            mount.assert_explains(&format!("Z\t{}\tHTTP {status}", origin.url(&name)));
        }
    }
    assert_eq!(
        (mount.count("requests"), mount.count("misses"), mount.count("entries")),
        (14, 14, 0)
    );
}

#[test]
fn network_faults_map_to_errnos() {
    let never = Gate::default();
    let origin = Origin::new(move |request| match request.target.as_str() {
        "/loop" => Response::redirect("/loop"),
        "/nowhere" => Response::status(302),
        "/garbled" => Response::ok("x").header("Content-Length", "many"),
        "/midway" => Response::pattern(1, MIB).stall_after(100, &never),
        _ => {
            never.wait();
            Response::ok("late")
        }
    });
    let mount = Mount::new(&["--timeout", "1s"]);
    for (path, expected, cause) in [
        (format!("127.0.0.1:{}/a", free_port()), ECONNREFUSED, "/a\tconnection refused"),
        (origin.at("silent"), ETIMEDOUT, "/silent\tno answer for 1s"),
        (origin.at("midway"), ETIMEDOUT, "/midway\tno answer for 1s"),
        (origin.at("loop"), ELOOP, "/loop\tmore than 50 redirects"),
        (origin.at("nowhere"), EIO, "/nowhere\ta redirect names no http or https URL"),
        (origin.at("garbled"), EIO, "/garbled\tnot valid HTTP"),
    ] {
        assert_eq!(errno(mount.read(&path)), expected, "{path}");
        mount.assert_explains(cause);
    }
}

/// With no network and no DNS in its namespaces, no query can leave.
#[test]
fn an_unknown_host_is_unreachable_and_not_missing() {
    let script = r#"echo 'hosts: files' >nsswitch; mount --bind nsswitch /etc/nsswitch.conf
        $BIN mount web; ! cat web/no-such-host.invalid/a 2>&1; cut -f2 web/.ctl/errors"#;
    let expected =
        "cat: web/no-such-host.invalid/a: No route to host\nhttps://no-such-host.invalid/a\n";
    assert_eq!(in_namespaces(&["--net"], script), expected);
}

#[test]
fn an_untrusted_certificate_is_an_io_error_with_its_reason() {
    let (site, certificates) = (scratch(), Certificates::new());
    let (nginx, mount) = (Server::nginx_tls(site.path(), &certificates, ""), Mount::new(&[]));
    assert_eq!(errno(mount.read(&format!("https:/{}/a.txt", nginx.host()))), EIO);
    mount.assert_explains(
        "invalid peer certificate: UnknownIssuer; to trust a private CA, use --ca-file",
    );
}
