//! Which requests a stored response suits: `Vary` and `Accept-Encoding` (RFC 9111, section 4.1).

use reqwest::header::{ACCEPT_ENCODING, HeaderMap};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::Headers;
use super::headers::lines_of;

/// A set of content codings. The bits are part of the disk format.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Codings(u8);

impl Codings {
    pub const ALL: Self = Self(31);
    const UNKNOWN: Self = Self(16);

    fn named(name: &str) -> Self {
        match name.trim().to_ascii_lowercase().as_str() {
            "" | "identity" => Self(0),
            "gzip" | "x-gzip" => Self(1),
            "deflate" => Self(2),
            "br" => Self(4),
            "zstd" => Self(8),
            "*" => Self::ALL,
            _ => Self::UNKNOWN,
        }
    }

    pub fn accepted_by(request: &HeaderMap) -> Self {
        let (mut accepted, mut refused) = (0, 0);
        for member in lines_of(request, &ACCEPT_ENCODING).flat_map(|line| line.split(',')) {
            let (name, weight) = member.split_once(';').unwrap_or((member, ""));
            let weight = weight.split_once('=').and_then(|(_, it)| it.trim().parse::<f32>().ok());
            match Self::named(name) {
                Self::ALL if weight == Some(0.0) => {}
                coding if weight == Some(0.0) => refused |= coding.0,
                coding => accepted |= coding.0,
            }
        }
        Self(accepted & !refused)
    }

    pub fn applied_to(response: &Headers) -> Self {
        Self(response.list("content-encoding").fold(0, |all, name| all | Self::named(name).0))
    }

    pub fn common(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }

    pub fn includes(self, other: Self) -> bool {
        self.common(other) == other
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }
}

/// How a stored response came about, which decides whom it suits. The fields are part of the disk format.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Provenance {
    /// Whether the headers and the body are as the origin sent them, so that a proxy may repeat them.
    pub is_verbatim: bool,
    /// Whether the body has to be decoded to give the file.
    pub is_encoded: bool,
    /// The codings that the origin applied because they were offered.
    pub needs: Codings,
    /// Those that were offered, if it applied none of them.
    pub declined: Codings,
    /// Whether only the origin's word on its lifetime counts, for every front.
    pub keeps_shared_terms: bool,
    /// Whether a request with a login or a secret was redirected to it. Its URL may be a secret too.
    pub is_behind_login: bool,
    /// Whether that request was a network client's, so that none of the owner's secrets led to it.
    pub is_clients_login: bool,
    /// Whether its request had a cookie or a login. Then it stays in memory.
    #[serde(skip)]
    pub is_personal: bool,
}

impl Provenance {
    /// Whether the owner's login or secret led to it.
    pub fn is_behind_owners_login(&self) -> bool {
        self.is_behind_login && !self.is_clients_login
    }

    /// Whether the response may be repeated to a client of the proxy.
    pub fn suits(&self, response: &Headers, request: &HeaderMap) -> bool {
        let accepted = Codings::accepted_by(request);
        let varies = || response.list("vary").any(|it| it.eq_ignore_ascii_case("accept-encoding"));
        self.is_verbatim
            && match self.needs.is_empty() {
                true => self.declined.includes(accepted) || !varies(),
                false => accepted.includes(self.needs),
            }
    }
}

/// A digest of the request headers that a response varies by, or 0 if it has none of them. A stored
/// response answers only requests with the same digest. Known codings are left to `Codings`.
pub(crate) fn variant(response: &Headers, request: &HeaderMap) -> u64 {
    if request.is_empty() {
        return 0;
    }
    let mut digest = None::<Sha256>;
    for name in response.list("vary").map(str::to_ascii_lowercase) {
        let lines: Vec<&[u8]> = request.get_all(&name).iter().map(|it| it.as_bytes()).collect();
        let says_nothing = match name.as_str() {
            _ if lines.is_empty() => true,
            "accept" => lines == [b"*/*"],
            "accept-encoding" => !Codings::applied_to(response).includes(Codings::UNKNOWN),
            _ => false,
        };
        if !says_nothing {
            let value = normalized(&name, &lines.join(&b","[..]));
            digest.get_or_insert_default().update([name.as_bytes(), b":", &value, b"\n"].concat());
        }
    }
    let first_word = |digest: Sha256| {
        digest.finalize().iter().take(8).fold(0, |word, &byte| word << 8 | u64::from(byte))
    };
    digest.map_or(0, first_word)
}

/// Without the space around commas, which means nothing outside quotes.
fn normalized(name: &str, value: &[u8]) -> Vec<u8> {
    if value.contains(&b'"') {
        return value.to_vec();
    }
    let members: Vec<&[u8]> = value.split(|&byte| byte == b',').map(<[u8]>::trim_ascii).collect();
    let value = members.join(&b',');
    if name == "accept-language" { value.to_ascii_lowercase() } else { value }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::http::headers::request_of;

    #[test]
    fn only_the_named_request_headers_select_a_variant() {
        let response = Headers::of("vary: Accept-Language, bad name, accept, accept-encoding");
        let of = |request: &str| variant(&response, &request_of(request));
        assert_eq!(of("accept-language: de, EN"), of("accept-language: de\naccept-language: en"));
        assert_ne!(of("accept-language: de, en"), of("accept-language: en, de"));
        assert_ne!(of("accept-language: de"), of("accept: de"));
        assert_ne!(of("accept-language:"), 0);
        assert_eq!(of("cookie: a\naccept: */*\naccept-encoding: gzip"), 0);
        // It is stored on disk, so it must never change.
        assert_eq!(of("accept-language: de"), 0x0796_3820_2a29_3a5b);
    }

    #[test]
    fn a_weight_of_zero_refuses_a_coding() {
        for (offer, takes_gzip) in [
            ("GZIP", true),
            ("br, gzip;q=0.1", true),
            ("*", true),
            ("gzip, *;q=0", true),
            ("*, gzip; q=0.0", false),
            ("identity", false),
            ("", false),
        ] {
            let accepted = Codings::accepted_by(&request_of(&format!("accept-encoding: {offer}")));
            assert_eq!(accepted.includes(Codings::named("gzip")), takes_gzip, "{offer}");
        }
    }
}
