//! Makes URLs and other people's text safe to write to logs and control files.

use std::fmt;
use std::hash::{BuildHasher, RandomState};
use std::sync::LazyLock;

use percent_encoding::percent_decode_str;
use url::Url;

pub(crate) const MASK: &str = "***";

/// Stands for a URL or a host that only the owner may see.
pub(crate) const PRIVATE: &str = "(private)";

/// A query parameter whose name contains one of these is a secret.
const SECRET_WORDS: &[&str] = &[
    "sig", "token", "key", "secret", "pass", "pwd", "cred", "auth", "hmac", "hash", "md5", "jwt",
    "session", "policy", "ticket",
];

/// The same for the name of a header.
const SECRET_HEADER_WORDS: &[&str] = &[
    "auth",
    "token",
    "secret",
    "passw",
    "session",
    "cookie",
    "jwt",
    "signature",
    "ticket",
    "-key",
    "apikey",
];

/// A value this long with a digit and no space is taken for a token, whatever its name.
const TOKEN_LENGTH: usize = 16;

/// Masks the user and password, and the secrets in the query. Any text will do.
pub(crate) fn url(text: &str) -> String {
    let (address, query) = text.split_once('?').map_or((text, None), |(a, q)| (a, Some(q)));
    let host_start = address.find("://").map_or(0, |scheme| scheme + 3);
    let authority = address[host_start..].split('/').next().unwrap_or_default();
    let mut masked = match authority.rfind('@') {
        Some(at) => [&address[..host_start], MASK, &address[host_start + at..]].concat(),
        None => address.to_owned(),
    };
    for (position, parameter) in query.into_iter().flat_map(|q| q.split('&')).enumerate() {
        masked.push(if position == 0 { '?' } else { '&' });
        let (name, value) = parameter.split_at(parameter.find('=').map_or(0, |equals| equals + 1));
        // A lone token may end in `=`, which makes it look like a name.
        if value.trim_matches('=').is_empty() && name.len() >= TOKEN_LENGTH {
            masked.push_str(MASK);
        } else {
            masked.extend([name, if is_secret(name, value) { MASK } else { value }]);
        }
    }
    masked
}

pub(crate) fn has_secret(url: &Url) -> bool {
    self::url(url.as_str()) != url.as_str()
}

/// For the log. It masks only when a line is really written.
pub(crate) fn masked(url: &Url) -> impl fmt::Display {
    fmt::from_fn(|out| out.write_str(&self::url(url.as_str())))
}

/// `url`, where URLs that differ only in their secrets get different tags. The key for those never
/// leaves this process.
pub(crate) fn url_with_tag(url: &Url) -> String {
    static KEY: LazyLock<RandomState> = LazyLock::new(RandomState::new);
    let masked = self::url(url.as_str());
    if masked == url.as_str() { masked } else { format!("{masked}#{:016x}", KEY.hash_one(url)) }
}

/// `url`, and also masks what looks like a token in the path, as links that are shared have one.
pub(crate) fn url_and_path(url: &Url) -> String {
    let pieces = url.path().split_inclusive(['/', '.']).map(|piece| {
        let word = piece.trim_end_matches(['/', '.']);
        [if is_token(word) { MASK } else { word }, &piece[word.len()..]].concat()
    });
    let (server, query) = (&url[..url::Position::BeforePath], &url[url::Position::AfterPath..]);
    self::url(&[server, &pieces.collect::<String>(), query].concat())
}

/// A name has separators between its words and numbers. A token has none, or mixes them at random.
fn is_token(word: &str) -> bool {
    let class = |byte: u8| (byte.is_ascii_digit(), byte.is_ascii_uppercase());
    let runs = || word.split(|c: char| !c.is_ascii_alphanumeric()).map(str::as_bytes);
    let changes = runs().flat_map(|run| run.windows(2)).filter(|it| class(it[0]) != class(it[1]));
    let is_opaque = |run: &[u8]| run.len() >= TOKEN_LENGTH && run.iter().any(u8::is_ascii_digit);
    let is_uuid = word.len() == 36 && word.bytes().all(|it| it.is_ascii_hexdigit() || it == b'-');
    is_uuid
        || runs().any(is_opaque)
        || (word.len() >= TOKEN_LENGTH && changes.count() > word.len() / 5)
}

/// Hides each word that may be a URL or a path, and all from the first quotation on.
pub(crate) fn without_urls(text: &str) -> String {
    let (before, quoted) = text.split_once('"').map_or((text, ""), |(before, _)| (before, PRIVATE));
    let may_be_url = |word: &str| word.strip_prefix(".ctl/").unwrap_or(word).contains('/');
    let words = before.split(' ').map(|word| if may_be_url(word) { PRIVATE } else { word });
    words.collect::<Vec<&str>>().join(" ") + quoted
}

/// For text that may be no URL at all, where a password can have any character in it.
pub(crate) fn typed(text: &str) -> String {
    url(&text.rfind('@').map_or(text.to_owned(), |at| [MASK, &text[at..]].concat()))
}

/// What is quoted of a bad line, which may be a secret pasted in the wrong place.
pub(crate) fn quoted(line: &str) -> String {
    one_line(&typed(line), 200)
}

/// `name` is in lower case.
pub(crate) fn is_secret_header(name: &str) -> bool {
    SECRET_HEADER_WORDS.iter().any(|word| name.contains(word))
}

/// For a header of a response.
pub(crate) fn may_hold_secret(name: &str, value: &str) -> bool {
    is_secret_header(name) || (value.contains(['?', '@']) && url(value) != value)
}

fn is_secret(name: &str, value: &str) -> bool {
    let name = percent_decode_str(name).decode_utf8_lossy().to_ascii_lowercase();
    let value = percent_decode_str(value).decode_utf8_lossy();
    let is_opaque = value.bytes().any(|byte| byte.is_ascii_digit()) && !value.contains(' ');
    name == "code="
        || SECRET_WORDS.iter().any(|word| name.contains(word))
        || (value.len() >= TOKEN_LENGTH && is_opaque)
        // More parameters, or another URL's, may hide in the value.
        || value.contains('=')
}

/// Escapes control characters, so that text stays within its line and column, and cuts it short.
pub(crate) fn one_line(text: &str, max_chars: usize) -> String {
    let mut line = String::new();
    for (position, c) in text.chars().enumerate() {
        match c {
            _ if position == max_chars => return line + "…",
            c if c.is_control() => line.extend(c.escape_default()),
            c => line.push(c),
        }
    }
    line
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    #[test]
    fn secrets_are_masked_and_the_rest_stays() {
        for (text, masked) in [
            ("https://h/a@b?state=open&page=2", "https://h/a@b?state=open&page=2"),
            ("https://me:pw@h/a", "https://***@h/a"),
            ("me:pw@h", "***@h"),
            (
                "https://h/?X-Amz-Signature=ab&X-Amz-Expires=5",
                "https://h/?X-Amz-Signature=***&X-Amz-Expires=5",
            ),
            ("https://h/?q=a&api_key=k&sig=s", "https://h/?q=a&api_key=***&sig=***"),
            ("https://h/?s=0123456789abcdef01234567", "https://h/?s=***"),
            ("https://h/?0123456789abcdef012345==", "https://h/?***"),
            ("https://h/?next=%2Fa%3Ftoken%3Dt", "https://h/?next=***"),
        ] {
            assert_eq!(url(text), masked);
        }
        assert_eq!(typed("https://me:a?b/c@h/?%74oken=t"), "***@h/?%74oken=***");
    }

    #[test]
    fn a_token_in_a_path_is_told_from_a_name() {
        for (path, masked) in [
            ("/s/0123456789abcdef/a.txt?page=2&key=k", "/s/***/a.txt?page=2&key=***"),
            ("/d/550e8400-e29b-41d4-a716-446655440000.csv", "/d/***.csv"),
            ("/xQz_Lm-aTbW-pRsKvN", "/***"),
            ("/yellow_tripdata_2023-01.parquet", "/yellow_tripdata_2023-01.parquet"),
            ("/Python-3.11.7-linux-x86_64.tar.gz", "/Python-3.11.7-linux-x86_64.tar.gz"),
        ] {
            let url = format!("https://h{path}").parse().unwrap();
            assert_eq!(url_and_path(&url), format!("https://h{masked}"));
        }
        assert_eq!(without_urls("redirected to https://h/a: no"), "redirected to (private) no");
        assert_eq!(without_urls(".ctl/purge got \"a b\": no"), ".ctl/purge got (private)");
    }

    proptest! {
        #![proptest_config(crate::seeded(512))]

        #[test]
        fn a_token_is_masked_in_any_company(before in "[a-zé:/@?&=%]{0,30}", after in "[a-zé&=?]{0,9}") {
            let masked = url(&format!("{before}?&token=XYZ{after}"));
            prop_assert!(!masked.contains("XYZ"), "{masked}");
        }

        #[test]
        fn a_line_has_no_control_characters(text in any::<Vec<char>>()) {
            prop_assert!(!one_line(&String::from_iter(text), 50).contains(char::is_control));
        }
    }
}
