//! All of the owner's logins, and which of them a hop may carry.

use std::collections::HashMap;
use std::sync::Arc;

use reqwest::header::HeaderMap;
use url::Url;

use super::digest::Challenges;
use super::netrc::Account;
use super::{HeadersCommand, LoginFiles};
use crate::origin::{Hop, Identity};

/// What the configuration holds for one origin.
#[derive(Default)]
pub(crate) struct Login {
    pub headers: HeaderMap,
    pub command: Option<HeadersCommand>,
    pub identity: Option<Identity>,
    /// Whether its netrc login is kept from Basic, which shows the password.
    pub is_digest_only: bool,
}

impl Login {
    fn has_secrets(&self) -> bool {
        !self.headers.is_empty() || self.command.is_some() || self.identity.is_some()
    }
}

/// Which of the owner's credentials for its URL a hop carries.
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) enum Carried {
    #[default]
    Nothing,
    /// Those of the netrc and the cookie file. The configured ones do not follow a redirect.
    Part,
    All,
}

#[derive(Default)]
pub(crate) struct Credentials {
    pub(super) files: Arc<LoginFiles>,
    pub(super) challenges: Challenges,
    identities: Vec<Identity>,
    /// The index of the certificate for origins that have none of their own.
    default_identity: Option<usize>,
    by_origin: HashMap<url::Origin, (Login, Option<usize>)>,
}

impl Credentials {
    pub fn new(files: LoginFiles, identity: Option<Identity>, logins: Vec<(Url, Login)>) -> Self {
        let mut identities = Vec::new();
        let mut keep = |identity: Identity| {
            identities.push(identity);
            identities.len() - 1
        };
        let default_identity = identity.map(&mut keep);
        let logins = logins.into_iter().filter(|(_, it)| it.has_secrets() || it.is_digest_only);
        let by_origin = logins.map(|(url, login)| {
            let identity = login.identity.clone().map(&mut keep);
            (url.origin(), (login, identity))
        });
        let (by_origin, challenges) = (by_origin.collect(), Challenges::default());
        Self { files: files.into(), challenges, identities, default_identity, by_origin }
    }

    /// For a mount that other users can read. Names a source of credentials if there is one already,
    /// and keeps out those that appear in the files later.
    pub fn forbid(&self) -> Option<&'static str> {
        self.files.bar();
        let has_headers = self.by_origin.values().any(|(login, _)| login.has_secrets());
        let sources = [
            (!self.files.netrc().is_empty(), "the logins in your .netrc"),
            (!self.files.cookies().is_empty(), "your cookies"),
            (!self.identities.is_empty(), "your client certificate"),
            (has_headers, "the headers in your configuration"),
        ];
        sources.into_iter().find_map(|(present, name)| present.then_some(name))
    }

    pub(in crate::origin) fn identities(&self) -> &[Identity] {
        &self.identities
    }

    /// Whether the owner's request for `url` would carry any.
    pub(in crate::origin) fn cover(&self, url: &Url) -> bool {
        self.are_configured_for(url)
            || self.files.netrc().account(url).is_some()
            || self.have_cookies_for(url)
    }

    pub(in crate::origin) fn carried_by(&self, hop: &Hop) -> Carried {
        let has_own = || self.account_for(hop).is_some() || self.have_cookies_for(&hop.url);
        match self.are_configured_for(&hop.url) {
            _ if hop.client.is_some() => Carried::Nothing,
            true if hop.is_at_first_origin() => Carried::All,
            _ if !has_own() => Carried::Nothing,
            true => Carried::Part,
            false => Carried::All,
        }
    }

    /// The netrc login of the hop's own host, wherever the chain began.
    pub(super) fn account_for(&self, hop: &Hop) -> Option<Arc<Account>> {
        // A server must not be able to have a password sent in the clear, when the user asked for https.
        let is_downgraded = hop.asked.scheme() == "https" && hop.url.scheme() == "http";
        self.files.netrc().account(&hop.url).filter(|_| !is_downgraded).cloned()
    }

    pub(super) fn login_of(&self, url: &Url) -> Option<&Login> {
        self.section(url).map(|(login, _)| login)
    }

    /// The index of the client certificate for `url`.
    pub(super) fn identity_for(&self, url: &Url) -> Option<usize> {
        self.section(url).and_then(|(_, identity)| *identity).or(self.default_identity)
    }

    fn are_configured_for(&self, url: &Url) -> bool {
        self.default_identity.is_some() || self.login_of(url).is_some_and(Login::has_secrets)
    }

    fn have_cookies_for(&self, url: &Url) -> bool {
        self.files.cookies().of_host(url).next().is_some()
    }

    /// To work out an origin allocates, and this is asked for every hit.
    fn section(&self, url: &Url) -> Option<&(Login, Option<usize>)> {
        if self.by_origin.is_empty() { None } else { self.by_origin.get(&url.origin()) }
    }
}
