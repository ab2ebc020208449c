//! Content codings that an origin applied although it was asked for none.

use std::io::{self, BufRead, BufReader, Read};

use brotli_decompressor::BrotliDecoderParameter::BROTLI_DECODER_PARAM_LARGE_WINDOW;
use flate2::bufread::{DeflateDecoder, GzDecoder, ZlibDecoder};

use super::{Headers, media};

/// Each layer costs a decoder's memory.
const MAX_LAYERS: usize = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Coding {
    Gzip,
    Deflate,
    Brotli,
    Zstd,
}

impl Coding {
    fn named(name: &str) -> Option<Self> {
        match name.to_ascii_lowercase().as_str() {
            "gzip" | "x-gzip" => Some(Self::Gzip),
            "deflate" => Some(Self::Deflate),
            "br" => Some(Self::Brotli),
            "zstd" => Some(Self::Zstd),
            _ => None,
        }
    }

    /// The coding that a file with this extension or media type is stored in.
    fn of_file(kind: &str) -> Option<Self> {
        match kind.trim_start_matches("application/").trim_start_matches("x-") {
            "gz" | "tgz" | "svgz" | "bgz" | "gzip" | "gunzip" => Some(Self::Gzip),
            "br" => Some(Self::Brotli),
            "zst" | "tzst" | "zstd" => Some(Self::Zstd),
            _ => None,
        }
    }
}

/// The codings to undo, in the order they were applied. `names` are those the file goes by.
///
/// Servers label `a.tar.gz` as gzip-encoded when they mean its type, and undoing that would break
/// its checksum. Labels that are no compression (`UTF-8`, `aws-chunked`) are ignored, as by curl.
pub(crate) fn to_undo(headers: &Headers, names: &[&str]) -> Vec<Coding> {
    let mut codings: Vec<Coding> =
        headers.list("content-encoding").filter_map(Coding::named).collect();
    if let Some(&innermost) = codings.first() {
        let parameters = headers.list("content-disposition").flat_map(|it| it.split(';'));
        let offered = parameters.map(|it| it.trim_matches(['"', ' ']));
        let extensions = names.iter().copied().chain(offered).filter_map(media::extension);
        let mut kinds = extensions.chain(media::essence(headers));
        if kinds.any(|kind| Coding::of_file(&kind) == Some(innermost)) {
            codings.remove(0);
        }
    }
    codings.extend(headers.list("transfer-encoding").filter_map(Coding::named));
    codings
}

/// Besides `chunked`, which the HTTP client undoes.
pub(crate) fn has_transfer_coding(headers: &Headers) -> bool {
    headers.list("transfer-encoding").any(|name| Coding::named(name).is_some())
}

/// Wraps `body` so that reading it gives the decoded bytes.
pub(crate) fn decoder<'a>(
    codings: &[Coding],
    mut body: Box<dyn Read + 'a>,
) -> io::Result<Box<dyn Read + 'a>> {
    if codings.len() > MAX_LAYERS {
        return Err(io::Error::other(format!("it is compressed more than {MAX_LAYERS} times")));
    }
    for coding in codings.iter().rev() {
        let mut encoded = BufReader::with_capacity(64 << 10, body);
        let first_byte = encoded.fill_buf()?.first().copied();
        body = match (coding, first_byte) {
            // An empty body is an empty file, whatever its label.
            (_, None) => Box::new(encoded),
            (Coding::Gzip, _) => Box::new(GzipMembers(Some(GzDecoder::new(encoded)))),
            // "deflate" means zlib's wrapping, but some servers leave it off.
            (Coding::Deflate, Some(byte)) if byte & 0x8f == 8 => {
                Box::new(ZlibDecoder::new(encoded))
            }
            (Coding::Deflate, _) => Box::new(DeflateDecoder::new(encoded)),
            (Coding::Brotli, _) => {
                let mut decoder = brotli_decompressor::Decompressor::new(encoded, 8192);
                // That extension is no part of `br`, and its window takes up to 1 GiB of memory.
                decoder.set_parameter(BROTLI_DECODER_PARAM_LARGE_WINDOW, 0);
                Box::new(decoder)
            }
            (Coding::Zstd, _) => Box::new(zstd::Decoder::with_buffer(encoded)?),
        };
    }
    Ok(body)
}

/// Any number of gzip members. What follows them is dropped, as by gzip: scripts leave a newline there.
struct GzipMembers<R>(Option<GzDecoder<R>>);

impl<R: BufRead> Read for GzipMembers<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while let Some(member) = &mut self.0 {
            if let count @ 1.. = member.read(buffer)? {
                return Ok(count);
            }
            let has_more = member.get_mut().fill_buf()?.first() == Some(&0x1f);
            self.0 =
                self.0.take().filter(|_| has_more).map(|ended| GzDecoder::new(ended.into_inner()));
        }
        Ok(0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_archives_own_compression_is_not_undone() {
        let cases: [(&str, &str, &[Coding]); 8] = [
            (
                "content-encoding: gzip\ncontent-disposition: attachment; filename=\"a.tgz\"",
                "dl",
                &[],
            ),
            ("transfer-encoding: gzip, chunked", "a.gz", &[Coding::Gzip]),
            ("content-encoding: GZIP", "a.json", &[Coding::Gzip]),
            ("content-encoding: gzip", "a.tar.gz", &[]),
            ("content-encoding: x-gzip\ncontent-type: application/x-gzip", "download", &[]),
            ("content-encoding: gzip, br", "a.tgz", &[Coding::Brotli]),
            ("content-encoding: gzip", "a.zst", &[Coding::Gzip]),
            ("content-encoding: UTF-8", "a.txt", &[]),
        ];
        for (headers, name, expected) in cases {
            assert_eq!(to_undo(&Headers::of(headers), &[name]), expected, "{headers} on {name}");
        }
    }

    #[test]
    fn a_brotli_window_may_have_16_mib_but_not_a_gib() {
        let decode = |body: &[u8]| io::read_to_string(decoder(&[Coding::Brotli], Box::new(body))?);
        // From `brotli --lgwin=24` and `brotli --large_window=30`.
        assert_eq!(
            decode(b"\x1f\x13\0\xf8\xa5\xc2\xc4\x42\x8c\0\x40\x05").unwrap(),
            "ab".repeat(10)
        );
        assert!(decode(b"\x11\x5e\x4c\0\xe0\x97\x0a\x13\x0b\x31\x02\0\x2a").is_err());
    }
}
