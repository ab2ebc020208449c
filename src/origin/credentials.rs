//! Who we say we are, and to whom. Nothing here implements `Debug`, so none of it can be logged.

use std::collections::HashMap;

use reqwest::Identity;
use reqwest::header::{AUTHORIZATION, HeaderMap};
use url::Url;

use super::Netrc;

/// What the configuration holds for one origin.
#[derive(Default)]
pub(crate) struct Login {
    pub headers: HeaderMap,
    pub identity: Option<Identity>,
}

#[derive(Default)]
pub(crate) struct Credentials {
    netrc: Netrc,
    identities: Vec<Identity>,
    /// The index of the certificate for origins that have none of their own.
    default_identity: Option<usize>,
    by_origin: HashMap<url::Origin, (HeaderMap, Option<usize>)>,
}

impl Credentials {
    pub fn new(netrc: Netrc, identity: Option<Identity>, logins: Vec<(Url, Login)>) -> Self {
        let mut identities = Vec::new();
        let mut keep = |identity: Identity| {
            identities.push(identity);
            identities.len() - 1
        };
        let default_identity = identity.map(&mut keep);
        let by_origin = (logins.into_iter())
            .filter(|(_, login)| !login.headers.is_empty() || login.identity.is_some())
            .map(|(url, login)| (url.origin(), (login.headers, login.identity.map(&mut keep))))
            .collect();
        Self { netrc, identities, default_identity, by_origin }
    }

    /// Names a source of credentials, if there is any.
    pub fn any_source(&self) -> Option<&'static str> {
        let sources = [
            (!self.netrc.is_empty(), "the logins in your .netrc"),
            (!self.identities.is_empty(), "your client certificate"),
            (!self.by_origin.is_empty(), "the headers in your configuration"),
        ];
        sources.into_iter().find_map(|(present, name)| present.then_some(name))
    }

    pub(super) fn identities(&self) -> &[Identity] {
        &self.identities
    }

    pub(super) fn cover(&self, url: &Url) -> bool {
        self.default_identity.is_some()
            || self.netrc.authorization(url).is_some()
            || (!self.by_origin.is_empty() && self.by_origin.contains_key(&url.origin()))
    }

    /// Adds the headers for `url`, and returns the index of its client certificate.
    pub(super) fn apply(&self, url: &Url, headers: &mut HeaderMap) -> Option<usize> {
        if let Some(authorization) = self.netrc.authorization(url) {
            headers.insert(AUTHORIZATION, authorization.clone());
        }
        let Some((configured, identity)) = self.by_origin.get(&url.origin()) else {
            return self.default_identity;
        };
        headers.extend(configured.clone());
        identity.or(self.default_identity)
    }
}
