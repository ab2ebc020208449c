//! Real programs, with `http_proxy` and `https_proxy`.

use super::*;

#[track_caller]
fn run(daemon: &Daemon, directory: &tempfile::TempDir, script: &str) -> String {
    let proxy = format!("http://{}", daemon.address("--proxy"));
    let variables = ["http_proxy", "https_proxy"].map(|name| (name, &proxy));
    stdout_of(bash(script).envs(variables).current_dir(directory))
}

/// Each prints the body at `$url`, and trusts `$ca`.
const FETCHERS: [&str; 4] = [
    "curl -fsSL ${ca:+--cacert $ca} $url",
    "wget -qO- ${ca:+--ca-certificate $ca} $url",
    "SSL_CERT_FILE=$ca /usr/bin/python3 -c 'import sys, urllib.request as r
sys.stdout.buffer.write(r.urlopen(sys.argv[1]).read())' $url",
    "REQUESTS_CA_BUNDLE=$ca /usr/bin/python3 -c 'import sys, requests
sys.stdout.buffer.write(requests.get(sys.argv[1]).content)' $url",
];

#[test]
fn curl_wget_and_python_share_one_copy() {
    let origin = Origin::new(|request| match request.target.as_str() {
        "/moved" => Response::redirect("/file").cache(HOUR),
        _ => file(request, MIB),
    });
    let (daemon, directory) = (serve(&[]), scratch());
    write_file(directory.path().join("expected"), pattern(1, 0, MIB));
    for fetch in FETCHERS {
        run(
            &daemon,
            &directory,
            &format!("ca= url={}; {fetch} | cmp - expected", origin.url("moved")),
        );
    }
    assert_eq!(origin.log(), ["GET /moved", "GET /file"]);
    assert_eq!((daemon.count("hits"), daemon.count("misses")), (6, 2));
}

#[test]
fn https_goes_through_a_tunnel_and_is_cached_only_if_the_client_hands_over_the_url() {
    let (root, certificates, body) = (scratch(), Certificates::new(), pattern(1, 0, MIB));
    write_file(root.path().join("file"), &body);
    let nginx = Server::nginx_tls(root.path(), &certificates, "expires 1h;");
    let (ca, url) = (certificates.file("ca.pem"), format!("https://localhost:{}/file", nginx.port));
    let daemon = serve(&["--allow-connect-port", &nginx.port.to_string(), "--ca-file", &ca]);
    for fetch in FETCHERS {
        run(&daemon, &root, &format!("ca={ca} url={url}; {fetch} | cmp - file"));
    }
    assert_eq!((daemon.count("origin_requests"), daemon.count("entries")), (4, 0));
    for outcome in [STORED, "hit"] {
        assert_eq!(daemon.get(&url, &[]).assert_is(200, &body).outcome(), outcome);
    }
    assert_eq!(nginx.finish().len(), 5);
}

#[test]
fn curl_and_wget_resume_a_download() {
    let (root, daemon) = (scratch(), serve(&[]));
    write_file(root.path().join("file"), pattern(1, 0, LARGE));
    let nginx = Server::nginx(root.path(), "expires 1h;");
    let script = format!(
        "url=http://{}/file
         head -c 15000000 file >a; curl -fsS -C - -o a $url; cmp a file
         head -c 1000 file >b; wget -qc -O b $url; cmp b file",
        nginx.host()
    );
    run(&daemon, &root, &script);
    assert_eq!((daemon.count("hits"), daemon.count("misses")), (1, 1));
}

#[test]
fn apt_updates_and_downloads_and_a_second_machine_gets_hits() {
    let (root, daemon) = (scratch(), serve(&[]));
    write_file(root.path().join("package/data"), pattern(1, 0, 300 * KIB));
    sh_in(
        &root,
        r#"mkdir -m 755 package/DEBIAN repo
        for name in one two three; do
          printf '%s\n' "Package: $name" 'Version: 1:1.0+a~b' 'Architecture: all' \
            'Maintainer: Nobody <nobody@localhost>' 'Description: a test' >package/DEBIAN/control
          dpkg-deb -Znone --build package repo
        done
        cd repo; dpkg-scanpackages . >Packages; gzip -k Packages
        { echo "Date: $(date -Ru)"; echo SHA256:
          for it in Packages*; do echo " $(sha256sum <$it | cut -c-64) $(stat -c %s $it) $it"; done
        } >Release
        touch -d '30 days ago' *"#,
    );
    let nginx = Server::nginx(&root.path().join("repo"), "");
    let script = format!(
        r#"for machine in first second; do (
          mkdir -p $machine/{{etc/apt/{{apt.conf.d,preferences.d}},var/lib/apt/lists/partial,var/cache/apt}}
          cd $machine; : >status
          echo 'deb [trusted=yes] http://{}/ ./' >etc/apt/sources.list
          echo "Dir \"$PWD\"; Dir::State::status \"$PWD/status\"; APT::Sandbox::User \"$(id -un)\";" >conf
          export APT_CONFIG=$PWD/conf
          apt-get update --error-on=any; apt-get download one two three
          for name in one two three; do cmp $name*.deb ../repo/$name*.deb; done
        ) done"#,
        nginx.host()
    );
    run(&daemon, &root, &script);
    let log = nginx.finish();
    for name in [".deb", "/Packages.gz", "/Release"] {
        let bodies = log.iter().filter(|it| it[4].ends_with(name) && it[0] != "0");
        assert_eq!(bodies.count(), if name == ".deb" { 3 } else { 1 }, "{name}: {log:?}");
    }
    assert_eq!(log.iter().filter(|it| it[4].ends_with(".deb")).count(), 3, "{log:?}");
    assert!(daemon.count("hits") >= 5);
}
