//! Digest authentication (RFC 7616), and the challenge that each origin last made.

use std::num::NonZeroUsize;
use std::sync::Arc;

use http_auth::{ChallengeParser, ChallengeRef, DigestClient, PasswordParams};
use lru::LruCache;
use parking_lot::Mutex;
use reqwest::Method;
use reqwest::header::{AUTHORIZATION, HeaderMap, HeaderValue, WWW_AUTHENTICATE};
use url::{Position, Url};

use super::netrc::Account;
use super::secret_header;
use crate::http::headers::lines_of;

const MAX_ORIGINS: NonZeroUsize = NonZeroUsize::new(1024).unwrap();

/// For one line of `WWW-Authenticate`.
const MAX_CHALLENGE_BYTES: usize = 4096;

/// Its clones share the count of the requests that have used its nonce.
#[derive(Clone)]
pub(super) struct Challenge(Arc<Mutex<DigestClient>>);

fn offers(fields: &HeaderMap) -> impl Iterator<Item = ChallengeRef<'_>> {
    let lines = lines_of(fields, &WWW_AUTHENTICATE).filter(|it| it.len() <= MAX_CHALLENGE_BYTES);
    lines.flat_map(|line| ChallengeParser::new(line).map_while(Result::ok))
}

pub(super) fn asks_for_basic(fields: &HeaderMap) -> bool {
    offers(fields).any(|offer| offer.scheme.eq_ignore_ascii_case("basic"))
}

impl Challenge {
    /// The first in the headers of a 401 that we can answer, since a server lists its best first.
    pub fn of(fields: &HeaderMap) -> Option<Self> {
        let client = offers(fields).find_map(|offer| DigestClient::try_from(&offer).ok())?;
        Some(Self(Arc::new(Mutex::new(client))))
    }

    /// Whether the server says that the password was right, and only the nonce too old.
    pub fn is_stale(&self) -> bool {
        self.0.lock().stale()
    }

    pub fn answer(&self, account: &Account, method: &Method, url: &Url) -> Option<HeaderValue> {
        let answer = self.0.lock().respond(&PasswordParams {
            username: str::from_utf8(&account.login).ok()?,
            password: str::from_utf8(&account.password).ok()?,
            uri: &url[Position::BeforePath..Position::AfterQuery],
            method: method.as_str(),
            // With a body the library prefers `auth-int`, which fewer servers get right.
            body: None,
        });
        secret_header(&AUTHORIZATION, answer.ok()?.as_bytes()).ok()
    }
}

/// With these, only the first request to an origin needs a second round trip.
pub(super) struct Challenges(Mutex<LruCache<url::Origin, Challenge>>);

impl Default for Challenges {
    fn default() -> Self {
        Self(Mutex::new(LruCache::new(MAX_ORIGINS)))
    }
}

impl Challenges {
    pub fn of(&self, url: &Url) -> Option<Challenge> {
        self.0.lock().get(&url.origin()).cloned()
    }

    pub fn remember(&self, url: &Url, challenge: Challenge) {
        self.0.lock().put(url.origin(), challenge);
    }
}
