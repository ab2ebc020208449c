//! The capacities to simulate: sizes, shares of the distinct bytes, and ranges of either.

use std::str::FromStr;

use crate::units::{UnitError, parse_size};

/// How many capacities a range stands for.
const STEPS: u32 = 20;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Amount {
    Bytes(u64),
    /// In billionths, so that a share of a whole number of bytes is exact.
    Share(u64),
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum InvalidCapacity {
    #[error("commas separate capacities, so write a number without them")]
    HasCommas,
    #[error("{0}, 10% or 1M..16M")]
    Size(UnitError),
    #[error("{0:?} is not a percentage; write 10% or 0.5%")]
    Percentage(String),
}

impl FromStr for Amount {
    type Err = InvalidCapacity;

    fn from_str(text: &str) -> Result<Self, InvalidCapacity> {
        if let [b'0', b'0'..=b'9', ..] = text.as_bytes() {
            return Err(InvalidCapacity::HasCommas);
        }
        let Some(number) = text.trim().strip_suffix('%') else {
            return parse_size(text).map(Self::Bytes).map_err(InvalidCapacity::Size);
        };
        let percent =
            number.trim().parse::<f64>().ok().filter(|percent| (0.0..=1e6).contains(percent));
        let percent = percent.ok_or(InvalidCapacity::Percentage(text.into()))?;
        Ok(Self::Share((percent * 1e7).round() as u64))
    }
}

impl Amount {
    fn bytes(self, distinct: u64) -> u64 {
        match self {
            Self::Bytes(bytes) => bytes,
            Self::Share(share) => (u128::from(distinct) * u128::from(share) / 1_000_000_000)
                .min(i64::MAX as u128) as u64,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Capacities {
    One(Amount),
    Range(Amount, Amount),
}

impl FromStr for Capacities {
    type Err = InvalidCapacity;

    fn from_str(text: &str) -> Result<Self, InvalidCapacity> {
        match text.split_once("..") {
            Some((from, to)) => Ok(Self::Range(from.parse()?, to.parse()?)),
            None => text.parse().map(Self::One),
        }
    }
}

/// From a thousandth of the distinct bytes to all of them.
pub(crate) const DEFAULT: Capacities =
    Capacities::Range(Amount::Share(1_000_000), Amount::Share(1_000_000_000));

/// In bytes, ascending, each once.
pub(crate) fn in_bytes(list: &[Capacities], distinct: u64) -> Vec<u64> {
    let mut all = Vec::new();
    for capacities in list {
        match *capacities {
            Capacities::One(amount) => all.push(amount.bytes(distinct)),
            Capacities::Range(from, to) => {
                let [from, to] = [from, to].map(|end| end.bytes(distinct).max(1) as f64);
                let at =
                    |step: u32| from * (to / from).powf(f64::from(step) / f64::from(STEPS - 1));
                all.extend((0..STEPS).map(|step| at(step).round() as u64));
            }
        }
    }
    all.sort_unstable();
    all.dedup();
    all
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &str, distinct: u64) -> Vec<u64> {
        in_bytes(&text.split(',').map(|it| it.parse().unwrap()).collect::<Vec<_>>(), distinct)
    }

    #[test]
    fn shares_round_down_and_ranges_are_log_spaced() {
        assert_eq!(read("1K, 29%,0.5 %,29", 100), [0, 29, 1024]);
        assert_eq!(read("1..512K", 0), (0..20).map(|bits| 1 << bits).collect::<Vec<u64>>());
        for text in ["-1%", "nan%", "%", "1M..", "1..2..3", "024K"] {
            assert!(text.parse::<Capacities>().is_err(), "{text}");
        }
    }
}
