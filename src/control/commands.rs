//! What writing to each control file does. Every line is checked before any takes effect.

use std::collections::HashSet;
use std::sync::Arc;

use url::Url;

use super::{Control, Writer};
use crate::disk::{Id, Selects};
use crate::engine::variants;
use crate::http::address;
use crate::policy::Kind;
use crate::redact::{self, quoted};
use crate::units::parse_size;

type Outcome = Result<(), String>;

fn only_line(lines: &[&str]) -> Result<String, String> {
    match lines {
        [line] => Ok(quoted(line)),
        _ => Err(format!("expected one line, and got {}", lines.len())),
    }
}

pub(super) fn policy(control: &Control, lines: &[&str], _: Writer<'_>) -> Outcome {
    let kind = Kind::named(&only_line(lines)?).map_err(|error| error.to_string())?;
    control.engine.set_policy(kind);
    Ok(())
}

pub(super) fn capacity(control: &Control, lines: &[&str], _: Writer<'_>) -> Outcome {
    control.engine.set_capacity(parse_size(&only_line(lines)?)?);
    Ok(())
}

pub(super) fn offline(control: &Control, lines: &[&str], _: Writer<'_>) -> Outcome {
    match only_line(lines)?.to_ascii_lowercase().as_str() {
        "on" | "1" | "true" | "yes" => control.engine.set_offline(true),
        "off" | "0" | "false" | "no" => control.engine.set_offline(false),
        other => return Err(format!("{other:?} is neither \"on\" nor \"off\"")),
    }
    Ok(())
}

pub(super) fn reset(control: &Control, lines: &[&str], _: Writer<'_>) -> Outcome {
    let line = only_line(lines)?;
    if !line.eq_ignore_ascii_case("reset") {
        return Err(format!("{line:?} is not a command; the only one is \"reset\""));
    }
    control.engine.reset_stats();
    Ok(())
}

fn url_of(line: &str) -> Result<Url, String> {
    address::parse(line).map_err(|cause| format!("{:?}: {cause}", quoted(line)))
}

pub(super) fn prefetch(control: &Control, lines: &[&str], writer: Writer<'_>) -> Outcome {
    let urls = lines.iter().map(|line| url_of(line)).collect::<Result<Vec<Url>, String>>()?;
    control.prefetcher.add(urls, writer.audience, writer.interest);
    Ok(())
}

pub(super) fn purge(control: &Control, lines: &[&str], _: Writer<'_>) -> Outcome {
    if lines.is_empty() {
        return Err("expected a URL, a prefix that ends in *, or \"all\"".to_owned());
    }
    let mut selection = Selection::default();
    lines.iter().try_for_each(|line| selection.add(line))?;
    control.engine.purge(Arc::new(selection));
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
    pub fn add(&mut self, line: &str) -> Result<(), String> {
        let line = if line.eq_ignore_ascii_case("all") { "*" } else { line };
        let Some(prefix) = line.strip_suffix('*') else {
            // A misspelt "all" would otherwise pass for a host, and purge nothing in silence.
            if !line.contains(['.', '/', ':']) {
                return Err(format!(
                    "{:?} is not a URL, a prefix that ends in *, or \"all\"",
                    quoted(line)
                ));
            }
            // `#` is a fragment in a URL and part of the name in a path, and this could be either.
            for url in [url_of(line)?, url_of(&line.replace('#', "%23"))?] {
                // The file `about` may have been read from `about/`.
                self.exact
                    .extend([url.to_string(), format!("{url}/")].map(|it| address::decoded(&it)));
                if self.urls.last() != Some(&url) {
                    self.urls.push(url.clone());
                }
                self.ids.extend(variants::keys(&Arc::new(url)).map(|key| Id::of(&key)));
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
                let ends_in_host = url[url::Position::BeforePath..] == *"/" && bare == prefix;
                url[..if ends_in_host {
                    url::Position::BeforePath
                } else {
                    url::Position::AfterQuery
                }]
                    .to_owned()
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
        self.matches_text(&url[..url::Position::AfterQuery])
    }

    fn urls(&self) -> &[Url] {
        &self.urls
    }

    fn matches_stored(&self, id: Id, masked_url: &str) -> bool {
        // A prefix that reaches into a secret cannot be checked, so it is taken to match.
        let known = masked_url.split_once(redact::MASK).map(|(known, _)| address::decoded(known));
        self.ids.contains(&id)
            || self.matches_text(masked_url)
            || known
                .is_some_and(|known| self.prefixes.iter().any(|prefix| prefix.starts_with(&known)))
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
