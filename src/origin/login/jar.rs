//! The cookies that one chain of redirects has gathered.
//!
//! A jar never changes, and a response gives a new one. So chains that run side by side, each with a
//! sign-on under way, cannot overwrite each other's cookies.

use std::cmp::Reverse;
use std::fmt;
use std::sync::Arc;
use std::time::Instant;

use cookie_store::CookieDomain;
use url::{Host, Url};

pub(super) type Cookie = cookie_store::Cookie<'static>;

/// For one `Set-Cookie` line. It is curl's limit.
pub(super) const MAX_COOKIE_BYTES: usize = 5000;

/// Past either of these, a jar drops its oldest cookies.
const MAX_COOKIES: usize = 64;
pub(super) const MAX_JAR_BYTES: usize = 32 << 10;

/// The most that one request carries, with those of the cookie file. It is curl's limit.
const MAX_SENT: usize = 150;

#[derive(Clone, Default)]
pub(crate) struct Jar(Option<Arc<Contents>>);

struct Contents {
    /// The oldest first, each with the length of its line. Expired ones stay, to hide those of the file.
    cookies: Vec<(Arc<Cookie>, usize)>,
    made: Instant,
}

impl fmt::Debug for Jar {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{} cookies", self.entries().len())
    }
}

impl Jar {
    pub fn is_empty(&self) -> bool {
        self.0.is_none()
    }

    /// How many bytes its cookies came in.
    pub fn size(&self) -> usize {
        self.entries().iter().map(|(_, size)| size).sum()
    }

    pub fn has_any_for(&self, url: &Url) -> bool {
        self.cookies().any(|cookie| is_for(cookie, url))
    }

    pub(super) fn is_newer_than(&self, other: &Self) -> bool {
        self.0.as_ref().map(|it| it.made) > other.0.as_ref().map(|it| it.made)
    }

    /// This jar after the `Set-Cookie` lines of a response from `url`. `None` if it takes none of them.
    pub(in crate::origin) fn with<'a>(
        &self,
        lines: impl Iterator<Item = &'a str>,
        url: &Url,
    ) -> Option<Self> {
        let mut new = lines.filter_map(|line| Some((accept(line, url)?, line.len()))).peekable();
        new.peek()?;
        let mut cookies = self.entries().to_vec();
        for (cookie, size) in new {
            cookies.retain(|(old, _)| !is_same(old, &cookie));
            cookies.push((Arc::new(cookie), size));
            while cookies.len() > MAX_COOKIES
                || cookies.iter().map(|(_, size)| size).sum::<usize>() > MAX_JAR_BYTES
            {
                cookies.remove(0);
            }
        }
        Some(Self(Some(Arc::new(Contents { cookies, made: Instant::now() }))))
    }

    /// The value of the `Cookie` header for `url`, which may be empty. A cookie of the jar takes the
    /// place of its like among `others`.
    pub(in crate::origin) fn header<'a>(
        &'a self,
        url: &Url,
        others: impl IntoIterator<Item = &'a Cookie>,
    ) -> String {
        let others = others.into_iter().filter(|it| !self.cookies().any(|own| is_same(own, it)));
        let mut sent: Vec<&Cookie> =
            self.cookies().chain(others).filter(|it| is_for(it, url)).take(MAX_SENT).collect();
        // RFC 6265, section 5.4.
        sent.sort_by_key(|cookie| Reverse(cookie.path.len()));
        let pairs = sent.iter().map(|cookie| format!("{}={}", cookie.name(), cookie.value()));
        pairs.collect::<Vec<_>>().join("; ")
    }

    fn entries(&self) -> &[(Arc<Cookie>, usize)] {
        self.0.as_ref().map_or(&[], |it| &it.cookies)
    }

    fn cookies(&self) -> impl Iterator<Item = &Cookie> {
        self.entries().iter().map(|(cookie, _)| &**cookie)
    }
}

fn is_for(cookie: &Cookie, url: &Url) -> bool {
    cookie.matches(url) && !cookie.is_expired()
}

fn is_same(a: &Cookie, b: &Cookie) -> bool {
    a.name() == b.name() && *a.path == *b.path && a.domain.as_cow() == b.domain.as_cow()
}

/// Whether anybody can register a name below it, as with `com`, `co.uk` and `github.io`.
pub(super) fn is_public_suffix(domain: &str) -> bool {
    psl::domain(domain.trim_end_matches('.').as_bytes()).is_none()
}

/// The cookie of a `Set-Cookie` line, if `url` may set it.
fn accept(line: &str, url: &Url) -> Option<Cookie> {
    if line.len() > MAX_COOKIE_BYTES
        || line.contains(|it: char| it.is_ascii_control() && it != '\t')
    {
        return None;
    }
    let mut cookie = Cookie::parse(line.to_owned(), url).ok()?;
    if let CookieDomain::Suffix(domain) = &cookie.domain
        && is_public_suffix(domain)
    {
        // A host such as `localhost` may still name itself (RFC 6265, section 5.3).
        let is_own = cookie.domain.host_is_identical(url);
        cookie.domain = CookieDomain::host_only(url).ok().filter(|_| is_own)?;
    }
    let is_secure = cookie.secure() == Some(true);
    let is_allowed = match cookie.name() {
        _ if is_secure && !is_confidential(url) => false,
        name if name.starts_with("__Secure-") => is_secure,
        name if name.starts_with("__Host-") => {
            is_secure && cookie.domain().is_none() && &*cookie.path == "/"
        }
        _ => true,
    };
    is_allowed.then_some(cookie)
}

/// Whether nobody on the network can read or forge an exchange with it.
fn is_confidential(url: &Url) -> bool {
    match url.host() {
        _ if url.scheme() == "https" => true,
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.is_loopback(),
        host => host == Some(Host::Domain("localhost")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    fn after(jar: &Jar, from: &str, lines: &str) -> Jar {
        jar.with(lines.lines(), &from.parse().unwrap()).unwrap_or(jar.clone())
    }

    fn sent(jar: &Jar, to: &str) -> String {
        jar.header(&to.parse().unwrap(), [])
    }

    #[test]
    fn a_cookie_goes_only_where_its_server_may_send_it() {
        for (from, line, to, is_sent) in [
            ("https://a.site.test/d/x", "k=v", "https://a.site.test:8443/d/y", true),
            ("https://a.site.test/d/x", "k=v", "https://a.site.test/dy", false),
            ("https://a.site.test/", "k=v", "https://b.a.site.test/", false),
            ("https://a.site.test/", "k=v; Domain=.Site.test", "https://b.site.test/", true),
            ("https://a.site.test/", "k=v; Domain=site.test", "https://website.test/", false),
            ("https://a.site.test/", "k=v; Domain=other.test", "https://other.test/", false),
            ("https://a.site.test/", "k=v; Domain=test", "https://other.test/", false),
            ("https://a.co.uk/", "k=v; Domain=co.uk", "https://b.co.uk/", false),
            ("https://a.co.uk./", "k=v; Domain=co.uk.", "https://b.co.uk./", false),
            ("https://a.github.io/", "k=v; Domain=github.io", "https://b.github.io/", false),
            ("http://localhost/", "k=v; Domain=localhost", "http://localhost/", true),
            ("http://localhost/", "k=v; Domain=localhost", "http://a.localhost/", false),
            ("http://127.0.0.1/", "k=v; Domain=127.0.0.1", "http://127.0.0.1/", true),
            ("http://127.0.0.1/", "k=v; Domain=0.0.1", "http://10.0.0.1/", false),
            ("https://a.test/", "k=v; Secure", "http://a.test/", false),
            ("http://a.test/", "k=v; Secure", "https://a.test/", false),
            ("https://a.test/", "k=v; Max-Age=0", "https://a.test/", false),
            ("https://a.test/", "k=v; Max-Age=99999999999999999999", "https://a.test/", true),
            (
                "https://a.test/",
                "k=v; Expires=Thu, 01-Jan-1970 00:00:01 GMT",
                "https://a.test/",
                false,
            ),
            ("https://a.test/", "__Secure-k=v", "https://a.test/", false),
            ("https://a.test/", "__Host-k=v; Secure; Path=/", "https://a.test/", true),
            ("https://a.test/", "__Host-k=v; Secure; Domain=a.test", "https://a.test/", false),
        ] {
            let jar = after(&Jar::default(), from, line);
            assert_eq!(!sent(&jar, to).is_empty(), is_sent, "{line} from {from} to {to}");
        }
    }

    #[test]
    fn a_later_cookie_replaces_or_deletes_its_like_and_the_old_jar_stays() {
        let first = after(&Jar::default(), "https://a.test/", "a=1\nb=\"2 %41\"\na=3; Path=/d");
        let second = after(&first, "https://a.test/", "a=4\nb=; Max-Age=0");
        assert_eq!(sent(&first, "https://a.test/d/x"), "a=3; a=1; b=\"2 %41\"");
        assert_eq!(sent(&second, "https://a.test/d/x"), "a=3; a=4");
    }

    proptest! {
        #![proptest_config(crate::seeded(64))]

        #[test]
        fn a_jar_keeps_its_bounds_and_the_newest_cookie(sizes in prop::collection::vec(0..6000usize, 0..200), scale in 1..100usize) {
            let lines = sizes.iter().enumerate().map(|(n, size)| format!("k{n}={}\n", "v".repeat(size / scale)));
            let jar = after(&Jar::default(), "https://a.test/", &(lines.collect::<String>() + "last=1"));
            prop_assert!(jar.size() <= MAX_JAR_BYTES && jar.entries().len() <= MAX_COOKIES);
            prop_assert!(sent(&jar, "https://a.test/").ends_with("last=1"));
        }
    }
}
