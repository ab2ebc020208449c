//! A body that has been read to its end, since a reply gives the status before the first byte.
//!
//! Its pieces are kept for sending while a shared budget lasts. Past that nobody waits: the pieces
//! are let go, and read from the engine again as the client takes them.

use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;

use crate::engine::{BLOCK, Reader};
use crate::error::{Error, Kind, Result};
use crate::units::MIB;
use crate::wait::{Cancel, block_on};

/// What all calls together may keep.
const BUDGET: u64 = 128 * MIB;

#[derive(Default)]
pub(super) struct Budget(Arc<AtomicU64>);

struct Share {
    taken: Arc<AtomicU64>,
    size: u64,
}

impl Budget {
    fn take(&self, size: u64) -> Option<Share> {
        let with_it = |taken: u64| taken.checked_add(size).filter(|&sum| sum <= BUDGET);
        self.0.fetch_update(Relaxed, Relaxed, with_it).ok()?;
        Some(Share { taken: Arc::clone(&self.0), size })
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.taken.fetch_sub(self.size, Relaxed);
    }
}

#[derive(Default)]
pub(super) struct Body {
    pub size: usize,
    kept: Vec<Bytes>,
    _share: Option<Share>,
    /// Set if the budget had no room for the pieces.
    read_again: Option<Reader>,
}

impl Body {
    pub fn read(reader: Reader, budget: &Budget, cancel: &Cancel) -> Result<Self> {
        let (size, share) = (reader.object.size as usize, budget.take(reader.object.size));
        let kept = pieces(&reader, cancel).filter(|piece| share.is_some() || piece.is_err());
        let kept = kept.collect::<Result<_>>()?;
        Ok(Self { size, kept, read_again: share.is_none().then_some(reader), _share: share })
    }

    /// Writes exactly `size` bytes, or fails.
    pub fn write_to(self, output: &mut impl Write) -> io::Result<()> {
        match &self.read_again {
            None => self.kept.iter().try_for_each(|piece| output.write_all(piece)),
            Some(reader) => pieces(reader, &Cancel::default())
                .try_for_each(|piece| output.write_all(&piece.map_err(io::Error::other)?)),
        }
    }
}

fn pieces(reader: &Reader, cancel: &Cancel) -> impl Iterator<Item = Result<Bytes>> {
    let (url, size) = (&reader.object.url, reader.object.size);
    (0..size).step_by(BLOCK as usize).map(move |offset| {
        let (read, is_wanted) = (reader.read(offset, BLOCK), || !cancel.is_cancelled());
        match block_on(is_wanted, |waker| read.poll(waker)).filter(|_| is_wanted()).transpose()? {
            Some(piece) if piece.len() as u64 == BLOCK.min(size - offset) => Ok(piece),
            Some(_) => Err(Error::new(Kind::CutOff, url, "the body is short")),
            None => Err(Error::new(Kind::Other, url, "the client has hung up")),
        }
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_budget_is_never_passed_and_comes_back() {
        let budget = Budget::default();
        let most = budget.take(BUDGET - 1).unwrap();
        assert!(budget.take(2).is_none() && budget.take(u64::MAX).is_none());
        assert!(budget.take(1).is_some());
        drop(most);
        assert!(budget.take(BUDGET).is_some());
    }
}
