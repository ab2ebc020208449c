//! Bodies whose size shows only at their end: those with no length, and compressed ones.

use std::io::{self, Read};
use std::sync::Arc;

use url::Url;

use super::{Transfers, codings};
use crate::engine::object::Buffer;
use crate::error::{Error, Kind, Result};
use crate::http::coding::{self, Coding};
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
    let url = &hop.url;
    let may_be_index = Format::of(url, &head.headers) == Some(Format::Html);
    let mut decoded = Decoded::new(url, &codings(hop, head), body, transfers.limits.max_decoded)?;
    let (buffer, mut size) = (Buffer::for_body(&transfers.tiers.budget, url, 0), 0);
    while let data @ [_, ..] = decoded.next_piece()? {
        let end = size + data.len() as u64;
        if may_be_index && end > index::MAX_BYTES {
            return Err(index::too_large(url));
        }
        buffer.write(0, size, data)?;
        size = end;
    }
    buffer.finish(Ok(()));
    Ok((buffer, size))
}

/// A body with its codings undone.
pub(super) struct Decoded<'a> {
    url: &'a Url,
    body: Box<dyn Read + 'a>,
    scratch: Vec<u8>,
    size: u64,
    limit: u64,
}

impl<'a> Decoded<'a> {
    /// `limit` holds only if there are codings.
    pub fn new(url: &'a Url, codings: &[Coding], body: impl Read + 'a, limit: u64) -> Result<Self> {
        let body = coding::decoder(codings, Box::new(body)).map_err(|it| failure(url, it))?;
        let limit = if codings.is_empty() { u64::MAX } else { limit };
        Ok(Self { url, body, scratch: vec![0; CHUNK], size: 0, limit })
    }

    /// It is empty at the end.
    pub fn next_piece(&mut self) -> Result<&[u8]> {
        let count = self.body.read(&mut self.scratch).map_err(|it| failure(self.url, it))?;
        self.size += count as u64;
        if self.size > self.limit {
            return Err(Error::too_large(
                self.url,
                "the decoded body",
                "--max-decoded",
                self.limit,
            ));
        }
        Ok(&self.scratch[..count])
    }
}

fn failure(url: &Url, error: io::Error) -> Error {
    let is_cut = error.kind() == io::ErrorKind::UnexpectedEof;
    let kind = if is_cut { Kind::CutOff } else { Kind::Other };
    let undecodable = |error| Error::new(kind, url, format!("cannot decode the body: {error}"));
    error.downcast().unwrap_or_else(undecodable)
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
