//! Credentials, proxies, and which hosts may be asked.

mod command;
mod cookies;
mod digest;
mod netrc;
mod recipes;
mod reload;
mod servers;
mod tls;

use crate::support::*;

/// Redirects to whatever follows `/to/`, and otherwise shows the login that it got.
fn whoami(request: &Request) -> Response {
    match request.target.split_once("/to/") {
        Some((_, place)) => Response::redirect(&format!("http://{place}")),
        None => Response::ok(
            ["authorization", "x-key", "cookie"]
                .map(|it| request.header(it).unwrap_or("-"))
                .join(" "),
        ),
    }
}

#[test]
fn credentials_go_to_their_own_origin_and_nowhere_else() {
    let (own, other_port, other_host) =
        (Origin::new(whoami), Origin::new(whoami), Origin::on("127.0.0.2:0", whoami));
    let home = scratch();
    write_file(
        home.path().join(".netrc"),
        "machine 127.0.0.1 login me password hunter2\ndefault login a password b",
    );
    let config = home.path().join("config.toml");
    write_file(
        &config,
        format!("[hosts.'{}'.headers]\nX-Key = 'k ${{SECRET}}'\nCookie = 'c=1'", own.address),
    );
    let env = [("HOME", home.path().to_str().unwrap()), ("SECRET", "hunter2")];
    let mount = Mount::with_env(&["--config", config.to_str().unwrap()], &env);

    let (login, via) =
        ("Basic bWU6aHVudGVyMg==", |path: String| mount.text(&own.at(&format!("to/{path}"))));
    assert_eq!(mount.text(&own.at("a")), format!("{login} k hunter2 c=1"));
    assert_eq!(via(own.at("b")), format!("{login} k hunter2 c=1"));
    assert_eq!(mount.text(&other_host.at("a")), "- - -");
    assert_eq!(via(other_host.at("b")), "- - -");
    // The netrc has a login for these hosts themselves. The headers stay behind.
    assert_eq!(via(other_host.at(&format!("to/{}", own.at("c")))), format!("{login} - -"));
    assert_eq!(via(other_port.at("a")), format!("{login} - -"));
    assert_eq!(mount.text(&own.at("c")), format!("{login} k hunter2 c=1"), "not the other copy");
}

#[test]
fn no_secret_reaches_a_log_or_a_control_file() {
    let origin = Origin::new(|request| match request.target.as_str() {
        "/bounce" => Response::redirect("http://me:hunter2@127.0.0.3/a?token=hunter2"),
        target if target.starts_with("/ok") => Response::ok("x").header("Set-Cookie", "s=hunter2"),
        target if target.starts_with("/cut") => Response::ok("xx").cut_after(1),
        _ => Response::status(403),
    });
    let mount = Mount::new(&["--deny-host", "127.0.0.3"]);
    let refused = format!("127.0.0.1:{}/a?api_key=hunter2", free_port());
    let signed =
        ["ok?X-Amz-Signature=hunter2", "cut?sig=hunter2", "no?a=1&access_token=hunter2", "bounce"];
    signed
        .map(|name| origin.at(name))
        .iter()
        .chain([&refused])
        .for_each(|path| _ = mount.read(path));
    _ = mount.control("prefetch", "https://me:hunter2@127.0.0.3/\n");
    let everything = mount.sh(".ctl", r#"cat "$SITE"/* log"#);
    assert!(
        !everything.contains("hunter2") && everything.contains("no?a=1&access_token=***"),
        "{everything}"
    );
}

#[test]
fn a_client_certificate_is_shown_to_its_own_origin() {
    let (site, certificates) = (scratch(), Certificates::new());
    let [ca, certificate, key] =
        ["ca.pem", "client.pem", "client.key"].map(|name| certificates.file(name));
    let ask = format!(
        "ssl_client_certificate {ca}; ssl_verify_client optional; location / {{ return 200 $ssl_client_verify; }}"
    );
    let other = Server::nginx_tls(site.path(), &certificates, &ask);
    let away = format!("{ask} location /away {{ return 302 https://{}/; }}", other.host());
    let own = Server::nginx_tls(site.path(), &certificates, &away);
    let config = certificates.file("config.toml");
    write_file(
        &config,
        format!(
            "ca-file = 'ca.pem'\n[hosts.'https://{}']\nclient-cert = 'client.pem'\nclient-key = 'client.key'",
            own.host()
        ),
    );

    let paths = [(&own, "a"), (&own, "away"), (&other, "a")]
        .map(|(server, name)| format!("https:/{}/{name}", server.host()));
    let verdicts = |flags: &[&str]| {
        let mount = Mount::new(flags);
        paths.each_ref().map(|path| mount.text(path))
    };
    assert_eq!(verdicts(&["--config", &config]), ["SUCCESS", "NONE", "NONE"]);
    assert_eq!(
        verdicts(&["--ca-file", &ca, "--client-cert", &certificate, "--client-key", &key]),
        ["SUCCESS", "NONE", "SUCCESS"]
    );
}

#[test]
fn the_proxy_variables_are_obeyed() {
    let proxy =
        Origin::new(|request| Response::ok(request.header("proxy-authorization").unwrap_or("-")));
    let (direct, url) = (
        Origin::on("127.0.0.2:0", |_| Response::ok("direct")),
        format!("http://me:pw@{}", proxy.address),
    );
    for variable in ["http_proxy", "HTTP_PROXY", "all_proxy"] {
        let mount = Mount::with_env(&[], &[(variable, &url), ("no_proxy", "127.0.0.2")]);
        assert_eq!(mount.text("http:/127.0.0.3/a"), "Basic bWU6cHc=", "{variable}");
        assert_eq!(mount.text(&direct.at("a")), "direct");
    }
}

#[test]
fn the_proxy_variables_mean_what_they_mean_to_curl() {
    let proxy =
        Origin::new(|request| Response::ok(request.header("proxy-authorization").unwrap_or("-")));
    let (direct, plain) = (Origin::new(|_| Response::ok("direct")), proxy.url(""));
    let with_login = format!("http://me:p^w|{{%40@{}", proxy.address);
    for env in [
        &[("HTTP_PROXY", ""), ("http_proxy", &plain)][..],
        &[("HTTP_PROXY", &with_login), ("http_proxy", &plain)],
        &[("http_proxy", &with_login)],
        &[("http_proxy", ""), ("ALL_PROXY", &proxy.address.to_string())],
        &[("http_proxy", &plain), ("no_proxy", "*")],
        &[("http_proxy", &plain), ("NO_PROXY", ""), ("no_proxy", "a.test, 127.0.0.0/8")],
    ] {
        let by_curl = stdout_of(isolated("curl").envs(env.iter().copied()).arg(direct.url("a")));
        assert_eq!(Mount::with_env(&[], env).text(&direct.at("a")), by_curl, "{env:?}");
    }
}

#[test]
fn a_proxy_url_that_cannot_be_read_stops_the_start() {
    for value in ["htp://me:hunter2@127.0.0.1:1", "http://me:hunter2@127.0.0.1:port"] {
        let script = "timeout 20 $BIN serve --proxy 0 2>&1 || echo failed with $?";
        let printed = stdout_of(bash(script).env("https_proxy", value));
        assert!(
            printed.contains("cannot use https_proxy") && printed.ends_with("failed with 1\n"),
            "{printed}"
        );
        assert!(!printed.contains("hunter2"), "{printed}");
    }
}

#[test]
fn the_user_agent_is_honest_and_can_be_changed() {
    let origin = Origin::new(|request| Response::ok(request.header("user-agent").unwrap()));
    assert_eq!(
        Mount::new(&[]).text(&origin.at("a")),
        concat!("webcachefs/", env!("CARGO_PKG_VERSION"))
    );
    assert_eq!(Mount::new(&["--user-agent", "my script/2"]).text(&origin.at("a")), "my script/2");
}

#[test]
fn host_patterns_hold_across_redirects() {
    let [allowed, denied, unlisted] =
        ["127.0.0.1:0", "127.0.0.2:0", "127.0.0.20:0"].map(|it| Origin::on(it, whoami));
    let mount = Mount::new(&["--allow-host", "127.0.0.?", "--deny-host", "*.invalid,127.0.0.2"]);
    assert_eq!(mount.text(&allowed.at("a")), "- - -");
    for (origin, cause) in
        [(&denied, "matches --deny-host"), (&unlisted, "matches no --allow-host")]
    {
        assert_eq!(errno(mount.read(&origin.at("a"))), libc::EACCES);
        assert_eq!(errno(mount.read(&allowed.at(&format!("to/{}", origin.at("a"))))), libc::EACCES);
        assert_eq!(origin.count(), 0);
        mount.assert_explains(cause);
    }
}

/// A proxy on loopback plays the public host.
#[test]
fn a_public_host_cannot_redirect_to_loopback_unless_that_is_allowed() {
    let (proxy, private) =
        (Origin::new(whoami), Origin::on("127.0.0.2:0", |_| Response::ok("private")));
    let (url, path) = (proxy.url(""), format!("http:/public.test/to/{}", private.at("a")));
    let env = [("http_proxy", url.as_str()), ("no_proxy", "127.0.0.2")];
    let strict = Mount::with_env(&[], &env);
    assert_eq!((errno(strict.read(&path)), private.count()), (libc::EACCES, 0));
    strict.assert_explains("--allow-private-redirects permits that");
    assert_eq!(strict.text("http:/public.test/to/other.test/a"), "- - -");
    assert_eq!(Mount::with_env(&["--allow-private-redirects"], &env).text(&path), "private");
}

#[test]
fn a_shared_mount_with_credentials_needs_consent() {
    let certificates = Certificates::new();
    let (certificate, key) = (certificates.file("client.pem"), certificates.file("client.key"));
    let script = format!(
        r#"echo 'machine a login b password c' >netrc; echo 'hosts.a.headers.X-Key = "k"' >config
        for login in '--netrc netrc' '--config config' '--client-cert {certificate} --client-key {key}'; do
          if $BIN mount web --allow-other $login 2>error; then exit 1; fi; grep -o 'add --share-credentials' error
          $BIN mount web --allow-other $login --share-credentials; $BIN unmount web
        done"#
    );
    assert_eq!(in_namespaces(&[], &script), "add --share-credentials\n".repeat(3));
}
