//! Fuzzing of the settings file.

use std::collections::HashSet;
use std::sync::LazyLock;

use anyhow::Result;
use clap::Command;
use toml::de::DeTable;

use super::{Files, Key, SettingsFile, Value, flag_name, flags_of};
use crate::cli::commands;
use crate::fuzz::Target;

/// The kinds of value that are checked with no I/O. An `ADDR` would be looked up in the DNS.
const INERT_VALUES: [&str; 13] = [
    "CIDR", "DIR", "FILE", "GOAL", "LEVEL", "N", "NAME", "NUMBER", "PATTERN", "PORT", "SIZE",
    "TEXT", "TIME",
];

static COMMANDS: LazyLock<Command> = LazyLock::new(commands::definition);

static FLAGS_TO_SKIP: LazyLock<HashSet<&str>> = LazyLock::new(|| {
    let flags = ["serve", "mount"].into_iter().flat_map(|command| flags_of(&COMMANDS, command));
    let is_inert = |flag: &clap::Arg| {
        let names = flag.get_value_names().unwrap_or_default();
        !flag.get_action().takes_values()
            || names.first().is_some_and(|name| INERT_VALUES.contains(&name.as_str()))
    };
    flags.filter(|(_, flag)| !is_inert(flag)).map(|(name, _)| name).collect()
});

pub(crate) const CONFIG: Target = Target {
    name: "config",
    seeds: &[
        b"capacity = \"64M\"\npolicy = 'lru'\nseed = 0x10",
        b"hyb_wn = 0.5\noffline = true\ndisk = \"~/cache\"",
        b"deny-host = [\"*.example.com\", \"10.0.0.0/8,h:80\"]\nallow-client = [\"fd00::/8\"]",
        b"[hosts.\"http://h:8080\"]\ndefault-ttl = \"heuristic\"\nmin_ttl = 5\nmax-stale = \"1h\"",
        b"[hosts.h]\nheaders-command = ['./a', 1]\nauth = 'digest'\nhost-rate = 0.5\nmax-bandwidth = '1M'",
        b"[hosts.h.headers]\nx-key = \"$${A} ${FUZZ_TARGET} \\u00e9\"\nRange = 1",
    ],
    check: |input| {
        let Ok(text) = str::from_utf8(input) else { return };
        let Ok(table) = DeTable::parse(text) else { return };
        let file = SettingsFile { path: "/etc/a.toml".as_ref(), text, files: &Files::default() };
        for (key, value) in table.get_ref() {
            let checked = match file.table(key, value) {
                Ok(hosts) if key.get_ref() == "hosts" => {
                    hosts.iter().try_for_each(|(name, it)| check_host(&file, name, it))
                }
                _ => check_flag(&file, key, value),
            };
            assert!(
                checked.err().is_none_or(|it| it.to_string().starts_with("/etc/a.toml, line "))
            );
        }
    },
};

/// No value can set a flag other than its own.
fn check_flag(file: &SettingsFile<'_>, key: &Key<'_>, value: &Value<'_>) -> Result<()> {
    let name = flag_name(key);
    if !FLAGS_TO_SKIP.contains(&*name) {
        for flag in file.flags(&COMMANDS, "serve", key, value)? {
            flag.check()?;
            let argument = flag.argument();
            assert_eq!(argument.to_string_lossy().split('=').next(), Some(&*format!("--{name}")));
        }
    }
    Ok(())
}

fn check_host(file: &SettingsFile<'_>, name: &Key<'_>, settings: &Value<'_>) -> Result<()> {
    // This key would have any file read.
    if file.table(name, settings)?.keys().any(|key| flag_name(key) == "client-cert") {
        return Ok(());
    }
    let host = file.host(name, settings)?;
    assert_eq!((host.url.path(), host.url.query()), ("/", None));
    for (name, value) in &host.login.headers {
        assert!(value.is_sensitive() && name != "range");
    }
    Ok(())
}

#[test]
fn no_address_is_looked_up() {
    assert!(["proxy", "rpc", "thrift", "admin"].iter().all(|it| FLAGS_TO_SKIP.contains(*it)));
    assert!(!FLAGS_TO_SKIP.contains("capacity") && !FLAGS_TO_SKIP.contains("offline"));
}
