//! Fetching for the mount, RPC and prefetch, which want the file itself: whole, decoded, and with its true size.

use super::delivery::{Ask, Delivery, Plan, fits_blocks};
use super::query::Query;
use crate::engine::object::{BLOCK, MAX_WHOLE, Need, Object};
use crate::engine::transfer::{codings, may_work_once};
use crate::error::{Error, Kind, Result};
use crate::http::negotiation::{Codings, Provenance};
use crate::http::range::Extent;
use crate::http::{address, media, status, validator};
use crate::origin::{Head, Hop, Reply};
use crate::units::MIB;

const HUGE: u64 = 96 * MIB;

pub(super) struct AsFile<'a>(pub Query<'a>);

impl Delivery for AsFile<'_> {
    fn first_ask(&self, stored: Option<&Object>) -> Ask {
        let hop = self.0.hop;
        let is_signing_on = hop.redirects > 0 && (hop.is_behind_login || self.0.logs_in());
        match stored {
            // A step of a sign-on may work only once, and a HEAD that is redirected has to be repeated.
            _ if self.0.request.need == Need::Size && is_signing_on => Ask::FirstByte,
            // So has one that finds nothing.
            _ if self.0.request.need == Need::Size
                && (self.0.request.is_likely_missing
                    || media::is_journal(address::file_name(&hop.url))) =>
            {
                Ask::FirstByte
            }
            _ if self.0.request.need == Need::Size => Ask::Head,
            Some(stored) if is_opened_by_range(stored, self.0.hop) => Ask::FirstBlock,
            _ => Ask::Everything,
        }
    }

    /// Some servers hang up on a HEAD or a range, or answer it with nonsense.
    fn ask_after(&self, ask: Ask, error: &Error) -> Option<Ask> {
        let is_garbled = matches!(error.kind, Kind::CutOff | Kind::Other);
        match ask {
            Ask::Head if is_garbled => Some(Ask::FirstByte),
            Ask::FirstByte | Ask::FirstBlock if is_garbled => Some(Ask::Everything),
            _ => None,
        }
    }

    fn plan(&self, ask: Ask, Reply { head, .. }: &Reply) -> Result<Plan> {
        let status = head.status;
        Ok(match status {
            _ if status::carries_resource(status) => self.plan_success(ask, head)?,
            _ if head.is_rate_limit() => return Err(head.error(&self.0.hop.asked)),
            // What a server says to HEAD, it need not say to GET. That goes for redirects too.
            _ if ask == Ask::Head && !head.asks_to_wait() => Plan::AskAgain(Ask::FirstByte),
            400 | 403 | 405 | 406 | 416 | 500 | 501 if ask.range().is_some() => {
                Plan::AskAgain(Ask::Everything)
            }
            // The file was there a moment ago, so this may be the server's way to refuse a range.
            404 if ask == Ask::FirstBlock => Plan::AskAgain(Ask::Everything),
            400..=499 if status != 408 => Plan::HeadOnly,
            _ if head.is_redirect() => Plan::HeadOnly,
            _ => return Err(head.error(&self.0.hop.asked)),
        })
    }

    fn provenance(&self, reply: &Reply) -> Provenance {
        let (hop, head) = (self.0.hop, &reply.head);
        // We decode what is encoded, and drop the body of all but a success.
        let has_body = head.status < 300 || head.headers.get("content-length") == Some("0");
        // A login may have appeared in the netrc since the query was made.
        let is_unforeseen = head.login.has_login && !self.0.logs_in();
        let is_behind_login = hop.is_behind_login || head.login.has_cookies || is_unforeseen;
        Provenance {
            is_verbatim: has_body && codings(hop, head).is_empty() && reply.is_head_exact(),
            // It is the file itself, which every client can take.
            declined: Codings::ALL,
            is_behind_login,
            is_clients_login: is_behind_login && hop.client.is_some(),
            is_personal: head.login.has_cookies && hop.client.is_some(),
            ..Provenance::default()
        }
    }
}

/// Whoever asks for the size of a huge file before opening it often wants only parts. But a range
/// would use up a link that works once.
fn is_opened_by_range(stored: &Object, hop: &Hop) -> bool {
    stored.size > HUGE
        && fits_blocks(stored.size, &stored.head)
        && !may_work_once(hop, &stored.head)
}

impl AsFile<'_> {
    fn plan_success(&self, ask: Ask, head: &Head) -> Result<Plan> {
        let name = address::file_name(&self.0.hop.url);
        let carried = Extent::of(head.status, &head.headers);
        let is_partial = carried.as_ref().map_or(head.status == 206, |it| !it.is_whole());
        let extent = carried.filter(|_| codings(self.0.hop, head).is_empty());
        // A 200 of just the length that was asked for may be a range that does not say so.
        let is_doubtful = |it: &Extent| head.status != 206 && ask.range() == Some(it.bytes.clone());
        // Some filters answer a range with a page of their own, and the status 200.
        let is_page = media::essence(&head.headers).as_deref() == Some("text/html")
            && media::extension(name).is_some()
            && !media::agrees_with_name(name, &head.headers);
        let is_unlike_file = match ask {
            Ask::FirstBlock => extent.as_ref().is_none_or(|it| it.total <= MAX_WHOLE),
            Ask::FirstByte => is_page,
            _ => false,
        };
        let is_resumable = |it: &Extent| it.bytes.start == 0 && validator::is_strong(&head.headers);
        let (is_head, wants_size) = (ask == Ask::Head, self.0.request.need == Need::Size);
        let skips_body = |it: &Extent| is_head || (wants_size && (is_partial || it.total > BLOCK));
        Ok(match extent {
            _ if is_unlike_file && head.status != 206 => Plan::AskAgain(Ask::Everything),
            // Frameworks that drop the body of a HEAD often report its length as 0.
            None | Some(Extent { total: 0, .. }) if is_head => Plan::AskAgain(Ask::FirstByte),
            Some(extent) if !is_partial && is_doubtful(&extent) => Plan::AskAgain(Ask::Everything),
            Some(extent) if skips_body(&extent) => Plan::SizeOnly(extent.total),
            Some(extent) if fits_blocks(extent.total, head) => Plan::Blocks(extent),
            _ if is_partial && ask != Ask::Everything => Plan::AskAgain(Ask::Everything),
            _ if is_partial && !extent.as_ref().is_some_and(is_resumable) => {
                let cause = "the origin sent only a part";
                return Err(Error::new(Kind::Other, &self.0.hop.url, cause));
            }
            Some(extent) => Plan::Download(extent),
            None => Plan::ReadToEnd,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::Ask::*;
    use super::Plan::*;
    use super::*;
    use crate::engine::request::Audience;

    #[test]
    fn each_reply_leads_to_the_file_or_to_another_way_of_asking() {
        let whole = |total| Extent { bytes: 0..total, total };
        for (ask, status, lines, expected) in [
            (Head, 200, "content-length: 5", Ok(SizeOnly(5))),
            (Head, 200, "content-length: 0", Ok(AskAgain(FirstByte))),
            (Head, 405, "", Ok(AskAgain(FirstByte))),
            (FirstByte, 200, "content-length: 1", Ok(AskAgain(Everything))),
            (FirstBlock, 416, "", Ok(AskAgain(Everything))),
            (Everything, 200, "content-length: 9000000", Ok(Download(whole(9_000_000)))),
            (Everything, 200, "content-length: 9000000\netag: \"1\"", Ok(Blocks(whole(9_000_000)))),
            (Everything, 200, "content-length: 5\ncontent-encoding: gzip", Ok(ReadToEnd)),
            (Everything, 206, "content-range: bytes 1-2/5", Err(Kind::Other)),
            (Everything, 202, "content-length: 0", Err(Kind::NotTheFile)),
            (Everything, 404, "", Ok(HeadOnly)),
            (FirstBlock, 403, "retry-after: 60", Err(Kind::Status(429))),
            (Everything, 503, "", Err(Kind::Status(503))),
        ] {
            let need = if ask == Head { Need::Size } else { Need::Bytes };
            let plan = Query::fake(Audience::Owner, need, |it| {
                AsFile(it).plan(ask, &Reply::fake(&it.hop.url, status, lines))
            });
            assert_eq!(plan.map_err(|it| it.kind), expected, "{status} {lines}");
        }
    }
}
