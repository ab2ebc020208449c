//! GET and HEAD: from the engine's answer to the response that this client asked for.

use std::sync::Arc;
use std::time::{Instant, SystemTime};

use hyper::StatusCode;
use hyper::header::{
    ACCEPT_RANGES, AGE, CONTENT_LENGTH, CONTENT_RANGE, CONTENT_TYPE, HeaderMap, HeaderName,
    HeaderValue, SET_COOKIE,
};

use super::forward::Proxy;
use super::outgoing::{Outgoing, Piece, Response};
use super::refusal::{Outcome, Refused};
use super::socket::ClientConnection;
use crate::engine::{self, Answer, Forwarded, LookupError, Need, Object, Relayed, Request, Wait};
use crate::error::{Kind, Result};
use crate::http::freshness::Freshness;
use crate::http::selection::{self, Selection};
use crate::wait::CancelOnDrop;

/// What a 304 repeats of the stored headers (RFC 9110, section 15.4.5).
const IN_NOT_MODIFIED: [&str; 8] = [
    "cache-control",
    "content-location",
    "date",
    "etag",
    "expires",
    "last-modified",
    "vary",
    "via",
];

impl Proxy {
    pub(super) async fn through_cache(
        &self,
        mut request: Request,
        client: &Arc<ClientConnection>,
    ) -> Outcome {
        request.headers.remove(CONTENT_LENGTH);
        let started = Instant::now();
        let mut result = self.respond(&request, client, started).await;
        // A large file was still fresh, but is no longer at the origin. Nothing has been sent yet.
        if result.as_ref().is_err_and(|error| error.kind == Kind::Changed) {
            result = self.respond(&request, client, started).await;
        }
        result.map_err(|error| Refused::logged(error.about(&request.url), &self.engine.errors))
    }

    async fn respond(
        &self,
        request: &Request,
        client: &Arc<ClientConnection>,
        started: Instant,
    ) -> Result<Response> {
        let relayed = self.ask_engine(request, client).await;
        let is_stored = matches!(relayed, Ok((Answer::Stored(_), _)));
        if !is_stored && request.need == Need::Bytes {
            self.engine.reporter.count_failed_open(&request.url, started.elapsed());
        }
        let (answer, forwarded) = relayed?;
        let stored = match answer {
            Answer::Stored(stored) => stored,
            Answer::Passing(reply) => {
                let reason = forwarded.map_or("miss", |it| it.reason);
                return Ok(self.passed_on(*reply, request.need, reason));
            }
        };
        let (freshness, is_ranged) = (stored.freshness, stored.object.is_ranged());
        let now = SystemTime::now();
        let mut response = self.replay(request, stored, started);
        if is_ranged {
            response.body_mut().await_first_bytes().await?;
        }
        response.headers_mut().insert(AGE, freshness.age(now).as_secs().into());
        self.add_cache_headers(&mut response, &outcome(forwarded.as_ref(), &freshness, now));
        for cookie in forwarded.into_iter().flat_map(|it| it.cookies) {
            response.headers_mut().append(SET_COOKIE, cookie);
        }
        Ok(response)
    }

    /// A hit is answered on this thread.
    async fn ask_engine(
        &self,
        request: &Request,
        client: &Arc<ClientConnection>,
    ) -> Result<Relayed> {
        let mut result = self.engine.relay(request, Wait::Never);
        if let Err(LookupError::WouldWait) = result {
            // hyper drops the future of a request whose client has hung up.
            let guard = CancelOnDrop::default();
            let (engine, asked, cancel) =
                (Arc::clone(&self.engine), request.clone(), guard.0.clone());
            // The slot stays taken while the thread is, so that hanging up gains a client no threads.
            let client = Arc::clone(client);
            let waited = tokio::task::spawn_blocking(move || {
                let _client = client;
                engine.relay(&asked, Wait::Until(&cancel))
            });
            result = waited.await.unwrap_or(Err(LookupError::WouldWait));
        }
        result.map_err(|error| error.into_error(&request.url))
    }

    fn replay(&self, request: &Request, stored: engine::Response, started: Instant) -> Response {
        let object = Arc::clone(&stored.object);
        let has_ranges = object.status() == 200 && !object.is_growing();
        let selection = match object.status() {
            200..300 => {
                let size = (has_ranges && request.need == Need::Bytes).then_some(object.size);
                selection::select(&request.headers, &object.head.headers, size)
            }
            _ => Selection::Whole,
        };
        let mut headers = stored_headers(&object, &selection);
        if has_ranges && selection != Selection::NotModified {
            headers.insert(ACCEPT_RANGES, HeaderValue::from_static("bytes"));
        }
        let (status, pieces) = arrange(&object, selection, &mut headers);
        let body = match request.need {
            Need::Bytes => {
                Outgoing::stored(&self.engine, self.engine.open(stored, started.elapsed()), pieces)
            }
            Need::Size => Outgoing::empty(),
        };
        let mut response = Response::new(body);
        *response.status_mut() = StatusCode::from_u16(status).unwrap_or(StatusCode::BAD_GATEWAY);
        *response.headers_mut() = headers;
        response
    }
}

fn outcome(forwarded: Option<&Forwarded>, freshness: &Freshness, now: SystemTime) -> String {
    let ttl = freshness.seconds_left(now);
    match forwarded {
        None => format!("hit; ttl={ttl}"),
        Some(Forwarded { reason, status: Some(status), .. }) => {
            format!("fwd={reason}; fwd-status={status}; stored; ttl={ttl}")
        }
        Some(Forwarded { reason, is_collapsed: true, .. }) => {
            format!("fwd={reason}; collapsed; ttl={ttl}")
        }
        Some(Forwarded { reason, is_remote: true, .. }) => {
            format!("fwd={reason}; stored; ttl={ttl}; detail=cluster")
        }
        Some(Forwarded { reason, .. }) => format!("fwd={reason}; ttl={ttl}; detail=outage"),
    }
}

fn stored_headers(object: &Object, selection: &Selection) -> HeaderMap {
    let applies = |name: &str| match (name, selection) {
        (_, Selection::NotModified) => IN_NOT_MODIFIED.contains(&name),
        // No cache after us is to take the refusal for the file.
        (_, Selection::Unsatisfiable) => matches!(name, "date" | "etag" | "last-modified" | "via"),
        ("content-length" | "transfer-encoding", _) => false,
        // These are of the one message that brought the head, which may have been a part.
        ("content-range" | "content-md5" | "content-digest", _) => {
            object.head.status != 206 && *selection == Selection::Whole
        }
        _ => true,
    };
    let mut headers = HeaderMap::with_capacity(20);
    for (name, value) in object.head.headers.sendable().filter(|(name, _)| applies(name.as_str())) {
        _ = headers.try_append(name, value);
    }
    headers
}

/// The status and the body, with the headers that describe them.
fn arrange(object: &Object, selection: Selection, headers: &mut HeaderMap) -> (u16, Vec<Piece>) {
    let size = object.size;
    let mut set = |name: HeaderName, value: String| {
        HeaderValue::try_from(value).ok().and_then(|value| headers.insert(name, value))
    };
    let range_of =
        |part: &std::ops::Range<u64>| format!("bytes {}-{}/{size}", part.start, part.end - 1);
    match selection {
        Selection::NotModified => (304, Vec::new()),
        Selection::Unsatisfiable => {
            set(CONTENT_RANGE, format!("bytes */{size}"));
            (416, Vec::new())
        }
        Selection::Whole => {
            if let Some(length) = object.length().filter(|_| object.status() != 204) {
                set(CONTENT_LENGTH, length.to_string());
            }
            (object.status(), vec![Piece::Span(0..object.length().unwrap_or(u64::MAX))])
        }
        Selection::Parts(parts) if parts.len() == 1 => {
            set(CONTENT_RANGE, range_of(&parts[0]));
            (206, parts.into_iter().map(Piece::Span).collect())
        }
        Selection::Parts(parts) => {
            let boundary = format!("{:032x}", fastrand::u128(..));
            set(CONTENT_TYPE, format!("multipart/byteranges; boundary={boundary}"));
            let media_type =
                object.head.headers.get("content-type").unwrap_or("application/octet-stream");
            let text = |text: String| Piece::Text(text.into());
            let pieces = parts.into_iter().flat_map(|part| {
                let fields =
                    format!("Content-Type: {media_type}\r\nContent-Range: {}", range_of(&part));
                [text(format!("\r\n--{boundary}\r\n{fields}\r\n\r\n")), Piece::Span(part)]
            });
            (206, pieces.chain([text(format!("\r\n--{boundary}--\r\n"))]).collect())
        }
    }
}
