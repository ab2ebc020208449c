//! Fetching for a client of the proxy, which wants the response as the origin sent it.

use reqwest::header::RANGE;

use super::delivery::{Ask, Delivery, Plan, fits_blocks};
use super::query::Query;
use crate::engine::object::{MAX_WHOLE, Need, Object};
use crate::engine::transfer::codings;
use crate::error::{Error, Kind, Result};
use crate::http::negotiation::{Codings, Provenance};
use crate::http::range::Extent;
use crate::http::shared::Asker;
use crate::http::{coding, media, validator};
use crate::origin::Reply;

pub(super) struct AsSent<'a> {
    pub query: Query<'a>,
    /// Whether a stale copy is ready. An answer that tells of an outage is an error then.
    pub stale_on_error: bool,
    /// The largest body that is worth storing in one piece.
    pub room: u64,
}

impl Delivery for AsSent<'_> {
    fn first_ask(&self, _: Option<&Object>) -> Ask {
        if self.query.request.need == Need::Size { Ask::Head } else { Ask::AsGiven }
    }

    fn plan(&self, ask: Ask, reply: &Reply) -> Result<Plan> {
        let (head, url, room) = (&reply.head, &self.query.hop.url, self.room);
        if self.stale_on_error && matches!(head.status, 500 | 502..=504) {
            return Err(Error::status(url, head.status));
        }
        if coding::has_transfer_coding(&head.headers) {
            return Err(Error::new(
                Kind::Other,
                url,
                "the origin used a transfer coding that was not asked for",
            ));
        }
        if !self.is_worth_storing(reply) {
            return Ok(Plan::PassThrough);
        }
        // More of it can be asked for later only if it is the file itself, and anybody's.
        let is_file = matches!(head.status, 200 | 206)
            && Codings::applied_to(&head.headers).is_empty()
            && !self.query.asker().is_personal();
        let has_ranges =
            head.status == 206 || head.headers.list("accept-ranges").any(|it| it == "bytes");
        let is_for_range = ask == Ask::AsGiven && self.query.request.headers.contains_key(RANGE);
        let (length, is_small) = (reply.body.length, |it: &Extent| it.total <= room.min(MAX_WHOLE));
        Ok(match Extent::of(head.status, &head.headers).filter(|_| is_file) {
            // Frameworks that drop the body of a HEAD often report its length as 0.
            Some(Extent { total: total @ 1.., .. }) if ask == Ask::Head => Plan::SizeOnly(total),
            _ if ask == Ask::Head => Plan::PassThrough,
            Some(extent) if has_ranges && fits_blocks(extent.total, head) => Plan::Blocks(extent),
            Some(it) if it.is_whole() && it.total <= room.max(MAX_WHOLE) => Plan::Download(it),
            // It is part of a small object, which is worth having whole.
            Some(extent) if is_for_range && is_small(&extent) => Plan::AskAgain(Ask::Everything),
            Some(_) => Plan::PassThrough,
            None if head.status == 206 || length > Some(room) => Plan::PassThrough,
            None if length == Some(0) => Plan::Download(Extent { bytes: 0..0, total: 0 }),
            None => Plan::Grow,
        })
    }

    fn provenance(&self, Reply { head, .. }: &Reply) -> Provenance {
        let (asker, offered) =
            (self.query.asker(), Codings::accepted_by(&self.query.request.headers));
        let needs = Codings::applied_to(&head.headers).common(offered);
        Provenance {
            is_verbatim: true,
            is_encoded: !(codings(self.query.hop, head).is_empty() && needs.is_empty()),
            needs,
            declined: offered,
            // An origin that names no lifetime need not say what its answer depends on.
            keeps_shared_terms: asker != Asker::Anybody
                || !matches!(head.status, 200..400 | 404 | 410),
            is_personal: asker.is_personal(),
            ..Provenance::default()
        }
    }
}

impl AsSent<'_> {
    fn is_worth_storing(&self, reply: &Reply) -> bool {
        let (query, head, now) = (&self.query, &reply.head, reply.exchange.received);
        let shared = query.shared_freshness(head, reply.exchange);
        let is_of_use = shared.may_serve_while_revalidating(now)
            || query.freshness_to_store(head, reply.exchange, self.provenance(reply)).is_fresh(now)
            || (head.status < 300 && validator::condition(&head.headers).is_some());
        let may_store = shared.storable && query.allows_storing(head) && reply.is_head_exact();
        may_store && is_of_use && !media::is_endless(&head.headers)
    }
}
