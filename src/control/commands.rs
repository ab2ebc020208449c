//! Reads what is written to each control file. Every line is checked before any takes effect.

use std::collections::HashSet;
use std::sync::Arc;

use url::{Position, Url};

use crate::disk::{Id, Selects};
use crate::engine::keys;
use crate::http::address;
use crate::logging;
use crate::policy::{Kind, UnknownPolicy};
use crate::redact::{self, quoted};
use crate::units::{UnitError, parse_size};

pub(super) enum Command {
    SetPolicy(&'static Kind),
    SetCapacity(u64),
    SetOffline(bool),
    SetLogLevel(tracing::Level),
    ResetStats,
    Prefetch(Vec<Url>),
    Purge(Selection),
}

/// Its text is complete, since that is all that the writer and `.ctl/errors` get.
#[derive(Debug, thiserror::Error)]
pub(crate) enum CommandError {
    #[error("{0}")]
    Input(&'static str),
    #[error("expected one line, and got {0}")]
    LineCount(usize),
    #[error("{0:?} is {1}")]
    Line(String, &'static str),
    #[error("{0:?}: {1}")]
    Url(String, address::InvalidUrl),
    #[error(transparent)]
    Policy(#[from] UnknownPolicy),
    #[error(transparent)]
    Size(#[from] UnitError),
    #[error(transparent)]
    LogLevel(#[from] logging::UnknownLevel),
}

pub(super) type Parsed = Result<Command, CommandError>;

fn only_line(lines: &[&str]) -> Result<String, CommandError> {
    match lines {
        [line] => Ok(quoted(line)),
        _ => Err(CommandError::LineCount(lines.len())),
    }
}

pub(super) fn policy(lines: &[&str]) -> Parsed {
    Ok(Command::SetPolicy(Kind::named(&only_line(lines)?)?))
}

pub(super) fn capacity(lines: &[&str]) -> Parsed {
    Ok(Command::SetCapacity(parse_size(&only_line(lines)?)?))
}

pub(super) fn offline(lines: &[&str]) -> Parsed {
    match only_line(lines)?.to_ascii_lowercase().as_str() {
        "on" | "1" | "true" | "yes" => Ok(Command::SetOffline(true)),
        "off" | "0" | "false" | "no" => Ok(Command::SetOffline(false)),
        other => Err(CommandError::Line(other.into(), "neither \"on\" nor \"off\"")),
    }
}

pub(super) fn log_level(lines: &[&str]) -> Parsed {
    Ok(Command::SetLogLevel(logging::parse_level(&only_line(lines)?)?))
}

pub(super) fn reset(lines: &[&str]) -> Parsed {
    match only_line(lines)? {
        line if line.eq_ignore_ascii_case("reset") => Ok(Command::ResetStats),
        line => Err(CommandError::Line(line, "not a command; the only one is \"reset\"")),
    }
}

fn url_of(line: &str) -> Result<Url, CommandError> {
    address::parse(line).map_err(|cause| CommandError::Url(quoted(line), cause))
}

pub(super) fn prefetch(lines: &[&str]) -> Parsed {
    lines.iter().map(|line| url_of(line)).collect::<Result<_, _>>().map(Command::Prefetch)
}

pub(super) fn purge(lines: &[&str]) -> Parsed {
    if lines.is_empty() {
        return Err(CommandError::Input("expected a URL, a prefix that ends in *, or \"all\""));
    }
    let mut selection = Selection::default();
    lines.iter().try_for_each(|line| selection.add(line))?;
    Ok(Command::Purge(selection))
}

/// The URLs that a purge names. They are compared decoded, so that any spelling finds an entry.
#[derive(Default)]
pub(super) struct Selection {
    exact: HashSet<Vec<u8>>,
    urls: Vec<Url>,
    ids: HashSet<Id>,
    prefixes: Vec<Vec<u8>>,
}

impl Selection {
    pub fn add(&mut self, line: &str) -> Result<(), CommandError> {
        let line = if line.eq_ignore_ascii_case("all") { "*" } else { line };
        let Some(prefix) = line.strip_suffix('*') else {
            // A misspelt "all" would otherwise pass for a host, and purge nothing in silence.
            if !line.contains(['.', '/', ':']) {
                let problem = "not a URL, a prefix that ends in *, or \"all\"";
                return Err(CommandError::Line(quoted(line), problem));
            }
            // `#` is a fragment in a URL and part of the name in a path, and this could be either.
            for url in [url_of(line)?, url_of(&line.replace('#', "%23"))?] {
                // The file `about` may have been read from `about/`.
                self.exact
                    .extend([url.to_string(), format!("{url}/")].map(|it| address::decoded(&it)));
                if self.urls.last() != Some(&url) {
                    self.urls.push(url.clone());
                }
                self.ids.extend(keys::all(&Arc::new(url)).map(|key| Id::of(&key)));
            }
            return Ok(());
        };
        let bare = prefix.trim_end_matches('/');
        let prefix = match address::scheme(bare) {
            Some(scheme) => format!("{scheme}:"),
            None if prefix.is_empty() => String::new(),
            None => {
                let url = url_of(&prefix.replace('#', "%23"))?;
                // `https://example.*` ends within the host, where no slash follows yet.
                let ends_in_host = url[Position::BeforePath..] == *"/" && bare == prefix;
                let end = if ends_in_host { Position::BeforePath } else { Position::AfterQuery };
                url[..end].to_owned()
            }
        };
        self.prefixes.push(address::decoded(&prefix));
        Ok(())
    }

    fn matches_text(&self, url: &str) -> bool {
        let url = address::decoded(url);
        self.exact.contains(&url) || self.prefixes.iter().any(|prefix| url.starts_with(prefix))
    }
}

impl Selects for Selection {
    fn matches(&self, url: &Url) -> bool {
        self.matches_text(&url[..Position::AfterQuery])
    }

    fn urls(&self) -> &[Url] {
        &self.urls
    }

    fn matches_stored(&self, id: Id, masked_url: &str) -> bool {
        // A prefix that reaches into a secret cannot be checked, so it is taken to match.
        let known = masked_url.split_once(redact::MASK).map(|(known, _)| address::decoded(known));
        let is_under = |known: Vec<u8>| self.prefixes.iter().any(|it| it.starts_with(&known));
        self.ids.contains(&id) || self.matches_text(masked_url) || known.is_some_and(is_under)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_purge_selects_by_url_path_or_prefix() {
        for (line, matches) in [
            ("ALL", true),
            ("https://*", true),
            ("http://*", false),
            ("https://Example.com/a/b%2Bc", true),
            ("example.com/a/b+c", true),
            ("example.com/a/b", false),
            ("example.com/a/b*", true),
            ("example.com/A/*", false),
            ("https://example.c*", true),
            ("https://example.c/*", false),
        ] {
            let mut selection = Selection::default();
            selection.add(line).unwrap();
            let url = Url::parse("https://example.com/a/b+c").unwrap();
            assert_eq!(selection.matches(&url), matches, "{line}");
        }
        let (mut selection, id) = (Selection::default(), |url: &str| Id::of(&url.parse().unwrap()));
        ["https://h/s?key=a", "https://h/t?key=a*"]
            .iter()
            .for_each(|line| selection.add(line).unwrap());
        assert!(selection.matches_stored(id("https://h/s?key=a"), "https://h/s?key=***"));
        assert!(!selection.matches_stored(id("https://h/s?key=b"), "https://h/s?key=***"));
        assert!(selection.matches_stored(id("https://h/t?key=ab"), "https://h/t?key=***"));

        for line in ["everything", "ftp://example.com/a", "/mnt/web/example.com/a", "not a url"] {
            assert!(Selection::default().add(line).is_err(), "{line}");
        }
    }
}
