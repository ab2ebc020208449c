//! Filling a run of blocks from wherever each can be had, and turning to another way when one fails.

use std::sync::Arc;

use tracing::debug;

use super::one_stream::{self, TRIES_FOR_A_MATCH};
use super::run::{Context, Run};
use super::stream_monitor;
use crate::engine::tiers::Source;
use crate::engine::transfer::Stream;
use crate::engine::transfer::open_file::{Claim, Ranges};
use crate::engine::transfer::source::{Manner, Verdict};
use crate::error::{Error, Kind, Result};
use crate::origin::{Demand, Quirk, Retries};
use crate::redact::masked;

/// For one block.
const MAX_RESTARTS: u32 = 6;

/// Where a fetch gets its next bytes, if no tier has them.
pub(super) enum Way {
    Undecided,
    Range(Box<Stream>),
    /// The response for the whole file, which brings them next anyway.
    InOrder(Claim),
    /// The same or a new one, since ranges will not do.
    Fallback(Claim),
}

struct Fetch<'a> {
    file: &'a Context,
    run: Run,
    /// For the block that is being filled.
    retries: Retries<'a>,
    restarts: u32,
    /// The block that the lower tiers were last asked for.
    looked_up: Option<u64>,
}

pub(super) fn fill(file: &Context, run: Run, mut way: Way) {
    let transfers = &file.transfers;
    // A block that a reader waits for is fetched at once.
    let can_wait = !run.is_needed || transfers.tiers.budget.is_short();
    let _turn = (matches!(way, Way::Undecided) && can_wait).then(|| transfers.throttle.wait());
    transfers.tiers.apply_auto_policy();
    let mut fetch =
        Fetch { file, run, retries: transfers.origin.retries(), looked_up: None, restarts: 0 };
    while fetch.run.is_wanted() {
        if file.open.closed.is_cancelled() && !matches!(way, Way::Range(_)) {
            drop(way);
            return hand_over(file, fetch.run);
        }
        let index = fetch.run.indices().start;
        match fetch.step(way) {
            Ok(next) => way = next,
            Err(error) => return fetch.fail(&error),
        }
        if fetch.run.indices().start != index {
            (fetch.retries, fetch.restarts) = (transfers.origin.retries(), 0);
        }
    }
}

/// Its readers have all left. Any who have opened the file since may be waiting for its blocks.
fn hand_over(file: &Context, mut run: Run) {
    run.release();
    if run.is_wanted() {
        let guard = file.transfers.open_files.join(file.ranged.id);
        fill(&Context { open: Arc::clone(&guard.0), ..file.clone() }, run, Way::Undecided);
    }
}

impl Fetch<'_> {
    fn step(&mut self, way: Way) -> Result<Way> {
        let (Context { transfers, ranged, open, .. }, indices) = (self.file, self.run.indices());
        match way {
            Way::Range(stream) => self.read_range(stream),
            _ if self.take_from_spool()? => Ok(way),
            Way::InOrder(claim) => match self.read_stream(&claim, false)? {
                true => Ok(Way::InOrder(claim)),
                false if self.avoids_range() || transfers.origin.is_offline() => Ok(Way::Undecided),
                // The claim keeps the later fetches back, until this one has shown whether ranges work.
                false => self.ask_for_range(),
            },
            _ if self.take_from_tiers()? => Ok(way),
            _ if transfers.origin.is_offline() => {
                // The blocks that follow may well be stored.
                self.run.finish_block(Err(Error::offline(&ranged.object.url)));
                Ok(way)
            }
            Way::Fallback(claim) => {
                let has_stream = self.read_stream(&claim, open.ranges() == Ranges::Unusable)?;
                Ok(if has_stream { Way::Fallback(claim) } else { Way::Undecided })
            }
            Way::Undecided if self.avoids_range() => Ok(Way::Fallback(open.claim(indices))),
            Way::Undecided => self.ask_for_range(),
        }
    }

    fn avoids_range(&self) -> bool {
        // Ranges are proven by validators, which say nothing once the bytes have had to be compared.
        if self.file.ranged.seen.epoch() > 0 {
            self.file.open.set_ranges(Ranges::Unusable);
        }
        self.file.open.avoids_range_for(self.run.indices().start)
    }

    fn take_from_spool(&mut self) -> Result<bool> {
        let (Context { ranged, open, .. }, index) = (self.file, self.run.indices().start);
        match open.spool.read(index, ranged.blocks.length_of(index)) {
            Some(block) => self.run.write_block(&block, Source::Origin, ranged.seen.epoch()),
            None => Ok(false),
        }
    }

    fn take_from_tiers(&mut self) -> Result<bool> {
        let (Context { transfers, ranged, .. }, index) = (self.file, self.run.indices().start);
        let is_new = self.looked_up.replace(index) != Some(index);
        let find = || transfers.tiers.find_block(ranged, index, transfers.origin.is_offline());
        match is_new.then(find).flatten() {
            Some((block, source)) => self.run.write_block(&block, source, 0),
            None => Ok(false),
        }
    }

    fn read_range(&mut self, mut stream: Box<Stream>) -> Result<Way> {
        let missing = self.run.missing();
        // The origin may start earlier than we asked.
        let is_early = stream.position < missing.start;
        let is_usable =
            match stream.read(if is_early { missing.start } else { missing.end }, &|| true) {
                Ok(data) => is_early || self.run.write(data, Source::Origin, 0)?,
                Err(error) if self.retries.pause_after(&error) => false,
                Err(error) => return self.give_up_ranges(error, false),
            };
        let goes_on =
            is_usable && (stream.position != missing.end || self.is_worth_going_on(&stream));
        Ok(if goes_on && !stream.is_used_up() { Way::Range(stream) } else { Way::Undecided })
    }

    /// For a range that has just brought a block.
    fn is_worth_going_on(&self, stream: &Stream) -> bool {
        let (Context { transfers, requester, open, .. }, bytes) = (self.file, &stream.extent.bytes);
        let (received, rest) = (stream.position - bytes.start, bytes.end - stream.position);
        let round_trip = transfers.origin.hosts.round_trip(&requester.url());
        if rest == 0 {
            open.connections.lock().note_end(received, stream.age(), round_trip);
        }
        let is_awaited =
            open.is_bulk(bytes.end - bytes.start) && self.run.demand() == Demand::Reader;
        !(is_awaited && open.connections.lock().drops(received, rest, stream.age(), round_trip))
    }

    /// Returns false if there is no stream that will bring the block, and none may be started.
    fn read_stream(&mut self, claim: &Claim, may_restart: bool) -> Result<bool> {
        let (file, index) = (self.file, self.run.indices().start);
        let Some(mut turn) = claim.wait_for_turn(index) else { return Ok(true) };
        stream_monitor::close_if_due(file, &mut turn);
        let start = file.ranged.blocks.bytes_of(index).start;
        let result = match turn.stream.as_mut().filter(|it| it.stream.position <= start) {
            Some(whole) => one_stream::advance(file, whole, &mut self.run),
            None if !may_restart => return Ok(false),
            None => {
                self.check_not_gone()?;
                self.restarts += 1;
                if self.restarts > MAX_RESTARTS {
                    let cause =
                        "the download of the whole file failed each time that it was restarted";
                    return Err(Error::new(Kind::Other, &file.ranged.object.url, cause));
                }
                turn.restart();
                let restarted = one_stream::restart(file, &self.run);
                restarted
                    .map(|whole| turn.stream = Some(whole))
                    .inspect(|()| stream_monitor::start(file))
            }
        };
        let Err(error) = result else { return Ok(true) };
        turn.stream.take_if(|_| error.kind != Kind::TooLarge);
        drop(turn);
        if error.kind == Kind::Abandoned {
            self.run.release();
        } else if !self.retries.pause_after(&error) {
            // If the whole fails too, the fault was not with ranges.
            if error.is_outage() {
                file.open.set_ranges(Ranges::Untried);
            }
            return Err(error);
        }
        Ok(true)
    }

    /// Asks for the bytes up to the next block that is to be had without the origin.
    fn ask_for_range(&mut self) -> Result<Way> {
        let (Context { transfers, ranged, requester, open }, indices) =
            (self.file, self.run.indices());
        self.check_not_gone()?;
        let is_here =
            |index: &u64| open.spool.has(*index) || transfers.tiers.may_have_block(ranged, *index);
        let end = indices.clone().skip(1).find(is_here).unwrap_or(indices.end);
        let bytes = self.run.missing().start..ranged.blocks.bytes_of(end - 1).end;
        let is_tried_once = open.is_near(indices.start) && open.ranges() != Ranges::Proven;
        let demand = || {
            if open.avoids_range_for(indices.start) { Demand::Nobody } else { self.run.demand() }
        };
        let (url, quirks) = (requester.url(), &transfers.origin.transport.quirks);
        let is_bulk = open.is_bulk(bytes.end - bytes.start) && !self.run.is_needed;
        let manner = Manner { is_bulk, is_tried_once };
        let mut tries = 1..if is_tried_once { 1 } else { TRIES_FOR_A_MATCH };
        let cause = loop {
            match requester.range(&transfers.origin, &ranged.object, &bytes, &demand, manner) {
                Ok(Verdict::Same(stream)) if stream.extent.is_whole() => {
                    if open.adopt(one_stream::whole_stream(self.file, stream, 0)) {
                        stream_monitor::start(self.file);
                    }
                    break "the origin ignores them";
                }
                Ok(Verdict::Same(stream)) => {
                    open.set_ranges(Ranges::Proven);
                    quirks.forget(&url, Quirk::BadRanges);
                    return Ok(Way::Range(stream.into()));
                }
                Ok(Verdict::Doubtful(_)) if tries.next().is_some() => {}
                // The file may have been replaced, so the next open must ask again.
                Ok(Verdict::Doubtful(_)) => {
                    one_stream::withdraw(self.file);
                    break "their validators differ";
                }
                Ok(Verdict::Changed) => {
                    one_stream::withdraw(self.file);
                    return self.give_up_ranges(Error::changed(&ranged.object.url), false);
                }
                Ok(Verdict::Unusable) => {
                    break "the origin refuses them, or its answers cannot be used";
                }
                Err(error) if error.kind == Kind::Abandoned => return Ok(Way::Undecided),
                Err(error) => return self.give_up_ranges(error, is_tried_once),
            }
        };
        debug!("{}: going on without ranges: {cause}", masked(&ranged.object.url));
        quirks.note(&url, Quirk::BadRanges);
        open.set_ranges(Ranges::Unusable);
        Ok(Way::Undecided)
    }

    /// Fails with `error` unless a response for the whole may fare better.
    fn give_up_ranges(&self, error: Error, is_tried_once: bool) -> Result<Way> {
        let open = &self.file.open;
        let may_be_about_ranges =
            matches!(error.kind, Kind::Status(_) | Kind::CutOff | Kind::NotTheFile | Kind::Other);
        // The stream may have passed the block for another fetch, while this one waited for its answer.
        let index = self.run.indices().start;
        if !may_be_about_ranges && !open.reaches(index) && !open.spool.has(index) {
            return Err(error);
        }
        debug!("{}: going on without ranges: {}", error.url, error.cause);
        let may_pass = is_tried_once && error.is_outage();
        open.set_ranges(if may_pass { Ranges::Avoided } else { Ranges::Unusable });
        Ok(Way::Undecided)
    }

    fn check_not_gone(&self) -> Result<()> {
        self.file.requester.gone.get().cloned().map_or(Ok(()), Err)
    }

    fn fail(&mut self, error: &Error) {
        if error.kind == Kind::Changed {
            _ = self.file.requester.gone.set(error.clone());
            self.file.transfers.tiers.withdraw(&self.file.ranged);
        }
        self.run.fail(error);
    }
}
