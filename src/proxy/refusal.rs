//! Our own answers, for requests that get none from an origin.

use hyper::StatusCode;
use hyper::header::{CACHE_CONTROL, CONTENT_TYPE, HeaderValue, X_CONTENT_TYPE_OPTIONS};

use super::outgoing::{Outgoing, Response};
use crate::engine::ErrorLog;
use crate::error::{Error, Kind};
use crate::redact;

const MAX_CAUSE: usize = 2000;

pub(super) struct Refused {
    pub status: StatusCode,
    pub cause: String,
}

pub(super) type Outcome = Result<Response, Refused>;

pub(super) fn refuse<T>(status: StatusCode, cause: impl Into<String>) -> Result<T, Refused> {
    Err(Refused { status, cause: cause.into() })
}

impl Refused {
    /// Logs a failure. This is the one place where one becomes an HTTP status.
    pub fn logged(error: Error, log: &ErrorLog) -> Self {
        log.report_for_client(&error);
        let status = match error.kind {
            Kind::NotAllowed => StatusCode::FORBIDDEN,
            Kind::TimedOut | Kind::Offline => StatusCode::GATEWAY_TIMEOUT,
            Kind::Status(status @ 500..600) if let Ok(status) = status.try_into() => status,
            _ => StatusCode::BAD_GATEWAY,
        };
        Self { status, cause: error.to_string() }
    }

    pub fn into_response(self) -> Response {
        let text = format!("webcachefs: {}\n", redact::one_line(&self.cause, MAX_CAUSE));
        own_response(self.status, "text/plain; charset=utf-8", text)
    }
}

/// It may quote a client's text, so no browser is to take it for a page, and no cache to keep it.
pub(super) fn own_response(status: StatusCode, media_type: &'static str, text: String) -> Response {
    let mut response = Response::new(Outgoing::text(text));
    *response.status_mut() = status;
    let fields = [
        (CONTENT_TYPE, media_type),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (CACHE_CONTROL, "no-store"),
    ];
    response.headers_mut().extend(fields.map(|(name, it)| (name, HeaderValue::from_static(it))));
    response
}

/// For a connection on which no request has been read.
pub(super) fn raw(status: StatusCode, cause: &str) -> String {
    let text = format!("webcachefs: {cause}\n");
    let fields =
        format!("Connection: close\r\nContent-Type: text/plain\r\nContent-Length: {}", text.len());
    format!("HTTP/1.1 {status}\r\n{fields}\r\n\r\n{text}")
}
