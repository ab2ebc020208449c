//! Bodies whose size shows only at their end: those with no length, and compressed ones.

use std::io::{self, Read};
use std::sync::Arc;

use url::Url;

use super::Engine;
use super::buffer::Buffer;
use super::download::{CHUNK, too_large};
use super::flight::Flight;
use crate::error::{Error, Kind, Result};
use crate::http::Headers;
use crate::http::coding::{self, Coding};
use crate::http::index::{self, Format};
use crate::origin::{Body, Reply};

/// Returns the body, decoded, with its size.
pub(super) fn read(
    engine: &Engine,
    url: &Arc<Url>,
    flight: &Flight,
    reply: &mut Reply,
    codings: &[Coding],
) -> Result<(Arc<Buffer>, u64)> {
    let body = &mut reply.body;
    let watched = Watched { body, url, flight, limit: engine.settings.max_unsized, taken: 0 };
    decode(engine, url, &reply.head.headers, Box::new(watched), codings)
}

pub(super) fn decode(
    engine: &Engine,
    url: &Arc<Url>,
    headers: &Headers,
    body: Box<dyn Read + '_>,
    codings: &[Coding],
) -> Result<(Arc<Buffer>, u64)> {
    let may_be_index = Format::of(url, headers) == Some(Format::Html);
    let failure = |error: io::Error| {
        let kind =
            if error.kind() == io::ErrorKind::UnexpectedEof { Kind::CutOff } else { Kind::Other };
        error.downcast().unwrap_or_else(|error| {
            Error::new(kind, url, format!("cannot decode the body: {error}"))
        })
    };
    let mut body = coding::decoder(codings, body).map_err(failure)?;
    let buffer = engine.new_buffer(url, 0);
    let mut scratch = vec![0; CHUNK];
    let mut size = 0;
    while let count @ 1.. = body.read(&mut scratch).map_err(failure)? {
        let end = size + count as u64;
        if !codings.is_empty() && end > engine.settings.max_decoded {
            return Err(too_large(
                url,
                "the decoded body",
                "--max-decoded",
                engine.settings.max_decoded,
            ));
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

/// It lies below the decoders, because they can take in bytes for ever without giving any.
struct Watched<'a> {
    body: &'a mut Body,
    url: &'a Url,
    flight: &'a Flight,
    limit: u64,
    taken: u64,
}

impl Read for Watched<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.body.read(buffer)?;
        self.taken += count as u64;
        if self.taken > self.limit {
            Err(io::Error::other(too_large(
                self.url,
                "a body of unknown length",
                "--max-unsized",
                self.limit,
            )))
        } else if !self.flight.is_wanted() {
            Err(io::Error::other(Error::new(Kind::Other, self.url, "all its readers have left")))
        } else {
            Ok(count)
        }
    }
}
