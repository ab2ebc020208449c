//! An object as the lower tiers store it, with nothing in it that might be a secret.

use url::{Position, Url};

use crate::disk::{Holds, Id, Mark, Record};
use crate::engine::object::{Content, Object};
use crate::http::index::{self, Format, propfind};
use crate::http::media;
use crate::http::negotiation::Provenance;
use crate::redact;

/// A redirect or a link to a signed URL is stored with the secrets masked, and this parameter in their place.
/// It names the target's entry, which is enough to follow it offline.
pub(super) const TARGET_PARAMETER: &str = "&webcachefs-entry=";

/// The headers that are always stored, besides `location`. Any other might echo a credential.
const KEPT_HEADERS: [&str; 14] = [
    "accept-ranges",
    "age",
    "cache-control",
    "content-disposition",
    "content-encoding",
    "content-language",
    "content-length",
    "content-type",
    "date",
    "etag",
    "expires",
    "last-modified",
    "pragma",
    "vary",
];

pub fn record_of(object: &Object, holds: Holds) -> Record {
    let all = || object.head.headers.fields();
    let is_known = |name: &str| KEPT_HEADERS.contains(&name);
    let masked_url = redact::url(object.url.as_str());
    // The proxy needs them all, which is safe if no secret was sent, and none seems to come back.
    let is_verbatim = object.provenance.is_verbatim
        && !(object.logged_in || object.head.login.has_login)
        && masked_url == object.url.as_str()
        && all().all(|(name, value)| is_known(name) || !redact::may_hold_secret(name, value));
    let fields = all().filter(|(name, _)| is_verbatim || is_known(name));
    let mut headers: Vec<(String, String)> =
        fields.map(|(name, value)| (name.into(), value.into())).collect();
    let mut offline_only = object.freshness.is_forbidden || !object.freshness.storable;
    let mut masked = |target: &Url| {
        let mut text = redact::url(&target[..Position::AfterQuery]);
        if text != target[..Position::AfterQuery] {
            text += &format!("{TARGET_PARAMETER}{}", Id::of(target));
            offline_only = true;
        }
        text
    };
    if !is_verbatim {
        // Without its link to the next, a page of a listing would pass for the last.
        let (url, fields) = (&object.url, &object.head.headers);
        let may_be_listing = propfind::is_meant_by(url)
            || Format::of(url, fields).is_some()
            || media::is_html(fields);
        let next = || index::next_page(url, fields).filter(|_| may_be_listing);
        let link = index::link_to_store(url, fields)
            .or_else(|| Some(format!("<{}>; rel=\"next\"", masked(&next()?))));
        headers.extend(link.map(|link| ("link".into(), link)));
    }
    let target = object.head.location(&object.url);
    if let Some(target) = target.as_ref().filter(|_| !is_verbatim) {
        headers.push(("location".into(), masked(target)));
    }
    Record {
        id: Id::of(&object.key),
        url: masked_url,
        version: object.version,
        size: object.size,
        holds,
        status: object.head.status,
        headers,
        sent_us: Record::microseconds(object.freshness.sent),
        received_us: Record::microseconds(object.freshness.received),
        public: object.head.public,
        address: object.head.address,
        provenance: Provenance { is_verbatim, ..object.provenance },
        logged_in: object.logged_in,
        variant: object.variant,
        offline_only,
        redirects_to: target.as_ref().map(Id::of),
    }
}

/// `None` for a body that is still growing.
pub(super) fn holds(object: &Object) -> Option<Holds> {
    match object.content {
        Content::None => Some(Holds::Nothing),
        Content::Whole(_) => Some(Holds::Body),
        Content::Ranged(_) => Some(Holds::Blocks),
        Content::Growing(_) => None,
    }
}

/// `None` if it is not to be shared with other machines.
pub(super) fn mark(object: &Object) -> Option<Mark> {
    *object.mark.get_or_init(|| Some(record_of(object, holds(object)?).shared_name()?.mark()))
}
