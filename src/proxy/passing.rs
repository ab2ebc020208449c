//! Requests and responses that pass the cache by.

use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use hyper::body::{Body, Frame, Incoming, SizeHint};
use hyper::header::{CONTENT_LENGTH, HeaderValue, TRANSFER_ENCODING};
use hyper::{Method, StatusCode};
use tokio::sync::watch;
use tokio::time::timeout;
use url::Url;

use super::forward::Proxy;
use super::outgoing::{Outgoing, Response};
use super::refusal::{Outcome, Refused, refuse};
use super::socket::{ClientConnection, IdleTimer};
use crate::engine::{Need, Request};
use crate::error::{Error, Kind};
use crate::http::coding;
use crate::origin::{Head, Reply};

impl Proxy {
    pub(super) async fn pass(
        &self,
        method: Method,
        mut request: Request,
        body: Incoming,
        client: &Arc<ClientConnection>,
    ) -> Outcome {
        let (progress, mut watched) = watch::channel(Progress::Sending);
        if body.size_hint().exact().is_none() {
            request.headers.remove(CONTENT_LENGTH);
            request.headers.insert(TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
        }
        let upload = (!body.is_end_stream()).then(|| {
            let (client, progress) = (Arc::clone(client), progress.clone());
            reqwest::Body::wrap(Upload { body, client, progress, idle: IdleTimer::default() })
        });
        let failed = |error| Refused::logged(error, &self.engine.errors);
        let (origin, hop) = (&self.engine.origin, self.engine.first_hop(&request).map_err(failed)?);
        let mut reply = pin!(origin.relay(&hop, method.clone(), request.headers, upload));
        // The origin's time runs only while we are not waiting for the client.
        let result = loop {
            let waits_for_client = *watched.borrow_and_update() == Progress::Waiting;
            let limit = origin.transport.timeout();
            let step = async {
                tokio::select! {
                    result = &mut reply => Some(result),
                    _ = watched.changed() => None,
                }
            };
            match timeout(limit, step).await {
                Ok(Some(result)) => break result,
                Err(_) if !waits_for_client => break Err(Error::silent(&request.url, limit)),
                _ => {}
            }
        };
        let progress = *progress.borrow();
        let reply = match (result, progress) {
            (Ok(reply), _) => reply,
            (_, Progress::TimedOut) => {
                return refuse(StatusCode::REQUEST_TIMEOUT, "the request's body stopped arriving");
            }
            (_, Progress::Broken) => {
                let cause = "the request's body is cut off or malformed";
                return refuse(StatusCode::BAD_REQUEST, cause);
            }
            (Err(error), _) => return Err(failed(error)),
        };
        if !method.is_safe() && reply.head.status < 400 {
            let (engine, urls) = (Arc::clone(&self.engine), changed_by(&request.url, &reply.head));
            let invalidate = move || urls.iter().for_each(|it| engine.invalidate(it));
            // Before the client hears of the change, so that its next request sees it.
            _ = tokio::task::spawn_blocking(invalidate).await;
        }
        if coding::has_transfer_coding(&reply.head.headers) {
            let cause = "the origin used a transfer coding that was not asked for";
            return Err(failed(Error::new(Kind::Other, &request.url, cause)));
        }
        let is_read = matches!(method, Method::GET | Method::HEAD);
        Ok(self.passed_on(reply, request.need, if is_read { "bypass" } else { "method" }))
    }

    pub(super) fn passed_on(&self, reply: Reply, need: Need, reason: &str) -> Response {
        let Reply { head, mut fields, body, .. } = reply;
        // hyper frames it anew. An origin's length may contradict its chunks, or stand twice.
        if need == Need::Bytes {
            fields.remove(CONTENT_LENGTH);
        }
        let mut response = Response::new(Outgoing::passing(&self.engine, body));
        // A 101 could only be to an Upgrade, which is never passed on.
        let status = StatusCode::from_u16(head.status).ok().filter(|it| !it.is_informational());
        *response.status_mut() = status.unwrap_or(StatusCode::BAD_GATEWAY);
        *response.headers_mut() = fields;
        self.add_cache_headers(&mut response, &format!("fwd={reason}; fwd-status={}", head.status));
        response
    }
}

/// RFC 9111, section 4.4.
fn changed_by(url: &Arc<Url>, head: &Head) -> Vec<Arc<Url>> {
    let named = ["location", "content-location"].into_iter().filter_map(|name| {
        let mut other = url.join(head.headers.get(name)?).ok()?;
        other.set_fragment(None);
        // One site must not empty the cache of another.
        (other.origin() == url.origin()).then(|| Arc::new(other))
    });
    named.chain([Arc::clone(url)]).collect()
}

#[derive(Clone, Copy, PartialEq)]
enum Progress {
    Sending,
    /// For the client.
    Waiting,
    TimedOut,
    Broken,
}

/// A request's body, which fails if its client pauses for too long.
struct Upload {
    body: Incoming,
    client: Arc<ClientConnection>,
    progress: watch::Sender<Progress>,
    idle: IdleTimer,
}

impl Body for Upload {
    type Data = Bytes;
    type Error = std::io::Error;

    fn poll_frame(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<std::io::Result<Frame<Bytes>>>> {
        let Self { body, client, progress, idle } = self.get_mut();
        let Poll::Ready(frame) = Pin::new(body).poll_frame(context) else {
            if !idle.is_running() {
                client.slot.set_waiting(true);
                progress.send_replace(Progress::Waiting);
            }
            ready!(idle.poll_expired(client.timeout, context));
            progress.send_replace(Progress::TimedOut);
            return Poll::Ready(Some(Err(std::io::ErrorKind::TimedOut.into())));
        };
        if idle.end() {
            client.slot.set_waiting(false);
        }
        let is_broken = matches!(frame, Some(Err(_)));
        progress.send_replace(if is_broken { Progress::Broken } else { Progress::Sending });
        Poll::Ready(frame.map(|frame| frame.map_err(std::io::Error::other)))
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
