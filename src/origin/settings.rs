//! What the user has said about talking to servers.

use std::collections::HashMap;
use std::time::Duration;

use reqwest::header::HeaderValue;
use rustls::pki_types::CertificateDer;

use super::{Credentials, Guard, Limits, Proxies};
use crate::http::index::ListingChoice;

pub(crate) struct Settings {
    /// How long a server may stay silent.
    pub timeout: Duration,
    pub user_agent: HeaderValue,
    pub extra_roots: Vec<CertificateDer<'static>>,
    pub credentials: Credentials,
    pub guard: Guard,
    pub proxies: Proxies,
    pub limits: Limits,
    pub listings: HashMap<url::Origin, ListingChoice>,
}

#[cfg(test)]
impl Default for Settings {
    fn default() -> Self {
        Self {
            timeout: Duration::from_secs(5),
            user_agent: HeaderValue::from_static("test"),
            extra_roots: Vec::new(),
            credentials: Credentials::default(),
            guard: Guard::default(),
            proxies: Proxies::default(),
            limits: Limits::default(),
            listings: HashMap::new(),
        }
    }
}
