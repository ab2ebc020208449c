//! No network client gets what is the owner's, or another client's.

use super::*;

const OWNERS: &str = "Basic bWU6aHVudGVyMg== hunter2 -";
const NOBODYS: &str = "- - -";

/// Shows the logins that it got. The path is its directives.
fn whoami(request: &Request) -> Response {
    let logins =
        ["authorization", "x-api-key", "cookie"].map(|it| request.header(it).unwrap_or("-"));
    Response::ok(logins.join(" ")).cache(&request.target[1..])
}

/// A folder with the owner's logins for one origin, and with the disk cache.
struct Home(tempfile::TempDir);

impl Home {
    fn new(origin: &Origin) -> Self {
        let home = scratch();
        write_file(home.path().join("netrc"), "machine 127.0.0.1 login me password hunter2");
        let headers = format!("[hosts.'{}']\nheaders.X-Api-Key = 'hunter2'", origin.address);
        write_file(
            home.path().join("config"),
            format!("netrc = 'netrc'\ndisk = 'disk'\n{headers}"),
        );
        Self(home)
    }

    fn path(&self, name: &str) -> String {
        self.0.path().join(name).display().to_string()
    }

    fn mount(&self, flags: &[&str]) -> Mount {
        mount(&[&["--config", &self.path("config")], flags].concat())
    }
}

#[track_caller]
fn assert_withheld(daemon: &Daemon, url: &str) {
    daemon.get(url, &["Cache-Control: max-stale"]).assert_refused(504, "offline");
    assert_eq!(daemon.proxy().ask("HEAD", url, &[]).head().status, 504);
    pages(daemon, url).iter().for_each(|page| page.assert_failed("offline"));
}

#[test]
fn the_owners_copy_and_the_clients_lie_side_by_side() {
    let origin = Origin::new(whoami);
    let (home, paths) = (Home::new(&origin), ["public,max-age=3600", "public,max-age=3601"]);
    for _ in 0..2 {
        let mount = home.mount(&[]);
        assert_eq!(mount.text(&origin.at(paths[0])), OWNERS);
        for path in paths {
            let reply = mount.daemon.get(&origin.url(path), &[]);
            assert!(!reply.assert_is(200, NOBODYS).outcome().contains("vary-miss"));
            assert_pages(&mount.daemon, &origin.url(path), NOBODYS);
            assert_eq!(mount.text(&origin.at(path)), OWNERS);
        }
        mount.stop();
    }
    assert_eq!(origin.count(), 4);
}

#[test]
fn no_request_of_a_client_carries_the_owners_logins() {
    let origin = Origin::new(|request| match request.target.as_str() {
        "/moved" => Response::redirect("/no-store"),
        "/large" => file(request, LARGE),
        _ => whoami(request),
    });
    let home = Home::new(&origin);
    let mount = home.mount(&[]);
    mount.daemon.proxy().upload("POST", &origin.url("a"), "a").assert_is(200, NOBODYS);
    assert_pages(&mount.daemon, &origin.url("moved"), NOBODYS);
    assert_eq!(
        mount.daemon.get(&origin.url("large"), &["Range: bytes=9000000-9999999"]).status,
        206
    );
    mount.daemon.control("prefetch", &origin.url(HOUR));
    wait_until("it is prefetched", || mount.daemon.report("prefetch").contains("done 1"));
    for request in origin.requests() {
        assert_eq!((request.header("authorization"), request.header("x-api-key")), (None, None));
    }
}

#[test]
fn the_owners_certificate_is_not_shown_for_a_client() {
    let (site, certificates) = (scratch(), Certificates::new());
    let [ca, certificate, key] =
        ["ca.pem", "client.pem", "client.key"].map(|it| certificates.file(it));
    let directives = format!(
        "ssl_client_certificate {ca}; ssl_verify_client optional; expires 1h;
         location / {{ return 200 $ssl_client_verify; }}"
    );
    let nginx = Server::nginx_tls(site.path(), &certificates, &directives);
    let mount = mount(&["--ca-file", &ca, "--client-cert", &certificate, "--client-key", &key]);
    let url = |name: &str| format!("https://{}/{name}", nginx.host());
    assert_eq!([mount.text(&url("a")), mount.text(&url("b"))], ["SUCCESS"; 2]);
    mount.daemon.get(&url("a"), &[]).assert_is(200, "NONE");
    assert_pages(&mount.daemon, &url("b"), "NONE");
}

#[test]
fn the_login_for_the_daemons_own_proxy_cannot_be_echoed() {
    let upstream = Origin::new(|request| match request.method.as_str() {
        "TRACE" => Response::ok(format!("{:?}", request.headers)),
        _ => numbered(request),
    });
    let daemon =
        serve_with_env(&[], &[("http_proxy", &format!("http://me:pw@{}", upstream.address))]);
    let mut client = daemon.proxy();
    client
        .ask("TRACE", &upstream.url(""), &["Max-Forwards: 1"])
        .reply()
        .assert_refused(501, "TRACE");
    client.get(&upstream.url(""), &["Proxy-Authorization: Basic YTpi"]).assert_is(200, "0");
    assert_eq!(upstream.requests()[0].headers.all("proxy-authorization"), ["Basic bWU6cHc="]);
}

#[test]
fn what_is_the_owners_is_withheld_offline_and_from_the_disk() {
    let (own, open) = (Origin::new(whoami), Origin::on("127.0.0.2:0", whoami));
    let home = Home::new(&own);
    let reads =
        [(&own, "public,max-age=3600"), (&open, "private,max-age=3600"), (&open, "no-store")];
    let first = home.mount(&["--record", "--min-ttl", "1h"]);
    let bodies = reads.map(|(origin, path)| first.text(&origin.at(path)));
    first.daemon.control("offline", "on");
    reads.iter().for_each(|(origin, path)| assert_withheld(&first.daemon, &origin.url(path)));
    first.stop();

    let without_logins = mount(&["--disk", &home.path("disk"), "--offline"]);
    for ((origin, path), body) in reads.into_iter().zip(bodies) {
        assert_withheld(&without_logins.daemon, &origin.url(path));
        assert_eq!(without_logins.text(&origin.at(path)), body);
        assert_withheld(&without_logins.daemon, &origin.url(path));
    }
}

#[test]
fn a_client_that_races_with_the_owners_fetch_gets_an_answer_of_its_own() {
    for (address, directives) in [("127.0.0.1:0", HOUR), ("127.0.0.2:0", "private, max-age=3600")] {
        for holds_head in [true, false] {
            let gate = Gate::default();
            let held = gate.clone();
            let origin = Origin::on(address, move |request| {
                if request.header("via").is_some() {
                    return Response::ok("a client's").cache(directives);
                }
                if holds_head {
                    held.wait();
                }
                Response::ok("the owner's").cache(directives).stall_after(1, &held)
            });
            let home = Home::new(&Origin::new(numbered));
            let mount = home.mount(&[]);
            std::thread::scope(|scope| {
                let owner = scope.spawn(|| mount.text(&origin.at("a")));
                wait_until("the owner asks", || origin.count() == 1);
                let mut wires = [Style::Onc, Style::Framed].map(|it| Wire::new(&mount.daemon, it));
                wires.iter_mut().for_each(|wire| _ = wire.ask(origin.url("a")));
                mount.daemon.get(&origin.url("a"), &[]).assert_is(200, "a client's");
                gate.open();
                wires.iter_mut().for_each(|wire| assert_eq!(wire.page(), Page::ok("a client's")));
                assert_eq!(owner.join().unwrap(), "the owner's");
            });
        }
    }
}

#[test]
fn a_private_response_goes_to_no_second_client() {
    let (origin, daemon) =
        (Origin::new(|it| numbered(it).cache(&it.target[1..])), serve(&["--min-ttl=1h"]));
    for url in [origin.url("private,max-age=3600"), origin.url("no-store")] {
        daemon.get(&url, &[]).assert_is(200, "0");
        assert_eq!(pages(&daemon, &url), [Page::ok("1"), Page::ok("2")]);
        daemon.get(&url, &[]).assert_is(200, "3");
    }
}

#[test]
fn an_answer_to_a_login_or_a_cookie_is_shared_only_if_it_says_so() {
    for (header, directives, is_shared) in [
        ("Authorization: mine", HOUR, false),
        ("X-Api-Key: mine", HOUR, false),
        ("Authorization: mine", "max-age=0,must-revalidate", false),
        ("Authorization: mine", "max-age=3600,must-revalidate", true),
        ("Authorization: mine", "max-age=3600,public", true),
        ("Authorization: mine", "s-maxage=3600", true),
        ("Cookie: mine", "no-transform", false),
        ("Cookie: mine", HOUR, true),
    ] {
        let origin =
            Origin::new(|it| whoami(it).header("Last-Modified", "Wed, 01 Jan 2020 12:00:00 GMT"));
        let (daemon, url) = (serve(&[]), origin.url(directives));
        assert!(daemon.get(&url, &[header]).text().contains("mine"));
        assert_eq!(daemon.get(&url, &[]).text() != NOBODYS, is_shared, "{header}; {directives}");
        assert!(pages(&daemon, &url).iter().all(|it| (it.body != NOBODYS.as_bytes()) == is_shared));
        assert_eq!(
            daemon.get(&url, &[header]).outcome() == "hit",
            is_shared,
            "{header}; {directives}"
        );
    }
}

#[test]
fn a_cookie_goes_only_to_the_client_whose_request_reached_the_origin() {
    let origin = Origin::new(|request| {
        let response = if request.nth == 0 { Response::ok("a") } else { Response::status(304) };
        response.cache(HOUR).etag(1).header("Set-Cookie", request.nth).header("Set-Cookie", "b")
    });
    let daemon = serve(&[]);
    let cookies =
        |headers| daemon.get(&origin.url(""), headers).headers.all("set-cookie").join(" ");
    assert_eq!(
        [&[][..], &[], &["Cache-Control: no-cache"], &[]].map(cookies),
        ["0 b", "", "1 b", ""]
    );
}

#[test]
fn one_clients_login_is_not_sent_for_the_blocks_that_another_wants() {
    let origin = Origin::new(|request| file(request, LARGE).cache("public"));
    let disk = scratch();
    let start = || serve(&["--disk", disk.path().to_str().unwrap()]);
    let (first, url) = (start(), origin.url("a"));
    first.get(&url, &["Range: bytes=0-9"]);
    first.stop();
    let daemon = start();
    let reply = daemon.get(&url, &["Range: bytes=0-9", "Authorization: mine", "Cookie: mine"]);
    assert_eq!(reply.outcome(), "hit");
    daemon.get(&url, &["Range: bytes=9000000-9000009"]).assert_is(206, pattern(1, 9_000_000, 10));
    let last = origin.requests().pop().unwrap();
    assert_eq!((last.header("authorization"), last.header("cookie")), (None, None));
}

#[test]
fn no_secret_reaches_the_disk_a_log_or_a_control_file() {
    let origin = Origin::new(|request| {
        let response = match request.target.split('?').next().unwrap() {
            "/personal" => return whoami(request).cache("public, max-age=3600"),
            "/moved" => Response::redirect("/a?token=hunter2"),
            "/moved-with-page" => {
                let target = "/a?token=hunter2";
                Response::ok(format!("see {target}")).with_status(302).header("Location", target)
            }
            "/token" => Response::ok("a").header("X-Auth-Token", "hunter2"),
            _ => Response::ok("a harmless body").header("Set-Cookie", "id=hunter2"),
        };
        response.cache(HOUR)
    });
    let directory = scratch();
    let [disk, log] = ["disk", "access"].map(|it| directory.path().join(it).display().to_string());
    let daemon = serve(&["--disk", &disk, "--record", "--access-log", &log]);
    for header in ["Authorization: hunter2", "Cookie: hunter2", "X-Api-Key: hunter2"] {
        daemon.get(&origin.url(&format!("personal?{}", &header[..1])), &[header]);
    }
    for path in ["cookie", "token", "moved", "moved-with-page", "signed?sig=hunter2"] {
        daemon.get(&origin.url(path), &["Proxy-Authorization: hunter2"]);
    }
    let closed = format!("127.0.0.1:{}", free_port());
    let mut shown = daemon.get(&format!("http://{closed}/?token=hunter2"), &[]).text();
    shown += &daemon.get(&format!("http://me:hunter2@{closed}/"), &[]).text();
    shown.extend(["entries", "errors", "hosts", "metrics"].map(|file| daemon.report(file)));
    shown += &daemon.log();
    assert!(!shown.contains("hunter2") && shown.contains("token=***"), "{shown}");
    daemon.stop();
    assert_eq!(
        sh_in(&directory, "grep -rq harmless disk; grep -rao '.\\{0,20\\}hunter2' . || true"),
        ""
    );
}
