//! What writing to each control file does. Every line is checked before any takes effect.

use std::collections::HashSet;
use std::sync::Arc;

use url::{Position, Url};

use super::reload::Reload;
use crate::disk::{Id, Selects};
use crate::engine::{Audience, Engine, Prefetcher, keys};
use crate::http::{address, index};
use crate::logging;
use crate::policy::{Kind, UnknownPolicy};
use crate::redact::{self, quoted};
use crate::units::{UnitError, parse_size};
use crate::wait::Cancel;

/// The lines that have been written, and what they act on.
pub(super) struct Command<'a> {
    pub lines: Vec<&'a str>,
    pub engine: &'a Engine,
    pub prefetcher: &'a Arc<Prefetcher>,
    pub reload: &'a Reload,
    /// On whose behalf it may fetch.
    pub audience: Audience,
    pub cancel: &'a Cancel,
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
    #[error("{0:#}; the old settings stay in force")]
    Settings(anyhow::Error),
}

pub(super) type Outcome = Result<(), CommandError>;

fn only_line(command: &Command<'_>) -> Result<String, CommandError> {
    match command.lines[..] {
        [line] => Ok(quoted(line)),
        _ => Err(CommandError::LineCount(command.lines.len())),
    }
}

pub(super) fn policy(command: &Command<'_>) -> Outcome {
    command.engine.tiers.set_policy(Kind::named(&only_line(command)?)?);
    Ok(())
}

pub(super) fn capacity(command: &Command<'_>) -> Outcome {
    command.engine.tiers.set_capacity(parse_size(&only_line(command)?)?);
    Ok(())
}

fn is_on(command: &Command<'_>) -> Result<bool, CommandError> {
    match only_line(command)?.to_ascii_lowercase().as_str() {
        "on" | "1" | "true" | "yes" => Ok(true),
        "off" | "0" | "false" | "no" => Ok(false),
        other => Err(CommandError::Line(other.into(), "neither \"on\" nor \"off\"")),
    }
}

pub(super) fn offline(command: &Command<'_>) -> Outcome {
    is_on(command).map(|is_on| command.engine.set_offline(is_on))
}

pub(super) fn look_ahead(command: &Command<'_>) -> Outcome {
    is_on(command).map(|is_on| command.engine.transfers.early.switch(is_on))
}

pub(super) fn log_level(command: &Command<'_>) -> Outcome {
    let level = logging::parse_level(&only_line(command)?)?;
    // A debug log sends the owner's URLs to syslog, where other users may read them.
    if command.audience != Audience::Owner {
        let cause = "only the owner sets the log's level; use .ctl or --admin unix:PATH";
        return Err(CommandError::Input(cause));
    }
    logging::set_level(level);
    Ok(())
}

/// Any text will do.
pub(super) fn reload(command: &Command<'_>) -> Outcome {
    // Others must not put a half-edited file in force, have commands run again, or read the errors.
    if command.audience != Audience::Owner {
        let cause = "only the owner reloads the settings; use .ctl or --admin unix:PATH";
        return Err(CommandError::Input(cause));
    }
    command.reload.run(command.engine).map_err(CommandError::Settings)
}

pub(super) fn reset(command: &Command<'_>) -> Outcome {
    let line = only_line(command)?;
    if !line.eq_ignore_ascii_case("reset") {
        return Err(CommandError::Line(line, "not a command; the only one is \"reset\""));
    }
    command.engine.reset_stats();
    Ok(())
}

fn url_of(line: &str) -> Result<Url, CommandError> {
    address::parse(line).map_err(|cause| CommandError::Url(quoted(line), cause))
}

pub(super) fn prefetch(command: &Command<'_>) -> Outcome {
    let urls = command.lines.iter().map(|line| url_of(line)).collect::<Result<_, _>>()?;
    command.prefetcher.add(urls, command.audience, command.cancel);
    Ok(())
}

pub(super) fn purge(command: &Command<'_>) -> Outcome {
    if command.lines.is_empty() {
        return Err(CommandError::Input("expected a URL, a prefix that ends in *, or \"all\""));
    }
    let mut selection = Selection::default();
    command.lines.iter().try_for_each(|line| selection.add(line))?;
    command.engine.purge(Arc::new(selection));
    Ok(())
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
                let spellings = [url.to_string(), format!("{url}/")];
                self.exact.extend(spellings.map(|it| address::decoded(&it)));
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

    /// A folder's listing goes with the folder. If its name is masked, it goes with any in its bucket.
    fn may_match_folder(&self, masked_url: &str) -> bool {
        let bucket = masked_url.split_once(redact::MASK).map(|(known, _)| address::decoded(known));
        let is_in = |bucket: Vec<u8>| {
            self.prefixes.iter().chain(&self.exact).any(|it| it.starts_with(&bucket))
        };
        self.matches_text(masked_url) || bucket.is_some_and(is_in)
    }

    fn matches_text(&self, url: &str) -> bool {
        let url = address::decoded(url);
        self.exact.contains(&url) || self.prefixes.iter().any(|prefix| url.starts_with(prefix))
    }
}

impl Selects for Selection {
    fn matches(&self, url: &Url) -> bool {
        let url = &url[..Position::AfterQuery];
        self.matches_text(url) || index::listed_folder(url).is_some_and(|it| self.matches_text(&it))
    }

    fn urls(&self) -> &[Url] {
        &self.urls
    }

    fn matches_stored(&self, id: Id, masked_url: &str) -> bool {
        // A prefix that reaches into a secret cannot be checked, so it is taken to match.
        let known = masked_url.split_once(redact::MASK).map(|(known, _)| address::decoded(known));
        let is_under = |known: Vec<u8>| self.prefixes.iter().any(|it| it.starts_with(&known));
        self.ids.contains(&id)
            || self.matches_text(masked_url)
            || known.is_some_and(is_under)
            || index::listed_folder(masked_url).is_some_and(|it| self.may_match_folder(&it))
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
