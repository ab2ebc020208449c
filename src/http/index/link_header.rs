//! The header `Link: <...>; rel="next"` (RFC 8288), by which a listing names its next page.

use url::Url;

use super::lister::{BadPart, Part, Progress};
use super::propfind;
use crate::http::{Headers, address};

/// The target as it is written.
pub(super) fn next_target(headers: &Headers) -> Option<&str> {
    let is_next = |parameter: &str| {
        let (name, value) = parameter.split_once('=').unwrap_or_default();
        name.trim().eq_ignore_ascii_case("rel")
            && value.split(['"', ',', ' ']).any(|it| it.eq_ignore_ascii_case("next"))
    };
    let links = headers.all("link").flat_map(|line| line.split('<').skip(1));
    let mut links = links.filter_map(|link| link.split_once('>'));
    links.find(|(_, parameters)| parameters.split(';').any(is_next)).map(|(target, _)| target)
}

/// What to ask for after the response from `url`. The next page of a PROPFIND is a PROPFIND too.
pub(crate) fn next_page(url: &Url, headers: &Headers) -> Option<Url> {
    let next = address::followed(url, url.join(next_target(headers)?).ok()?)?;
    Some(if propfind::is_meant_by(url) { propfind::url_for(&next) } else { next })
}

/// How a listing goes on whose response has been read to its end.
pub(super) fn progress(part: &Part<'_>) -> Result<Progress, BadPart> {
    match (next_target(part.headers), next_page(part.url, part.headers)) {
        (None, _) => Ok(Progress::Last),
        (Some(_), Some(next)) => Ok(Progress::Link(next)),
        (Some(_), None) => Err(BadPart::Malformed("its Link names no http or https URL")),
    }
}
