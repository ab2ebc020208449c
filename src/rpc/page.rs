//! From a URL to the page that both protocols answer with. The one place that maps errors to a status.

use std::sync::Arc;
use std::time::Instant;

use reqwest::header::{HeaderMap, HeaderValue, VIA};
use url::Url;

use super::body::{Body, Budget};
use super::connection::Connection;
use super::hangups::Hangups;
use crate::engine::{Audience, Engine, Need, Request, Response, Wait};
use crate::error::{Error, Kind, Result};
use crate::http::address;
use crate::pool::SpawnError;
use crate::redact;
use crate::units::MIB;
use crate::wait::Cancel;

/// Both protocols give a reply's length in 31 bits.
const MAX_BODY: u64 = 2047 * MIB;

/// By this `--admin` knows a request that we relay.
const RELAYED: HeaderValue = HeaderValue::from_static("1.1 webcachefs-rpc");

#[derive(Default)]
pub(super) struct Page {
    /// The HTTP status, or 0 with the cause in `error`.
    pub status: u16,
    pub error: String,
    pub body: Body,
}

impl Page {
    pub fn failed(cause: impl ToString) -> Self {
        Self { error: cause.to_string(), ..Self::default() }
    }
}

pub(super) struct Pages {
    pub engine: Arc<Engine>,
    max_body: u64,
    budget: Budget,
    hangups: Arc<Hangups>,
}

impl Pages {
    pub fn new(engine: &Arc<Engine>, max_body: u64) -> Result<Self, SpawnError> {
        let (engine, max_body) = (Arc::clone(engine), max_body.min(MAX_BODY));
        Ok(Self { engine, max_body, budget: Budget::default(), hangups: Hangups::start()? })
    }

    pub fn get(&self, url: &[u8], connection: &Connection) -> Page {
        let cause = match str::from_utf8(url).map(address::parse) {
            Ok(Ok(url)) => return self.fetch(Arc::new(url), connection),
            Ok(Err(invalid)) => invalid.to_string(),
            Err(_) => "the URL is not UTF-8".to_owned(),
        };
        self.engine.errors.record(&redact::quoted(&String::from_utf8_lossy(url)), &cause);
        Page::failed(cause)
    }

    fn fetch(&self, url: Arc<Url>, connection: &Connection) -> Page {
        let started = Instant::now();
        let watch = self.hangups.watch(&connection.stream);
        let headers = HeaderMap::from_iter([(VIA, RELAYED)]);
        let request = Request::by(Audience::Guest(connection.client), url, Need::Bytes, headers);
        let response = match self.ask(&request, &watch.cancel) {
            Ok(response) => response,
            Err(error) => {
                self.engine.reporter.count_failed_open(&request.url, started.elapsed());
                self.engine.errors.report_for_client(&error.clone().about(&request.url));
                return match error.kind {
                    Kind::Status(status) => Page { status, ..Page::default() },
                    _ => Page::failed(error.cause),
                };
            }
        };
        let status = response.object.status();
        let reader = self.engine.open(response, started.elapsed());
        match Body::read(reader, &self.budget, &watch.cancel) {
            Ok(body) => Page { status, error: String::new(), body },
            Err(error) => {
                self.engine.errors.report_for_client(&error.clone().about(&request.url));
                Page::failed(error.cause)
            }
        }
    }

    /// A success whose body is within the limit.
    fn ask(&self, request: &Request, cancel: &Cancel) -> Result<Response> {
        let response = self.engine.get(request, Wait::Until(cancel));
        let response =
            response.map_err(|it| it.into_error(&request.url))?.successful(&request.url)?;
        let (size, limit) = (response.object.size, self.max_body);
        if size > limit {
            let cause =
                format!("a body of {size} bytes is past the limit of {limit} (--max-rpc-body)");
            return Err(Error::new(Kind::TooLarge, &request.url, cause));
        }
        Ok(response)
    }
}
