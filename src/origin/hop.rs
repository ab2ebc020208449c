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

const MAX_REDIRECTS: u8 = 10;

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
        }
    }

    /// The first hop of this chain, on the same terms and with no cookies.
    pub fn restart(&self) -> Self {
        Self { client: self.client, ..Self::at(&self.asked) }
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
        if self.url.scheme() == "https" && url.scheme() == "http" && !guard.allow_http_redirects {
            let cause = "redirected from https to http; --allow-http-redirects permits that";
            return refuse(Kind::NotAllowed, cause);
        }
        let public_only = head.public && !guard.allow_private_redirects;
        if public_only && guard::names_private_host(&url) {
            return refuse(Kind::NotAllowed, &PrivateTarget::ByRedirect.to_string());
        }
        if let Err(denied) = guard.check(&url) {
            return refuse(denied.kind, &format!("redirected to {denied}"));
        }
        let is_upgrade = url.scheme() == "https"
            && url.host() == self.url.host()
            && (url.port(), self.url.port()) == (None, None);
        let cookies = if head.login.jar.is_empty() { &self.cookies } else { &head.login.jar };
        let has_logged_in = has_logged_in || head.login.has_login || cookies.has_any_for(&url);
        Ok(Some(Self {
            cookies: cookies.clone(),
            left_origin: self.left_origin || !(is_upgrade || url.origin() == self.url.origin()),
            url: Arc::new(url),
            asked: Arc::clone(&self.asked),
            redirects: self.redirects + 1,
            is_behind_login: self.is_behind_login
                || has_logged_in
                || redact::has_secret(&self.asked),
            public_only,
            ..*self
        }))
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
    fn only_web_urls_are_followed() {
        assert!(redirect("https://a/", true, "file:///etc/passwd", &Guard::default()).is_err());
        let hop = redirect("https://a/", true, "https://me:pw@b/x#y", &Guard::default()).unwrap();
        assert_eq!(hop.url.as_str(), "https://b/x");
    }
}
