//! Where the settings come from: the command line, its `-o` options and its `--config` file.
//!
//! Options and keys are turned into flags, which go in front of the typed ones, since the last of a
//! kind wins and lists add up. clap then parses them all together, so each has one definition.

use std::ffi::OsString;
use std::path::Path;

use anyhow::Result;
use clap::{Arg, ArgMatches, Command, value_parser};

use super::file;
use super::flags::Host;
use super::fstab::{self, MountOptions};
use super::indirect::{IndirectFlag, flags_of};
use super::text_files::Files;

pub(crate) struct Source {
    commands: Command,
    arguments: Vec<OsString>,
    pub files: Files,
}

pub(crate) struct Parsed {
    pub matches: ArgMatches,
    /// The options and sections that are no flags.
    pub options: MountOptions,
    pub hosts: Vec<Host>,
}

impl Source {
    pub fn of_process(commands: Command) -> Result<Self> {
        let arguments = fstab::as_command(std::env::args_os().collect())?;
        Ok(Self { commands, arguments, files: Files::here() })
    }

    /// A mistake in the typed flags, or a call for help, is a `clap::Error`.
    pub fn parse(&self) -> Result<Parsed> {
        let (commands, mut arguments) = (&self.commands, self.arguments.clone());
        let (mut options, mut hosts, mut flags) = Default::default();
        // This only finds `-o` and `--config`. It leaves values as text, and mistakes to the real parse.
        let outline = commands.clone().mut_subcommands(|command| command.mut_args(as_text));
        let outline = outline.try_get_matches_from(&arguments).unwrap_or_default();
        if let Some((command, typed)) = outline.subcommand() {
            let values = |id| typed.try_get_raw(id).ok().flatten().into_iter().flatten();
            let lists = values("options").filter_map(|list| list.to_str());
            (options, flags) = fstab::parse_options(commands, lists)?;
            let in_options = flags.iter().filter(|flag| flag.definition.get_id() == "config");
            let in_options = in_options.filter_map(|flag| flag.value.as_deref());
            if let Some(path) = in_options.chain(values("config")).last() {
                let file = file::read(Path::new(path), &self.files, commands, command)?;
                flags.splice(0..0, file.flags);
                hosts = file.hosts;
            }
            arguments.splice(2..2, flags.iter().map(IndirectFlag::argument));
        }
        match commands.clone().try_get_matches_from(arguments) {
            Ok(matches) => Ok(Parsed { matches, options, hosts }),
            Err(error) => {
                // clap would blame the command line for a bad option or key.
                flags.iter().try_for_each(IndirectFlag::check)?;
                Err(error.into())
            }
        }
    }

    /// The names of the flags whose values differ between two parses.
    pub(super) fn changes(&self, old: &ArgMatches, new: &ArgMatches) -> Vec<String> {
        let Some(((command, old), (_, new))) = old.subcommand().zip(new.subcommand()) else {
            return Vec::new();
        };
        let mut flags = flags_of(&self.commands, command);
        flags.retain(|_, flag| {
            let values = |matches: &ArgMatches| {
                let values = matches.try_get_raw(flag.get_id().as_str()).ok().flatten();
                Vec::from_iter(values.into_iter().flatten().map(OsString::from))
            };
            values(old) != values(new)
        });
        flags.into_keys().map(str::to_owned).collect()
    }
}

fn as_text(flag: Arg) -> Arg {
    if flag.get_action().takes_values() { flag.value_parser(value_parser!(OsString)) } else { flag }
}
