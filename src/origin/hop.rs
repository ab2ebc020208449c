//! A request's way along redirects, and what it may take with it.

use std::hash::{BuildHasher, RandomState};
use std::sync::{Arc, LazyLock};

use sha2::{Digest, Sha256};
use url::Url;

use super::Head;
use super::guard::{self, Guard, PrivateTarget};
use super::login::Jar;
use crate::error::{Error, Kind, Result};
use crate::http::index::propfind;
use crate::redact;

/// As many as curl follows.
pub(crate) const MAX_REDIRECTS: u8 = 50;

/// One URL in a chain of redirects. A hop exists only if the guard allows it.
#[derive(Clone, Debug)]
pub(crate) struct Hop {
    pub url: Arc<Url>,
    /// The URL that the chain began with.
    pub asked: Arc<Url>,
    pub redirects: u8,
    /// Whether an earlier request of the chain had a login or a secret in its URL, or this one has
    /// cookies of the chain.
    pub is_behind_login: bool,
    /// Once the chain has left its first origin, it carries no configured header or certificate.
    left_origin: bool,
    /// Those that the redirects so far have set.
    pub(super) cookies: Jar,
    /// Not 0 if the chain shares no redirect with any other.
    lone_number: u64,
    /// Once a public host has redirected, the chain stays on public addresses.
    pub(super) public_only: bool,
    /// Set if it is for a network client. Then it never carries the owner's credentials.
    pub client: Option<NetworkClient>,
    /// The chain's first hop, if that is the target of a link and not `asked`.
    start: Option<Arc<Hop>>,
}

/// What the guards need to know of a response that has pointed to another URL, by a redirect or a link.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Referrer {
    pub is_https: bool,
    /// Whether it came from an address on the public internet.
    pub is_public: bool,
    /// Whether it came from another origin than the one that the user has named.
    pub has_left_origin: bool,
    pub is_behind_login: bool,
}

impl Referrer {
    /// For a response from `url`, at the end of the redirects from `asked`.
    pub fn of(asked: &Url, url: &Url, head: &Head, is_behind_login: bool) -> Self {
        Self {
            is_https: url.scheme() == "https",
            is_public: head.public,
            has_left_origin: leaves_origin(asked, url),
            is_behind_login: is_behind_login || redact::has_secret(url),
        }
    }

    /// For a link that may be from either response. The stricter rule holds.
    pub fn or(self, other: Self) -> Self {
        Self {
            is_https: self.is_https || other.is_https,
            is_public: self.is_public || other.is_public,
            has_left_origin: self.has_left_origin || other.has_left_origin,
            is_behind_login: self.is_behind_login || other.is_behind_login,
        }
    }
}

/// A URL that a listing has linked to.
#[derive(Clone, Debug)]
pub(crate) struct LinkTarget {
    pub url: Arc<Url>,
    pub referrer: Referrer,
}

/// A change from http to https on the same host does not count.
fn leaves_origin(from: &Url, to: &Url) -> bool {
    let is_upgrade = to.scheme() == "https"
        && to.host() == from.host()
        && (to.port(), from.port()) == (None, None);
    !is_upgrade && to.origin() != from.origin()
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct NetworkClient {
    /// Whether it is on another machine.
    pub is_remote: bool,
    /// Whether the request carries its own headers, which must not follow a redirect.
    pub is_relayed: bool,
    /// Tells its chain from those of other requests.
    pub number: u64,
}

impl Hop {
    pub fn first(url: &Arc<Url>, guard: &Guard) -> Result<Self> {
        guard.check(url).map(|()| Self::at(url))
    }

    /// The first hop for `asked`, where a listing has linked that name to another URL. It is the hop
    /// that a redirect from the listing's page would lead to.
    pub fn linked(asked: &Arc<Url>, link: &LinkTarget, guard: &Guard) -> Result<Self> {
        let hop = Self::first(asked, guard)?.lead_to(&link.url, link.referrer, "linked", guard)?;
        Ok(Self { start: Some(Arc::new(hop.clone())), ..hop })
    }

    fn at(url: &Arc<Url>) -> Self {
        let (url, asked) = (Arc::clone(url), Arc::clone(url));
        let (is_behind_login, left_origin, cookies, lone_number, public_only, client) =
            Default::default();
        Self {
            url,
            asked,
            redirects: 0,
            is_behind_login,
            left_origin,
            cookies,
            lone_number,
            public_only,
            client,
            start: None,
        }
    }

    /// The first hop of this chain, on the same terms and with no cookies.
    pub fn restart(&self) -> Self {
        let first = self.start.as_deref().map_or_else(|| Self::at(&self.asked), Self::clone);
        Self { client: self.client, start: self.start.clone(), ..first }
    }

    /// `restart`, for a chain that takes no redirect from another and gives none.
    pub fn restart_alone(&self) -> Self {
        Self { lone_number: fastrand::u64(1..), ..self.restart() }
    }

    pub fn is_alone(&self) -> bool {
        self.lone_number != 0
    }

    pub(super) fn is_at_first_origin(&self) -> bool {
        !self.left_origin
    }

    /// Whether its request carries cookies that the chain has gathered.
    pub fn sends_cookies(&self) -> bool {
        self.cookies.has_any_for(&self.url)
    }

    /// Names the chain, for a file that its cookies have brought: they may be what says which file is
    /// meant. For the owner it is the same in every process, so that the disk's copy stays of use.
    pub fn chain_tag(&self) -> u64 {
        let hash = Sha256::digest(self.asked.as_str());
        let of_url = hash[..8].iter().fold(0, |tag, &byte| tag << 8 | u64::from(byte));
        (of_url ^ self.client.map_or(0, |client| client.number)) | 1
    }

    /// Names the chain and the cookies of this request, for a redirect or an error. Its key never leaves
    /// the process, so it says nothing about them, and a redirect on disk, which lacks its cookies, fits
    /// no later process.
    pub fn step_tag(&self) -> u64 {
        static KEY: LazyLock<RandomState> = LazyLock::new(RandomState::new);
        KEY.hash_one((self.chain_tag(), self.lone_number, self.cookies.header(&self.url, []))) | 1
    }

    /// Whether the owner's login or secret led here. What it brings is for the owner alone.
    pub fn is_private(&self) -> bool {
        self.is_behind_login && self.client.is_none()
    }

    /// Where `head`, the answer to this hop, leads. `None` if it is no redirect.
    pub(super) fn next(
        &self,
        head: &Head,
        guard: &Guard,
        has_logged_in: bool,
    ) -> Result<Option<Self>> {
        let refuse = |kind: Kind, cause: &str| Err(Error::new(kind, &self.asked, cause));
        if self.public_only && !head.public {
            // Only an answer from the cache can get here.
            return refuse(Kind::NotAllowed, &PrivateTarget::ByRedirect.to_string());
        }
        if !head.is_redirect() {
            return Ok(None);
        }
        let Some(mut url) = head.location(&self.url) else {
            return refuse(Kind::Other, "a redirect names no http or https URL");
        };
        if propfind::is_meant_by(&self.url) {
            url = propfind::url_for(&url);
        }
        if self.redirects == MAX_REDIRECTS {
            return refuse(Kind::TooManyRedirects, &format!("more than {MAX_REDIRECTS} redirects"));
        }
        let cookies = if head.login.jar.is_empty() { &self.cookies } else { &head.login.jar };
        let referrer = Referrer {
            is_https: self.url.scheme() == "https",
            is_public: head.public,
            has_left_origin: self.left_origin,
            is_behind_login: has_logged_in || head.login.has_login || cookies.has_any_for(&url),
        };
        let next = self.lead_to(&Arc::new(url), referrer, "redirected", guard)?;
        Ok(Some(Self { cookies: cookies.clone(), ..next }))
    }

    /// The hop after this one, if the guards allow it. `how` is the word for the error.
    fn lead_to(
        &self,
        url: &Arc<Url>,
        referrer: Referrer,
        how: &str,
        guard: &Guard,
    ) -> Result<Self> {
        let refuse = |kind: Kind, cause: &str| Err(Error::new(kind, &self.asked, cause));
        if referrer.is_https && url.scheme() == "http" && !guard.allow_http_redirects {
            let cause = format!("{how} from https to http; --allow-http-redirects permits that");
            return refuse(Kind::NotAllowed, &cause);
        }
        let public_only = referrer.is_public && !guard.allow_private_redirects;
        if public_only && guard::names_private_host(url) {
            return refuse(Kind::NotAllowed, &PrivateTarget::ByRedirect.to_string());
        }
        if let Err(denied) = guard.check(url) {
            return refuse(denied.kind, &format!("{how} to {denied}"));
        }
        Ok(Self {
            left_origin: referrer.has_left_origin || leaves_origin(&self.url, url),
            url: Arc::clone(url),
            redirects: self.redirects + 1,
            is_behind_login: self.is_behind_login
                || referrer.is_behind_login
                || redact::has_secret(&self.asked),
            public_only,
            ..self.clone()
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::http::Headers;

    fn redirect(from: &str, public: bool, to: &str, guard: &Guard) -> Result<Hop> {
        let head = Head::new(302, Headers::of(&format!("location: {to}")), public, None);
        let hop = Hop::first(&Arc::new(Url::parse(from).unwrap()), guard)?;
        Ok(hop.next(&head, guard, false)?.unwrap())
    }

    #[test]
    fn credentials_stay_with_their_origin() {
        for (from, to, left) in [
            ("https://a/", "/x", false),
            ("http://a/", "https://a/", false),
            ("https://a/", "https://a:8443/", true),
            ("https://a/", "https://b.a/", true),
        ] {
            assert_eq!(
                redirect(from, true, to, &Guard::default()).unwrap().left_origin,
                left,
                "{to}"
            );
        }
    }

    #[test]
    fn a_public_host_cannot_lead_to_a_private_one() {
        let (strict, target) = (Guard::default(), "https://169.254.169.254/");
        assert_eq!(
            redirect("https://a/", true, target, &strict).unwrap_err().kind,
            Kind::NotAllowed
        );
        assert!(redirect("https://a/", false, target, &strict).is_ok());
        let lenient = Guard { allow_private_redirects: true, ..Guard::default() };
        assert!(redirect("https://a/", true, target, &lenient).is_ok());

        let hop = redirect("https://a/", true, "https://intranet/", &strict).unwrap();
        let cached = Head::new(200, Headers::default(), false, None);
        assert_eq!(hop.next(&cached, &strict, false).unwrap_err().kind, Kind::NotAllowed);
    }

    #[test]
    fn a_link_passes_the_guards_of_a_redirect_and_takes_no_login_along() {
        let url = |text: &str| Arc::new(Url::parse(text).unwrap());
        let follow = |page: &str, link: &str| {
            let head = Head::new(200, Headers::default(), true, None);
            let referrer = Referrer::of(&url("https://a/d/"), &url(page), &head, false);
            let link = LinkTarget { url: url(link), referrer };
            Hop::linked(&url("https://a/d/x"), &link, &Guard::default())
        };
        for link in ["http://b/x", "https://169.254.169.254/x", "https://127.0.0.1/x"] {
            assert_eq!(follow("https://a/d/", link).unwrap_err().kind, Kind::NotAllowed, "{link}");
        }
        for (page, link, left) in [
            ("https://a/d/", "https://a/files/x", false),
            ("https://a/d/", "https://b/x", true),
            ("https://b/d/", "https://a/x", true),
        ] {
            let hop = follow(page, link).unwrap().restart().restart();
            assert_eq!((hop.url.as_str(), hop.left_origin, hop.public_only), (link, left, true));
        }
    }

    #[test]
    fn only_web_urls_are_followed() {
        assert!(redirect("https://a/", true, "file:///etc/passwd", &Guard::default()).is_err());
        let hop = redirect("https://a/", true, "https://me:pw@b/x#y", &Guard::default()).unwrap();
        assert_eq!(hop.url.as_str(), "https://b/x");
    }
}
