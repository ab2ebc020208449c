//! The settings file: any flag, and a section for each host.
//!
//! Errors give a line's number and key but never its text, which may hold a secret.

#[cfg(any(test, fuzzing))]
pub(crate) mod fuzz;

use std::ffi::OsString;
use std::ops::Range;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
use clap::{Arg, ArgAction, Command};
use reqwest::header::{HeaderMap, HeaderName, HeaderValue};
use toml::Spanned;
use toml::de::{DeString, DeTable, DeValue};

use super::flags::Host;
use super::indirect::{IndirectFlag, flags_of};
use super::text_files::{Files, in_home};
use super::values;
use crate::http::address;
use crate::origin::{HeadersCommand, HostLimits, Login, secret_header};
use crate::spelling::suggestion;
use crate::units::parse_duration;

type Key<'a> = Spanned<DeString<'a>>;
type Value<'a> = Spanned<DeValue<'a>>;

#[derive(Default)]
pub(super) struct Contents<'a> {
    pub flags: Vec<IndirectFlag<'a>>,
    pub hosts: Vec<Host>,
}

/// Reads the file for one of `commands`.
pub(super) fn read<'a>(
    path: &Path,
    files: &Files,
    commands: &'a Command,
    command: &str,
) -> Result<Contents<'a>> {
    let text = String::from_utf8(files.read(path)?).ok();
    let text = text.with_context(|| format!("{} is not UTF-8, as TOML must be", path.display()))?;
    let file = SettingsFile { path, text: &text, files };
    let table = DeTable::parse(&text)
        .map_err(|it| anyhow!("{}: {}", file.line(it.span().unwrap_or(0..0)), it.message()))?;
    let mut contents = Contents::default();
    for (key, value) in table.get_ref() {
        if key.get_ref() == "hosts" {
            for (name, section) in file.table(key, value)? {
                let host = file.host(name, section)?;
                let is_new = contents.hosts.iter().all(|other| other.url != host.url);
                ensure!(is_new, "{}: {} has two sections", file.line(name.span()), host.url);
                contents.hosts.push(host);
            }
        } else {
            contents.flags.splice(0..0, file.flags(commands, command, key, value)?);
        }
    }
    Ok(contents)
}

fn flag_name(key: &Key<'_>) -> String {
    key.get_ref().replace('_', "-")
}

fn scalar(value: &Value<'_>) -> Result<String> {
    match value.get_ref() {
        DeValue::String(text) => Ok(text.to_string()),
        DeValue::Integer(number) => Ok(number.to_string()),
        DeValue::Float(number) => Ok(number.to_string()),
        _ => bail!("expected a string or a number"),
    }
}

struct SettingsFile<'a> {
    path: &'a Path,
    text: &'a str,
    files: &'a Files,
}

impl SettingsFile<'_> {
    fn line(&self, span: Range<usize>) -> String {
        let line = self.text.bytes().take(span.start).filter(|&byte| byte == b'\n').count() + 1;
        format!("{}, line {line}", self.path.display())
    }

    fn place(&self, key: &Key<'_>) -> String {
        format!("{}: {:?}", self.line(key.span()), key.get_ref())
    }

    fn unknown(&self, key: &Key<'_>, advice: &str) -> anyhow::Error {
        anyhow!("{}: unknown key {:?}{advice}", self.line(key.span()), key.get_ref())
    }

    fn table<'a, 'i>(&self, key: &Key<'_>, value: &'a Value<'i>) -> Result<&'a DeTable<'i>> {
        value.get_ref().as_table().context("expected a table").with_context(|| self.place(key))
    }

    /// A path in the file is relative to the file.
    fn file_path(&self, text: &str) -> PathBuf {
        in_home(text).unwrap_or_else(|| self.path.with_file_name("").join(text))
    }

    /// The flags that one key stands for.
    fn flags<'a>(
        &self,
        commands: &'a Command,
        command: &str,
        key: &Key<'_>,
        value: &Value<'_>,
    ) -> Result<Vec<IndirectFlag<'a>>> {
        let (name, known) = (flag_name(key), flags_of(commands, command));
        let Some(definition) = known.get(&*name).filter(|_| name != "config") else {
            // One file serves every command, so a key that only `mount` has is checked and left out.
            if command != "mount" {
                self.flags(commands, "mount", key, value)?.iter().try_for_each(|it| it.check())?;
                return Ok(Vec::new());
            }
            let guess = suggestion(&name, known.into_keys());
            let advice = "the keys are the flags of `webcachefs mount --help`, and [hosts]";
            return Err(self.unknown(key, &format!("{guess}; {advice}")));
        };
        let value_of = |value| self.flag_value(definition, value).map(Some);
        let values = match (definition.get_action(), value.get_ref()) {
            (ArgAction::SetTrue, DeValue::Boolean(true)) => Ok(vec![None]),
            (ArgAction::SetTrue, DeValue::Boolean(false)) => Ok(Vec::new()),
            (ArgAction::SetTrue, _) => Err(anyhow!("expected true or false")),
            (ArgAction::Set, DeValue::Boolean(is_on)) if name == "look-ahead" => {
                Ok(vec![Some(is_on.to_string().into())])
            }
            (ArgAction::Append, DeValue::Array(values)) => values.iter().map(value_of).collect(),
            _ => value_of(value).map(|value| vec![value]),
        };
        let place = self.place(key);
        let values = values.context(place.clone())?.into_iter();
        Ok(values.map(|value| IndirectFlag { definition, value, place: place.clone() }).collect())
    }

    fn flag_value(&self, flag: &Arg, value: &Value<'_>) -> Result<OsString> {
        let text = scalar(value)?;
        let is_path = flag.get_value_names().is_some_and(|it| it[0] == "FILE" || it[0] == "DIR");
        Ok(match text.strip_prefix("unix:") {
            Some(path) if flag.get_id() == "admin" && !path.is_empty() => {
                OsString::from_iter(["unix:".as_ref(), self.file_path(path).as_os_str()])
            }
            _ if is_path => self.file_path(&text).into(),
            _ => text.into(),
        })
    }

    fn host(&self, name: &Key<'_>, section: &Value<'_>) -> Result<Host> {
        let url = address::parse(name.get_ref()).ok();
        let url = url.filter(|url| url[url::Position::BeforePath..] == *"/");
        let expected = "expected a host, such as [hosts.\"example.com\"] or [hosts.\"http://example.com:8080\"]";
        let url = url.context(expected).with_context(|| self.line(name.span()))?;
        let (mut default_ttl, mut min_ttl, mut max_stale) = (None, None, None);
        let (mut login, mut certificate, mut private_key) = (Login::default(), None, None);
        let (mut limits, mut listing) = (HostLimits::default(), None);
        for (key, value) in self.table(name, section)? {
            let place = || self.place(key);
            let text = || scalar(value).with_context(place);
            match flag_name(key).as_str() {
                "headers" => login.headers = self.headers(self.table(key, value)?)?,
                "headers-command" => login.command = Some(self.command(value).with_context(place)?),
                "auth" => login.is_digest_only = is_digest_only(&text()?).with_context(place)?,
                "default-ttl" => {
                    default_ttl = Some(values::default_ttl(&text()?).with_context(place)?)
                }
                "min-ttl" => min_ttl = Some(parse_duration(&text()?).with_context(place)?),
                "max-stale" => max_stale = Some(parse_duration(&text()?).with_context(place)?),
                "host-concurrency" => {
                    limits.concurrency = Some(values::concurrency(&text()?).with_context(place)?)
                }
                "host-rate" => limits.rate = Some(values::rate(&text()?).with_context(place)?),
                "max-bandwidth" => {
                    limits.bandwidth = Some(values::positive_size(&text()?).with_context(place)?)
                }
                "listing" => listing = Some(text()?.parse().with_context(place)?),
                "client-cert" => certificate = Some(self.file_path(&text()?)),
                "client-key" => private_key = Some(self.file_path(&text()?)),
                _ => {
                    let advice = "; a host's name goes in quotes, and it takes headers, headers-command, auth, default-ttl, min-ttl, max-stale, host-concurrency, host-rate, max-bandwidth, listing, client-cert and client-key";
                    return Err(self.unknown(key, advice));
                }
            }
        }
        let identity = self.files.read_identity(certificate.as_deref(), private_key.as_deref());
        login.identity = identity.with_context(|| self.line(name.span()))?;
        Ok(Host { url, login, limits, default_ttl, min_ttl, max_stale, listing })
    }

    /// A string is for the shell, and a list is a program with its arguments.
    fn command(&self, value: &Value<'_>) -> Result<HeadersCommand> {
        let words = match value.get_ref() {
            DeValue::Array(words) => words.iter().map(scalar).collect::<Result<_>>()?,
            DeValue::String(line) if !line.trim().is_empty() => {
                vec!["/bin/sh".to_owned(), "-c".to_owned(), line.to_string()]
            }
            _ => Vec::new(),
        };
        let expected = "expected a line for the shell, or a list of a program and its arguments";
        let (program, arguments) =
            words.split_first().filter(|it| !it.0.is_empty()).context(expected)?;
        let directory = self.files.absolute(&self.file_path("."));
        let program = match in_home(program) {
            None if program.contains('/') => directory.join(program),
            in_home => in_home.unwrap_or(program.into()),
        };
        Ok(HeadersCommand::new(program, arguments.to_vec(), directory))
    }

    fn headers(&self, table: &DeTable<'_>) -> Result<HeaderMap> {
        let mut headers = HeaderMap::new();
        for (key, value) in table {
            let name = HeaderName::try_from(key.get_ref().as_ref()).ok();
            let name =
                name.context("not a header's name").with_context(|| self.line(key.span()))?;
            let value = header_value(&name, value).with_context(|| self.place(key))?;
            headers.append(name, value);
        }
        Ok(headers)
    }
}

fn is_digest_only(text: &str) -> Result<bool> {
    match text.trim().to_ascii_lowercase().as_str() {
        "any" => Ok(false),
        "digest" => Ok(true),
        _ => bail!("expected \"any\" or \"digest\""),
    }
}

fn header_value(name: &HeaderName, value: &Value<'_>) -> Result<HeaderValue> {
    let text = expand(&scalar(value)?, |name| std::env::var(name).ok())?;
    Ok(secret_header(name, text.trim().as_bytes())?)
}

/// Replaces each `${NAME}` with that variable's value. `$${` is a literal `${`.
fn expand(mut text: &str, variable: impl Fn(&str) -> Option<String>) -> Result<String> {
    let mut expanded = String::new();
    while let Some((before, after)) = text.split_once("${") {
        if let Some(before) = before.strip_suffix('$') {
            expanded.extend([before, "${"]);
            text = after;
            continue;
        }
        let (name, rest) = after.split_once('}').context("a ${ has no closing }")?;
        let value = variable(name).filter(|value| !value.is_empty());
        let value = value.with_context(|| format!("the environment variable {name} is not set"))?;
        expanded.extend([before, &value]);
        text = rest;
    }
    Ok(expanded + text)
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    proptest! {
        #![proptest_config(crate::seeded(256))]

        #[test]
        fn a_variables_value_is_taken_literally(before in "[a-z {}é]{0,6}", value in "[a$é{}]{1,9}") {
            let variable = |name: &str| (name == "A").then(|| value.clone());
            let expanded = expand(&format!("{before}${{A}} $${{B}} $C"), variable);
            prop_assert_eq!(expanded.unwrap(), format!("{before}{value} ${{B}} $C"));
            let unset = expand("${B}", variable);
            prop_assert!(unset.is_err_and(|cause| cause.to_string().contains("B is not set")));
        }
    }
}
