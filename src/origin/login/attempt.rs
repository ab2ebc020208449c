//! Logging in for one hop: what its request carries, and whether a refusal is worth another request.

use std::sync::Arc;
use std::time::{Duration, Instant};

use reqwest::Method;
use reqwest::header::{AUTHORIZATION, COOKIE, HeaderMap, SET_COOKIE};

use super::command::Printed;
use super::digest::{self, Challenge};
use super::netrc::Account;
use super::{Credentials, Jar, Login, secret_header};
use crate::error::{Error, Kind, Result};
use crate::http::headers::lines_of;
use crate::origin::head::LoginUse;
use crate::origin::{Hop, Reply};

/// One for the first challenge, and two for nonces that were stale on arrival.
const MAX_CHALLENGES: u8 = 3;

/// How the netrc login is sent.
enum Scheme {
    Basic,
    Digest(Challenge),
    /// Not at all, until the server has made a Digest challenge.
    Withheld,
}

/// Each reason for another request holds only a fixed number of times, so there is no loop.
pub(in crate::origin) struct Attempt<'a> {
    credentials: &'a Credentials,
    hop: &'a Hop,
    timeout: Duration,
    started: Instant,
    /// The section of the origin, while the chain has not left that.
    login: Option<&'a Login>,
    printed: Option<Printed>,
    has_renewed: bool,
    account: Option<Arc<Account>>,
    scheme: Scheme,
    /// How many of the server's challenges it has answered.
    challenges: u8,
    /// The cookies of an earlier chain, which go in the place of the hop's own.
    session: Option<Jar>,
    has_login: bool,
}

impl<'a> Attempt<'a> {
    /// It may run the host's command, for `timeout` at most.
    pub fn new(credentials: &'a Credentials, hop: &'a Hop, timeout: Duration) -> Result<Self> {
        let mut attempt = Self {
            credentials,
            hop,
            timeout,
            started: Instant::now(),
            login: None,
            printed: None,
            has_renewed: false,
            account: None,
            scheme: Scheme::Basic,
            challenges: 0,
            session: None,
            has_login: false,
        };
        if hop.client.is_none() {
            credentials.files.refresh();
            attempt.login = credentials.login_of(&hop.url).filter(|_| hop.is_at_first_origin());
            attempt.printed = attempt.run_command()?;
            attempt.account = credentials.account_for(hop);
            attempt.session = credentials.files.sessions.newer_for(hop);
            attempt.scheme = match credentials.challenges.of(&hop.url) {
                Some(challenge) => Scheme::Digest(challenge),
                None if attempt.is_digest_only() => Scheme::Withheld,
                None => Scheme::Basic,
            };
        }
        Ok(attempt)
    }

    /// The index of the client certificate to present.
    pub fn identity(&self) -> Option<usize> {
        let may_have_one = self.hop.client.is_none() && self.hop.is_at_first_origin();
        self.credentials.identity_for(&self.hop.url).filter(|_| may_have_one)
    }

    /// Adds the logins and cookies to the headers of one request.
    pub fn apply(&mut self, method: &Method, headers: &mut HeaderMap) {
        let (url, mut own) = (&*self.hop.url, HeaderMap::new());
        let authorization = self.account.as_ref().and_then(|account| match &self.scheme {
            Scheme::Basic => account.basic(),
            Scheme::Digest(challenge) => challenge.answer(account, method, url),
            Scheme::Withheld => None,
        });
        own.extend(authorization.map(|value| (AUTHORIZATION, value)));
        self.configured().for_each(|headers| own.extend(headers.clone()));

        let file = self.credentials.files.cookies();
        let of_file = file.of_host(url).filter(|_| self.hop.client.is_none());
        let cookies = self.jar().header(url, of_file);
        if !cookies.is_empty() {
            // A request may have only one such header.
            let all = Vec::from_iter(lines_of(&own, &COOKIE).chain([&*cookies])).join("; ");
            own.extend(secret_header(&COOKIE, all.as_bytes()).map(|value| (COOKIE, value)));
        }
        self.has_login = !own.is_empty() || self.identity().is_some();
        headers.extend(own);
    }

    /// Whether the next request would carry something that may do better than the one that got `reply`.
    pub fn improves_on(&mut self, reply: &Reply) -> Result<bool> {
        let status = reply.head.status;
        if status == 401 && (self.renews_headers()? || self.takes_challenge(&reply.fields)) {
            return Ok(true);
        }
        // The session may have ended. Without it the server starts a new one, as it does for curl.
        let is_refusal = matches!(status, 400..500)
            && !matches!(status, 405 | 408 | 416)
            && !reply.head.is_rate_limit();
        let ended = self.session.take_if(|_| is_refusal);
        ended.iter().for_each(|jar| self.credentials.files.sessions.forget(self.hop, jar));
        Ok(ended.is_some())
    }

    /// Keeps what later requests can use, and notes in the head of the last reply what brought it.
    pub fn finish(self, reply: &mut Reply) {
        let (Self { credentials, hop, .. }, head) = (&self, &mut reply.head);
        // Not sooner, or another request could use up a nonce that is good for only one.
        if let (Scheme::Digest(challenge), 1..) = (&self.scheme, self.challenges) {
            credentials.challenges.remember(&hop.url, challenge.clone());
        }
        let (jar, sessions) = (self.jar(), &credentials.files.sessions);
        let has_sent = jar.has_any_for(&hop.url);
        let set = lines_of(&reply.fields, &SET_COOKIE).filter(|_| has_sent || head.is_redirect());
        let changed = jar.with(set, &hop.url);
        let has_cookies = has_sent || changed.is_some() || (hop.is_alone() && head.is_redirect());
        let jar = changed.unwrap_or_else(|| jar.clone());
        match head.status {
            _ if hop.client.is_some() || !has_sent || head.is_rate_limit() => {}
            200..300 | 304 => sessions.remember(hop, jar.clone()),
            300..=404 => sessions.forget(hop, self.jar()),
            _ => {}
        }
        let jar = if has_cookies && head.is_redirect() { jar } else { Jar::default() };
        head.login = LoginUse { has_login: self.has_login, has_cookies, jar };
    }

    fn jar(&self) -> &Jar {
        self.session.as_ref().unwrap_or(&self.hop.cookies)
    }

    /// The section's headers, and then those of its command, which win.
    fn configured(&self) -> impl Iterator<Item = &HeaderMap> {
        let fixed = self.login.map(|login| &login.headers);
        fixed.into_iter().chain(self.printed.as_ref().map(|printed| &*printed.headers))
    }

    fn is_digest_only(&self) -> bool {
        self.credentials.login_of(&self.hop.url).is_some_and(|login| login.is_digest_only)
    }

    /// Gives other headers than those that it has.
    fn run_command(&self) -> Result<Option<Printed>> {
        let command = self.login.and_then(|login| login.command.as_ref());
        let printed = command.map(|it| it.headers(self.printed.as_ref(), self.timeout));
        printed.transpose().map_err(|cause| Error::new(Kind::NotAllowed, &self.hop.url, cause))
    }

    fn renews_headers(&mut self) -> Result<bool> {
        // What was printed for this very request cannot have expired.
        let is_old = self.printed.as_ref().is_some_and(|printed| printed.at < self.started);
        if !is_old || std::mem::replace(&mut self.has_renewed, true) {
            return Ok(false);
        }
        let new = self.run_command()?;
        let old = std::mem::replace(&mut self.printed, new);
        Ok(old.zip(self.printed.as_ref()).is_some_and(|(old, new)| old.headers != new.headers))
    }

    fn takes_challenge(&mut self, fields: &HeaderMap) -> bool {
        let is_overridden = self.configured().any(|headers| headers.contains_key(AUTHORIZATION));
        if self.account.is_none() || is_overridden || self.challenges == MAX_CHALLENGES {
            return false;
        }
        let is_first = self.challenges == 0;
        self.scheme = match (Challenge::of(fields), &self.scheme) {
            // If a nonce that was just given is refused and not stale, the password is wrong.
            (Some(challenge), _) if is_first || challenge.is_stale() => Scheme::Digest(challenge),
            // One origin may have folders of both kinds.
            (None, Scheme::Digest(_))
                if is_first && digest::asks_for_basic(fields) && !self.is_digest_only() =>
            {
                Scheme::Basic
            }
            _ => return false,
        };
        self.challenges += 1;
        true
    }
}
