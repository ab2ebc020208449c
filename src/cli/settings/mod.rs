//! From the command line, its `-o` options and its `--config` file to one `Settings`.
//!
//! Options and keys are turned into flags, which go in front of the typed ones, since the last of a
//! kind wins and lists add up. clap then parses them all together, so each has one definition.

mod build;
mod file;
mod flags;
mod fstab;
mod indirect;
mod text_files;
mod values;

use std::ffi::OsString;
use std::path::Path;

use anyhow::Result;
use clap::{Arg, ArgMatches, Command, value_parser};

#[cfg(any(test, fuzzing))]
pub(crate) use file::fuzz;
pub(super) use flags::{FrontFlags, Host, PeerFlags, Settings, TuningFlags};
pub(super) use fstab::MountOptions;
use indirect::IndirectFlag;
pub(super) use text_files::{decoded, read_file};
pub(super) use values::{AdminAddress, svg_path};

/// Parses this process's arguments, and returns them with the options and sections that are no flags.
pub(super) fn parse(commands: Command) -> Result<(ArgMatches, MountOptions, Vec<Host>)> {
    let mut arguments = fstab::as_command(std::env::args_os().collect())?;
    let (mut options, mut hosts, mut flags) = Default::default();
    // This only finds `-o` and `--config`. It leaves values as text, and mistakes to the real parse.
    let outline = commands.clone().mut_subcommands(|command| command.mut_args(as_text));
    let outline = outline.try_get_matches_from(&arguments).unwrap_or_default();
    if let Some((command, typed)) = outline.subcommand() {
        let values = |id| typed.try_get_raw(id).ok().flatten().into_iter().flatten();
        let lists = values("options").filter_map(|list| list.to_str());
        (options, flags) = fstab::parse_options(&commands, lists)?;
        let in_options = flags.iter().filter(|flag| flag.definition.get_id() == "config");
        let in_options = in_options.filter_map(|flag| flag.value.as_deref());
        if let Some(path) = in_options.chain(values("config")).last() {
            let file = file::read(Path::new(path), &commands, command)?;
            flags.splice(0..0, file.flags);
            hosts = file.hosts;
        }
        arguments.splice(2..2, flags.iter().map(IndirectFlag::argument));
    }
    match commands.clone().try_get_matches_from(arguments) {
        Ok(matches) => Ok((matches, options, hosts)),
        Err(error) => {
            // clap would blame the command line for a bad option or key.
            flags.iter().try_for_each(IndirectFlag::check)?;
            error.exit()
        }
    }
}

fn as_text(flag: Arg) -> Arg {
    if flag.get_action().takes_values() { flag.value_parser(value_parser!(OsString)) } else { flag }
}
