//! Taking a body with no length on a thread of its own, so that its open need not wait for an end
//! that may never come.

use std::cell::RefCell;
use std::io::{self, Read};
use std::sync::{Arc, Weak};
use std::time::Duration;

use super::decode::{Decoded, Limited};
use super::transfers::REST;
use super::{Transfers, codings};
use crate::engine::object::{Buffer, FEED_DIVISOR, Live, LiveBody, Terms, WINDOW};
use crate::error::{Error, Kind, Result};
use crate::http::coding::Coding;
use crate::http::index::Format;
use crate::http::media::{self, Ending};
use crate::origin::{Body, Head, Hop, Pressure, Reply};
use crate::units::MIB;

/// An open does not wait for more than this, however fast it comes.
const MAX_BEFORE_OPEN: u64 = 256 * MIB;

/// What to expect of a reply that has no size. `None` if it is known to end, and so is waited for.
pub fn ending_of(transfers: &Transfers, hop: &Hop, reply: &Reply) -> Option<Ending> {
    let headers = &reply.head.headers;
    // A server can name a version, or offer a download, only for something that has an end.
    let is_file = ["etag", "last-modified"].iter().any(|name| headers.get(name).is_some())
        || headers.get("content-disposition").is_some_and(|it| it.starts_with("attachment"));
    let may_be_index = hop.url.query().is_none() && Format::of(&hop.url, headers).is_some();
    let is_recorded = transfers.tiers.disk.as_ref().is_some_and(|tier| tier.disk.records);
    match media::ending(headers) {
        _ if reply.body.length.is_some() => None,
        Ending::Never => Some(Ending::Never),
        _ if is_file || may_be_index || is_recorded => None,
        ending => Some(ending),
    }
}

/// Whether to offer a body of this size, whose first byte came so long ago, as a stream. Each caller
/// then waits on for as long as its `Patience` lasts.
pub fn is_due(
    transfers: &Transfers,
    ending: Ending,
    since_head: Duration,
    since_first_byte: Option<Duration>,
    size: u64,
) -> bool {
    let wait = transfers.limits.stream_after;
    size > MAX_BEFORE_OPEN
        || match ending {
            Ending::Never => true,
            Ending::Doubtful => since_head >= wait / FEED_DIVISOR,
            // Before the first byte there is nothing to read, and the server may just be slow to start.
            Ending::Likely => since_first_byte.is_some_and(|it| it >= wait),
        }
}

/// Fills the result from `body`, for as long as anybody holds it.
pub fn start(
    transfers: &Arc<Transfers>,
    hop: &Hop,
    head: &Head,
    body: Body,
    ending: Ending,
) -> Live {
    let (url, limits, codings) = (&hop.url, transfers.limits, codings(hop, head));
    let worth_keeping = if ending == Ending::Never { WINDOW } else { transfers.room_for_one() };
    let stream_after = limits.stream_after;
    let limit = match ending != Ending::Likely && !codings.is_empty() {
        true => limits.max_unsized.min(limits.max_decoded),
        false => limits.max_unsized,
    };
    let running = Arc::new(());
    let (monitors, connection) = (Arc::clone(&transfers.monitors), body.connection());
    let transfer = Arc::downgrade(&running);
    // A transfer that is still there after a rest is waiting for a silent server.
    let on_abandon = move || {
        let transfer = Weak::clone(&transfer);
        monitors.run(move || {
            std::thread::sleep(2 * REST);
            transfer.upgrade().and(connection).inspect(|it| it.shut_down());
        });
    };
    let terms = Terms { url: Arc::clone(url), ending, stream_after, worth_keeping, limit };
    let live =
        Live::new(terms, Buffer::for_body(&transfers.tiers.budget, url, 0), Box::new(on_abandon));
    let transfer = LiveTransfer {
        transfers: Arc::clone(transfers),
        live: Arc::downgrade(&live.0),
        stopped: Error::new(Kind::Other, url, "the download stopped"),
        ending,
    };
    transfers.threads.run(move || {
        let result = transfer.run(body, &codings);
        drop(running);
        transfer.live.upgrade().inspect(|live| live.finish(result));
    });
    live
}

struct LiveTransfer {
    transfers: Arc<Transfers>,
    live: Weak<LiveBody>,
    stopped: Error,
    ending: Ending,
}

impl LiveTransfer {
    fn run(&self, body: Body, codings: &[Coding]) -> Result<()> {
        let (url, body) = (Arc::clone(&body.url), RefCell::new(body));
        let (limits, is_feed) = (self.transfers.limits, self.ending != Ending::Likely);
        let raw = Raw { transfer: self, body: &body, is_feed };
        let max_decoded = if is_feed { u64::MAX } else { limits.max_decoded };
        let mut decoded = Decoded::new(&url, codings, raw, max_decoded)?;
        while let Some(live) = self.live.upgrade() {
            // It cannot be resumed later, so to make room for another reader it has to finish.
            let hurries = !is_feed && body.borrow().pressure() == Pressure::Hard;
            if !live.wants_more(hurries, REST) {
                continue;
            }
            // While the origin is silent, the body is to go with its last reader.
            drop(live);
            match (decoded.next_piece()?, self.live.upgrade()) {
                ([], _) | (_, None) => break,
                (data, Some(live)) => live.push(data)?,
            }
        }
        Ok(())
    }
}

/// One that panicked leaves no reader waiting.
impl Drop for LiveTransfer {
    fn drop(&mut self) {
        self.live.upgrade().inspect(|live| live.finish(Err(self.stopped.clone())));
    }
}

/// The bytes as they come. A feed of events or records has no limit, and may be silent for any time.
struct Raw<'a> {
    transfer: &'a LiveTransfer,
    body: &'a RefCell<Body>,
    is_feed: bool,
}

impl Read for Raw<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let LiveTransfer { transfers, live, .. } = self.transfer;
        let limit = if self.is_feed { u64::MAX } else { transfers.limits.max_unsized };
        let (body, is_wanted) = (&mut *self.body.borrow_mut(), &|| live.upgrade().is_some());
        let mut limited = Limited { body, is_wanted, limit };
        loop {
            let started = std::time::Instant::now();
            let result = limited.read(buffer);
            let error = result.as_ref().err().and_then(|it| it.get_ref()?.downcast_ref::<Error>());
            // A connection that has timed out by itself fails at once the next time.
            let is_silence = error.is_some_and(|it| it.kind == Kind::TimedOut)
                && started.elapsed() >= limited.body.timeout;
            if !(self.is_feed && is_silence && is_wanted()) {
                return result;
            }
        }
    }
}
