//! Servers that dislike ranges or parallel requests, and the limits that we keep towards a host.

mod content;
mod limits;
mod nginx;
mod oracle;
mod quirky;
mod ranges;
mod rate_limits;
mod reading;
mod turns;

use crate::support::MIB;

/// Past the size of a whole object, but so small that one stream may be the best way to read it.
const MEDIUM: usize = 20 * MIB + 123;

/// More than read-ahead and the sockets can hold.
const LARGE: usize = 72 * MIB + 4567;

/// A file name for each number. It has no digits, so that it suggests no next file to fetch.
fn name(number: usize) -> String {
    let letters = number.to_string().into_bytes().into_iter().map(|it| (it - b'0' + b'a') as char);
    format!("{}.bin", String::from_iter(letters))
}

/// Runs `work` for each number below `count`, all at once.
fn side_by_side(count: usize, work: impl Fn(usize) + Sync) {
    let work = &work;
    std::thread::scope(|scope| (0..count).for_each(|it| _ = scope.spawn(move || work(it))));
}
