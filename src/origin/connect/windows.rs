//! How much an HTTP/2 server may send ahead of what we have read. A stream whose reader rests holds
//! that much of our memory, so only a few at a time get the window that a fast, far link needs.

use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

/// Half of it is in flight at the least, which is about what one TCP connection can carry.
pub const WIDE: u32 = 6 << 20;
pub const NARROW: u32 = 512 << 10;

const MAX_WIDE: u32 = 4;

#[derive(Default)]
pub struct WideWindows(Arc<AtomicU32>);

/// It is given back when this is dropped.
pub struct WideWindow(Arc<AtomicU32>);

impl WideWindows {
    pub fn take(&self) -> Option<WideWindow> {
        let taken = self.0.fetch_update(Relaxed, Relaxed, |it| (it < MAX_WIDE).then_some(it + 1));
        taken.ok().map(|_| WideWindow(Arc::clone(&self.0)))
    }
}

impl Drop for WideWindow {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}
