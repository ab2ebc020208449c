//! Who waits for the end of a response that could be read as it arrives.

use super::caller::Caller;
use crate::engine::{LookupError, Need, Response, Wait};
use crate::http::media::Ending;

/// These programs go by a file's size, or are of no use before its end. Given a stream, most of them
/// would take it for an empty file and say nothing.
const NEED_SIZE: &str = "\
    7z 7za bsdtar cp cpio curl duckdb git install losetup mksquashfs pax rclone rsync scp sqlite3 \
    tar unsquashfs unzip zip";

/// The whole body in place of a stream, for a caller that needs its size. A `stat` by any other waits a while.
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
    let needs_size = NEED_SIZE.split(' ').any(|it| it == program);
    match wait {
        _ if need == Need::Bytes && !needs_size => Ok(response),
        Wait::Never => Err(LookupError::WouldWait),
        Wait::Until(cancel) => Ok(response.ended(!needs_size, cancel)?),
    }
}
