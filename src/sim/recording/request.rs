//! One request, as a trace or a workload gives it.

/// The time of a fetch in microseconds, up to 71 minutes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(in crate::sim) struct Timing {
    pub to_first_byte: u32,
    pub to_last_byte: u32,
}

impl Timing {
    pub fn of_milliseconds(first: f64, last: f64) -> Self {
        // The largest value would pack to the word that stands for no timing.
        let micros = |milliseconds: f64| ((milliseconds * 1e3).round() as u32).min(u32::MAX - 1);
        Self { to_first_byte: micros(first), to_last_byte: micros(last) }
    }

    pub(super) fn pack(self) -> u64 {
        u64::from(self.to_first_byte) << 32 | u64::from(self.to_last_byte)
    }

    pub(super) fn unpack(word: u64) -> Self {
        Self { to_first_byte: (word >> 32) as u32, to_last_byte: word as u32 }
    }
}

/// What a mount's log knows about a request, beyond its key.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(in crate::sim) enum Note {
    #[default]
    Plain,
    /// A new version, which no policy could have had.
    Changed,
    /// It failed, or might not be stored.
    Uncacheable,
}

impl Note {
    /// The inverse of `as u8`.
    pub(super) fn of(number: u8) -> Self {
        match number {
            0 => Self::Plain,
            1 => Self::Changed,
            _ => Self::Uncacheable,
        }
    }
}

#[derive(Debug, Default, PartialEq)]
pub(in crate::sim) struct Request<'a> {
    pub key: &'a [u8],
    pub server: Option<&'a [u8]>,
    pub size: Option<u64>,
    /// The size is what a server sent, which is too little if the client broke off.
    pub may_be_partial: bool,
    pub timing: Option<Timing>,
    pub note: Note,
    /// When it was made, in microseconds since 1970.
    pub time: u64,
}
