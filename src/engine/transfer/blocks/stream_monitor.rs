//! Deciding when to hang up on the response for the whole of a large file.
//!
//! While it is open it takes up one of the host's slots. But it may be the only way to the bytes.

use std::time::Duration;

use super::one_stream;
use super::run::Context;
use crate::engine::transfer::open_file::{Ranges, Turn};
use crate::http::validator;
use crate::origin::Pressure;
use crate::units::MIB;

const CHECK_EVERY: Duration = Duration::from_millis(25);

/// When more streams than this are open, idle ones that ranges can replace are closed to free their buffers.
const MAX_KEPT: u64 = 4;

/// A pause this long is not just a reader who is a little slower than the link.
const SHORT_IDLE: Duration = Duration::from_millis(100);
const LONG_IDLE: Duration = Duration::from_secs(2);

/// How long a stream that is being read may keep other readers from a host with few slots.
const LONGEST_TURN: Duration = Duration::from_secs(1);

/// The most that is read in advance to free a slot, if ranges might do as well.
const MAX_DRAIN: u64 = 1024 * MIB;

#[derive(Debug, PartialEq)]
enum Action {
    Keep,
    Close,
    /// Read the rest into the spool.
    Drain,
}

#[derive(Clone, Copy)]
struct Situation {
    ranges: Ranges,
    pressure: Pressure,
    idle_for: Option<Duration>,
    is_done: bool,
    is_one_of_many: bool,
    may_work_once: bool,
    /// If it grows or is replaced, only this response still has the version that is being read.
    may_change_soon: bool,
    remaining: u64,
    age: Duration,
}

impl Situation {
    fn action(&self) -> Action {
        let is_idle_for = |time: Duration| self.idle_for.is_some_and(|idle| idle >= time);
        let is_replaceable = match self.ranges {
            Ranges::Proven => true,
            Ranges::Untried | Ranges::Avoided => !self.may_work_once,
            Ranges::Unusable => false,
        };
        let is_blocking =
            self.pressure == Pressure::Hard && (is_idle_for(SHORT_IDLE) || self.age > LONGEST_TURN);
        let is_crowding = self.pressure == Pressure::Soft || self.is_one_of_many;
        let is_needless = self.ranges == Ranges::Proven
            && !self.may_change_soon
            && (self.is_done || is_idle_for(LONG_IDLE));
        let is_too_long = self.ranges != Ranges::Unusable && self.remaining > MAX_DRAIN;
        match is_replaceable {
            true if is_blocking || is_needless || (is_crowding && is_idle_for(SHORT_IDLE)) => {
                Action::Close
            }
            false if is_blocking && is_too_long => Action::Close,
            false if is_blocking && is_idle_for(SHORT_IDLE) => Action::Drain,
            _ => Action::Keep,
        }
    }
}

/// Watches the file's stream for as long as it has one.
pub(super) fn start(file: &Context) {
    let file = file.clone();
    file.transfers.monitors.clone().run(move || {
        while let Ok(turn) = file.open.idle_turn() {
            if !turn.is_some_and(|mut turn| apply_action(&file, &mut turn)) {
                std::thread::sleep(CHECK_EVERY);
            }
        }
    });
}

/// Closes the stream if that is due, also between two blocks of a reader who never rests.
pub(super) fn close_if_due(file: &Context, turn: &mut Turn<'_>) {
    if action(file, turn) == Action::Close {
        turn.stream = None;
    }
}

/// Returns whether it has read a block.
fn apply_action(file: &Context, turn: &mut Turn<'_>) -> bool {
    let has_room = file.open.spool.bytes() < file.transfers.limits.max_unranged;
    let is_kept = match (action(file, turn), &mut turn.stream) {
        (Action::Keep, _) => return false,
        (Action::Drain, Some(whole)) if has_room => one_stream::skip_block(file, whole).is_ok(),
        _ => false,
    };
    turn.stream.take_if(|_| !is_kept);
    is_kept
}

fn action(file: &Context, turn: &Turn<'_>) -> Action {
    let Some(stream) = turn.stream.as_ref().map(|whole| &whole.stream) else { return Action::Keep };
    let object = &file.ranged.object;
    let situation = Situation {
        ranges: file.open.ranges(),
        pressure: stream.pressure(),
        idle_for: turn.idle_for,
        is_done: turn.is_done,
        is_one_of_many: file.transfers.whole_streams.used() > MAX_KEPT,
        may_work_once: file.requester.may_work_once(&object.head),
        may_change_soon: validator::is_recent(&object.head.headers),
        remaining: object.size - stream.position,
        age: stream.age(),
    };
    situation.action()
}

#[cfg(test)]
mod tests {
    use super::Action::*;
    use super::Pressure::{Hard, Soft};
    use super::Ranges::*;
    use super::*;

    #[test]
    fn a_stream_goes_only_when_something_else_can_bring_its_bytes() {
        let resting = Situation {
            ranges: Untried,
            pressure: Pressure::None,
            idle_for: Some(LONG_IDLE),
            is_done: false,
            is_one_of_many: false,
            may_work_once: false,
            may_change_soon: false,
            remaining: MIB,
            age: LONG_IDLE,
        };
        let once = Situation { may_work_once: true, ..resting };
        for (number, (situation, expected)) in [
            (resting, Keep),
            (Situation { ranges: Proven, ..resting }, Close),
            (Situation { ranges: Proven, idle_for: None, ..resting }, Keep),
            (Situation { ranges: Proven, may_change_soon: true, ..resting }, Keep),
            (Situation { pressure: Soft, ..resting }, Close),
            (Situation { pressure: Soft, idle_for: None, ..resting }, Keep),
            (Situation { pressure: Hard, idle_for: None, ..resting }, Close),
            (Situation { pressure: Soft, is_one_of_many: true, ..once }, Keep),
            (Situation { pressure: Hard, ..once }, Drain),
            (Situation { pressure: Hard, remaining: 2 * MAX_DRAIN, ..once }, Close),
            (
                Situation { pressure: Hard, remaining: 2 * MAX_DRAIN, ranges: Unusable, ..once },
                Drain,
            ),
        ]
        .into_iter()
        .enumerate()
        {
            assert_eq!(situation.action(), expected, "row {number}");
        }
    }
}
