//! `--help`, the man pages and the shells' completions, made from the definition of the commands.

use std::fs;
use std::io::{self, Write};
use std::path::Path;

use anyhow::{Context, Result};
use clap::{Command, ValueHint};
use clap_complete::Shell;
use clap_mangen::Man;

use crate::cli::output::print;
use crate::{logging, policy};

/// Each topic with its first command, in the order of their definition.
const TOPICS: [(&str, &str); 5] = [
    ("mount", "Mounting"),
    ("status", "When something is wrong"),
    ("serve", "Sharing the cache"),
    ("prefetch", "A cache on disk"),
    ("sim", "Other commands"),
];

/// The flags that `-h` shows, for the commands that have too many for one screen.
const COMMON_FLAGS: [(&str, &str); 4] = [
    ("mount", "foreground log-file config log-level policy capacity disk offline min-ttl"),
    ("run", "log-file config log-level capacity disk record offline min-ttl"),
    ("serve", "proxy admin allow-client config log-level capacity disk"),
    ("prefetch", "input config log-level disk disk-capacity record"),
];

/// Leaves all other flags to `--help`, where they follow the common ones in their groups.
pub(super) fn with_short_help(definition: Command) -> Command {
    definition.mut_subcommands(|command| {
        let found = COMMON_FLAGS.iter().find(|(name, _)| *name == command.get_name());
        let Some((_, common)) = found else { return command };
        command.mut_args(|flag| {
            if flag.is_positional() || common.split(' ').any(|it| flag.get_long() == Some(it)) {
                flag.help_heading(None)
            } else if flag.get_help_heading().is_none() {
                flag.help_heading("General").hide_short_help(true)
            } else {
                flag.hide_short_help(true)
            }
        })
    })
}

/// clap has headings for flags, but not for commands.
pub(super) fn by_topic(definition: Command) -> Command {
    let styles = definition.get_styles();
    let (header, literal) = (styles.get_header(), styles.get_literal());
    let mut template = "{about}\n\n{usage-heading} {usage}\n".to_owned();
    for command in definition.get_subcommands().filter(|it| !it.is_hide_set()) {
        let (name, about) = (command.get_name(), command.get_about().unwrap_or_default());
        if let Some((_, topic)) = TOPICS.iter().find(|(first, _)| *first == name) {
            template += &format!("\n{header}{topic}:{header:#}\n");
        }
        template += &format!("  {literal}{name:<12}{literal:#} {about}\n");
    }
    template += &format!("\n{header}Options:{header:#}\n{{options}}{{after-help}}");
    definition.help_template(template)
}

pub(super) fn examples(lines: &[&str]) -> String {
    format!("Examples:\n  {}", lines.join("\n  "))
}

pub(super) fn completions(commands: Command, shell: Shell) -> Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut with_hints(commands), "webcachefs", &mut script);
    print(&String::from_utf8_lossy(&script))
}

/// Without these, a shell offers file names for every value.
fn with_hints(command: Command) -> Command {
    let command = command.mut_subcommands(with_hints);
    command.mut_args(|flag| match flag.get_value_names().map(|names| names[0].as_str()) {
        Some("NAME") if flag.get_id().as_str().ends_with("policy") => {
            flag.value_parser(policy::names())
        }
        Some("LEVEL") => flag.value_parser(logging::LEVELS),
        Some("DIR") => flag.value_hint(ValueHint::DirPath),
        Some("SIZE" | "TIME" | "N" | "ADDR" | "PORT" | "CIDR" | "URL" | "PATTERN" | "TEXT") => {
            flag.value_hint(ValueHint::Other)
        }
        _ => flag,
    })
}

pub(super) fn man_pages(commands: Command, directory: &Path) -> Result<()> {
    let mut definition = commands.disable_help_subcommand(true);
    definition.build();
    fs::create_dir_all(directory)
        .and_then(|()| write_pages(definition, directory))
        .with_context(|| format!("cannot write to {}", directory.display()))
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
    if let Some(text) = command.get_after_long_help().or(command.get_after_help()) {
        let examples = as_typed(text.to_string().replace("Examples:\n", ""));
        writeln!(page, ".SH EXAMPLES\n.nf\n{examples}\n.fi")?;
    }
    writeln!(page, ".SH SEE ALSO\nThe manual starts at /usr/share/doc/webcachefs/README.md.")?;
    fs::write(directory.join(man.get_filename()), page)?;
    let mut below = command.get_subcommands().filter(|it| !it.is_hide_set());
    below.try_for_each(|it| write_pages(it.clone(), directory))
}
