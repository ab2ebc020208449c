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
        let is_cut = error.kind() == io::ErrorKind::UnexpectedEof;
        let kind = if is_cut { Kind::CutOff } else { Kind::Other };
        let undecodable = |error| Error::new(kind, url, format!("cannot decode the body: {error}"));
        error.downcast().unwrap_or_else(undecodable)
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
pub struct Limited<'a> {
    pub body: &'a mut Body,
    pub is_wanted: &'a dyn Fn() -> bool,
    pub limit: u64,
}

impl Read for Limited<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let Self { body, is_wanted, limit } = self;
        let data = body.receive(buffer.len() as u64, is_wanted).map_err(io::Error::other)?;
        let count = data.len();
        buffer[..count].copy_from_slice(data);
        if body.received() > *limit {
            let what = "a body of unknown length";
            return Err(io::Error::other(Error::too_large(
                &body.url,
                what,
                "--max-unsized",
                *limit,
            )));
        }
        is_wanted().then_some(count).ok_or_else(|| io::Error::other(Error::abandoned(&body.url)))
    }
}
