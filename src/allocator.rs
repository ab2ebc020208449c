//! Making glibc's allocator reuse what is freed, and give back what is not needed any more.

use std::sync::OnceLock;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crate::units::{KIB, MIB};

const WORTH_TRIMMING: u64 = 12 * MIB;

/// By default each of 8 × cores arenas keeps what was freed in it, so a cache that is filled by many
/// threads can come to take several times its size. It must be called before any thread is started.
pub(crate) fn tune() {
    #[cfg(target_env = "gnu")]
    for (option, value) in [
        (libc::M_ARENA_MAX, 2),
        // Blocks are reused from the heap, and larger bodies go back to the system at once.
        (libc::M_MMAP_THRESHOLD, 1 << 20),
        (libc::M_TRIM_THRESHOLD, 8 << 20),
        (libc::M_TOP_PAD, 1 << 20),
    ] {
        // SAFETY: it takes two integers, and no other thread is allocating.
        unsafe { libc::mallopt(option, value) };
    }
}

/// Returns the free pages in the middle of the heap. That takes milliseconds, and what is freed
/// while the cache only turns over is soon used again, so it waits until enough has gathered.
#[derive(Default)]
pub(crate) struct Trimmer {
    /// The least that has been resident beyond what was in use, since the last time.
    least_spare: AtomicU64,
    /// What was allocated at the start beyond what was in use. Most of it is never touched.
    at_start: OnceLock<u32>,
}

impl Trimmer {
    /// `in_use` is what the caller can account for. Returns how much more is in use.
    pub fn look(&self, in_use: u64) -> u64 {
        let spare = || resident().unwrap_or(0).saturating_sub(in_use);
        let now = spare();
        if now > self.least_spare.fetch_min(now, Relaxed) + WORTH_TRIMMING {
            trim();
            self.least_spare.store(spare(), Relaxed);
        }
        // What is free but resident will be used again, so it must not count. To ask takes time.
        let at_start = *self.at_start.get_or_init(|| allocated_beyond(in_use));
        let grown = || (allocated_beyond(in_use).wrapping_sub(at_start) as i32).max(0) as u64;
        if now > 2 * WORTH_TRIMMING { now.min(grown() + WORTH_TRIMMING) } else { now }
    }
}

/// Trims between the `Trimmer`'s looks. At full speed, tens of megabytes can be freed in one arena and
/// taken anew in another before the next.
pub(crate) struct Ceiling {
    limit: AtomicU64,
    filled: AtomicU64,
    /// The least that has been resident since the last time.
    least: AtomicU64,
}

/// There is one heap.
pub(crate) static CEILING: Ceiling = Ceiling {
    limit: AtomicU64::new(u64::MAX),
    filled: AtomicU64::new(0),
    least: AtomicU64::new(0),
};

impl Ceiling {
    const STEP: u64 = 4 * MIB;

    pub fn set(&self, limit: u64) {
        self.limit.store(limit, Relaxed);
    }

    /// For each piece of a body that is put in memory.
    pub fn count(&self, bytes: u64) {
        let before = self.filled.fetch_add(bytes, Relaxed);
        if before % Self::STEP + bytes >= Self::STEP
            && let Some(now) = resident()
            && now
                > self.limit.load(Relaxed).max(self.least.fetch_min(now, Relaxed) + 2 * Self::STEP)
        {
            self.least.store(now, Relaxed);
            trim();
            self.least.fetch_min(resident().unwrap_or(now), Relaxed);
        }
    }
}

fn trim() {
    #[cfg(target_env = "gnu")]
    // SAFETY: it takes an integer, and the allocator's own locks.
    unsafe {
        libc::malloc_trim(0);
    }
}

/// Modulo 2^32, since that is all that older versions of glibc can tell.
fn allocated_beyond(in_use: u64) -> u32 {
    #[cfg(target_env = "gnu")]
    {
        // SAFETY: it takes nothing, and the allocator's own locks.
        let heap = unsafe { libc::mallinfo() };
        (heap.uordblks.wrapping_add(heap.hblkhd) as u32).wrapping_sub(in_use as u32)
    }
    #[cfg(not(target_env = "gnu"))]
    (resident().unwrap_or(0).wrapping_sub(in_use) as u32)
}

fn resident() -> Option<u64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let line = status.lines().find_map(|line| line.strip_prefix("RssAnon:"))?;
    Some(line.split_whitespace().next()?.parse::<u64>().ok()? * KIB)
}

/// Maps the first of the pages that `buffer` has room for. One call is cheaper than a fault for each.
pub(crate) fn prefault(buffer: &mut Vec<u8>) {
    const PAGE: usize = 4096;
    const WORTHWHILE: std::ops::RangeInclusive<usize> = 64 << 10..=1 << 20;
    let room = buffer.spare_capacity_mut();
    if room.len() >= *WORTHWHILE.start() {
        let skipped = room.as_ptr().align_offset(PAGE);
        let length = (room.len().min(*WORTHWHILE.end()) - skipped) / PAGE * PAGE;
        // SAFETY: the range lies within the allocation, and its content does not change. An old
        // kernel, or one with larger pages, only refuses.
        unsafe {
            libc::madvise(room[skipped..].as_mut_ptr().cast(), length, libc::MADV_POPULATE_WRITE)
        };
    }
}
