//! Digest authentication.

use super::servers::{Configured, Scripted};
use crate::support::*;

const NETRC: &str = "machine 127.0.0.1 login me password hunter2";
const FILES: &str =
    "mkdir site/basic; for it in a 'b c' basic/d; do echo \"$it\" >\"site/$it\"; done
    head -c 24M /dev/urandom >site/large; touch -d 2020-01-01 site/large";

fn refusals(apache: Scripted) -> usize {
    apache.finish().iter().filter(|line| line.ends_with(" 401")).count()
}

/// lighttpd, after `setup` has filled `site/` and written `users` for that back end.
fn lighttpd(setup: &str, backend: &str, terms: &str) -> Scripted {
    Scripted::new(&format!(
        r#"mkdir site; {setup}; cat >conf <<END
server.bind = "127.0.0.1"
server.port = $PORT
server.document-root = "$PWD/site"
server.modules = ("mod_auth", "mod_authn_file")
auth.backend = "{backend}"
auth.backend.{backend}.userfile = "$PWD/users"
auth.require = ("/" => ("method" => "digest", {terms}, "require" => "valid-user"))
END
        exec lighttpd -D -f conf"#
    ))
}

#[test]
fn apache_challenges_once_for_all_files_and_ranges() {
    let (apache, it) =
        (Scripted::apache_with_digest(FILES, ""), Configured::new(NETRC, "log-level = 'trace'"));
    let at = |name: &str| format!("{}/{name}", apache.host());
    assert_eq!(it.mount.stat(&at("a")).unwrap().len(), 2);
    assert_eq!(
        [at("a"), at("b c"), at("a?q=%22,")].map(|at| it.mount.text(&at)),
        ["a\n", "b c\n", "a\n"]
    );
    assert!(it.mount.read(&at("large")).unwrap() == apache.file("site/large"));
    it.assert_keeps_secret("response=");
    assert_eq!(refusals(apache), 1);
}

#[test]
fn a_stale_nonce_is_renewed_and_a_basic_folder_beside_it_works() {
    let apache = Scripted::apache_with_digest(FILES, "AuthDigestNonceLifetime 1");
    let (it, at) = (Configured::new(NETRC, ""), |name: &str| format!("{}/{name}", apache.host()));
    assert_eq!(it.mount.text(&at("a")), "a\n");
    sleep_ms(1200);
    assert_eq!([at("b c"), at("basic/d")].map(|at| it.mount.text(&at)), ["b c\n", "basic/d\n"]);
}

#[test]
fn a_wrong_password_is_tried_once_and_the_right_one_is_taken_up() {
    let apache = Scripted::apache_with_digest(FILES, "");
    let it = Configured::new("machine 127.0.0.1 login me password wrong", "");
    let path = format!("{}/a", apache.host());
    assert_eq!(errno(it.mount.read(&path)), libc::EACCES);
    it.write(".netrc", NETRC);
    assert_eq!(it.mount.text(&path), "a\n");
    assert_eq!(refusals(apache), 2);
}

#[test]
fn lighttpd_takes_each_algorithm() {
    for algorithm in ["MD5", "SHA-256", "SHA-256|MD5"] {
        let terms = format!(r#""algorithm" => "{algorithm}", "realm" => "r""#);
        let lighttpd = lighttpd("echo a >site/a; echo me:hunter2 >users", "plain", &terms);
        assert_eq!(Configured::new(NETRC, "").mount.text(&format!("{}/a", lighttpd.host())), "a\n");
    }
}

#[test]
fn a_server_that_calls_every_nonce_stale_gets_four_requests_and_never_the_password() {
    let origin = Origin::new(|request| {
        let challenge =
            format!("Digest realm=\"r\", nonce=\"{}\", qop=auth, stale=true", request.nth);
        Response::status(401)
            .header("WWW-Authenticate", challenge)
            .header("WWW-Authenticate", "Basic realm=r")
    });
    let it = Configured::new(NETRC, &format!("hosts.'{}'.auth = 'digest'", origin.address));
    assert_eq!(errno(it.mount.read(&origin.at("a"))), libc::EACCES);
    let scheme =
        |it: &Request| it.header("authorization").map_or("-".into(), |it| it[..6].to_owned());
    assert_eq!(
        Vec::from_iter(origin.requests().iter().map(scheme)),
        ["-", "Digest", "Digest", "Digest"]
    );
}

#[test]
fn a_guest_gets_no_answer_to_the_owners_challenge() {
    let (apache, it) =
        (Scripted::apache_with_digest(FILES, ""), Configured::new(NETRC, "proxy = 0\nrpc = 0"));
    let url = format!("http://{}/a", apache.host());
    assert_eq!(it.mount.text(&url), "a\n");
    assert_eq!(it.mount.daemon.get(&url, &[]).status, 401);
    let mut guest = crate::rpc::wire::Wire::new(&it.mount.daemon, crate::rpc::wire::Style::Onc);
    assert_eq!(guest.get(&url).status, 401);
}

/// Shows that curl gets the file with this netrc, and that a mount does.
#[track_caller]
fn assert_logs_in_like_curl(netrc: &[u8], host: &str, path: &str) {
    let it = Configured::new(NETRC, "");
    write_file(it.home.path().join(".netrc"), netrc);
    let curl = format!("curl -sS --digest --netrc-file .netrc http://{host}/{path}");
    assert_eq!(sh_in(&it.home, &curl), "a\n", "{path}");
    assert_eq!(it.mount.text(&format!("{host}/{path}")), "a\n");
}

#[test]
fn a_realm_a_name_and_a_password_may_be_in_any_encoding() {
    for letter in ["é".as_bytes(), b"\xe9"] {
        let escaped = String::from_iter(letter.iter().map(|byte| format!("\\x{byte:x}")));
        let setup = format!(
            r#"E=$'{escaped}'; echo a >site/a
            echo "ren$E:caf$E:$(printf "ren$E:caf$E:cl$E" | md5sum | cut -c -32)" >users"#
        );
        let apache = Scripted::apache(
            &setup,
            "authn_core authn_file authz_user auth_digest",
            "<Location />\nAuthType Digest\nAuthName caf$E\nAuthUserFile users\nRequire valid-user\n</Location>",
        );
        let lighttpd = lighttpd(&setup, "htdigest", r#""realm" => "caf$E""#);
        let netrc =
            [b"machine 127.0.0.1 login ren", letter, b" password cl", letter, b"\n"].concat();
        for server in [apache, lighttpd] {
            assert_logs_in_like_curl(&netrc, &server.host(), "a");
        }
    }
}

/// No packaged server makes these challenges, so `digest.py` does, and curl shows that it judges rightly.
#[test]
fn every_challenge_that_curl_answers_is_answered() {
    let challenges = [
        r#"Digest realm="r", nonce="n", qop="auth", algorithm=md5"#,
        r#"digest REALM="r", Nonce="n", qop="AUTH", algorithm="Md5-Sess""#,
        r#"Digest realm="r", nonce="n", qop="auth-int, auth", algorithm="sha-256", opaque="o""#,
        r#"Digest realm="r", nonce="n", qop=auth, algorithm=sha-256-SESS, userhash=true"#,
        r#"Digest realm="r", nonce="n", algorithm=SHA-256"#,
        r#"Digest realm="r", nonce="n", qop="auth-int""#,
        r#"Digest realm="r", nonce="n", qop="""#,
        r#"Digest nonce="n", qop="auth""#,
        r#"Digest realm=My files, nonce=ab/c+d==, qop=auth"#,
        r#"Digest realm="r" nonce="n" qop="auth""#,
        r#"Digest realm="q", realm="a \"b\", c\\d", nonce="n", qop="auth","#,
        r#"Other YWJj==, Digest realm="r", nonce="n", qop="auth""#,
    ];
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/logins/digest.py");
    let server = Scripted::new(&format!(
        "cat >challenges <<'END'\n{}\nEND\nexec python3 {script} $PORT",
        challenges.join("\n")
    ));
    for index in 0..challenges.len() {
        assert_logs_in_like_curl(NETRC.as_bytes(), &server.host(), &format!("{index}.txt"));
    }
}
