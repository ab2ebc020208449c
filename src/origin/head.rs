//! The status and headers of a response, and where it came from.

use std::net::IpAddr;
use std::time::Duration;

use url::Url;

use crate::http::Headers;

#[derive(Clone, Debug)]
pub(crate) struct Head {
    pub status: u16,
    pub headers: Headers,
    /// Whether it came from an address on the public internet.
    pub public: bool,
    /// The address that it came from, if that is known.
    pub address: Option<IpAddr>,
}

impl Head {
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
