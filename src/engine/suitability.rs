//! Who may be given a stored response, and for how long. All rules on privacy meet here.

use super::object::Content;
use super::{Audience, Client, Engine, Object, Request};
use crate::http::freshness::{Exchange, Freshness};
use crate::http::negotiation::{self, Provenance};
use crate::http::shared::Asker;
use crate::http::status;
use crate::origin::{Head, Hop};

impl Engine {
    /// Whether `object` is an answer to this request, fresh or not.
    pub(super) fn fits(&self, object: &Object, hop: &Hop, request: &Request) -> bool {
        let has_right_form = match request.audience {
            Audience::Proxied(_) => {
                let is_growing = matches!(object.content, Content::Growing(_));
                object.provenance.suits(&object.head.headers, &request.headers)
                    && Asker::of(&request.headers).may_share(&object.head.headers)
                    && !(is_growing && request.headers.contains_key("range"))
            }
            _ => {
                !(object.provenance.is_encoded
                    || object.is_growing()
                    || status::is_success_without_resource(object.head.status))
            }
        };
        has_right_form && self.is_open_to(object, hop, request)
    }

    /// `fits`, whatever form the body is in.
    pub(super) fn is_open_to(&self, object: &Object, hop: &Hop, request: &Request) -> bool {
        let is_allowed = match request.audience.client() {
            // Offline no login is needed, so that a copied cache works where the secrets are not.
            None if self.is_offline() => true,
            // The rest of a file behind a login is read with that login, so it must not be one that guests read.
            None => {
                object.logged_in == self.origin.logs_in(hop)
                    && (object.needed_login() || !hop.is_private())
            }
            Some(Client::Local) => object.is_shareable(),
            Some(Client::Remote) => {
                object.is_shareable() && self.origin.guard().is_open_to_remote(&object.head)
            }
        };
        is_allowed && object.variant == negotiation::variant(&object.head.headers, &request.headers)
    }

    /// The freshness that an object is stored with, which is the mount's.
    pub(super) fn freshness(
        &self,
        hop: &Hop,
        head: &Head,
        exchange: Exchange,
        provenance: Provenance,
    ) -> Freshness {
        match provenance.keeps_shared_terms {
            true => self.shared_freshness(hop, head, exchange),
            false => Freshness::of(head.status, &head.headers, exchange, self.lifetimes(hop)),
        }
    }

    pub(super) fn shared_freshness(&self, hop: &Hop, head: &Head, exchange: Exchange) -> Freshness {
        Freshness::shared(head.status, &head.headers, exchange, self.lifetimes(hop).max_stale)
    }

    pub(super) fn freshness_for(&self, object: &Object, hop: &Hop, request: &Request) -> Freshness {
        match request.audience {
            Audience::Owner => object.freshness,
            Audience::Guest(_) if !object.freshness.has_shared_terms => object.freshness,
            _ => self.shared_freshness(hop, &object.head, object.freshness.exchange()),
        }
    }

    pub(super) fn lifetimes(&self, hop: &Hop) -> &crate::http::freshness::Lifetimes {
        let by_origin = &self.settings.lifetimes_by_origin;
        // The user's choice for the URL that they named holds for where it leads, too.
        let mut urls = [&hop.url, &hop.asked].into_iter().filter(|_| !by_origin.is_empty());
        urls.find_map(|url| by_origin.get(&url.origin())).unwrap_or(&self.settings.lifetimes)
    }
}
