//! What to ask for at a URL, and how urgently.

use std::ops::Range;

use reqwest::Method;
use reqwest::header::{HeaderMap, HeaderValue, RANGE};

use super::Demand;

#[derive(Clone)]
pub(crate) struct Call<'a> {
    pub method: Method,
    pub headers: HeaderMap,
    /// Whether it wants a connection to itself, for the bandwidth. HTTP/2 would share one.
    pub bulk: bool,
    /// Whether HTTP/2 may send only a little ahead of its reader. `Origin::send` decides that.
    pub is_narrow: bool,
    /// Whether the host has served the start of this file, so that a failure is likely to pass.
    pub is_mid_file: bool,
    /// Whether it is the request of a proxy's client, which goes out as it is.
    pub is_relayed: bool,
    /// Whether the caller has another way, and would rather take that than wait for retries.
    pub is_tried_once: bool,
    /// It is asked again and again while the request waits, since a reader may come or leave.
    pub demand: &'a dyn Fn() -> Demand,
}

impl<'a> Call<'a> {
    pub fn get(headers: HeaderMap, demand: &'a dyn Fn() -> Demand) -> Self {
        let (bulk, is_narrow, is_mid_file, is_relayed, is_tried_once) = Default::default();
        Self {
            method: Method::GET,
            headers,
            bulk,
            is_narrow,
            is_mid_file,
            is_relayed,
            is_tried_once,
            demand,
        }
    }

    pub fn is_for_range(&self) -> bool {
        self.headers.contains_key(RANGE)
    }

    /// `bytes` is not empty.
    pub fn for_range(mut self, bytes: &Range<u64>) -> Self {
        let value = format!("bytes={}-{}", bytes.start, bytes.end - 1);
        self.headers.extend(HeaderValue::try_from(value).map(|value| (RANGE, value)));
        self
    }
}
