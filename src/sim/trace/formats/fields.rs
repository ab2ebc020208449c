//! A record of named fields, and the entry that it stands for.

use std::borrow::Cow;

use super::super::entry::{self, Entry, Reason};
use super::super::{numbers, time};
use super::names::{Field, ROLES, Role};
use super::words::{self, contains};
use crate::sim::recording::{Note, Timing};

/// What logs and spreadsheets write for a missing value.
const BLANKS: [&str; 8] = ["", "-", "-1", "na", "n/a", "#n/a", "nan", "null"];

const METHODS: [&str; 8] = ["GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS", "PURGE"];

/// What IIS's request routing and Azure's gateways add to the query that they log.
const ROUTING_NOTES: [&str; 4] =
    ["X-ARR-", "X-AzureApplicationGateway-", "SERVER-ROUTED=", "SERVER-STATUS="];

const BAD_SIZE: Reason = "its size is not a whole number of bytes";
const BAD_ELAPSED: Reason = "its elapsed time is not a number, and is left out";
const NO_METHOD: Reason = "its method is empty, so it counts as a GET";
const BAD_STATUS: Reason = "its status is not a number, so it counts as a 200";
const CLIENT_AS_HOST: Reason = "its `host` is an address, which is taken for the client's; \
    name the field `vhost` if it is the site's";
const NO_QUERY: Reason = "the log has paths without their queries, so different objects may count \
    as one; have `cs-uri-query` or `ClientRequestURI` logged too";

type Text<'a> = Cow<'a, [u8]>;

pub(in super::super) struct Fields<'a> {
    pub format: &'static str,
    /// The decimal mark to assume where a number could be read either way.
    pub decimal: char,
    /// Whether the line ends in the field that was set last.
    pub is_last_open: bool,
    last: Option<Role>,
    values: [Option<(Field, Text<'a>)>; ROLES],
    /// A bit for each role that the record has a field for, be it blank.
    named: u32,
}

impl<'a> Fields<'a> {
    pub fn new(format: &'static str) -> Self {
        Self {
            format,
            decimal: '.',
            is_last_open: false,
            last: None,
            values: Default::default(),
            named: 0,
        }
    }

    pub(super) fn set(&mut self, field: Field, value: impl Into<Text<'a>>) {
        let value = value.into();
        // One of Fastly's formats calls the method `request`.
        if field.name == "request" && METHODS.iter().any(|it| *value == *it.as_bytes()) {
            return self.set(Field { role: Role::Method, name: "method", ..field }, value);
        }
        self.last = Some(field.role);
        self.named |= 1 << field.role as u32;
        let is_blank = match field.role {
            // `null` and `NA` are keys like any other.
            Role::Key | Role::Target | Role::Id => value.is_empty(),
            // Browsers write 0 for a body that they did not keep, and `bodySize` may know better.
            Role::Size if field.name == "response.content.size" && *value == *b"0" => true,
            Role::Query => matches!(&*value, b"" | b"-"),
            _ => BLANKS.iter().any(|blank| value.eq_ignore_ascii_case(blank.as_bytes())),
        };
        let known = &mut self.values[field.role as usize];
        if !is_blank && known.as_ref().is_none_or(|(known, _)| field.rank < known.rank) {
            *known = Some((field, value));
        }
    }

    pub(super) fn is_named(&self, role: Role) -> bool {
        self.named >> role as u32 & 1 == 1
    }

    pub(super) fn get(&self, role: Role) -> Option<&[u8]> {
        self.values[role as usize].as_ref().map(|(_, value)| &**value)
    }

    /// The name under which the role's value came.
    fn name(&self, role: Role) -> &'static str {
        self.values[role as usize].as_ref().map_or("", |(field, _)| field.name)
    }

    pub fn has_key(&self) -> bool {
        self.is_named(Role::Key)
            || self.is_named(Role::Target)
            || (self.is_named(Role::Id)
                && !self.is_named(Role::Status)
                && self.is_named(Role::Size))
    }

    pub fn entry(&self) -> Entry<'_> {
        let format = if self.is_har() { "HAR" } else { self.format };
        let mut entry = Entry { format, time: self.time(), ..Entry::default() };
        entry.ends_in_value = self.is_last_open
            && matches!(self.last, Some(Role::Size | Role::Target | Role::Query | Role::Host));
        self.read_target(&mut entry);
        self.read_response(&mut entry);
        self.read_timing(&mut entry);
        entry.note = match self.get(Role::Outcome) {
            Some(b"changed") => Note::Changed,
            Some(b"uncacheable") => Note::Uncacheable,
            _ => Note::Plain,
        };
        entry
    }

    fn is_har(&self) -> bool {
        self.name(Role::Timestamp) == "startedDateTime"
            || self.name(Role::Size) == "response.content.size"
    }

    pub fn time(&self) -> Option<u64> {
        self.get(Role::Timestamp).and_then(time::parse).or_else(|| {
            match (self.get(Role::Date), self.get(Role::Time).filter(|_| !self.is_har())) {
                (Some(date), Some(clock)) => time::parse(&[date, b" ", clock].concat()),
                (date, clock) => time::parse(date.or(clock)?),
            }
        })
    }

    fn read_target<'e>(&'e self, entry: &mut Entry<'e>) {
        entry.method = self.get(Role::Method).map(|method| match method {
            // Azure's storage logs name the operation and not the method.
            b"GetBlob" | b"GetFile" | b"ReadFile" => b"GET"[..].into(),
            method => method.into(),
        });
        let mut target = self.get(Role::Target);
        if let Some((method, rest)) = target.map(entry::split_request_line)
            && method.iter().all(u8::is_ascii_uppercase)
            && (rest.starts_with(b"/")
                || entry::server(rest).is_some()
                || self.name(Role::Target).starts_with("request"))
        {
            (entry.method, target) = (Some(method.into()), Some(rest));
        }
        if entry.method.is_none() && self.is_named(Role::Method) {
            entry.warnings.push(NO_METHOD);
        }
        let has_own_key = self.is_named(Role::Key) || self.is_named(Role::Target);
        let id = self.get(Role::Id).filter(|_| !has_own_key);
        entry.target = match (self.get(Role::Key), target, self.get(Role::Query)) {
            (Some(key), url, _) => {
                entry.url = url.map(Into::into);
                key.into()
            }
            (None, Some(path), Some(query)) if !path.contains(&b'?') => {
                [path, b"?", query.strip_prefix(b"?").unwrap_or(query)].concat().into()
            }
            (None, target, _) => target.or(id).unwrap_or_default().into(),
        };
        if let Some(target) = without_routing_notes(&entry.target) {
            entry.target = target.into();
        }
        if ["cs-uri-stem", "ClientRequestPath"].contains(&self.name(Role::Target))
            && !self.is_named(Role::Query)
        {
            entry.warnings.push(NO_QUERY);
        }
        entry.is_https = self.get(Role::Scheme).is_some_and(|it| it.eq_ignore_ascii_case(b"https"));
        entry.host = self.get(Role::Host).map(Into::into);
        // In Logstash's classic names, `host` is the machine that has shipped the line.
        if (self.name(Role::Host), self.name(Role::Method)) == ("host", "verb") {
            entry.host = None;
        }
        // Apache calls the client the remote host, and collectors that parse its log follow it.
        if self.name(Role::Host) == "host"
            && self.is_named(Role::Status)
            && !self.is_named(Role::Client)
            && entry.host.take_if(|host| words::is_address(host)).is_some()
        {
            entry.warnings.push(CLIENT_AS_HOST);
        }
    }

    fn read_response(&self, entry: &mut Entry<'_>) {
        if let Some(text) = self.get(Role::Status) {
            let number = text.split(|&byte| byte == b' ').next().and_then(numbers::size);
            entry.status = number.map(|status| status.try_into().unwrap_or(0));
            entry.warnings.extend(number.is_none().then_some(BAD_STATUS));
        } else if self.is_named(Role::Status) && self.is_named(Role::Method) {
            // A request without a status got no answer.
            entry.status = Some(0);
        }
        if let Some(text) = self.get(Role::Size) {
            entry.size = numbers::size(text);
            entry.defect = entry.size.is_none().then_some(BAD_SIZE);
        }
    }

    fn read_timing(&self, entry: &mut Entry<'_>) {
        let elapsed = if self.is_har() { Role::Time } else { Role::Elapsed };
        let [first, last] = [Role::FirstByte, elapsed].map(|role| {
            let text = self.get(role)?;
            let milliseconds = self.milliseconds(role, text);
            if milliseconds.is_none() && !entry.warnings.contains(&BAD_ELAPSED) {
                entry.warnings.push(BAD_ELAPSED);
            }
            milliseconds.flatten()
        });
        // The time of a hit in the log's own cache says nothing about the origin.
        let is_hit = self.get(Role::CacheResult).is_some_and(|result| {
            let result = result.to_ascii_lowercase();
            contains(&result, "hit") || matches!(&result[..], b"true" | b"memory" | b"disk")
        });
        let last = last.filter(|_| !is_hit);
        entry.timing = last.map(|last| Timing::of_milliseconds(first.unwrap_or(last), last));
    }

    /// `None` if it is no number, and `Some(None)` if its unit is unknown.
    fn milliseconds(&self, role: Role, text: &[u8]) -> Option<Option<f64>> {
        let number = |text| numbers::milliseconds(text, self.decimal);
        if let Some(text) = text.strip_suffix(b"ms") {
            return number(text).map(Some);
        } else if let Some(seconds) = text.strip_suffix(b"s").and_then(number) {
            return Some(Some(1e3 * seconds));
        }
        let unit = match self.name(role) {
            "time_taken_micros" => 1e-3,
            "request_time" => 1e3,
            "event.duration" => 1e-6,
            // The second version of Azure's Application Gateway has seconds, even whole ones.
            "time-taken" if self.name(Role::Target) == "originalRequestUriWithArgs" => 1e3,
            // The W3C's draft and CloudFront have seconds with a fraction, and IIS has milliseconds.
            "time-taken" if text.contains(&b'.') => 1e3,
            // Traefik, Envoy and Caddy each have their own unit.
            "duration" => match (self.name(Role::Status), self.name(Role::Host)) {
                ("DownstreamStatus", _) => 1e-6,
                ("response_code", "authority") => 1.0,
                ("status", "request.host") => 1e3,
                _ => return Some(None),
            },
            _ => 1.0,
        };
        number(text).map(|number| Some(unit * number))
    }
}

/// The target that the client asked for, if the log has added the request's own id to its query.
fn without_routing_notes(target: &[u8]) -> Option<Vec<u8>> {
    let (path, query) = words::split_once(target, b'?').filter(|it| contains(it.1, "-LOG-ID="))?;
    let is_note = |pair: &[u8]| ROUTING_NOTES.iter().any(|it| pair.starts_with(it.as_bytes()));
    let asked = Vec::from_iter(query.split(|&byte| byte == b'&').filter(|pair| !is_note(pair)));
    Some(if asked.is_empty() { path.to_vec() } else { [path, b"?", &asked.join(&b'&')].concat() })
}
