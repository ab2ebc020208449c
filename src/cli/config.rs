//! The configuration file: any flag, and settings for each host.
//!
//! Flags in it are turned into arguments, so that they have one definition and one check. Errors
//! give a line's number and key but never its text, which may hold a secret.

#[cfg(any(test, fuzzing))]
pub(crate) mod fuzz;

use std::error::Error;
use std::ffi::OsString;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::parser::ValueSource;
use clap::{ArgAction, ArgMatches, CommandFactory, Parser};
use reqwest::header::{HeaderMap, HeaderName};
use toml::Spanned;
use toml::de::{DeString, DeTable, DeValue};
use url::Url;

use super::settings::{read_file, read_identity};
use super::{Arguments, flags, fstab, help};
use crate::http::address;
use crate::http::freshness::DefaultTtl;
use crate::http::headers::value_of;
use crate::origin::Login;
use crate::units::parse_duration;

/// These are ours to set: with another value, bytes would be wrong.
const RESERVED_HEADERS: [&str; 7] = [
    "range",
    "if-range",
    "if-none-match",
    "if-modified-since",
    "accept-encoding",
    "content-length",
    "transfer-encoding",
];

pub(super) struct Host {
    pub url: Url,
    pub login: Login,
    pub default_ttl: Option<DefaultTtl>,
    pub min_ttl: Option<Duration>,
    pub max_stale: Option<Duration>,
}

/// The process's arguments, with those of its `-o` options and of its `--config` file behind them.
pub(super) fn arguments_with_file() -> Result<(Arguments, fstab::Options, Vec<Host>), String> {
    let mut arguments = fstab::as_command(std::env::args_os().collect())?;
    let mut matches = help::by_topic(Arguments::command()).get_matches_from(&arguments);
    let mut options = fstab::Options::default();
    if let Some(lists) = matches.subcommand_matches("mount").and_then(|it| it.get_many("options")) {
        options = fstab::Options::parse(lists)?;
        arguments.splice(2..2, options.flags.drain(..));
        matches = Arguments::command().get_matches_from(&arguments);
    }
    let mut hosts = Vec::new();
    if let Some((command, typed)) = matches.subcommand()
        && let Ok(Some(path)) = typed.try_get_one::<PathBuf>("config")
    {
        let text = String::from_utf8(read_file(path)?);
        let text = text.map_err(|_| format!("{} is not UTF-8, as TOML must be", path.display()))?;
        let file = ConfigFile { path, text: &text };
        let table = DeTable::parse(&text);
        let table =
            table.map_err(|error| file.error(error.span().unwrap_or(0..0), error.message()))?;
        for (key, value) in table.get_ref() {
            if key.get_ref() == "hosts" {
                for (name, settings) in file.table(key, value)? {
                    let host = file.host(name, settings)?;
                    if hosts.iter().any(|other: &Host| other.url == host.url) {
                        return Err(
                            file.error(name.span(), &format!("{} has two sections", host.url))
                        );
                    }
                    hosts.push(host);
                }
            } else {
                arguments.splice(2..2, file.flag(command, typed, key, value)?);
            }
        }
    }
    Ok((Arguments::parse_from(arguments), options, hosts))
}

/// Whether `command` takes these arguments, which are those of one flag.
pub(super) fn check_flag(command: &str, arguments: &[OsString]) -> Result<(), String> {
    let operands: &[&str] = match command {
        "mount" => &["DIR"],
        "run" => &["--", "COMMAND"],
        _ => &[],
    };
    let alone =
        ["webcachefs", command].map(OsString::from).into_iter().chain(arguments.iter().cloned());
    let parsed = Arguments::try_parse_from(alone.chain(operands.iter().map(OsString::from)));
    parsed
        .map(drop)
        .map_err(|error| error.source().map_or("not a valid value".into(), ToString::to_string))
}

pub(super) fn in_home(path: &str) -> Option<PathBuf> {
    Some(std::env::home_dir()?.join(path.strip_prefix("~/")?))
}

type Key<'a> = Spanned<DeString<'a>>;
type Value<'a> = Spanned<DeValue<'a>>;

fn flag_name(key: &Key<'_>) -> String {
    key.get_ref().replace('_', "-")
}

struct ConfigFile<'a> {
    path: &'a Path,
    text: &'a str,
}

impl ConfigFile<'_> {
    fn error(&self, span: Range<usize>, message: &str) -> String {
        let line = self.text.bytes().take(span.start).filter(|&byte| byte == b'\n').count() + 1;
        format!("{}, line {line}: {message}", self.path.display())
    }

    fn bad_value(&self, key: &Key<'_>, cause: &str) -> String {
        self.error(key.span(), &format!("{:?}: {cause}", key.get_ref()))
    }

    fn table<'a, 'i>(
        &self,
        key: &Key<'_>,
        value: &'a Value<'i>,
    ) -> Result<&'a DeTable<'i>, String> {
        value.get_ref().as_table().ok_or_else(|| self.bad_value(key, "expected a table"))
    }

    fn scalar(&self, key: &Key<'_>, value: &Value<'_>) -> Result<String, String> {
        match value.get_ref() {
            DeValue::String(text) => Ok(text.to_string()),
            DeValue::Integer(number) => Ok(number.to_string()),
            DeValue::Float(number) => Ok(number.to_string()),
            _ => Err(self.bad_value(key, "expected a string or a number")),
        }
    }

    /// A path in the file is relative to the file.
    fn file_path(&self, text: &str) -> PathBuf {
        in_home(text).unwrap_or_else(|| self.path.with_file_name("").join(text))
    }

    /// The arguments that one key stands for: none, if the command line has that flag itself.
    fn flag(
        &self,
        command: &str,
        typed: &ArgMatches,
        key: &Key<'_>,
        value: &Value<'_>,
    ) -> Result<Vec<OsString>, String> {
        let name = flag_name(key);
        let definition = Arguments::command();
        let flags = || {
            definition.find_subcommand(command).into_iter().flat_map(clap::Command::get_arguments)
        };
        let Some(flag) = flags().find(|flag| flag.get_long() == Some(&name) && name != "config")
        else {
            // One file serves every command.
            if command != "mount" {
                return self.flag("mount", &ArgMatches::default(), key, value).map(|_| Vec::new());
            }
            let message = format!(
                "unknown key {:?}{}; the keys are the flags of `webcachefs {command} --help`, and [hosts]",
                key.get_ref(),
                crate::spelling::suggestion(&name, flags().filter_map(clap::Arg::get_long))
            );
            return Err(self.error(key.span(), &message));
        };
        let with_value = |value: &Value<'_>| {
            let text = self.scalar(key, value)?;
            let is_path =
                flag.get_value_names().is_some_and(|names| names[0] == "FILE" || names[0] == "DIR");
            let mut argument = OsString::from(format!("--{name}="));
            match text.strip_prefix("unix:").filter(|path| name == "admin" && !path.is_empty()) {
                Some(path) => {
                    argument.extend([OsString::from("unix:"), self.file_path(path).into()])
                }
                None => argument.push(if is_path { self.file_path(&text) } else { text.into() }),
            }
            Ok::<OsString, String>(argument)
        };
        let arguments = match (flag.get_action(), value.get_ref()) {
            (ArgAction::SetTrue, DeValue::Boolean(true)) => vec![format!("--{name}").into()],
            (ArgAction::SetTrue, DeValue::Boolean(false)) => Vec::new(),
            (ArgAction::SetTrue, _) => return Err(self.bad_value(key, "expected true or false")),
            (ArgAction::Append, DeValue::Array(values)) => {
                values.iter().map(with_value).collect::<Result<_, _>>()?
            }
            _ => vec![with_value(value)?],
        };
        check_flag(command, &arguments).map_err(|cause| self.bad_value(key, &cause))?;
        // Lists add up, so that a typed --deny-host does not lift those of the file.
        let is_overridden = typed.ids().any(|id| id == flag.get_id())
            && typed.value_source(flag.get_id().as_str()) == Some(ValueSource::CommandLine)
            && !matches!(flag.get_action(), ArgAction::Append);
        Ok(if is_overridden { Vec::new() } else { arguments })
    }

    fn host(&self, name: &Key<'_>, settings: &Value<'_>) -> Result<Host, String> {
        let url = address::parse(name.get_ref())
            .ok()
            .filter(|url| url[url::Position::BeforePath..] == *"/");
        let expected = "expected a host, such as [hosts.\"example.com\"] or [hosts.\"http://example.com:8080\"]";
        let url = url.ok_or_else(|| self.error(name.span(), expected))?;
        let mut host = Host {
            url,
            login: Login::default(),
            default_ttl: None,
            min_ttl: None,
            max_stale: None,
        };
        let (mut certificate, mut private_key) = (None, None);
        for (key, value) in self.table(name, settings)? {
            let text = || self.scalar(key, value);
            let bad = |cause: String| self.bad_value(key, &cause);
            match flag_name(key).as_str() {
                "headers" => host.login.headers = self.headers(self.table(key, value)?)?,
                "default-ttl" => {
                    host.default_ttl = Some(flags::default_ttl(&text()?).map_err(bad)?)
                }
                "min-ttl" => {
                    host.min_ttl =
                        Some(parse_duration(&text()?).map_err(super::describe).map_err(bad)?)
                }
                "max-stale" => {
                    host.max_stale =
                        Some(parse_duration(&text()?).map_err(super::describe).map_err(bad)?)
                }
                "client-cert" => certificate = Some(self.file_path(&text()?)),
                "client-key" => private_key = Some(self.file_path(&text()?)),
                _ => {
                    let message = format!(
                        "unknown key {:?}; a host's name goes in quotes, and it takes headers, default-ttl, min-ttl, max-stale, client-cert and client-key",
                        key.get_ref()
                    );
                    return Err(self.error(key.span(), &message));
                }
            }
        }
        let identity = read_identity(certificate.as_deref(), private_key.as_deref());
        host.login.identity = identity.map_err(|cause| self.error(name.span(), &cause))?;
        Ok(host)
    }

    fn headers(&self, table: &DeTable<'_>) -> Result<HeaderMap, String> {
        let mut headers = HeaderMap::new();
        for (key, value) in table {
            let name = HeaderName::try_from(key.get_ref().as_ref());
            let name = name.map_err(|_| self.error(key.span(), "not a header's name"))?;
            if RESERVED_HEADERS.contains(&name.as_str()) {
                return Err(self.bad_value(key, "this header cannot be configured"));
            }
            let text = expand(&self.scalar(key, value)?, |name| std::env::var(name).ok());
            let value = value_of(text.map_err(|cause| self.bad_value(key, &cause))?.trim());
            let mut value =
                value.ok_or_else(|| self.bad_value(key, "the value has a control character"))?;
            value.set_sensitive(true);
            headers.append(name, value);
        }
        Ok(headers)
    }
}

/// Replaces each `${NAME}` with that variable's value. `$${` is a literal `${`.
fn expand(mut text: &str, variable: impl Fn(&str) -> Option<String>) -> Result<String, String> {
    let mut expanded = String::new();
    while let Some((before, after)) = text.split_once("${") {
        if let Some(before) = before.strip_suffix('$') {
            expanded.extend([before, "${"]);
            text = after;
            continue;
        }
        let (name, rest) = after.split_once('}').ok_or("a ${ has no closing }")?;
        let value = variable(name).filter(|value| !value.is_empty());
        expanded
            .extend([before, &value.ok_or(format!("the environment variable {name} is not set"))?]);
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
            prop_assert_eq!(expanded, Ok(format!("{before}{value} ${{B}} $C")));
            let unset = expand("${B}", variable);
            prop_assert!(unset.is_err_and(|cause| cause.contains("B is not set")));
        }
    }
}
