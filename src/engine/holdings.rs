//! What the cache has for a URL. To look makes no request, and no policy hears of it.

use std::sync::Arc;
use std::time::SystemTime;

use url::Url;

use super::absence::Absence;
use super::object::Content;
use super::{BLOCK, Engine, Need, Object, Request, variants};
use crate::disk::{Holds, Record};
use crate::error::Result;
use crate::http::freshness::Basis;
use crate::origin::Hop;

/// What there is for one URL in a chain of redirects.
pub(crate) struct Holding {
    pub url: Arc<Url>,
    /// It may have no body anywhere, as after a `stat`.
    pub response: Option<(Arc<Object>, Basis)>,
    /// How many bytes of the body. A redirect or an error has none, and is whole with 0.
    pub in_memory: Option<u64>,
    pub on_disk: Option<u64>,
    pub is_arriving: bool,
    pub absence: Option<(Absence, SystemTime)>,
    /// Set if there is no `response`, but one that an open does not simply use.
    pub other_use: Option<OtherUse>,
}

#[derive(Clone, Copy)]
pub(crate) enum OtherUse {
    Offline,
    /// Network clients have a response of their own, such as a compressed one.
    Clients,
}

impl Engine {
    /// The way that an open of `url` would take, as far as it is known. An error is why it would be refused.
    pub fn holdings(&self, url: &Arc<Url>) -> Result<Vec<Holding>> {
        let request = Request::new(Arc::clone(url), Need::Bytes);
        let (mut chain, mut next) = (Vec::new(), Some(self.first_hop(&request)?));
        while let Some(hop) = next {
            let holding = self.holding(&hop, &request);
            let head = holding.response.as_ref().map(|(object, _)| &object.head);
            next = head.map_or(Ok(None), |head| self.origin.next_hop(&hop, head))?;
            chain.push(holding);
        }
        Ok(chain)
    }

    fn holding(&self, hop: &Hop, request: &Request) -> Holding {
        let held = self.stored(hop, request);
        let record =
            self.disk.as_ref().and_then(|it| Some(it.open(&self.disk_key(&hop.url))?.record));
        let is_for_offline =
            record.as_ref().is_some_and(|it| it.offline_only && !self.is_offline());
        let filed = record.filter(|_| !is_for_offline).and_then(|it| self.filed(&it, hop, request));
        // What `stat` learned says less than a body on disk.
        let held = held.filter(|it| it.meets_whole(Need::Bytes) || filed.is_none());
        let filed =
            filed.filter(|(it, _)| held.as_ref().is_none_or(|held| held.version == it.version));
        let in_memory = held.as_ref().and_then(|object| match &object.content {
            Content::Ranged(ranged) => bytes_in(ranged.cached_blocks(), object.size),
            _ => object.meets(Need::Bytes).then_some(object.size),
        });
        let is_arriving =
            held.as_ref().and_then(|it| it.buffer()).is_some_and(|it| !it.has_ended());
        let on_disk = filed.as_ref().and_then(|(_, bytes)| *bytes);
        let response = held.or(filed.map(|(object, _)| Arc::new(object))).map(|object| {
            let (head, exchange) = (&object.head, object.freshness.exchange());
            let basis = Basis::of(head.status, &head.headers, exchange, self.lifetimes(hop));
            (object, basis)
        });
        let mut store = self.store.lock();
        let is_for_clients = variants::keys(&hop.url).any(|key| store.get(&key).is_some());
        let other_use = is_for_offline
            .then_some(OtherUse::Offline)
            .or(is_for_clients.then_some(OtherUse::Clients));
        Holding {
            other_use: other_use.filter(|_| response.is_none()),
            absence: store.absences.of(&hop.url),
            url: Arc::clone(&hop.url),
            response,
            in_memory,
            on_disk,
            is_arriving,
        }
    }

    /// The disk's response, and how much of its body is there.
    fn filed(
        &self,
        record: &Record,
        hop: &Hop,
        request: &Request,
    ) -> Option<(Object, Option<u64>)> {
        let disk = self.disk.as_ref()?;
        let bytes = match record.holds {
            Holds::Body => Some(record.size),
            Holds::Blocks => bytes_in(disk.blocks(record.id, record.version), record.size),
            Holds::Nothing => (record.status >= 300).then_some(0),
        };
        Some((self.object_of(record, hop), bytes)).filter(|it| self.fits(&it.0, hop, request))
    }
}

fn bytes_in(blocks: impl IntoIterator<Item = u64>, size: u64) -> Option<u64> {
    let sizes =
        blocks.into_iter().map(|it| size.saturating_sub(it.saturating_mul(BLOCK)).min(BLOCK));
    sizes.reduce(u64::saturating_add)
}
