//! Bodies whose size shows only at their end: those with no length, and compressed ones.

use std::io::{self, Read};
use std::sync::Arc;

use super::{Transfers, codings};
use crate::engine::object::Buffer;
use crate::error::{Error, Kind, Result};
use crate::http::coding;
use crate::http::index::{self, Format};
use crate::origin::{Body, Head, Hop};

const CHUNK: usize = 64 << 10;

/// Takes all of `body`, and returns it decoded, with its size.
pub fn read_all(
    transfers: &Transfers,
    hop: &Hop,
    head: &Head,
    body: impl Read,
) -> Result<(Arc<Buffer>, u64)> {
    let (url, headers, codings) = (&hop.url, &head.headers, codings(hop, head));
    let may_be_index = Format::of(url, headers) == Some(Format::Html);
    let failure = |error: io::Error| {
        let kind =
            if error.kind() == io::ErrorKind::UnexpectedEof { Kind::CutOff } else { Kind::Other };
        error.downcast().unwrap_or_else(|error| {
            Error::new(kind, url, format!("cannot decode the body: {error}"))
        })
    };
    let mut body = coding::decoder(&codings, Box::new(body)).map_err(failure)?;
    let (buffer, limit) =
        (Buffer::for_body(&transfers.tiers.budget, url, 0), transfers.limits.max_decoded);
    let mut scratch = vec![0; CHUNK];
    let mut size = 0;
    while let count @ 1.. = body.read(&mut scratch).map_err(failure)? {
        let end = size + count as u64;
        if !codings.is_empty() && end > limit {
            return Err(Error::too_large(url, "the decoded body", "--max-decoded", limit));
        }
        if may_be_index && end > index::MAX_BYTES {
            return Err(index::too_large(url));
        }
        buffer.write(0, size, &scratch[..count])?;
        size = end;
    }
    buffer.finish(Ok(()));
    Ok((buffer, size))
}

/// A body of unknown length, up to `--max-unsized` and while it is wanted. It lies below the decoders,
/// because they can take in bytes for ever without giving any.
pub fn limited<'a>(
    transfers: &Transfers,
    body: &'a mut Body,
    is_wanted: &'a dyn Fn() -> bool,
) -> impl Read + use<'a> {
    Limited { body, is_wanted, limit: transfers.limits.max_unsized, taken: 0 }
}

struct Limited<'a> {
    body: &'a mut Body,
    is_wanted: &'a dyn Fn() -> bool,
    limit: u64,
    taken: u64,
}

impl Read for Limited<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let data =
            self.body.receive(buffer.len() as u64, self.is_wanted).map_err(io::Error::other)?;
        let count = data.len();
        buffer[..count].copy_from_slice(data);
        self.taken += count as u64;
        let error = match &self.body.url {
            url if self.taken > self.limit => {
                Error::too_large(url, "a body of unknown length", "--max-unsized", self.limit)
            }
            url if !(self.is_wanted)() => Error::abandoned(url),
            _ => return Ok(count),
        };
        Err(io::Error::other(error))
    }
}
