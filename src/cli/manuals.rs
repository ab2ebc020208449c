//! Man pages and the shells' completions, made from the definition of the command line.

use std::fs;
use std::io::{self, Write};
use std::path::Path;

use clap::{Command, CommandFactory, ValueHint};
use clap_complete::Shell;
use clap_mangen::Man;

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
    let mut definition = Arguments::command().disable_help_subcommand(true);
    definition.build();
    fs::create_dir_all(directory)
        .and_then(|()| write_pages(definition, directory))
        .map_err(|error| format!("cannot write to {}: {error}", directory.display()))
}

/// Of clap_mangen's own sections, the synopsis lists every flag, and the examples are filled like prose.
fn write_pages(mut command: Command, directory: &Path) -> io::Result<()> {
    let as_typed =
        |text: String| text.replace('\\', "\\e").replace('-', "\\-").replace('\'', "\\(aq");
    let usage = as_typed(command.render_usage().to_string().replace("Usage: ", ""));
    let source = concat!("webcachefs ", env!("CARGO_PKG_VERSION"));
    let (man, mut page) = (Man::new(command.clone()).source(source), Vec::new());
    man.render_title(&mut page)?;
    man.render_name_section(&mut page)?;
    writeln!(page, ".SH SYNOPSIS\n{usage}")?;
    if let Some(text) = command.get_long_about() {
        writeln!(page, ".SH DESCRIPTION\n{}", as_typed(text.to_string()))?;
    }
    man.render_options_section(&mut page)?;
    if command.has_subcommands() {
        man.render_subcommands_section(&mut page)?;
    }
    if let Some(text) = command.get_after_help() {
        writeln!(
            page,
            ".SH EXAMPLES\n.nf\n{}\n.fi",
            as_typed(text.to_string().replace("Examples:\n", ""))
        )?;
    }
    writeln!(page, ".SH SEE ALSO\nThe manual starts at /usr/share/doc/webcachefs/README.md.")?;
    fs::write(directory.join(man.get_filename()), page)?;
    let mut below = command.get_subcommands().filter(|it| !it.is_hide_set());
    below.try_for_each(|it| write_pages(it.clone(), directory))
}
