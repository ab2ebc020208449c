//! Man pages and the shells' completions, made from the definition of the command line.

use std::path::Path;

use clap::{Command, CommandFactory, ValueHint};
use clap_complete::Shell;

use super::{Arguments, print};

pub(super) fn completions(shell: Shell) -> Result<(), String> {
    let mut script = Vec::new();
    clap_complete::generate(
        shell,
        &mut with_hints(Arguments::command()),
        "webcachefs",
        &mut script,
    );
    print(&String::from_utf8_lossy(&script))
}

/// Without these, a shell offers file names for every value.
fn with_hints(command: Command) -> Command {
    let command = command.mut_subcommands(with_hints);
    command.mut_args(|flag| match flag.get_value_names().map(|names| names[0].as_str()) {
        Some("DIR") => flag.value_hint(ValueHint::DirPath),
        Some("SIZE" | "TIME" | "N" | "ADDR" | "PORT" | "CIDR" | "URL" | "PATTERN" | "TEXT") => {
            flag.value_hint(ValueHint::Other)
        }
        _ => flag,
    })
}

pub(super) fn man_pages(directory: &Path) -> Result<(), String> {
    std::fs::create_dir_all(directory)
        .and_then(|()| clap_mangen::generate_to(Arguments::command(), directory))
        .map_err(|error| format!("cannot write to {}: {error}", directory.display()))
}
