//! Asking the origin for a client of the proxy, and storing its answer if that may be.

use std::sync::Arc;

use reqwest::Method;
use reqwest::header::{IF_MODIFIED_SINCE, IF_NONE_MATCH, IF_RANGE, RANGE, SET_COOKIE};

use super::fetch::{Fetch, fits_blocks};
use super::flight::Fetched;
use super::object::Content;
use super::relay::{Answer, Forwarded};
use super::{Absence, MAX_WHOLE, Need, Object, growing};
use crate::disk::{Id, Key};
use crate::error::{Error, Kind, Result};
use crate::http::negotiation::Codings;
use crate::http::range::Extent;
use crate::http::shared::Asker;
use crate::http::{Directives, coding, media, status, validator};
use crate::origin::{Head, Reply};

enum Taken {
    Stored(Fetched),
    Passing(Box<Reply>),
    /// It is part of a small object, which is worth having whole.
    Part,
}

impl Fetch<'_> {
    /// With `has_bridge`, an answer that tells of an outage is an error.
    pub(super) fn relay(mut self, has_bridge: bool) -> Result<(Answer, Forwarded)> {
        let method = if self.request.need == Need::Size { Method::HEAD } else { Method::GET };
        let (engine, found) = (self.engine, self.stored.clone());
        if let Some(borrowed) = self.borrow() {
            let forwarded = Forwarded { is_borrowed: true, ..Forwarded::default() };
            return Ok((engine.stored_answer(borrowed, self.hop, self.request, false), forwarded));
        }
        let mut wants_whole = method == Method::HEAD;
        loop {
            let (mut headers, condition) = (self.request.headers.clone(), self.condition());
            if wants_whole {
                [RANGE, IF_RANGE].iter().for_each(|name| _ = headers.remove(name));
            }
            if condition.is_some() {
                [IF_NONE_MATCH, IF_MODIFIED_SINCE].iter().for_each(|name| _ = headers.remove(name));
                headers.extend(condition.clone());
            }
            let is_wanted = || self.flight.is_wanted();
            let reply = engine.origin.relay_and_wait(self.hop, &method, &headers, &is_wanted)?;
            let (status, was_for_range) = (reply.head.status, headers.contains_key(RANGE));
            let cookies = reply.fields.get_all(SET_COOKIE).iter().cloned().collect();
            let taken = match status {
                304 if condition.is_some() => match self.refresh(&reply) {
                    Some(fetched) => Taken::Stored(fetched),
                    // It is about some other version. Ask again without our condition.
                    None => {
                        self.stored = None;
                        continue;
                    }
                },
                500 | 502..=504 if has_bridge => return Err(Error::status(&self.hop.url, status)),
                _ => self.take_relayed(reply, was_for_range)?,
            };
            if let Some(found) = &found {
                self.drop_if_outdated(found, &taken);
            }
            let answer = match taken {
                Taken::Stored(fetched) => {
                    engine.stored_answer(fetched, self.hop, self.request, false)
                }
                Taken::Passing(reply) => {
                    let why = Absence::of(&reply.head, Absence::PassedThrough);
                    engine.store.lock().absences.note(&self.hop.url, why);
                    Answer::Passing(reply)
                }
                Taken::Part => {
                    wants_whole = true;
                    continue;
                }
            };
            return Ok((
                answer,
                Forwarded { status: Some(status), cookies, ..Forwarded::default() },
            ));
        }
    }

    /// Whether the client's request lets this response be stored.
    pub(super) fn client_allows(&self, head: &Head) -> bool {
        !Directives::of_request(&self.request.headers).no_store
            && Asker::of(&self.request.headers).may_share(&head.headers)
    }

    fn take_relayed(&self, reply: Reply, was_for_range: bool) -> Result<Taken> {
        let (head, url) = (&reply.head, &self.hop.url);
        if coding::has_transfer_coding(&head.headers) {
            return Err(Error::new(Kind::Other, url, "the origin used a transfer coding unasked"));
        }
        let shared = self.engine.shared_freshness(self.hop, head, reply.exchange);
        if !(shared.storable && self.client_allows(head) && reply.is_head_exact()) {
            return Ok(Taken::Passing(reply.into()));
        }
        let draft = self.object(&reply, 0, Content::None);
        let now = reply.exchange.received;
        let is_worth_it = shared.may_serve_while_revalidating(now)
            || draft.freshness.is_fresh(now)
            || (head.status < 300 && validator::condition(&head.headers).is_some());
        if !is_worth_it || media::is_endless(&head.headers) {
            return Ok(Taken::Passing(reply.into()));
        }

        // More of it can be asked for later only if it is the file itself, and anybody's.
        let is_file = matches!(head.status, 200 | 206)
            && Codings::applied_to(&head.headers).is_empty()
            && !draft.provenance.is_personal;
        let extent = Extent::of(head.status, &head.headers).filter(|_| is_file);
        let has_ranges =
            head.status == 206 || head.headers.list("accept-ranges").any(|it| it == "bytes");
        let room = self.engine.room_for_one();
        Ok(match extent {
            // Frameworks that drop the body of a HEAD often report its length as 0.
            Some(extent @ Extent { total: 1.., .. }) if self.request.need == Need::Size => {
                Taken::Stored(self.sized(&reply, extent.total))
            }
            _ if self.request.need == Need::Size => Taken::Passing(reply.into()),
            Some(extent) if has_ranges && fits_blocks(extent.total, head) => {
                Taken::Stored(self.in_blocks(reply, extent))
            }
            Some(extent) if extent.is_whole() && extent.total <= room.max(MAX_WHOLE) => {
                Taken::Stored(self.download(reply, extent))
            }
            Some(extent) if was_for_range && extent.total <= room.min(MAX_WHOLE) => Taken::Part,
            Some(_) => Taken::Passing(reply.into()),
            None if head.status == 206 || reply.body.length > Some(room) => {
                Taken::Passing(reply.into())
            }
            None if reply.body.length == Some(0) => {
                let buffer = self.engine.new_buffer(url, 0);
                buffer.finish(Ok(()));
                Taken::Stored(self.keep(self.object(&reply, 0, Content::Whole(buffer))).into())
            }
            None => Taken::Stored(growing::start(self, reply).into()),
        })
    }

    /// The copy that the request had found must not outlive a newer answer that went elsewhere.
    fn drop_if_outdated(&self, found: &Arc<Object>, taken: &Taken) {
        let head = match taken {
            Taken::Stored(fetched) if fetched.object.key != found.key => &fetched.object.head,
            Taken::Passing(reply) => &reply.head,
            _ => return,
        };
        let is_about_the_file = status::carries_resource(head.status)
            || matches!(head.status, 300..304 | 307 | 308 | 404 | 410);
        let is_same = validator::same_version(&found.head.headers, &head.headers) == Some(true);
        if is_about_the_file && !is_same && self.client_allows(head) {
            self.engine.store.lock().discard(&found.key, found.version);
            self.engine.disk.as_ref().inspect(|disk| disk.outdate(Key::head(Id::of(&found.key))));
        }
    }
}
