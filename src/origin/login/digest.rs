//! Digest authentication (RFC 7616), and the challenge that each origin last made.

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use lru::LruCache;
use md5::Md5;
use parking_lot::Mutex;
use reqwest::Method;
use reqwest::header::{AUTHORIZATION, HeaderMap, HeaderValue};
use sha2::{Digest, Sha256, Sha512_256};
use url::{Position, Url};

use super::netrc::Account;
use super::offers::{Offer, offers};
use super::secret_header;
use crate::http::index::propfind;

const MAX_ORIGINS: NonZeroUsize = NonZeroUsize::new(1024).unwrap();

/// Hashes its parts with colons between them, and gives that in hex.
type Hash = fn(&[&[u8]]) -> Vec<u8>;

fn hash<D: Digest>(parts: &[&[u8]]) -> Vec<u8> {
    let digest = D::digest(parts.join(&b':'));
    digest.iter().flat_map(|byte| format!("{byte:02x}").into_bytes()).collect()
}

/// Its clones share the count of the requests that have used its nonce.
#[derive(Clone)]
pub(super) struct Challenge {
    realm: Vec<u8>,
    nonce: Vec<u8>,
    opaque: Option<Vec<u8>>,
    /// As the server spelled it, which is how it expects it back.
    algorithm: Option<Vec<u8>>,
    hash: Hash,
    is_session: bool,
    /// `None` for a server of RFC 2069.
    qop: Option<&'static str>,
    hashes_user: bool,
    is_stale: bool,
    /// It lasts as long as the nonce, because the key of a session is made from the first one.
    client_nonce: String,
    count: Arc<AtomicU32>,
}

pub(super) fn asks_for_basic(fields: &HeaderMap) -> bool {
    offers(fields).any(|offer| offer.has_scheme("basic"))
}

impl Challenge {
    /// The first in the headers of a 401 that we can answer, since a server lists its best first.
    pub fn of(fields: &HeaderMap) -> Option<Self> {
        offers(fields).filter(|it| it.has_scheme("digest")).find_map(|it| Self::of_offer(&it))
    }

    fn of_offer(offer: &Offer<'_>) -> Option<Self> {
        let algorithm = offer.get("algorithm");
        let name = algorithm.unwrap_or(b"md5").to_ascii_lowercase();
        let of_session = name.strip_suffix(b"-sess");
        let hash: Hash = match of_session.unwrap_or(&name) {
            b"md5" => hash::<Md5>,
            b"sha-256" => hash::<Sha256>,
            b"sha-512-256" => hash::<Sha512_256>,
            _ => return None,
        };
        let is_offered = |qop: &&str| {
            let mut list = offer.get("qop").unwrap_or_default().split(|&byte| byte == b',');
            list.any(|it| it.trim_ascii().eq_ignore_ascii_case(qop.as_bytes()))
        };
        // Fewer servers get `auth-int` right.
        let qop = ["auth", "auth-int"].into_iter().find(is_offered);
        // Without a qop the client's nonce is not sent, and a session needs it.
        if of_session.is_some() && qop.is_none() {
            return None;
        }
        Some(Self {
            realm: offer.get("realm").unwrap_or_default().to_vec(),
            nonce: offer.get("nonce")?.to_vec(),
            opaque: offer.get("opaque").map(<[u8]>::to_vec),
            algorithm: algorithm.map(<[u8]>::to_vec),
            hash,
            is_session: of_session.is_some(),
            qop,
            hashes_user: offer.is_true("userhash"),
            is_stale: offer.is_true("stale"),
            client_nonce: format!("{:032x}", rand::random::<u128>()),
            count: Arc::default(),
        })
    }

    /// Whether the server says that the password was right, and only the nonce too old.
    pub fn is_stale(&self) -> bool {
        self.is_stale
    }

    pub fn answer(&self, account: &Account, method: &Method, url: &Url) -> Option<HeaderValue> {
        let Self { realm, nonce, hash, .. } = self;
        let client_nonce = self.client_nonce.as_bytes();
        let count = format!("{:08x}", self.count.fetch_add(1, Ordering::Relaxed).wrapping_add(1));
        let uri = url[Position::BeforePath..Position::AfterQuery].as_bytes();

        let mut key = hash(&[&account.login, realm, &account.password]);
        if self.is_session {
            key = hash(&[&key, nonce, client_nonce]);
        }
        let method = method.as_str().as_bytes();
        let body = if propfind::is_meant_by(url) { propfind::BODY } else { "" };
        let request = match self.qop {
            Some("auth-int") => hash(&[method, uri, &hash(&[body.as_bytes()])]),
            _ => hash(&[method, uri]),
        };
        let response = match self.qop {
            Some(qop) => {
                hash(&[&key, nonce, count.as_bytes(), client_nonce, qop.as_bytes(), &request])
            }
            None => hash(&[&key, nonce, &request]),
        };

        // A name that is not ASCII goes as it is, because Apache does not know `username*`.
        let user =
            if self.hashes_user { hash(&[&account.login, realm]) } else { account.login.clone() };
        let mut fields = vec![
            quoted("username", &user),
            quoted("realm", realm),
            quoted("nonce", nonce),
            quoted("uri", uri),
        ];
        if let Some(qop) = self.qop {
            fields
                .extend([quoted("cnonce", client_nonce), format!("nc={count}, qop={qop}").into()]);
        }
        fields.push(quoted("response", &response));
        fields.extend(self.opaque.iter().map(|opaque| quoted("opaque", opaque)));
        fields.extend(self.algorithm.iter().map(|name| [b"algorithm=", &name[..]].concat()));
        if self.hashes_user {
            fields.push(b"userhash=true".into());
        }
        secret_header(&AUTHORIZATION, &[b"Digest ", &fields.join(&b", "[..])[..]].concat()).ok()
    }
}

fn quoted(name: &str, value: &[u8]) -> Vec<u8> {
    let mut field = format!("{name}=\"").into_bytes();
    for &byte in value {
        if matches!(byte, b'"' | b'\\') {
            field.push(b'\\');
        }
        field.push(byte);
    }
    field.push(b'"');
    field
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
