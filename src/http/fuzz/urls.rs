//! Fuzzing of typed URLs, and of their masking.

use url::Url;

use crate::fuzz::Target;
use crate::http::address;
use crate::redact;

const SECRET: &str = "Hunter2";

pub(crate) const URL: Target = Target {
    name: "url",
    seeds: &[
        b"HTTPS://Example.com:8443/a/../b%2e/%2E%2e/c d?q=1&next=%2Fa%3Ftoken%3Dt#top",
        b"http:/[::1]:80/docs/.index",
        b"localhost?0123456789abcdef012345==&code=1&%74oken='",
        b"https://me:pw@127.0.0.1/a@b\\c\t100%",
        "bücher.xn--bcher-kva.example./año/./#1".as_bytes(),
    ],
    check: |input| {
        let text = String::from_utf8_lossy(input);
        check_address(&text);
        check_masking(&text);
    },
};

fn check_address(text: &str) {
    let Ok(url) = address::parse(text) else { return };
    assert!(matches!(url.scheme(), "http" | "https") && url.has_host(), "{url}");
    assert_eq!((url.username(), url.password(), url.fragment()), ("", None, None));
    assert_eq!(address::parse(url.as_str()).as_ref(), Ok(&url));
}

fn check_masking(text: &str) {
    assert!(!redact::quoted(text).contains(char::is_control));
    let shown = |masked: String| masked.matches(SECRET).count();
    if !text.contains(SECRET) {
        assert_eq!(shown(redact::typed(&format!("{text}{SECRET}{text}@h/"))), 0);
        assert_eq!(shown(redact::url(&format!("{text}?&token={SECRET}{text}"))), 0);
    }
    if let Ok(mut url) = Url::parse(text)
        && !url.as_str().contains(SECRET)
        && url.set_password(Some(SECRET)).is_ok()
    {
        url.query_pairs_mut().append_pair("sig", SECRET);
        assert_eq!(shown(redact::url(url.as_str())), 0, "{url}");
        assert!(redact::may_hold_secret("link", url.as_str()), "{url}");
    }
}
