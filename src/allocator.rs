//! Asking the allocator and the kernel about pages. `main.rs` chooses the allocator.

use std::ptr::null_mut;

use crate::units::KIB;

/// Libraries in C, such as zstd, still use glibc's allocator. By default each of its 8 × cores arenas
/// keeps what was freed in it. It must be called before any thread is started.
pub(crate) fn tune() {
    #[cfg(target_env = "gnu")]
    for (option, value) in [(libc::M_ARENA_MAX, 2), (libc::M_MMAP_THRESHOLD, 128 << 10)] {
        // SAFETY: it takes two integers, and no other thread is allocating.
        unsafe { libc::mallopt(option, value) };
    }
}

/// Returns all free pages to the system. With none, it costs next to nothing.
pub(crate) fn give_back() {
    // 4096 stands for every arena.
    let name = c"arena.4096.purge".as_ptr();
    // SAFETY: the name is a C string, and this command neither reads nor writes a value.
    unsafe { tikv_jemalloc_sys::mallctl(name, null_mut(), null_mut(), null_mut(), 0) };
}

/// The process's resident size, without its code.
pub(crate) fn resident() -> Option<u64> {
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
