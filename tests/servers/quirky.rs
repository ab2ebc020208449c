//! A server of one file, with any combination of the faults that real servers and CDNs have.

use std::collections::HashMap;
use std::io::Write;
use std::ops::Range;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use super::content::Version;
use crate::support::*;

/// What it does with a request for a range.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Ranges {
    #[default]
    Served,
    Ignored,
    Refused(u16),
    /// The first and then every third gets this status.
    SometimesRefused(u16),
    /// The first few are served, and then all get this status.
    RefusedLater(u16),
    HungUpOn,
    /// The headers come, and no body.
    Empty,
    /// The first and then every third ends early.
    SometimesCut,
    /// A page for people, with the status 200.
    ErrorPage,
    Gzipped,
    /// `Content-Range: bytes a-b/*`.
    WithoutTotal,
    /// A 206 that does not say which bytes it has.
    WithoutContentRange,
    /// A 206 that starts at 0, and says so.
    FromTheStart,
    /// None is longer than 1 MiB.
    Capped,
}

/// None of these stays the same when the file changes, since no client could see such a change.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Validators {
    #[default]
    Sound,
    Missing,
    OnlyDate,
    WeakTag,
    WeakTagOnRanges,
    MissingOnRanges,
    UnquotedTag,
    /// Three nodes take turns, each with an ETag and a date of its own.
    OfEachNode,
    /// The same, but they agree on the ETag.
    DateOfEachNode,
    /// The same, but they agree on the date.
    TagOfEachNode,
    DateIsNow,
    TagAndDateIsNow,
    NewTagEachTime,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Head {
    #[default]
    Right,
    Length(usize),
    Refused(u16),
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Link {
    #[default]
    Lasting,
    /// After one GET it gives this status.
    Once(u16),
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Limit {
    #[default]
    None,
    /// A response beyond this many at once is a 503.
    AtOnce(usize),
    /// A request within this many milliseconds of the last that was served gets a 429.
    Gap(u64),
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Quirks {
    pub ranges: Ranges,
    pub validators: Validators,
    pub head: Head,
    pub link: Link,
    pub limit: Limit,
    /// The link redirects to a signed URL, which expires after this many requests.
    pub signed_for: Option<usize>,
    pub ignores_if_range: bool,
    pub hides_accept_ranges: bool,
    /// After this many GETs the file is replaced. Responses under way keep the old one.
    pub change: Option<(usize, Version)>,
}

impl Quirks {
    /// A server with a fresh state, which has the file at every path.
    pub fn serve(self, size: usize) -> Origin {
        let server = Mutex::new(Quirky { quirks: self, size, ..Quirky::default() });
        Origin::new(move |request| server.lock().unwrap().answer(request))
    }
}

#[derive(Default)]
struct Quirky {
    quirks: Quirks,
    size: usize,
    responses: usize,
    gets: usize,
    ranges: usize,
    is_spent: bool,
    /// How many more requests each signed URL is good for.
    signed: HashMap<String, usize>,
    last_served: Option<Instant>,
    sending: Arc<AtomicUsize>,
}

/// Counts a body for as long as it is being sent.
struct Sending(Arc<AtomicUsize>);

impl Drop for Sending {
    fn drop(&mut self) {
        self.0.fetch_sub(1, SeqCst);
    }
}

impl Quirky {
    fn answer(&mut self, request: &Request) -> Response {
        let is_head = request.method == "HEAD";
        if let (true, Head::Refused(status)) = (is_head, self.quirks.head) {
            return Response::status(status);
        }
        match self.signed.get_mut(&request.target) {
            Some(0) => return Response::status(403),
            Some(left) => *left -= 1,
            None => {
                if let Some(response) = self.limit().or_else(|| self.follow_link(is_head)) {
                    return response;
                }
            }
        }
        self.file(request, is_head)
    }

    /// It holds at the link alone, or else no client could follow a redirect without a pause.
    fn limit(&mut self) -> Option<Response> {
        let is_within = |gap| self.last_served.is_some_and(|it| it.elapsed().as_millis() < gap);
        match self.quirks.limit {
            Limit::AtOnce(most) if self.sending.load(SeqCst) >= most => Some(Response::status(503)),
            Limit::Gap(gap) if is_within(gap.into()) => Some(Response::status(429)),
            _ => {
                self.last_served = Some(Instant::now());
                None
            }
        }
    }

    fn follow_link(&mut self, is_head: bool) -> Option<Response> {
        if let (Link::Once(status), true) = (self.quirks.link, self.is_spent) {
            return Some(Response::status(status));
        }
        self.is_spent |= !is_head;
        let target = format!("/store/blob?signature={}", self.signed.len());
        self.signed.insert(target.clone(), self.quirks.signed_for?);
        Some(Response::redirect(&target))
    }

    fn file(&mut self, request: &Request, is_head: bool) -> Response {
        let replacement = self.quirks.change.filter(|(after, _)| self.gets >= *after);
        let version = replacement.map_or(Version::first(self.size), |(_, version)| version);
        self.responses += 1;
        self.gets += usize::from(!is_head);

        let (tag, date) = self.validators(replacement.is_some().into(), request.range().is_some());
        let is_current = |condition: &str| {
            !condition.starts_with("W/") && [&tag, &date].contains(&&Some(condition.to_owned()))
        };
        let holds =
            self.quirks.ignores_if_range || request.header("if-range").is_none_or(is_current);
        let mut response = match (self.quirks.head, request.range().filter(|_| holds && !is_head)) {
            (Head::Length(length), _) if is_head => Response::pattern(0, length).part(None),
            (_, None) => self.body(version).part(None),
            (_, Some(range)) => match self.range(version, range) {
                Ok(response) => response,
                Err(refusal) => return refusal,
            },
        };
        for (name, value) in [("ETag", tag), ("Last-Modified", date)] {
            if let Some(value) = value {
                response = response.header(name, value);
            }
        }
        if self.quirks.hides_accept_ranges { response.without("Accept-Ranges") } else { response }
    }

    fn body(&self, version: Version) -> Response {
        self.sending.fetch_add(1, SeqCst);
        let sending = Sending(Arc::clone(&self.sending));
        Response::made_by(version.size, move |offset, length| {
            let _held = &sending;
            version.bytes(offset as usize, length)
        })
    }

    /// The ETag and the date, for the version with this number.
    fn validators(&self, number: u64, is_range: bool) -> (Option<String>, Option<String>) {
        let node = self.responses as u64 % 3;
        let tag = |mark: u64| Some(format!("\"{number}-{mark}\""));
        let weak = tag(0).map(|tag| format!("W/{tag}"));
        let date = |late: u64| {
            let seconds = 1_600_000_000 + number * 86_400 + late;
            Some(httpdate::fmt_http_date(UNIX_EPOCH + Duration::from_secs(seconds)))
        };
        let now = Some(httpdate::fmt_http_date(SystemTime::now()));
        match self.quirks.validators {
            Validators::WeakTagOnRanges if is_range => (weak, date(0)),
            Validators::MissingOnRanges if is_range => (None, None),
            Validators::Sound | Validators::WeakTagOnRanges | Validators::MissingOnRanges => {
                (tag(0), date(0))
            }
            Validators::Missing => (None, None),
            Validators::OnlyDate => (None, date(0)),
            Validators::WeakTag => (weak, None),
            Validators::UnquotedTag => (Some(format!("v{number}")), None),
            Validators::OfEachNode => (tag(node), date(node)),
            Validators::DateOfEachNode => (tag(0), date(node)),
            Validators::TagOfEachNode => (tag(node), date(0)),
            Validators::DateIsNow => (None, now),
            Validators::TagAndDateIsNow => (tag(0), now),
            Validators::NewTagEachTime => (tag(self.responses as u64), None),
        }
    }

    /// An `Err` is not about the file, and so has none of its validators.
    fn range(&mut self, version: Version, range: Range<u64>) -> Result<Response, Response> {
        let (start, end) = (range.start, range.end.min(version.size as u64));
        if start >= end {
            return Err(Response::status(416));
        }
        let (is_unlucky, is_late) = (self.ranges.is_multiple_of(3), self.ranges >= 3);
        self.ranges += 1;
        let capped = end.min(start + MIB as u64);
        let part = |range| self.body(version).part(Some(range));
        Ok(match self.quirks.ranges {
            Ranges::Refused(status) => return Err(Response::status(status)),
            Ranges::SometimesRefused(status) if is_unlucky => return Err(Response::status(status)),
            Ranges::RefusedLater(status) if is_late => return Err(Response::status(status)),
            Ranges::HungUpOn => return Err(Response::hang_up()),
            Ranges::ErrorPage => return Err(Response::typed("text/html", "<h1>Not allowed</h1>")),
            Ranges::Ignored => self.body(version).part(None),
            Ranges::Empty => part(start..end).cut_after(0),
            Ranges::SometimesCut if is_unlucky => {
                part(start..end).cut_after((end - start) as usize / 2)
            }
            Ranges::Gzipped => {
                let mut gzip = flate2::write::GzEncoder::new(vec![], flate2::Compression::none());
                gzip.write_all(&version.bytes(start as usize, (capped - start) as usize)).unwrap();
                let bytes = format!("bytes {start}-{}/{}", capped - 1, version.size);
                let response = Response::ok(gzip.finish().unwrap()).with_status(206);
                response.header("Content-Encoding", "gzip").header("Content-Range", bytes)
            }
            Ranges::WithoutTotal => part(start..end)
                .without("Content-Range")
                .header("Content-Range", format!("bytes {start}-{}/*", end - 1)),
            Ranges::WithoutContentRange => part(start..end).without("Content-Range"),
            Ranges::FromTheStart => part(0..end - start),
            Ranges::Capped => part(start..capped),
            Ranges::Served
            | Ranges::SometimesRefused(_)
            | Ranges::RefusedLater(_)
            | Ranges::SometimesCut => part(start..end),
        })
    }
}
