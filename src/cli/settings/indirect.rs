//! Flags that were not typed as such, but stand for an `-o` option or a key of the settings file.

use std::collections::BTreeMap;
use std::error::Error;
use std::ffi::{OsStr, OsString};

use anyhow::{Result, anyhow};
use clap::{Arg, Command};

pub(super) struct IndirectFlag<'a> {
    pub definition: &'a Arg,
    pub value: Option<OsString>,
    /// Where it was written, for an error to start with.
    pub place: String,
}

impl IndirectFlag<'_> {
    pub fn argument(&self) -> OsString {
        let mut argument = OsString::from("--");
        argument.extend(self.definition.get_long().map(OsStr::new));
        argument.extend(self.value.iter().flat_map(|value| ["=".as_ref(), value.as_os_str()]));
        argument
    }

    /// Whether it is valid by itself. clap's own message is left out, since it quotes the whole value.
    pub fn check(&self) -> Result<()> {
        let alone = Command::new("alone").no_binary_name(true).arg(self.definition);
        alone.try_get_matches_from([self.argument()]).map(drop).map_err(|error| {
            let cause = error.source().map_or("not a valid value".into(), ToString::to_string);
            anyhow!(cause).context(self.place.clone())
        })
    }
}

/// The flags of one of `commands`, by their names.
pub(super) fn flags_of<'a>(commands: &'a Command, command: &str) -> BTreeMap<&'a str, &'a Arg> {
    let flags = commands.find_subcommand(command).into_iter().flat_map(Command::get_arguments);
    flags.filter_map(|flag| Some((flag.get_long()?, flag))).collect()
}
