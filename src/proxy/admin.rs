//! `--admin`: the control files over HTTP.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http_body_util::{BodyExt, LengthLimitError, Limited};
use hyper::header::{ALLOW, HOST, HeaderMap, HeaderValue};
use hyper::{Method, StatusCode};
use tokio::task::{JoinError, spawn_blocking};
use tokio::time::timeout;

use super::connection::{Front, Incoming};
use super::refusal::{Outcome, Refused, own_response, refuse};
use super::socket::ClientConnection;
use crate::control::{Control, FILES, File};
use crate::engine::{Audience, Client};
use crate::http::headers::lines_of;
use crate::wait::CancelOnDrop;

const MAX_BODY: usize = 16 << 20;
const TEXT: &str = "text/plain; charset=utf-8";

/// A proxy adds one of these, and its own address says nothing about its client.
const FROM_PROXIES: [&str; 4] = ["via", "forwarded", "x-forwarded-for", "x-real-ip"];

pub(super) struct Admin {
    pub control: Arc<Control>,
    /// The owner on a Unix socket. On TCP it is a guest, since any user of this machine can connect.
    pub audience: Audience,
}

impl Front for Admin {
    async fn answer(&self, request: Incoming, client: &Arc<ClientConnection>) -> Outcome {
        let path = request.uri().path();
        let name = path.strip_prefix("/.ctl").unwrap_or(path).trim_start_matches('/');
        let file = FILES.iter().find(|file| file.name == name);
        let reads = matches!(*request.method(), Method::GET | Method::HEAD);
        let writes = matches!(*request.method(), Method::PUT | Method::POST);
        if self.audience != Audience::Owner && (!reads || file.is_some_and(|file| file.private)) {
            check_is_operator(&request, client.location)?;
        }
        match (name, file) {
            ("health", _) if reads => Ok(own_response(StatusCode::OK, TEXT, "ok\n".to_owned())),
            ("", _) if reads => Ok(own_response(StatusCode::OK, TEXT, overview())),
            (_, Some(file)) if reads => self.read(file).await,
            (_, Some(file)) if writes && file.is_writable() => {
                self.write(file, read_body(request, client.timeout).await?).await
            }
            ("health" | "", _) | (_, Some(_)) => {
                let is_writable = file.is_some_and(File::is_writable);
                let allowed = if is_writable { "GET, HEAD, PUT, POST" } else { "GET, HEAD" };
                let cause = format!("this path takes only {allowed}");
                let mut response =
                    Refused { status: StatusCode::METHOD_NOT_ALLOWED, cause }.into_response();
                response.headers_mut().insert(ALLOW, HeaderValue::from_static(allowed));
                Ok(response)
            }
            (_, None) => {
                refuse(StatusCode::NOT_FOUND, "there is no such control file; GET / lists them")
            }
        }
    }
}

impl Admin {
    async fn read(&self, file: &'static File) -> Outcome {
        let (control, audience) = (Arc::clone(&self.control), self.audience);
        let text = spawn_blocking(move || control.read(file, audience)).await.or_else(broken)?;
        let media_type = match file.name {
            "metrics" => "text/plain; version=0.0.4; charset=utf-8",
            "stats.json" => "application/json",
            _ => TEXT,
        };
        Ok(own_response(StatusCode::OK, media_type, text))
    }

    async fn write(&self, file: &'static File, text: Bytes) -> Outcome {
        let (control, guard) = (Arc::clone(&self.control), CancelOnDrop::default());
        let (audience, cancel) = (self.audience, guard.0.clone());
        let written = spawn_blocking(move || control.write(file, Ok(&text), audience, &cancel));
        match written.await.or_else(broken)? {
            Ok(()) => Ok(own_response(StatusCode::OK, TEXT, "ok\n".to_owned())),
            Err(error) => refuse(StatusCode::BAD_REQUEST, error.to_string()),
        }
    }
}

async fn read_body(request: Incoming, limit: Duration) -> Result<Bytes, Refused> {
    match timeout(limit, Limited::new(request.into_body(), MAX_BODY).collect()).await {
        Ok(Ok(body)) => Ok(body.to_bytes()),
        Ok(Err(error)) if error.is::<LengthLimitError>() => {
            refuse(StatusCode::PAYLOAD_TOO_LARGE, "the body is past the limit of 16 MiB")
        }
        Ok(Err(_)) => refuse(StatusCode::BAD_REQUEST, "the body is cut off or malformed"),
        Err(_) => refuse(StatusCode::REQUEST_TIMEOUT, "the body took too long to arrive"),
    }
}

fn broken<T>(_: JoinError) -> Result<T, Refused> {
    refuse(StatusCode::INTERNAL_SERVER_ERROR, "internal error; the log has more")
}

fn overview() -> String {
    let row = |file: &File| {
        format!("GET {} /{}\n", if file.is_writable() { "PUT" } else { "   " }, file.name)
    };
    format!("GET     /health\n{}", FILES.iter().map(row).collect::<String>())
}

/// Changes, and the files that show URLs, are for a program on this machine that means to ask us.
fn check_is_operator(request: &Incoming, client: Client) -> Result<(), Refused> {
    let headers = request.headers();
    // A page's own requests have these. A person who types the address has only `none`.
    let is_from_page = headers.contains_key("origin")
        || headers.get("sec-fetch-site").is_some_and(|site| site != "none");
    let cause = if client == Client::Remote {
        "from beyond loopback"
    } else if FROM_PROXIES.iter().any(|name| headers.contains_key(*name)) {
        "through a proxy; try curl --noproxy '*'"
    } else if is_from_page {
        "from a web page"
    } else if !names_loopback(headers) {
        "with a Host other than localhost or a loopback address"
    } else {
        return Ok(());
    };
    refuse(StatusCode::FORBIDDEN, format!("this request is refused when it comes {cause}"))
}

/// Any other name could be a page's, made to resolve to us.
fn names_loopback(headers: &HeaderMap) -> bool {
    let is_loopback = |value: &str| {
        let Ok(authority) = value.parse::<hyper::http::uri::Authority>() else { return false };
        let host = authority.host().trim_matches(['[', ']']);
        host.eq_ignore_ascii_case("localhost")
            || host.parse().is_ok_and(|it: IpAddr| it.is_loopback())
    };
    headers.get_all(HOST).iter().count() == 1 && lines_of(headers, &HOST).any(is_loopback)
}
