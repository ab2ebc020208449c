//! Reading one version: a `Reader` turns offsets into buffers, and reads ahead in large files. A read
//! is polled, so that it needs no thread while it waits.

mod read_ahead;
mod reader;

pub(super) use reader::Readers;
pub(crate) use reader::{Read, Reader, Response};
