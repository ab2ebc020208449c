//! Fuzzing of the configuration file.

use std::collections::HashSet;
use std::sync::LazyLock;

use clap::{ArgMatches, CommandFactory};
use toml::de::DeTable;

use super::{Arguments, ConfigFile, Key, RESERVED_HEADERS, Value, flag_name};
use crate::fuzz::Target;

/// The kinds of value that are checked with no I/O. An `ADDR` would be looked up in the DNS.
const INERT_VALUES: [&str; 12] = [
    "CIDR", "DIR", "FILE", "GOAL", "N", "NAME", "NUMBER", "PATTERN", "PORT", "SIZE", "TEXT", "TIME",
];

static FLAGS_TO_SKIP: LazyLock<HashSet<String>> = LazyLock::new(|| {
    let definition = Arguments::command();
    let commands = ["serve", "mount"].map(|name| definition.find_subcommand(name).unwrap());
    let flags = commands.into_iter().flat_map(clap::Command::get_arguments);
    let is_inert = |flag: &clap::Arg| {
        let names = flag.get_value_names().unwrap_or_default();
        !flag.get_action().takes_values()
            || names.first().is_some_and(|name| INERT_VALUES.contains(&name.as_str()))
    };
    flags.filter(|flag| !is_inert(flag)).filter_map(|it| Some(it.get_long()?.to_owned())).collect()
});

pub(crate) const CONFIG: Target = Target {
    name: "config",
    seeds: &[
        b"capacity = \"64M\"\npolicy = 'lru'\nseed = 0x10",
        b"hyb_wn = 0.5\noffline = true\ndisk = \"~/cache\"",
        b"deny-host = [\"*.example.com\", \"10.0.0.0/8,h:80\"]\nallow-client = [\"fd00::/8\"]",
        b"[hosts.\"http://h:8080\"]\ndefault-ttl = \"heuristic\"\nmin_ttl = 5\nmax-stale = \"1h\"",
        b"[hosts.h.headers]\nx-key = \"$${A} ${FUZZ_TARGET} \\u00e9\"\nRange = 1",
    ],
    check: |input| {
        let Ok(text) = str::from_utf8(input) else { return };
        let Ok(table) = DeTable::parse(text) else { return };
        let file = ConfigFile { path: "/etc/a.toml".as_ref(), text };
        for (key, value) in table.get_ref() {
            let checked = match file.table(key, value) {
                Ok(hosts) if key.get_ref() == "hosts" => {
                    hosts.iter().try_for_each(|(name, it)| check_host(&file, name, it))
                }
                _ => check_flag(&file, key, value),
            };
            assert!(checked.err().is_none_or(|cause| cause.starts_with("/etc/a.toml, line ")));
        }
    },
};

/// No value can set a flag other than its own.
fn check_flag(file: &ConfigFile<'_>, key: &Key<'_>, value: &Value<'_>) -> Result<(), String> {
    let name = flag_name(key);
    if !FLAGS_TO_SKIP.contains(&name) {
        for argument in file.flag("serve", &ArgMatches::default(), key, value)? {
            assert_eq!(argument.to_string_lossy().split('=').next(), Some(&*format!("--{name}")));
        }
    }
    Ok(())
}

fn check_host(file: &ConfigFile<'_>, name: &Key<'_>, settings: &Value<'_>) -> Result<(), String> {
    // This key would have any file read.
    if file.table(name, settings)?.keys().any(|key| flag_name(key) == "client-cert") {
        return Ok(());
    }
    let host = file.host(name, settings)?;
    assert_eq!((host.url.path(), host.url.query()), ("/", None));
    for (name, value) in &host.login.headers {
        assert!(value.is_sensitive() && !RESERVED_HEADERS.contains(&name.as_str()));
    }
    Ok(())
}

#[test]
fn no_address_is_looked_up() {
    assert!(["proxy", "rpc", "thrift", "admin"].iter().all(|it| FLAGS_TO_SKIP.contains(*it)));
    assert!(!FLAGS_TO_SKIP.contains("capacity") && !FLAGS_TO_SKIP.contains("offline"));
}
