//! `.ctl/reload`.

use std::os::unix::fs::FileExt;

use super::servers::Configured;
use super::whoami;
use crate::support::*;

fn key_for(origin: &Origin, key: &str) -> String {
    format!("hosts.'{}'.headers.X-Key = '{key}'\n", origin.address)
}

#[test]
fn a_reload_changes_headers_lists_and_lifetimes() {
    let origin = Origin::new(|request| whoami(request).cache("no-store"));
    let (it, path) = (Configured::new("", &key_for(&origin, "old")), origin.at("a"));
    assert_eq!(it.mount.text(&path), "- old -");
    it.reload(&(key_for(&origin, "new") + "min-ttl = '1h'")).unwrap();
    assert_eq!([it.mount.text(&path), it.mount.text(&path)], ["- new -", "- new -"]);
    assert_eq!(origin.count(), 2);
    it.reload("deny-host = '127.0.0.1'").unwrap();
    assert_eq!(errno(it.mount.read(&path)), libc::EACCES);
    it.reload("").unwrap();
    assert_eq!(it.mount.text(&path), "- - -");
    assert_eq!(it.mount.text(".ctl/reload"), "");
}

#[test]
fn a_bad_file_leaves_the_old_settings_in_force() {
    let origin = Origin::new(whoami);
    let it = Configured::new("", &key_for(&origin, "old"));
    sh_in(&it.home, "mkfifo pipe");
    for (number, (bad, cause)) in [
        ("netrc = hunter2 hunter2", "config, line 3"),
        ("host-rat = 5", "line 3: unknown key \"host-rat\""),
        ("host-rate = 0", "line 3: \"host-rate\": it must be a number of requests a second"),
        ("ca-file = 'absent.pem'", "absent.pem: No such file"),
        ("client-cert = 'config'", "must hold a certificate"),
        ("cookies = 'config'", "it holds no cookie"),
        ("netrc = 'pipe'", "it is no regular file"),
    ]
    .into_iter()
    .enumerate()
    {
        let config = format!("capacity = 1\n{}{bad}", key_for(&origin, "hunter2"));
        assert_eq!(errno(it.reload(&config)), libc::EINVAL, "{bad}");
        it.mount.assert_explains(cause);
        assert_eq!(it.mount.text(&origin.at(&number.to_string())), "- old -");
    }
    it.mount.assert_explains("the old settings stay in force");
    assert_eq!(it.mount.count("capacity_bytes"), 256 << 20);
    it.assert_keeps_secret("hunter2");
}

#[test]
fn keys_that_need_a_restart_are_named_and_control_files_keep_their_say() {
    let it = Configured::new("", "policy = 'lru'");
    it.mount.control("policy", "fifo").unwrap();
    it.reload("policy = 'lru'\ncapacity = 1000\ntimeout = 5\nproxy = 0\nhost-rate = 0.5").unwrap();
    assert_eq!(
        (it.mount.text(".ctl/policy"), it.mount.count("capacity_bytes")),
        ("fifo\n".into(), 1000)
    );
    assert_eq!(it.mount.text(".ctl/reload"), "proxy\ntimeout\n");
    it.mount.assert_explains("these keys take effect only after a restart: proxy, timeout");
    it.reload("policy = 'sieve'").unwrap();
    assert_eq!([".ctl/policy", ".ctl/reload"].map(|file| it.mount.text(file)), ["sieve\n", ""]);
}

#[test]
fn a_new_limit_holds_at_once() {
    let gate = Gate::default();
    let held = gate.clone();
    let origin = Origin::new(move |_| {
        held.wait();
        Response::ok("a")
    });
    let it = Configured::new("", &format!("hosts.'{}'.host-concurrency = 1", origin.address));
    std::thread::scope(|scope| {
        for path in ["a", "b", "c"].map(|name| origin.at(name)) {
            let mount = &it.mount;
            scope.spawn(move || mount.text(&path));
        }
        wait_until("one has started", || origin.count() > 0);
        sleep_ms(300);
        let before = origin.count();
        it.reload("host-concurrency = 3").unwrap();
        wait_until("all have started", || origin.count() == 3);
        gate.open();
        assert_eq!(before, 1);
    });
}

#[test]
fn certificates_are_read_again_and_an_open_file_reads_on() {
    let (site, certificates) = (scratch(), Certificates::new());
    write_file(site.path().join("large"), pattern(1, 0, 24 * MIB));
    sh_in(&site, "touch -d 2020-01-01 large");
    let nginx = Server::nginx_tls(site.path(), &certificates, "");
    let (it, path) = (Configured::new("", ""), format!("https:/{}/large", nginx.host()));
    assert_eq!(errno(it.mount.read(&path)), libc::EIO);
    let config = format!("ca-file = '{}'", certificates.file("ca.pem"));
    it.reload(&config).unwrap();
    let (file, mut bytes) = (it.mount.open(&path), vec![0; KIB]);
    for offset in [0, 20, 10].map(|it| it * MIB as u64) {
        it.reload(&config).unwrap();
        file.read_exact_at(&mut bytes, offset).unwrap();
        assert!(bytes == pattern(1, offset, KIB));
    }
}

#[test]
fn a_new_section_makes_its_name_a_host() {
    let (proxy, folder) = (Origin::new(whoami), scratch());
    let config = folder.path().join("config");
    write_file(&config, "");
    let env = [("https_proxy", &*proxy.url(""))];
    let mount = Mount::with_env(&["--config", config.to_str().unwrap()], &env);
    write_file(&config, "hosts.intranet.min-ttl = 1");
    mount.control("reload", "1").unwrap();
    _ = mount.read("intranet/a");
    assert_eq!(proxy.requests()[0].target, "intranet:443");
}

#[test]
fn a_daemon_finds_relative_paths_again_and_keeps_what_came_through_a_pipe() {
    let origin = Origin::new(whoami);
    let script = format!(
        r#"mkdir etc; echo "hosts.'{0}'.headers-command = ['./key']" >etc/config; touch cookies
        printf '#!/bin/sh\necho X-Key: $(cat value)' >etc/key; chmod +x etc/key; echo old >etc/value
        $BIN mount web -o config=etc/config --cookies cookies --netrc <(echo machine 127.0.0.1 login a password b)
        cat web/{0}/a; echo; echo new >etc/value; printf '127.0.0.1\tFALSE\t/\tFALSE\t0\tk\tv' >cookies
        echo >web/.ctl/reload; cat web/{0}/b web/.ctl/reload; $BIN unmount web"#,
        origin.address
    );
    assert_eq!(in_namespaces(&[], &script), "Basic YTpi old -\nBasic YTpi new k=v");
}

#[test]
fn only_the_owner_reloads() {
    let origin = Origin::new(whoami);
    let it = Configured::new("", "admin = 0");
    it.write("config", &key_for(&origin, "new"));
    it.mount.daemon.admin().upload("PUT", "/reload", "1").assert_refused(400, "only the owner");
    assert_eq!(it.mount.text(&origin.at("a")), "- - -");

    let script = r#"echo 'capacity = 1' >config; $BIN serve --config config --admin unix:socket 2>log &
        ask() { curl -fsS --unix-socket socket "http://any/$1" "${@:2}"; }
        until ask health 2>/dev/null; do sleep 0.02; done
        echo 'capacity = 2' >config; ask reload -X PUT; ask capacity; kill $!"#;
    assert_eq!(in_namespaces(&[], script), "ok\nok\n2\n");
}
