//! One hop of one request: who may be given a stored response, and for how long. All rules on privacy
//! meet here.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Instant, SystemTime};

use ipnet::IpNet;
use parking_lot::RwLock;

use super::decision::{Decision, decide};
use super::{Audience, Client, Request};
use crate::disk::Record;
use crate::engine::object::Object;
use crate::engine::transfer::Requester;
use crate::error::Result;
use crate::http::freshness::{Exchange, Freshness, Lifetimes};
use crate::http::negotiation::{self, Provenance};
use crate::http::shared::Asker;
use crate::http::{Directives, status};
use crate::origin::{Carried, Guard, Head, Hop, NetworkClient, Origin};

/// In the variant of a response whose request had only a part of the logins for its URL.
const PART_OF_LOGINS: u64 = 2;

/// The user's say in freshness, for all origins and for single ones.
pub(crate) struct LifetimeRules {
    pub general: Lifetimes,
    pub by_origin: HashMap<url::Origin, Lifetimes>,
}

impl LifetimeRules {
    /// The user's choice for the URL that they named holds for where it leads, too.
    fn of(&self, hop: &Hop) -> Lifetimes {
        let mut urls = [&hop.url, &hop.asked].into_iter().filter(|_| !self.by_origin.is_empty());
        *urls.find_map(|url| self.by_origin.get(&url.origin())).unwrap_or(&self.general)
    }
}

/// Makes queries from the user's settings.
pub struct Queries {
    pub origin: Arc<Origin>,
    pub lifetimes: RwLock<LifetimeRules>,
    /// Whether the mount's requests may be those of other users, who have none of the owner's logins.
    pub is_anonymous: bool,
}

impl Queries {
    pub fn first_hop(&self, request: &Request) -> Result<Hop> {
        let mut hop = self.origin.transport.first_hop(&request.url, request.link.as_ref())?;
        hop.client = request.audience.client().map(|client| NetworkClient {
            is_remote: client == Client::Remote,
            is_relayed: request.audience.is_proxied(),
            number: fastrand::u64(..),
        });
        Ok(hop)
    }

    pub(super) fn of<'a>(&'a self, hop: &'a Hop, request: &'a Request) -> Query<'a> {
        let transport = &self.origin.transport;
        let owner_has_login = transport.has_login_for(&hop.url);
        let mut wishes = Directives::of_request(&request.headers);
        wishes.no_cache |= request.must_revalidate;
        Query {
            hop,
            request,
            wishes,
            lifetimes: self.lifetimes.read().of(hop),
            targets: transport.targets(),
            owner_has_login,
            logins: if owner_has_login { transport.logins_of(hop) } else { Carried::Nothing },
            is_offline: self.origin.is_offline(),
            is_anonymous: self.is_anonymous,
        }
    }
}

#[derive(Clone, Copy)]
pub(super) struct Query<'a> {
    pub hop: &'a Hop,
    pub request: &'a Request,
    pub wishes: Directives,
    pub lifetimes: Lifetimes,
    /// The networks of `--allow-target`.
    targets: &'a [IpNet],
    pub owner_has_login: bool,
    logins: Carried,
    pub is_offline: bool,
    pub is_anonymous: bool,
}

impl Query<'_> {
    pub fn is_proxied(&self) -> bool {
        self.request.audience.is_proxied()
    }

    /// Whether its request carries any of the owner's credentials.
    pub fn logs_in(&self) -> bool {
        self.logins != Carried::Nothing
    }

    /// Offline the owner needs no login, so that a copied cache works where the secrets are not.
    fn waives_logins(&self) -> bool {
        self.is_offline && !self.is_anonymous
    }

    pub fn asker(&self) -> Asker {
        Asker::of(&self.request.headers)
    }

    /// Whether `object` is an answer to this request, fresh or not.
    pub fn may_serve(&self, object: &Object) -> bool {
        let (headers, response) = (&self.request.headers, &object.head.headers);
        let has_right_form = if self.is_proxied() {
            object.provenance.suits(response, headers)
                && self.asker().may_share(response)
                && !(object.is_growing() && headers.contains_key("range"))
        } else {
            !(object.provenance.is_encoded
                || object.is_growing()
                || status::is_success_without_resource(object.head.status))
        };
        has_right_form && self.may_see(object)
    }

    /// `may_serve`, whatever form the body is in.
    pub fn may_see(&self, object: &Object) -> bool {
        let is_allowed = match self.request.audience.client() {
            None if self.waives_logins() => true,
            // The rest of a file behind a login is read with that login, so it must not be one that guests read.
            None => {
                object.logged_in == self.logs_in()
                    && (object.needed_login() || !self.hop.is_private())
            }
            Some(Client::Local) => object.is_shareable(),
            Some(Client::Remote) => {
                object.is_shareable() && Guard::is_open_to_remote(self.targets, &object.head)
            }
        };
        is_allowed && self.is_right_variant(object)
    }

    /// The variant of a new response. One in which the chain's cookies had a part is that chain's own.
    pub fn variant_of(&self, head: &Head) -> u64 {
        let tag = if head.login.has_cookies { self.cookie_tag(head) } else { 0 };
        negotiation::variant(&head.headers, &self.request.headers) ^ self.login_tag() ^ tag
    }

    fn login_tag(&self) -> u64 {
        if self.logins == Carried::Part { PART_OF_LOGINS } else { 0 }
    }

    fn cookie_tag(&self, head: &Head) -> u64 {
        // A file is as good with the cookies of the next sign-on. A redirect or a refusal is not.
        if head.status < 300 { self.hop.chain_tag() } else { self.hop.step_tag() }
    }

    fn is_right_variant(&self, object: &Object) -> bool {
        let head = &object.head;
        let tags = object.variant ^ negotiation::variant(&head.headers, &self.request.headers);
        let fits = |login_tag: u64| match tags ^ login_tag {
            0 => !(self.hop.sends_cookies() || (self.hop.is_alone() && head.is_redirect())),
            tag => tag == self.cookie_tag(head),
        };
        if !(self.waives_logins() && object.needed_login()) {
            return fits(self.login_tag());
        }
        // Offline nothing is sent, so any chain may take a redirect, and a file opens by its own URL.
        head.status >= 300 || self.hop.redirects == 0 || fits(0) || fits(PART_OF_LOGINS)
    }

    /// Whether the client's request lets this response be stored.
    pub fn allows_storing(&self, head: &Head) -> bool {
        // No later request of a network client has the cookies of this one.
        let is_for_one_request = self.hop.client.is_some() && head.login.has_cookies;
        let is_wished = || !self.wishes.no_store && self.asker().may_share(&head.headers);
        !is_for_one_request && (!self.is_proxied() || is_wished())
    }

    pub fn decide(&self, stored: Option<&Object>, now: SystemTime) -> Decision {
        // Offline the mount also gets what `--record` has kept against the origin's will.
        let freshness =
            stored.map(|it| self.freshness_of(it)).filter(|it| it.storable || !self.is_proxied());
        decide(freshness.as_ref(), &self.wishes, self.is_offline, now)
    }

    pub fn is_fresh(&self, object: &Object) -> bool {
        self.freshness_of(object).is_fresh(SystemTime::now())
    }

    /// For this client.
    pub fn freshness_of(&self, object: &Object) -> Freshness {
        let shared = || self.shared_freshness(&object.head, object.freshness.exchange());
        match self.request.audience {
            Audience::Proxied(_) => **object.shared_freshness.get_or_init(|| shared().into()),
            Audience::Guest(_) if object.freshness.has_shared_terms => shared(),
            _ => object.freshness,
        }
    }

    /// The freshness that an object is stored with, which is the mount's.
    pub fn freshness_to_store(
        &self,
        head: &Head,
        exchange: Exchange,
        provenance: Provenance,
    ) -> Freshness {
        match provenance.keeps_shared_terms {
            true => self.shared_freshness(head, exchange),
            false => Freshness::of(head.status, &head.headers, exchange, &self.lifetimes),
        }
    }

    pub fn shared_freshness(&self, head: &Head, exchange: Exchange) -> Freshness {
        Freshness::shared(head.status, &head.headers, exchange, self.lifetimes.max_stale)
    }

    pub fn requester(&self) -> Arc<Requester> {
        Requester::new(self.hop, &self.request.headers)
    }

    /// A lower tier's response for this hop, without content.
    pub fn object_of(&self, record: &Record, requested: Instant) -> Object {
        let &Record { status, public, address, size, version, variant, logged_in, .. } = record;
        let (head, provenance) =
            (Head::new(status, record.fields(), public, address), record.provenance);
        let exchange = Exchange { sent: record.sent(), received: record.received() };
        let mut freshness = self.freshness_to_store(&head, exchange, record.provenance);
        // The login may be another one by now, and the origin has said that this would matter.
        let depends_on_login = record.logged_in
            && head.headers.list("vary").any(|it| !it.eq_ignore_ascii_case("accept-encoding"));
        if record.offline_only || depends_on_login {
            freshness = freshness.expired();
        }
        let blank = Object::new(&self.hop.url, head, freshness, requested);
        Object { size, version, variant, logged_in, provenance, ..blank }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::object::Need;
    use crate::http::freshness::DefaultTtl;

    impl Query<'_> {
        /// Calls `test` with the query of a request for `https://h/a`.
        pub fn fake<T>(audience: Audience, need: Need, test: impl FnOnce(Query<'_>) -> T) -> T {
            let url = Arc::new("https://h/a".parse().unwrap());
            let (min_ttl, max_stale, wishes, targets, logins, is_offline) = Default::default();
            let request = &Request { audience, ..Request::new(url, need) };
            let hop = &Hop::first(&request.url, &Guard::default()).unwrap();
            let lifetimes = Lifetimes { default_ttl: DefaultTtl::Heuristic, min_ttl, max_stale };
            let (owner_has_login, is_anonymous) = (false, false);
            test(Query {
                hop,
                request,
                wishes,
                lifetimes,
                targets,
                owner_has_login,
                logins,
                is_offline,
                is_anonymous,
            })
        }
    }

    #[test]
    fn what_is_private_or_needed_a_login_is_for_the_owner_alone() {
        let response = |lines| Object::fake("https://h/a", 200, lines);
        let provenance = Provenance { is_behind_login: true, ..Provenance::default() };
        let guests = Provenance { is_clients_login: true, ..provenance };
        // The object, and whether the owner (who has no login for it now) and a guest may see it.
        for (object, expected) in [
            (response(""), [true, true]),
            (response("cache-control: private"), [true, false]),
            (response("cache-control: no-store"), [true, false]),
            (Object { provenance, ..response("") }, [true, false]),
            (Object { provenance: guests, ..response("") }, [true, true]),
            (Object { logged_in: true, ..response("") }, [false, false]),
        ] {
            let may_see = |it| Query::fake(it, Need::Bytes, |query| query.may_see(&object));
            assert_eq!([Audience::Owner, Audience::Guest(Client::Local)].map(may_see), expected);
        }
    }
}
