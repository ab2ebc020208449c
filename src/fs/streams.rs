//! Who waits for the end of a response that could be read as it arrives.

use super::caller::Caller;
use crate::engine::{LookupError, Need, Patience, Response, Wait};
use crate::http::media::Ending;

/// These programs read a file in order to its end, whatever size it shows.
const READ_IN_ORDER: &str =
    "awk cat cut dd egrep fgrep gawk grep head jq less mawk more nl rg sed tee";

/// These programs are of no use before a file's end, so for them even a trickle is not a stream.
const NEED_SIZE: &str = "\
    7z 7za bsdtar cp cpio curl duckdb git install losetup mksquashfs pax rclone rsync scp sqlite3 \
    tar unsquashfs unzip zip";

/// The whole body in place of a stream, unless the caller is known not to need its size or the body
/// behaves like a feed. A program that trusts the size would take a stream for an empty file.
pub(super) fn sized_for(
    caller: Caller,
    response: Response,
    need: Need,
    wait: Wait<'_>,
) -> Result<Response, LookupError> {
    if response.live().is_none_or(|live| live.ending() == Ending::Never) {
        return Ok(response);
    }
    let program = caller.program();
    let is_among = |names: &str| names.split(' ').any(|it| it == program);
    let patience = match need {
        _ if is_among(NEED_SIZE) => Patience::ToTheEnd,
        Need::Bytes if is_among(READ_IN_ORDER) => return Ok(response),
        Need::Bytes => Patience::Open,
        _ => Patience::Stat,
    };
    match wait {
        Wait::Never => Err(LookupError::WouldWait),
        Wait::Until(cancel) => Ok(response.ended(patience, cancel)?),
    }
}
