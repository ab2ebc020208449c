//! The status and headers of a response, and where it came from.

use std::net::IpAddr;
use std::time::Duration;

use url::Url;

use super::login::Jar;
use crate::http::Headers;

#[derive(Clone, Debug)]
pub(crate) struct Head {
    pub status: u16,
    pub headers: Headers,
    /// Whether it came from an address on the public internet.
    pub public: bool,
    /// The address that it came from, if that is known.
    pub address: Option<IpAddr>,
    pub login: LoginUse,
}

/// The part that logins and cookies had in an exchange. It never leaves memory.
#[derive(Clone, Debug, Default)]
pub(crate) struct LoginUse {
    /// Whether the request carried a login or a cookie that we added.
    pub has_login: bool,
    /// Whether it carried cookies of its chain, or the response is a redirect that set some. Then the
    /// response is an answer for that chain alone.
    pub has_cookies: bool,
    /// For such a redirect, the cookies that the chain goes on with.
    pub jar: Jar,
}

impl Head {
    /// One that no login had a part in, or that comes from a lower tier.
    pub fn new(status: u16, headers: Headers, public: bool, address: Option<IpAddr>) -> Self {
        Self { status, headers, public, address, login: LoginUse::default() }
    }

    pub fn is_redirect(&self) -> bool {
        matches!(self.status, 301..=303 | 307 | 308)
    }

    /// The target of a redirect that came from `url`.
    pub fn location(&self, url: &Url) -> Option<Url> {
        let location = self.headers.get("location").filter(|_| self.is_redirect())?;
        let mut target =
            url.join(location).ok().filter(|url| matches!(url.scheme(), "http" | "https"))?;
        target.set_fragment(None);
        target.set_username("").and(target.set_password(None)).ok()?;
        Some(target)
    }

    pub fn retry_after(&self) -> Option<Duration> {
        let seconds = self.headers.get("retry-after")?.parse().ok().map(Duration::from_secs);
        let date =
            || self.headers.date("retry-after")?.duration_since(self.headers.date("date")?).ok();
        seconds.or_else(date)
    }

    /// Whether the server says outright that we ask too often.
    pub fn asks_to_wait(&self) -> bool {
        self.status == 429 || (self.status >= 400 && self.retry_after().is_some())
    }
}
