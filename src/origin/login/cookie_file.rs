//! A Netscape cookie file, as `curl -b` reads it.

use std::collections::HashMap;
use std::time::SystemTime;

use cookie_store::{CookieDomain, CookieExpiration, CookiePath, RawCookie};
use url::{Host, Url};

use super::jar::{Cookie, MAX_COOKIE_BYTES, is_public_suffix};

/// A browser holds about 3,000.
const MAX_COOKIES: usize = 20_000;

/// A century, which keeps the arithmetic on dates in its range.
const MAX_SECONDS_LEFT: u64 = 100 * 365 * 86_400;

#[derive(Default)]
pub(super) struct CookieFile {
    by_domain: HashMap<String, Vec<Cookie>>,
    /// The number of the first line that is neither a cookie nor a comment, or is past the limit.
    pub bad_line: Option<usize>,
}

impl CookieFile {
    pub fn parse(text: &[u8]) -> Self {
        let (mut cookies, mut bad_line) = (HashMap::new(), None);
        let text = String::from_utf8_lossy(text).replace("\r\n", "\n");
        for (index, line) in text.split(['\n', '\r']).enumerate() {
            let line = line.trim_start();
            let line = line.strip_prefix("#HttpOnly_").unwrap_or(line);
            if line.is_empty() || line.starts_with('#') {
                continue;
            }
            let Some(cookie) = cookie_of(line).filter(|_| cookies.len() < MAX_COOKIES) else {
                bad_line.get_or_insert(index + 1);
                continue;
            };
            let domain = String::from(&cookie.domain);
            let key = (domain, String::from(&cookie.path), cookie.name().to_owned());
            cookies.insert(key, (index, cookie));
        }
        let mut cookies = Vec::from_iter(cookies);
        cookies.sort_by_key(|(_, (index, _))| *index);
        let mut by_domain = HashMap::<String, Vec<Cookie>>::new();
        for ((domain, ..), (_, cookie)) in cookies {
            by_domain.entry(domain).or_default().push(cookie);
        }
        Self { by_domain, bad_line }
    }

    pub fn is_empty(&self) -> bool {
        self.by_domain.is_empty()
    }

    /// The cookies for the host of `url`, whatever their paths and lifetimes.
    pub fn of_host<'a>(&'a self, url: &'a Url) -> impl Iterator<Item = &'a Cookie> {
        let host = url.host_str().filter(|_| !self.is_empty());
        let domains = std::iter::successors(host, |name| Some(name.split_once('.')?.1));
        let cookies = domains.filter_map(|domain| self.by_domain.get(domain)).flatten();
        cookies.filter(|cookie| cookie.domain.matches(url))
    }
}

fn flag(text: &str) -> Option<bool> {
    text.trim().to_ascii_lowercase().parse().ok()
}

/// From the fields domain, whether it covers the names below, path, secure, expiry, name and value.
fn cookie_of(line: &str) -> Option<Cookie> {
    let is_garbled = |it: char| (it.is_ascii_control() && it != '\t') || it == '\u{fffd}';
    if line.len() > MAX_COOKIE_BYTES || line.contains(is_garbled) {
        return None;
    }
    let mut fields: Vec<&str> = line.trim_end().split('\t').map(str::trim).collect();
    // Some writers leave the path out.
    if flag(fields.get(2)?).is_some() {
        fields.insert(2, "/");
    }
    let [domain, covers_below, path, secure, expiry, name, ref value @ ..] = fields[..] else {
        return None;
    };
    if name.is_empty() || value.len() > 1 {
        return None;
    }
    let domain = domain.strip_prefix('.').unwrap_or(domain);
    // curl writes an IPv6 address without brackets.
    let host = Host::parse(domain).or_else(|_| Host::parse(&format!("[{domain}]"))).ok()?;
    let (host, value) = (host.to_string(), value.concat());
    let mut raw = RawCookie::new(name.to_owned(), value);
    raw.set_secure(flag(secure)?);
    let url = Url::parse(&format!("https://{host}/")).ok()?;
    let mut cookie = Cookie::try_from_raw_cookie(&raw, &url).ok()?;
    if flag(covers_below)? && !is_public_suffix(&host) {
        cookie.domain = CookieDomain::Suffix(host);
    }
    cookie.path = CookiePath::new(path.trim_matches('"'), &url);
    cookie.expires = expiration(expiry)?;
    Some(cookie)
}

/// From seconds since 1970. For a cookie of one session curl writes 0, and Python nothing.
fn expiration(text: &str) -> Option<CookieExpiration> {
    // Browsers' extensions write fractions.
    let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
    if !whole.bytes().chain(fraction.bytes()).all(|byte| byte.is_ascii_digit()) {
        return None;
    }
    if whole.bytes().all(|byte| byte == b'0') {
        return Some(CookieExpiration::SessionEnd);
    }
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
    let left = whole.parse().unwrap_or(u64::MAX).saturating_sub(now);
    Some(left.min(MAX_SECONDS_LEFT).into())
}

#[cfg(test)]
mod tests {
    use super::super::Jar;
    use super::*;
    use proptest::prelude::*;

    fn sent(file: &str, to: &str) -> String {
        let url = to.parse().unwrap();
        Jar::default().header(&url, CookieFile::parse(file.as_bytes()).of_host(&url))
    }

    #[test]
    fn each_field_has_its_effect() {
        let file = "# Netscape HTTP Cookie File\n\
            a.test\tFALSE\t/\tFALSE\t0\town\t1\n\
            #HttpOnly_.a.test\tTRUE\t/\tFALSE\t99999999999.5\tall\t2\n\
            a.test\tFALSE\t/d\tTRUE\t\tdeep\n\
            a.test\tFALSE\t/\tFALSE\t1\told\t4\n\
            .test\tTRUE\t/\tFALSE\t0\twide\t5\n\
            ::1\tFALSE\tFALSE\t0\tsix\t6\n";
        assert_eq!(sent(file, "https://a.test/d/x"), "deep=; own=1; all=2");
        assert_eq!(sent(file, "http://a.test/d/x"), "own=1; all=2");
        assert_eq!(sent(file, "https://b.a.test/d/x"), "all=2");
        assert_eq!(sent(file, "https://b.test/"), "");
        assert_eq!(sent(file, "http://[::1]/"), "six=6");
        assert_eq!(CookieFile::parse(file.as_bytes()).bad_line, None);
        assert_eq!(CookieFile::parse(b"# a\r\n\r\na.test FALSE / FALSE 0 k v").bad_line, Some(3));
    }

    #[test]
    fn a_server_can_replace_and_delete_the_cookies_of_the_file() {
        let line = |name| format!("a.test\tFALSE\t/\tFALSE\t0\t{name}\told\n");
        let file = CookieFile::parse(["a", "b", "c"].map(line).concat().as_bytes());
        let url = "https://a.test/".parse().unwrap();
        let jar = Jar::default().with(["a=new", "b=; Max-Age=0"].into_iter(), &url).unwrap();
        assert_eq!(jar.header(&url, file.of_host(&url)), "a=new; c=old");
    }

    proptest! {
        #![proptest_config(crate::seeded(256))]

        #[test]
        fn a_value_survives_whatever_is_around_it(
            value in "[!-~]{0,20}",
            junk in "[ -~\t]{0,30}",
            end in "\n|\r\n|\r",
        ) {
            let file = format!("{junk}{end}a.test\tFALSE\t/\tFALSE\t0\tk\t{value}{end}{junk}");
            prop_assert_eq!(sent(&file, "https://a.test/"), format!("k={value}"));
        }
    }
}
