//! Fuzzing of logins: the files that hold them, and what servers and commands say about them.

use reqwest::Method;
use reqwest::header::{HeaderMap, HeaderValue, WWW_AUTHENTICATE};
use url::Url;

use super::cookie_file::CookieFile;
use super::digest::{Challenge, asks_for_basic};
use super::jar::MAX_JAR_BYTES;
use super::netrc::{Account, Netrc};
use super::{Jar, command};
use crate::fuzz::Target;

pub(crate) const LOGINS: Target = Target {
    name: "logins",
    seeds: &[
        b"machine h login me password \"a \\\" b\\n\" account x\n# note\ndefault user a password b",
        b"macdef init\nmachine g\n\nMACHINE [::1]:8080 login me login you password pw",
        b"#HttpOnly_.a.test\tTRUE\t/d\tTRUE\t1999999999.5\tk\tv\r\n::1\tFALSE\tFALSE\t0\tk",
        b"k=v; Domain=.a.test; Path=/d; Max-Age=60; Secure\n__Host-k=\"v\"; Expires=Thu, 01 Jan 2099 00:00:01 GMT",
        b"Basic realm=a, Digest realm=\"r\\\"\", nonce=\"n\", qop=\"auth,auth-int\", algorithm=SHA-256-sess, opaque=\"o\", stale=true, userhash=true",
        b"Authorization: Bearer a\r\n\nX-Key:b\nRange: 1",
    ],
    check: |input| {
        let url = Url::parse("https://www.a.test/d/x?q").unwrap();
        check_netrc(input);
        check_cookies(input, &url);
        check_challenge(input, &url);
        let headers = command::parse(input).unwrap_or_default();
        assert!(headers.values().all(HeaderValue::is_sensitive) && !headers.contains_key("range"));
    },
};

fn check_netrc(input: &[u8]) {
    let letters: String = input.iter().filter(|&&it| it != b'\\').map(|&it| it as char).collect();
    assert!(Netrc::parse(input).is_empty() || letters.to_ascii_lowercase().contains("machine"));

    // Any password can be quoted, and nothing that follows takes the place of a first entry.
    let escape = |&byte: &u8| match byte {
        b'\n' => b"\\n".to_vec(),
        b'"' | b'\\' => vec![b'\\', byte],
        _ => vec![byte],
    };
    let escaped: Vec<u8> = input.iter().flat_map(escape).collect();
    let file = [b"machine h login me password \"", &escaped[..], b"\" default ", input].concat();
    let netrc = Netrc::parse(&file);
    let account = netrc.account(&Url::parse("https://h/").unwrap()).unwrap();
    assert!(account.password == input && account.basic().unwrap().is_sensitive());
}

/// No cookie breaks a header, and none that a server sets reaches another site.
fn check_cookies(input: &[u8], url: &Url) {
    let (file, text) = (CookieFile::parse(input), String::from_utf8_lossy(input));
    let jar = Jar::default().with(text.lines(), url).unwrap_or_default();
    assert!(HeaderValue::from_bytes(jar.header(url, file.of_host(url)).as_bytes()).is_ok());
    assert!(jar.size() <= MAX_JAR_BYTES);
    assert!(!jar.has_any_for(&Url::parse("https://www.b.test/d/x").unwrap()));
}

fn check_challenge(input: &[u8], url: &Url) {
    let Ok(value) = HeaderValue::from_bytes(input) else { return };
    let fields = HeaderMap::from_iter([(WWW_AUTHENTICATE, value)]);
    asks_for_basic(&fields);
    let account = Account { login: "mé\"".into(), password: "pw".into() };
    let answer = Challenge::of(&fields).and_then(|it| it.answer(&account, &Method::GET, url));
    assert!(answer.is_none_or(|it| it.is_sensitive() && it.as_bytes().starts_with(b"Digest ")));
}
