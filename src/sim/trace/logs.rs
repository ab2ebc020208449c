//! One line of an access log. Only a successful GET is a request that a cache could have answered.

use super::text::Reason;
use crate::sim::recording::{Request, Timing};

pub(super) type Parsed<'a> = Result<Request<'a>, Reason>;

pub(super) const MALFORMED: Reason = "not in the format of the log's other lines";
const UNSUCCESSFUL: Reason = "not a GET that was answered with 200";

/// The scheme and host of a full URL.
pub(super) fn server(url: &[u8]) -> Option<&[u8]> {
    let slash = url.iter().position(|&byte| byte == b'/')?;
    let rest = url[slash.checked_sub(1)?..].strip_prefix(b"://")?;
    let host = rest.split(|byte| b"/?#".contains(byte)).next()?;
    Some(&url[..slash + 2 + host.len()])
}

fn words(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    text.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty())
}

fn number(word: &[u8]) -> Option<u64> {
    str::from_utf8(word).ok()?.parse::<i64>().ok()?.try_into().ok()
}

fn is_status(word: &[u8]) -> bool {
    word.len() == 3 && word.iter().all(u8::is_ascii_digit)
}

fn request<'a>(method: &[u8], url: &'a [u8], status: &[u8], size: &[u8]) -> Parsed<'a> {
    let size = if size == b"-" { 0 } else { number(size).ok_or(MALFORMED)? };
    if method != b"GET" || status != b"200" || url.is_empty() {
        return Err(UNSUCCESSFUL);
    }
    Ok(Request { key: url, server: server(url), size, ..Request::default() })
}

/// `client ident user [time] "GET /path HTTP/1.1" status size`, and whatever follows.
pub(super) fn common(line: &[u8]) -> Parsed<'_> {
    let rest = &line[line.windows(3).position(|it| it == b"] \"").ok_or(MALFORMED)? + 3..];
    // Old servers did not escape quotes, so the request ends at the quote that a status follows.
    let is_end = |it: &[u8]| it.starts_with(b"\" ") && is_status(&it[2..5]) && it[5] == b' ';
    let (asked, answer) = rest.split_at(rest.windows(6).position(is_end).ok_or(MALFORMED)?);
    let (method, url) =
        asked.split_at(asked.iter().position(|&byte| byte == b' ').unwrap_or(asked.len()));
    let url = &url[..url.windows(6).rposition(|it| it == b" HTTP/").unwrap_or(url.len())];
    request(method, url.trim_ascii(), &answer[2..5], words(&answer[5..]).next().ok_or(MALFORMED)?)
}

/// `time milliseconds client result/status size method URL`, and whatever follows.
pub(super) fn squid(line: &[u8]) -> Parsed<'_> {
    let mut words = words(line);
    let [Some(_), Some(elapsed), Some(_), Some(result), Some(size), Some(method), Some(url)] =
        [(); 7].map(|()| words.next())
    else {
        return Err(MALFORMED);
    };
    let elapsed = number(elapsed).ok_or(MALFORMED)? as f64;
    let (result, status) =
        result.split_at(result.iter().position(|&byte| byte == b'/').ok_or(MALFORMED)?);
    if !is_status(&status[1..]) {
        return Err(MALFORMED);
    }
    // The time of one of Squid's own hits says nothing about the origin.
    let has = |word: &[u8]| result.windows(word.len()).any(|it| it == word);
    if has(b"ABORTED") {
        return Err("the client broke it off, so its size is not the object's");
    }
    let timing =
        (has(b"MISS") || has(b"_MODIFIED")).then(|| Timing::of_milliseconds(elapsed, elapsed));
    Ok(Request { timing, ..request(method, url, &status[1..], size)? })
}
