//! Cuts a stream of writes into commands.

use crate::http::address::MAX_URL;

/// A shorter write is taken as typed, so that it works with no final newline. A longer one comes
/// from somebody's buffer, which may end in mid-line.
const BUFFERED_WRITE: usize = 4096;

/// The writes to one open control file.
pub(crate) struct Lines {
    unfinished: Vec<u8>,
    /// Whether only a newline or the close ends a line. Pipes cut their data anywhere.
    is_stream: bool,
    has_written: bool,
}

impl Lines {
    pub(super) fn new(is_stream: bool) -> Self {
        Self { unfinished: Vec::new(), is_stream, has_written: false }
    }

    /// The text that this write completes. `None` if there is nothing to do yet.
    pub fn feed(&mut self, data: &[u8]) -> Option<Result<Vec<u8>, &'static str>> {
        let mut text = std::mem::take(&mut self.unfinished);
        text.extend_from_slice(data);
        self.is_stream |= data.len() >= BUFFERED_WRITE && data.contains(&b'\n');
        if self.is_stream {
            let end = text.iter().rposition(|&byte| byte == b'\n').map_or(0, |newline| newline + 1);
            if text.len() - end > MAX_URL {
                return Some(Err("a line is longer than 32 KiB"));
            }
            self.unfinished = text.split_off(end);
        }
        // Some programs write a line and its newline separately.
        let may_be_blank = std::mem::replace(&mut self.has_written, true) || self.is_stream;
        (!(may_be_blank && text.trim_ascii().is_empty())).then_some(Ok(text))
    }

    /// The last line, if it had no newline.
    pub fn finish(&mut self) -> Option<Vec<u8>> {
        Some(std::mem::take(&mut self.unfinished)).filter(|text| !text.trim_ascii().is_empty())
    }
}

/// The lines that say something, trimmed.
pub(super) fn commands(text: &[u8]) -> Result<Vec<&str>, &'static str> {
    let text = str::from_utf8(text).ok().filter(|text| !text.contains('\0'));
    let lines = text.ok_or("the text is not UTF-8")?.split(['\n', '\r']);
    let lines = lines.map(|line| line.trim_start_matches('\u{feff}').trim());
    Ok(lines.filter(|line| !line.is_empty() && !line.starts_with('#')).collect())
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    proptest! {
        #![proptest_config(crate::seeded(256))]

        #[test]
        fn a_stream_gives_the_same_lines_however_it_is_cut(text in "[aé \r\n]{0,60}", size in 1..9usize) {
            let mut lines = Lines { unfinished: vec![], is_stream: true, has_written: false };
            let mut pieces: Vec<Vec<u8>> =
                text.as_bytes().chunks(size).filter_map(|data| lines.feed(data)).map(Result::unwrap).collect();
            pieces.extend(lines.finish());
            let got: Vec<&str> = pieces.iter().flat_map(|piece| commands(piece).unwrap()).collect();
            prop_assert_eq!(got, commands(text.as_bytes()).unwrap());
        }
    }
}
