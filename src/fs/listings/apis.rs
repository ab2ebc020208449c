//! Listing a folder through an API: the one that its host is known to have, or one that signs point to.

use std::sync::Arc;

use tracing::debug;
use url::Url;

use super::detection::{Detection, is_same};
use super::listing::{Listing, Responses};
use super::paging::Gathered;
use super::signs::{Sign, Strength};
use super::source::{Result, Source};
use crate::disk::Selects;
use crate::engine::{Engine, LookupError, Wait};
use crate::error::{Error, Kind};
use crate::http::index::{Api, LinkKind, ListingChoice, Page, S3};
use crate::redact::{self, masked};

/// Offline every API is tried, since that costs no request and an earlier process may have used any.
const ALL: [Api; 3] = [Api::HuggingFace, Api::S3(None), Api::WebDav];

/// How much of a listing is wanted.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Extent {
    /// Enough to know whether the folder exists. A `stat` must not wait for a million names.
    Start,
    Whole,
}

impl Extent {
    pub fn pages(self) -> usize {
        if self == Self::Start { 1 } else { usize::MAX }
    }
}

pub(super) enum Answer {
    Listed(Arc<Listing>),
    /// Only for `Extent::Start`.
    Exists,
    NoSuchFolder,
    /// A bucket has no key below it. That is how it says that there is no such folder.
    NoKeys,
    /// The API that the host has does not list this folder.
    Refused(Error),
    /// No API has answered.
    None,
}

pub(in crate::fs) struct Apis {
    engine: Arc<Engine>,
    pub(super) detection: Detection,
}

impl Apis {
    pub fn new(engine: &Arc<Engine>) -> Arc<Self> {
        Arc::new(Self { engine: Arc::clone(engine), detection: Detection::default() })
    }

    pub fn forget(&self, selection: &dyn Selects) {
        self.detection.forget(selection);
    }

    pub(super) fn choice(&self, url: &Url) -> Option<ListingChoice> {
        self.engine.origin.transport.listing_choice(url)
    }

    /// Hears of a name below `s3:` or `gs:`. An endpoint that the user has set for those is in path style.
    pub fn note_bucket(&self, url: &Url) {
        if self.known(url).is_none() {
            self.detection.note_answer(url, Api::S3(Some(S3::PathStyle)));
        }
    }

    /// The API to ask for the folders at `url` before their pages: by the settings, by the host's name, or
    /// by what it has answered before.
    pub fn known(&self, url: &Url) -> Option<Api> {
        let detected = || Api::of_host(url.host_str()?).or_else(|| self.detection.api_for(url));
        let api = match self.choice(url) {
            None => detected()?,
            // The settings do not name the style of S3.
            Some(ListingChoice::Api(api)) => {
                detected().filter(|it| is_same(*it, api)).unwrap_or(api)
            }
            Some(_) => return None,
        };
        Some(api)
    }

    /// Asks the known API if `with_known`, and then those of `signs` that have not been refused too often.
    pub(super) fn ask(
        &self,
        source: Source<'_>,
        directory: &Arc<Url>,
        (with_known, signs): (bool, &[Sign]),
        extent: Extent,
    ) -> Result<Answer> {
        let (known, is_offline) = (self.known(directory), self.engine.origin.is_offline());
        let mut others = match self.choice(directory) {
            Some(_) => Vec::new(),
            None if is_offline => ALL.map(|api| (api, Strength::Weak)).to_vec(),
            None => signs.to_vec(),
        };
        others.retain(|&sign| {
            !known.is_some_and(|known| is_same(known, sign.0))
                && (is_offline || self.detection.may_ask(directory, sign))
        });
        let known = known.filter(|_| with_known).map(|api| (api, None));
        let others = others.into_iter().map(|(api, strength)| (api, Some(strength)));
        let mut last = Answer::None;
        for (api, strength) in known.into_iter().chain(others) {
            if api.lister().first_url(directory).is_none() {
                continue;
            }
            match self.ask_one(source, api, strength, directory, extent)? {
                Answer::None => {}
                refused @ Answer::Refused(_) => last = refused,
                answer => return Ok(answer),
            }
        }
        Ok(last)
    }

    /// `strength` is that of the sign, and `None` for the API that the host is known to have.
    fn ask_one(
        &self,
        source: Source<'_>,
        api: Api,
        strength: Option<Strength>,
        directory: &Arc<Url>,
        extent: Extent,
    ) -> Result<Answer> {
        let Wait::Until(_) = source.wait else { return Err(LookupError::WouldWait) };
        let mut failure = None;
        for style in styles(api, directory) {
            let answer = match source.gather(style.lister(), directory, None, extent.pages()) {
                (Ok(Gathered::Whole(page) | Gathered::BrokenOff(page, _)), Some(from)) => {
                    self.report_hidden_key(style, directory, &page);
                    let listing =
                        Listing::new(directory.to_string(), page.into(), Some(style), from);
                    Answer::Listed(source.keep(listing))
                }
                (Ok(Gathered::Begun(_)), _) => Answer::Exists,
                (Ok(Gathered::NoSuchFolder), _) if matches!(api, Api::S3(_)) => Answer::NoKeys,
                // Any JSON API may answer with an empty list.
                (Ok(Gathered::NoSuchFolder), _)
                    if strength.is_none() || api != Api::HuggingFace =>
                {
                    Answer::NoSuchFolder
                }
                (Ok(Gathered::Failed(error)), _) if is_refusal(&error, strength) => {
                    failure = failure.filter(Error::is_forbidden).or(Some(error));
                    continue;
                }
                (Ok(Gathered::Failed(error)), _) => return Err(error.into()),
                (Ok(_), _) => continue,
                // On a weak sign, this may be any API's complaint about a query that it does not know.
                (Err(error), Some(Responses { count: 1, .. }))
                    if strength == Some(Strength::Weak) && error.kind == Kind::Other =>
                {
                    continue;
                }
                (Err(error), _) => return Err(error.into()),
            };
            self.detection.note_answer(directory, style);
            return Ok(answer);
        }
        debug!("{}: not listed by {}", masked(directory), api.name());
        Ok(self.conclude(api, strength.is_none(), directory, failure))
    }

    /// For an API that has not given a listing, with the failure of its request if there was one.
    fn conclude(
        &self,
        api: Api,
        is_known: bool,
        directory: &Url,
        failure: Option<Error>,
    ) -> Answer {
        let error = failure.map(|it| it.about(directory)).unwrap_or_else(|| {
            let cause = format!("the server does not answer with a listing of {}", api.name());
            Error::new(Kind::Other, directory, cause)
        });
        if is_known && error.is_missing() {
            return Answer::NoSuchFolder;
        }
        // Who may list differs from folder to folder, and changes with the logins.
        let is_forbidden = is_known && error.is_forbidden() && api != Api::WebDav;
        if !is_forbidden && !matches!(error.kind, Kind::Offline | Kind::Status(401)) {
            self.detection.note_refusal(directory, api);
        }
        if is_known { Answer::Refused(error) } else { Answer::None }
    }

    /// No disk can hold both a file and a folder of one name, so a copy has only the folder.
    fn report_hidden_key(&self, api: Api, directory: &Url, page: &Page) {
        let is_of_buckets = api == Api::S3(Some(S3::PathStyle)) && directory.path() == "/";
        if let Some(link) = page.links.iter().find(|it| it.kind == LinkKind::Both && !is_of_buckets)
        {
            let cause =
                "this key is also a folder; a copy of the tree has the folder and not the key";
            self.engine.errors.record(&redact::url(&format!("{directory}{}", link.target)), cause);
        }
    }
}

/// The styles to try, the likelier first.
fn styles(api: Api, directory: &Url) -> Vec<Api> {
    // A bucket needs a name of its own in DNS.
    let may_name_bucket = directory.domain().is_some_and(|it| it.split('.').count() > 2);
    let order = match may_name_bucket {
        _ if api != Api::S3(None) => return vec![api],
        true => [S3::VirtualHosted, S3::PathStyle],
        false => [S3::PathStyle, S3::VirtualHosted],
    };
    order.map(|style| Api::S3(Some(style))).to_vec()
}

/// Whether a failed first request says that the API does not list this folder. Otherwise it says nothing,
/// and the listing fails.
fn is_refusal(error: &Error, strength: Option<Strength>) -> bool {
    match error.kind {
        Kind::Status(429 | 503) | Kind::Abandoned => false,
        Kind::Status(501) | Kind::Offline | Kind::NotAllowed | Kind::TooManyRedirects => true,
        Kind::Status(_) if !error.is_outage() => true,
        // Some firewalls hang up on a method that they do not know.
        _ => strength == Some(Strength::Weak),
    }
}
