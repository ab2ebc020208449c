//! The status and headers of a response, and where it came from.

use std::net::IpAddr;
use std::time::Duration;

use url::Url;

use super::login::Jar;
use crate::error::{Error, Kind};
use crate::http::{Headers, status};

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
        status::retry_after(self.status, &self.headers)
    }

    pub fn is_rate_limit(&self) -> bool {
        status::is_rate_limit(self.status, &self.headers)
    }

    /// How many times `--timeout` its pause may take. GitHub sends 403, and asks for a whole minute.
    pub fn patience_factor(&self) -> u32 {
        if self.status == 403 { 4 } else { 1 }
    }

    /// Whether the server says outright that we are to come back later.
    pub fn asks_to_wait(&self) -> bool {
        self.is_rate_limit() || (self.status >= 400 && self.retry_after().is_some())
    }

    /// For a status that does not bring the file. Every rate limit has the kind of a 429, so that
    /// nothing takes it for a lasting refusal.
    pub fn error(&self, url: &Url) -> Error {
        let error = Error { retry_after: self.retry_after(), ..Error::status(url, self.status) };
        if !self.is_rate_limit() {
            return error;
        }
        let mut cause = format!("{}: the host's rate limit is reached", error.cause);
        if let Some(pause) = error.retry_after.filter(|it| !it.is_zero()) {
            let pause = humantime::format_duration(pause);
            cause +=
                &format!(", and it asks for a pause of {pause}; a larger --timeout waits longer");
        }
        Error { kind: Kind::Status(429), cause: cause.into(), ..error }
    }
}
