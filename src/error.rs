//! The one error type. Each front maps its kind in one place.

use std::sync::Arc;
use std::time::Duration;
use std::{fmt, io};

use url::Url;

use crate::redact;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    /// The origin answered with this status, which is not a success. Any rate limit is a 429.
    Status(u16),
    /// The origin answered with a success that does not bring the resource, as a bot filter does.
    NotTheFile,
    /// Our own rules forbid the request.
    NotAllowed,
    /// We are offline, and it is not stored.
    Offline,
    TimedOut,
    Refused,
    NoSuchHost,
    /// Our proxy has made no connection to the origin.
    NoTunnel,
    /// The connection ended before the response did.
    CutOff,
    Tls,
    /// The origin no longer has the version that a reader began with.
    Changed,
    /// Nobody waits for it any more.
    Abandoned,
    TooManyRedirects,
    TooLarge,
    /// A response that makes no sense, or a local fault such as a full temporary folder.
    Other,
}

#[derive(Clone, Debug, thiserror::Error)]
#[error("{url}: {cause}")]
pub(crate) struct Error {
    pub kind: Kind,
    /// With its secrets masked.
    pub url: Arc<str>,
    pub cause: Arc<str>,
    /// How long the origin asked to be left alone.
    pub retry_after: Option<Duration>,
}

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

impl Error {
    pub fn new(kind: Kind, url: &Url, cause: impl fmt::Display) -> Self {
        let (url, cause) = (redact::url(url.as_str()).into(), cause.to_string().into());
        Self { kind, url, cause, retry_after: None }
    }

    pub fn status(url: &Url, status: u16) -> Self {
        let code = reqwest::StatusCode::from_u16(status).ok();
        let reason = code.and_then(|code| code.canonical_reason()).unwrap_or_default();
        let cause = format!("HTTP {status} {reason}").trim_end().to_owned();
        match status {
            200..300 => Self::new(Kind::NotTheFile, url, cause + " is not the file"),
            401 => Self::new(Kind::Status(401), url, cause + "; logins go in ~/.netrc or --config"),
            _ => Self::new(Kind::Status(status), url, cause),
        }
    }

    pub fn offline(url: &Url) -> Self {
        Self::new(Kind::Offline, url, "offline, and it is not stored")
    }

    pub fn silent(url: &Url, timeout: Duration) -> Self {
        let cause = format!("no answer for {}", humantime::format_duration(timeout));
        Self::new(Kind::TimedOut, url, cause)
    }

    pub fn abandoned(url: &Url) -> Self {
        Self::new(Kind::Abandoned, url, "all its readers have left")
    }

    pub fn changed(url: &Url) -> Self {
        Self::new(Kind::Changed, url, "the file changed at the origin while it was being read")
    }

    pub fn too_large(url: &Url, what: &str, flag: &str, limit: u64) -> Self {
        let cause = format!("{what} is past the limit of {limit} bytes; {flag} raises it");
        Self::new(Kind::TooLarge, url, cause)
    }

    pub fn still_silent(url: &Url) -> Self {
        Self::new(Kind::TimedOut, url, "the host has not answered since an earlier request failed")
    }

    /// Recovers an error that had to pass through `io::Read`.
    pub fn from_io(error: io::Error, url: &Url) -> Self {
        error.downcast().unwrap_or_else(|error| Self::new(Kind::Other, url, error))
    }

    /// Names the URL that a client asked for. The error may come from a transfer that it shared with
    /// somebody whose URL is a secret.
    pub fn about(self, url: &Url) -> Self {
        Self { url: redact::url(url.as_str()).into(), ..self }
    }

    pub fn is_missing(&self) -> bool {
        matches!(self.kind, Kind::Status(404 | 410))
    }

    pub fn is_forbidden(&self) -> bool {
        matches!(self.kind, Kind::Status(401 | 403))
    }

    /// Whether the origin is down or overloaded, as opposed to having given an answer.
    pub fn is_outage(&self) -> bool {
        use Kind::{CutOff, NoSuchHost, NoTunnel, NotTheFile, Refused, Status, TimedOut};
        matches!(self.kind, TimedOut | Refused | NoSuchHost | NoTunnel | CutOff | NotTheFile)
            || matches!(self.kind, Status(408 | 429 | 500..600))
    }
}
