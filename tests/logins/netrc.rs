//! The netrc: its quoting, and changes while mounted.

use super::servers::Configured;
use super::whoami;
use crate::support::*;

const LOGIN: &str = "machine 127.0.0.1 login me password hunter2\n";
const BASIC: &str = "Basic bWU6aHVudGVyMg== - -";

#[test]
fn quotes_and_escapes_mean_what_they_mean_to_curl() {
    let (origin, it) = (Origin::new(whoami), Configured::new("", ""));
    let fixed = [
        r#""two words""#,
        r#""a\"b\\c""#,
        r#""\n\r\t\x\ ""#,
        r#"back\slash\n"#,
        r#"in"side"#,
        r##""#hash""##,
        "a#b",
        "'single'",
        r#""""#,
        "pässword",
        "machine",
    ];
    let mut random = fastrand::Rng::with_seed(1);
    let pieces =
        ["a", " ", "#", "'", ":", "é", "\t", r"\\", r#"\""#, r"\n", r"\t", r"\r", r"\q", "login"];
    let mut quoted =
        || format!("\"{}\"", String::from_iter((0..5).map(|_| random.choice(pieces).unwrap())));
    let words = fixed.map(str::to_owned).into_iter().chain((0..30).map(|_| quoted()));
    for (number, word) in words.enumerate() {
        let gap = [" ", "\n\t", "\r\n"][number % 3];
        it.write(
            ".netrc",
            &format!(
                "# a note\nmachine \"127.0.0.1\"{gap}login \"m e\"{gap}password {word}{gap}\n"
            ),
        );
        let by_curl = stdout_of(
            isolated("curl").env("HOME", it.home.path()).args(["-sSn", &origin.url("a")]),
        );
        assert!(by_curl.starts_with("Basic "), "{word}");
        assert_eq!(it.mount.text(&origin.at(&number.to_string())), by_curl, "{word}");
    }
}

#[test]
fn a_netrc_may_appear_change_and_go_while_mounted() {
    let origin = Origin::new(|request| whoami(request).cache("max-age=3600"));
    let it = Configured::new("", "proxy = 0");
    assert_eq!(it.mount.text(&origin.at("a")), "- - -");
    it.write(".netrc", LOGIN);
    assert_eq!(it.mount.text(&origin.at("b")), BASIC);
    it.mount.daemon.get(&origin.url("b"), &[]).assert_is(200, "- - -");
    assert_eq!(it.mount.text(&origin.at("a")), BASIC, "not the anonymous copy");

    // Its length and the time that it shows stay the same.
    sh_in(&it.home, "sed s/hunter2/hunter3/ .netrc >new; touch -r .netrc new; mv new .netrc");
    assert_eq!(it.mount.text(&origin.at("c")), "Basic bWU6aHVudGVyMw== - -");
    it.write(".netrc", "\nmachine 127.0.0.1 login me password \"hunter2");
    assert_eq!(it.mount.text(&origin.at("d")), "- - -");
    assert!(it.mount.log().contains("line 2 is ignored: it has a quote that is not closed"));
    it.write(".netrc", LOGIN);
    assert_eq!(it.mount.text(&origin.at("e")), BASIC);
    sh_in(&it.home, "rm .netrc");
    assert_eq!(it.mount.text(&origin.at("f")), "- - -");
    it.assert_keeps_secret("hunter");
}

#[test]
fn a_hit_does_not_look_at_the_netrc() {
    let origin = Origin::new(|request| whoami(request).cache("max-age=3600"));
    let it = Configured::new(LOGIN, "");
    assert_eq!(it.mount.text(&origin.at("a")), BASIC);
    it.write(".netrc", "");
    assert_eq!(it.mount.text(&origin.at("a")), BASIC);
    assert!(!it.mount.log().contains("read again"));
}

#[test]
fn a_netrc_that_becomes_a_pipe_or_lies_on_the_mount_stops_nothing() {
    let origin = Origin::new(whoami);
    let it = Configured::new(LOGIN, "");
    sh_in(&it.home, "rm .netrc; mkfifo .netrc");
    assert_eq!(it.mount.text(&origin.at("a")), BASIC);
    sh_in(
        &it.home,
        &format!("rm .netrc; ln -s {} .netrc", it.mount.path(&origin.at("netrc")).display()),
    );
    assert_eq!(it.mount.text(&origin.at("b")), BASIC);
    assert_eq!(it.mount.log().matches("again, so its earlier content is used").count(), 1);
    assert_eq!(errno(it.reload("netrc = '.netrc'")), libc::EINVAL);
    it.mount.assert_explains("it is on the mount itself");
    assert_eq!(origin.count(), 2);
}

#[test]
fn a_login_that_appears_later_is_not_lent_to_other_users() {
    let origin = Origin::new(whoami);
    let script = format!(
        r#"export HOME=$DIR; touch cookies
        for consent in '' --share-credentials; do
          rm -f .netrc; : >cookies; $BIN mount web --allow-other --cookies cookies --log-file log $consent
          echo '{LOGIN}' >.netrc; printf '127.0.0.1\tFALSE\t/\tFALSE\t0\tk\tv' >cookies
          cat web/{}; echo; echo 2>/dev/null >web/.ctl/reload || echo refused; $BIN unmount web
        done
        grep -c 'is not used: with --allow-other, that needs --share-credentials' log"#,
        origin.at("a")
    );
    assert_eq!(in_namespaces(&[], &script), "- - -\nrefused\nBasic bWU6aHVudGVyMg== - k=v\n2\n");
}

#[test]
fn no_redirect_from_https_has_a_password_sent_in_the_clear() {
    let (plain, site, certificates) = (Origin::new(whoami), scratch(), Certificates::new());
    let nginx =
        Server::nginx_tls(site.path(), &certificates, &format!("return 302 {};", plain.url("a")));
    let config =
        format!("allow-http-redirects = true\nca-file = '{}'", certificates.file("ca.pem"));
    assert_eq!(
        Configured::new(LOGIN, &config).mount.text(&format!("https:/{}/a", nginx.host())),
        "- - -"
    );
}
