//! What a line of any format says, and the one rule that makes a request of it.

use std::borrow::Cow;

use crate::sim::recording::{Note, Request, Timing};

/// Why a line is skipped, or what is doubtful about one that is used. It never quotes the line,
/// which may hold a secret.
pub(super) type Reason = &'static str;

pub(super) const PARTIAL: Reason = "not a GET that was answered with 200, but with a range (206)";
const NOT_MODIFIED: Reason = "not a GET that was answered with 200, but with 304 (not modified)";
const OTHER_STATUS: Reason = "not a GET that was answered with 200, but with another status";
const OTHER_METHOD: Reason = "not a GET that was answered with 200, but another method";
const NO_SERVER: Reason = "no server was asked, as for a `data:` URL";

/// What browsers list beside their requests.
const LOCAL_SCHEMES: [&str; 6] =
    ["data:", "blob:", "about:", "file:", "chrome-extension:", "moz-extension:"];

#[derive(Debug, Default)]
pub(super) struct Entry<'a> {
    /// The name of the format.
    pub format: &'static str,
    pub method: Option<Cow<'a, [u8]>>,
    pub status: Option<u16>,
    pub is_https: bool,
    pub host: Option<Cow<'a, [u8]>>,
    /// A URL, a path with its query, or any other key.
    pub target: Cow<'a, [u8]>,
    /// The URL, where a table has one beside its key.
    pub url: Option<Cow<'a, [u8]>>,
    pub size: Option<u64>,
    /// In microseconds since 1970.
    pub time: Option<u64>,
    pub timing: Option<Timing>,
    pub note: Note,
    /// Why it cannot be used, even if it is a GET that was answered with 200.
    pub defect: Option<Reason>,
    pub warnings: Vec<Reason>,
    /// The line ends in its size or its URL, so a cut there would go unseen.
    pub ends_in_value: bool,
}

impl<'a> Entry<'a> {
    /// Takes the method and the target from `GET /path HTTP/1.1`.
    pub fn of_request_line(format: &'static str, line: &'a [u8]) -> Self {
        let (method, target) = split_request_line(line);
        Self { format, method: Some(method.into()), target: target.into(), ..Self::default() }
    }

    pub fn took(self, milliseconds: Option<f64>) -> Self {
        Self { timing: milliseconds.map(|it| Timing::of_milliseconds(it, it)), ..self }
    }

    /// Only a GET that was answered with 200 is a request whose whole object a cache would have
    /// had to fetch. The key is built in `key`.
    pub fn request<'k>(&'k self, key: &'k mut Vec<u8>) -> Result<Request<'k>, Reason> {
        if self.method.as_ref().is_some_and(|method| !method.eq_ignore_ascii_case(b"GET")) {
            return Err(OTHER_METHOD);
        }
        match self.status {
            None | Some(200) => {}
            Some(206) => return Err(PARTIAL),
            Some(304) => return Err(NOT_MODIFIED),
            Some(_) => return Err(OTHER_STATUS),
        }
        if let Some(defect) = self.defect {
            return Err(defect);
        }
        if self.target.is_empty() {
            return Err("it has no key");
        }
        let is_http = self.status.is_some();
        if is_http && LOCAL_SCHEMES.iter().any(|it| self.target.starts_with(it.as_bytes())) {
            return Err(NO_SERVER);
        }
        self.write_key(key);
        Ok(Request {
            key,
            server: server(self.url.as_deref().unwrap_or(key)),
            size: self.size,
            may_be_partial: is_http,
            timing: self.timing,
            note: self.note,
            time: 0,
        })
    }

    fn write_key(&self, key: &mut Vec<u8>) {
        key.clear();
        match (server(&self.target), &self.host) {
            // Without a status it is no server's log, and its keys are taken as they are.
            (Some(server), _) if self.status.is_some() => {
                key.extend(server);
                canonicalize(key);
                let rest = &self.target[server.len()..];
                key.extend(rest.split(|&byte| byte == b'#').next().unwrap_or(rest));
            }
            (None, Some(host)) => {
                if server(host).is_none() {
                    let is_https = self.is_https || host.ends_with(b":443");
                    key.extend(if is_https { "https://" } else { "http://" }.as_bytes());
                }
                key.extend(host.iter());
                canonicalize(key);
                key.extend((!self.target.starts_with(b"/")).then_some(b'/'));
                key.extend(self.target.iter());
            }
            _ => key.extend(self.target.iter()),
        }
    }
}

/// Puts a scheme and a host in lower case, and drops the port that the scheme implies.
fn canonicalize(server: &mut Vec<u8>) {
    server.make_ascii_lowercase();
    let port: &[u8] = if server.starts_with(b"https:") { b":443" } else { b":80" };
    if server.ends_with(port) {
        server.truncate(server.len() - port.len());
    }
}

/// The method and the target. Old servers log targets with spaces, and requests with no version.
pub(super) fn split_request_line(line: &[u8]) -> (&[u8], &[u8]) {
    let (method, rest) = line.split_at(memchr::memchr(b' ', line).unwrap_or(line.len()));
    let version = rest.windows(6).rposition(|it| it == b" HTTP/");
    (method, rest[..version.unwrap_or(rest.len())].trim_ascii())
}

/// The scheme and host of a full URL.
pub(super) fn server(url: &[u8]) -> Option<&[u8]> {
    let slash = url.iter().position(|&byte| byte == b'/')?;
    let rest = url[slash.checked_sub(1)?..].strip_prefix(b"://")?;
    let host = rest.split(|byte| b"/?#".contains(byte)).next()?;
    Some(&url[..slash + 2 + host.len()])
}
