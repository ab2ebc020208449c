//! One request of the kernel, and the errno with which it may fail.

use std::sync::Arc;

use fuser::Errno;

use crate::error::{Error, Kind};
use crate::fs::caller::Caller;
use crate::fs::nodes::Node;

pub(super) struct Call<R> {
    pub caller: Caller,
    pub node: Arc<Node>,
    pub reply: R,
}

/// A reply that can carry an error.
pub(super) trait Reply: Send + 'static {
    fn fail(self, errno: Errno);
}

macro_rules! impl_reply {
    ($($reply:ident),*) => {$(
        impl Reply for fuser::$reply {
            fn fail(self, errno: Errno) {
                self.error(errno);
            }
        }
    )*};
}
impl_reply!(ReplyAttr, ReplyData, ReplyDirectory, ReplyEmpty);
impl_reply!(ReplyEntry, ReplyOpen, ReplyWrite, ReplyXattr);

/// The one place where a failure becomes an errno.
pub(super) fn errno(error: &Error) -> Errno {
    match error.kind {
        Kind::Status(404 | 410) => Errno::ENOENT,
        Kind::Status(401 | 403 | 407 | 451) | Kind::NotAllowed => Errno::EACCES,
        Kind::Offline => Errno::ENETDOWN,
        Kind::TimedOut => Errno::ETIMEDOUT,
        Kind::Refused => Errno::ECONNREFUSED,
        Kind::NoSuchHost => Errno::EHOSTUNREACH,
        Kind::TooManyRedirects => Errno::ELOOP,
        Kind::TooLarge => Errno::EFBIG,
        Kind::Status(_)
        | Kind::NotTheFile
        | Kind::NoTunnel
        | Kind::CutOff
        | Kind::Tls
        | Kind::Changed
        | Kind::Abandoned
        | Kind::Other => Errno::EIO,
    }
}
