//! What the cache has for a URL. To look makes no request, and no policy hears of it.

use std::sync::Arc;
use std::time::{Instant, SystemTime};

use url::Url;

use super::lookup::Lookup;
use super::query::{Queries, Query};
use super::{Decision, Request};
use crate::disk::{Holds, Record};
use crate::engine::object::{BLOCK, Need, Object};
use crate::engine::tiers::{NotCachedReason, Tiers, keys};
use crate::error::Result;
use crate::http::freshness::Basis;

/// What there is for one URL in a chain of redirects.
pub(crate) struct CacheStatus {
    pub url: Arc<Url>,
    /// It may have no body anywhere, as after a `stat`.
    pub response: Option<(Arc<Object>, Basis)>,
    /// How many bytes of the body. A redirect or an error has none, and is whole with 0.
    pub in_memory: Option<u64>,
    pub on_disk: Option<u64>,
    pub is_arriving: bool,
    /// What an open would do with `response`.
    pub decision: Decision,
    pub not_cached: Option<(NotCachedReason, SystemTime)>,
    /// Set if there is no `response`, but one that an open does not simply use.
    pub other_use: Option<OtherUse>,
}

#[derive(Clone, Copy)]
pub(crate) enum OtherUse {
    Offline,
    /// Network clients have a response of their own, such as a compressed one.
    Clients,
}

/// The way that an open of `url` would take, as far as it is known. An error is why it would be refused.
pub fn cache_status(tiers: &Tiers, queries: &Queries, url: &Arc<Url>) -> Result<Vec<CacheStatus>> {
    let request = Request::new(Arc::clone(url), Need::Bytes);
    let (mut chain, mut next) = (Vec::new(), Some(queries.first_hop(&request)?));
    while let Some(hop) = next {
        let status = status_of(tiers, &queries.of(&hop, &request));
        let head = status.response.as_ref().map(|(object, _)| &object.head);
        next = head.map_or(Ok(None), |head| queries.origin.transport.next_hop(&hop, head))?;
        chain.push(status);
    }
    Ok(chain)
}

fn status_of(tiers: &Tiers, query: &Query<'_>) -> CacheStatus {
    let (url, held) = (&query.hop.url, Lookup { tiers, query }.in_memory());
    let record = tiers.disk.as_ref().and_then(|disk| disk.record(url));
    let is_for_offline = record.as_ref().is_some_and(|it| it.offline_only && !query.is_offline);
    let on_disk = record.filter(|_| !is_for_offline).and_then(|it| on_disk(tiers, query, &it));
    // What `stat` learned says less than a body on disk.
    let held = held.filter(|it| it.has_content(Need::Bytes) || on_disk.is_none());
    let on_disk =
        on_disk.filter(|(it, _)| held.as_ref().is_none_or(|held| held.version == it.version));
    let in_memory = held.as_ref().and_then(|object| match object.ranged() {
        Some(file) => bytes_in(file.blocks.cached(), object.size),
        None => object.has_content(Need::Bytes).then_some(object.size),
    });
    let is_arriving = held.as_ref().and_then(|it| it.buffer()).is_some_and(|it| !it.has_ended());
    let (from_disk, on_disk) = on_disk.unzip();
    let object = held.or(from_disk.map(Arc::new));
    let is_for_clients = keys::all(url).any(|key| tiers.in_memory(&key).is_some());
    let other_use =
        is_for_offline.then_some(OtherUse::Offline).or(is_for_clients.then_some(OtherUse::Clients));
    let basis = |it: &Object| {
        Basis::of(it.head.status, &it.head.headers, it.freshness.exchange(), &query.lifetimes)
    };
    CacheStatus {
        url: Arc::clone(url),
        decision: query.decide(object.as_deref(), SystemTime::now()),
        other_use: other_use.filter(|_| object.is_none()),
        not_cached: tiers.memory().not_cached.of(url),
        response: object.map(|object| (Arc::clone(&object), basis(&object))),
        in_memory,
        on_disk: on_disk.flatten(),
        is_arriving,
    }
}

/// The disk's response, and how much of its body is there.
fn on_disk(tiers: &Tiers, query: &Query<'_>, record: &Record) -> Option<(Object, Option<u64>)> {
    let bytes = match record.holds {
        Holds::Body => Some(record.size),
        Holds::Blocks => {
            bytes_in(tiers.disk.as_ref()?.disk.blocks(record.id, record.version), record.size)
        }
        Holds::Nothing => (record.status >= 300).then_some(0),
    };
    Some((query.object_of(record, Instant::now()), bytes)).filter(|it| query.may_serve(&it.0))
}

fn bytes_in(blocks: impl IntoIterator<Item = u64>, size: u64) -> Option<u64> {
    let sizes =
        blocks.into_iter().map(|it| size.saturating_sub(it.saturating_mul(BLOCK)).min(BLOCK));
    sizes.reduce(u64::saturating_add)
}
