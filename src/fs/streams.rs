//! Who waits for the end of a response that could be read as it arrives.

use super::caller::Caller;
use super::nodes::FileInfo;
use crate::engine::{LookupError, Need, Patience, Response, Wait};
use crate::error::{Error, Kind};
use crate::http::media::Ending;

/// These programs read a file in order to its end, whatever size it shows.
const READ_IN_ORDER: &str =
    "awk cat cut dd egrep fgrep gawk grep head jq less mawk more nl rg sed tee";

/// These programs are of no use before a file's end, so for them even a trickle is not a stream.
const NEED_SIZE: &str = "\
    7z 7za bsdtar cp cpio curl duckdb git install losetup mksquashfs pax rclone rsync scp sqlite3 \
    tar unsquashfs unzip zip";

/// These learn no more from a `stat` than whether a file exists, and whether it is empty.
const SHELLS: [&str; 6] = ["[", "bash", "dash", "ksh93", "test", "zsh"];

fn is_shell(caller: Caller) -> bool {
    caller.executable().is_some_and(|name| SHELLS.iter().any(|it| name == *it))
}

/// What `stat` shows of a response that `sized_for` has given.
pub(super) fn describe(caller: Caller, response: &Response) -> FileInfo {
    let info = FileInfo::of(&response.object);
    match response.live() {
        Some(live) if is_shell(caller) => FileInfo { size: live.size_so_far(), ..info },
        _ => info,
    }
}

/// The whole body in place of a stream, unless the caller is known not to need its size. If the body
/// behaves like a feed, an open gets the stream after all. A `stat` then fails, because a program that
/// trusts the size would take a stream for an empty file.
pub(super) fn sized_for(
    caller: Caller,
    response: Response,
    need: Need,
    wait: Wait<'_>,
) -> Result<Response, LookupError> {
    let Some(live) = response.live() else { return Ok(response) };
    let program = caller.program();
    let is_among = |names: &str| names.split(' ').any(|it| it == program);
    let is_events = live.ending() == Ending::Never;
    let patience = match need {
        _ if is_among(READ_IN_ORDER) => return Ok(response),
        _ if is_among(NEED_SIZE) && !is_events => Patience::ToTheEnd,
        // The server says that this is a feed, so `test -e` must find it, and `cp` follows it.
        _ if is_events && (program == "cp" || !is_among(NEED_SIZE)) => Patience::Open,
        Need::Bytes => Patience::Open,
        Need::Size if is_shell(caller) => Patience::Open,
        Need::Size => Patience::Stat,
    };
    let Wait::Until(cancel) = wait else { return Err(LookupError::WouldWait) };
    let response = response.ended(patience, cancel)?;
    if patience == Patience::Stat && response.live().is_some() {
        let cause = "it has no size yet, because the response has not ended; \
                     read a feed with cat, or raise --stream-after for a slow download";
        return Err(Error::new(Kind::TimedOut, &response.object.url, cause).into());
    }
    Ok(response)
}
