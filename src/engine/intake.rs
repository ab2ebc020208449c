//! Making an object of an origin's answer, and putting it in the store.

use std::sync::Arc;

use super::blocks::Ranged;
use super::borrowing::Standing;
use super::download::Download;
use super::fetch::Fetch;
use super::flight::Fetched;
use super::lending::Sharing;
use super::object::Content;
use super::source::{self, Requester, Stream};
use super::{Audience, Need, Object};
use crate::disk::Holds;
use crate::http::negotiation::{self, Codings, Provenance};
use crate::http::range::Extent;
use crate::http::shared::Asker;
use crate::http::validator;
use crate::origin::{Head, Reply};

impl Fetch<'_> {
    /// Takes the body in one piece.
    pub(super) fn download(&self, reply: Reply, extent: Extent) -> Fetched {
        let buffer = self.engine.new_buffer(&self.hop.url, extent.total);
        let object =
            self.keep(self.object(&reply, extent.total, Content::Whole(Arc::clone(&buffer))));
        let stream = Stream::new(reply.body, extent);
        Download::start(
            self.engine,
            Requester::new(self.hop, self.request),
            &object,
            &buffer,
            stream,
        );
        object.into()
    }

    pub(super) fn in_blocks(&self, reply: Reply, extent: Extent) -> Fetched {
        let mut object = self.object(&reply, extent.total, Content::None);
        let stored = self.stored.as_ref().filter(|stored| stored.key == object.key);
        let ranged = match stored.map(|stored| &stored.content) {
            // Readers of the same version go on sharing their blocks.
            Some(Content::Ranged(ranged)) if self.is_stored_version(&reply.head, extent.total) => {
                Arc::clone(ranged)
            }
            _ => {
                object.version = self.engine.version_on_disk(&object).unwrap_or(object.version);
                self.ranged(&object)
            }
        };
        (object.version, object.content) = (ranged.version, Content::Ranged(Arc::clone(&ranged)));
        let (object, stream) = (self.keep(object), Stream::new(reply.body, extent));
        let (requester, feeds) =
            (Requester::new(self.hop, self.request), self.request.audience.is_proxied());
        let opening = ranged.open_with(self.engine, &requester, stream, feeds);
        Fetched { object, opening }
    }

    pub(super) fn ranged(&self, object: &Object) -> Arc<Ranged> {
        let on_disk = self.engine.place_on_disk(object, Holds::Blocks);
        let sharing = Sharing::of(self.engine, object, self.standing != Standing::OursAlone);
        Ranged::new(object, on_disk, sharing)
    }

    /// Takes only the size.
    pub(super) fn sized(&self, reply: &Reply, size: u64) -> Fetched {
        let refreshed = self.is_stored_version(&reply.head, size).then(|| self.refresh(reply));
        refreshed.flatten().unwrap_or_else(|| self.bodiless(reply, size))
    }

    pub(super) fn bodiless(&self, reply: &Reply, size: u64) -> Fetched {
        self.keep(self.object(reply, size, Content::None)).into()
    }

    fn is_stored_version(&self, head: &Head, size: u64) -> bool {
        self.stored.as_ref().is_some_and(|stored| {
            let headers = &stored.head.headers;
            (stored.size, stored.head.status / 100) == (size, 2)
                && validator::is_strong(headers)
                && validator::same_version(headers, &head.headers) == Some(true)
        })
    }

    /// Renews the stored object with the headers of a reply that says it has not changed.
    pub(super) fn refresh(&self, reply: &Reply) -> Option<Fetched> {
        let stored = self.stored.as_ref()?;
        let has_failed = stored.buffer().is_some_and(|buffer| buffer.failed_for().is_some());
        if has_failed
            || validator::same_version(&stored.head.headers, &reply.head.headers) == Some(false)
        {
            return None;
        }
        self.engine.stats.lock().revalidations += 1;
        let is_proxied = self.request.audience.is_proxied();
        let headers = stored.head.headers.updated_by(&reply.head.headers, is_proxied);
        let head = Head { headers, ..stored.head };
        let (old, new) = (stored.provenance, self.provenance(reply));
        let provenance = Provenance {
            is_personal: old.is_personal || new.is_personal,
            keeps_shared_terms: old.keeps_shared_terms || new.is_personal,
            ..old
        };
        let freshness = self.engine.freshness(self.hop, &head, reply.exchange, provenance);
        let renewed = stored.with(head, freshness, stored.content.clone());
        Some(self.keep(Object { provenance, ..renewed }).into())
    }

    fn provenance(&self, reply: &Reply) -> Provenance {
        let head = &reply.head;
        let needs_decoding = !source::codings(self.hop, head).is_empty();
        if !self.request.audience.is_proxied() {
            // We decode what is encoded, and drop the body of all but a success.
            let has_body = head.status < 300 || head.headers.get("content-length") == Some("0");
            let is_verbatim = has_body && !needs_decoding && reply.is_head_exact();
            // It is the file itself, which every client can take.
            return Provenance {
                is_verbatim,
                declined: Codings::ALL,
                is_behind_login: self.hop.is_behind_login,
                is_clients_login: self.hop.is_behind_login && !self.hop.is_private(),
                ..Provenance::default()
            };
        }
        let (asker, offered) =
            (Asker::of(&self.request.headers), Codings::accepted_by(&self.request.headers));
        let needs = Codings::applied_to(&head.headers).common(offered);
        Provenance {
            is_verbatim: true,
            is_encoded: needs_decoding || !needs.is_empty(),
            needs,
            declined: offered,
            // An origin that names no lifetime need not say what its answer depends on.
            keeps_shared_terms: asker != Asker::Anybody
                || !matches!(head.status, 200..400 | 404 | 410),
            is_personal: asker.is_personal(),
            ..Provenance::default()
        }
    }

    pub(super) fn object(&self, reply: &Reply, size: u64, content: Content) -> Object {
        let (head, timing) = (&reply.head, Arc::clone(&reply.body.timing));
        let provenance = self.provenance(reply);
        let freshness = self.engine.freshness(self.hop, head, reply.exchange, provenance);
        self.place(Object {
            content,
            provenance,
            variant: negotiation::variant(&head.headers, &self.request.headers),
            logged_in: self.engine.origin.logs_in(self.hop),
            unopened: (!self.request.is_early).into(),
            ..Object::new(&self.hop.url, head.clone(), freshness, size, timing)
        })
    }

    /// Gives a new object its key.
    pub(super) fn place(&self, mut object: Object) -> Object {
        if self.request.audience != Audience::Owner {
            let key = self.engine.key_for(&object, self.stored.as_ref());
            object = object.under(key);
        }
        object.is_replacement = (self.stored.as_ref())
            .is_some_and(|it| it.key == object.key && matches!(it.content, Content::Whole(_)));
        object
    }

    pub(super) fn keep(&self, object: Object) -> Arc<Object> {
        let object = Arc::new(object);
        if self.request.audience.is_proxied() && !self.client_allows(&object.head) {
            return object;
        }
        let is_new = self.stored.as_ref().is_none_or(|stored| stored.version != object.version);
        let has_size = matches!(object.content, Content::Whole(_) | Content::Ranged(_));
        if (is_new || self.standing == Standing::ToConfirm) && object.freshness.storable && has_size
        {
            self.engine.steer(Some(&object));
        }
        let mut store = self.engine.store.lock();
        // A slow HEAD must not displace the body that a GET has brought meanwhile.
        let is_overtaken = self.request.need == Need::Size
            && store.get(&object.key).is_some_and(|it| it.freshness.received > self.started);
        // Asked under the lock, so that a purge comes wholly before or wholly after.
        if self.flight.may_store() && !is_overtaken {
            store.put(&object);
            drop(store);
            self.engine.write_through(&object, self.request.need);
            if self.standing != Standing::Borrowed {
                self.engine.publish_now(&object, !is_new);
            }
        }
        object
    }
}
