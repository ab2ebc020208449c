//! The command line: arguments in, one file for each command.

mod cache;
mod cluster;
mod config;
mod daemon;
mod explain;
mod flags;
mod fronts;
mod fstab;
mod help;
mod manuals;
mod mount;
mod prefetch;
mod run;
mod running;
mod serve;
mod settings;
mod sim;
mod status;

use std::io::{self, ErrorKind, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Parser, Subcommand};

#[cfg(any(test, fuzzing))]
pub(crate) use config::fuzz;

/// Mounts the web as files
///
/// Below a mount, the file example.com/a.json is https://example.com/a.json. It is read through a cache,
/// which the files in .ctl show and change.
#[derive(Parser)]
#[command(version, max_term_width = 100, after_help = help::ALL)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Mount the web on a directory, and return once it works
    ///
    /// mount(8) and fstab know it as the type fuse.webcachefs. There each flag is an option without its
    /// dashes, beside generic ones such as nofail.
    #[command(args_override_self = true, after_help = help::MOUNT)]
    Mount(Box<mount::Mount>),

    /// Unmount a directory, which ends its daemon
    #[command(alias = "umount", after_help = help::UNMOUNT)]
    Unmount {
        /// Where it is mounted
        #[arg(value_name = "DIR")]
        directory: PathBuf,
        /// Unmount even while it is in use; open files work until they are closed
        #[arg(long)]
        lazy: bool,
    },

    /// Run one command with a mount of its own in $WEB
    ///
    /// It passes signals on, and always unmounts. It exits as the command does; with 125 if it fails itself,
    /// 126 if the command cannot be run, and 127 if there is none.
    #[command(args_override_self = true, after_help = help::RUN)]
    #[command(override_usage = "webcachefs run [OPTIONS] -- COMMAND...")]
    Run(Box<run::Run>),

    /// Show a mount's policy, fill, hit ratios, tiers, busiest hosts and last errors
    #[command(after_help = help::STATUS)]
    Status {
        /// The mount [default: the one that you stand in, $WEB, or all]
        #[arg(value_name = "DIR")]
        directory: Option<PathBuf>,
    },

    /// Show a file's path and URL, whether it is cached, until when, or why not
    #[command(after_help = help::EXPLAIN)]
    Explain(explain::Explain),

    /// Serve the cache as an HTTP proxy and over RPC, with no mount
    #[command(args_override_self = true, after_help = help::SERVE)]
    Serve(Box<serve::Serve>),

    /// Write a new secret for --cluster-key
    #[command(after_help = help::KEYGEN)]
    Keygen {
        /// It must not exist yet
        #[arg(value_name = "FILE")]
        file: PathBuf,
    },

    /// Fetch URLs into a cache folder, with no mount
    #[command(args_override_self = true, after_help = help::PREFETCH)]
    Prefetch(Box<prefetch::Prefetch>),

    /// Look at, check or empty a cache folder
    #[command(subcommand, after_help = help::CACHE)]
    Cache(cache::Cache),

    /// Show how each policy would do on a trace or a workload
    #[command(after_help = help::SIM)]
    Sim(Box<sim::Sim>),

    /// Print a shell's completions
    #[command(after_help = help::COMPLETIONS)]
    Completions { shell: clap_complete::Shell },

    /// Write the man pages, for a package
    #[command(hide = true)]
    ManPages { directory: PathBuf },
}

fn remark(line: &str) {
    _ = writeln!(io::stderr(), "webcachefs: {line}");
}

/// A reader that has left, as `head` does, is no failure.
fn print(text: &str) -> Result<(), String> {
    match io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => {
            Err(format!("cannot print the results: {error}"))
        }
        _ => Ok(()),
    }
}

fn start_log(file: Option<&std::path::Path>, is_in_background: bool) -> Result<(), String> {
    use crate::logging::Log;
    use std::os::unix::fs::OpenOptionsExt;
    let log = match file {
        // It shows which URLs were read, so it is for its owner only.
        Some(path) => Log::File(
            (std::fs::File::options().append(true).create(true).mode(0o600).open(path))
                .map_err(|error| format!("cannot open the log file {}: {error}", path.display()))?,
        ),
        None if is_in_background => Log::for_background(),
        None => Log::for_foreground(),
    };
    log.start(tracing::Level::INFO);
    Ok(())
}

fn carry_out() -> Result<ExitCode, String> {
    let (arguments, options, hosts) = config::arguments_with_file()?;
    match arguments.command {
        Command::Mount(mount) => return mount.run(options, hosts),
        Command::Run(run) => return Ok(run.run(hosts)),
        Command::Unmount { directory, lazy } => mount::unmount(&directory, lazy),
        Command::Status { directory } => status::run(directory.as_deref()),
        Command::Explain(explain) => explain.run(),
        Command::Serve(serve) => serve.run(hosts),
        Command::Keygen { file } => cluster::keygen(&file),
        Command::Prefetch(prefetch) => prefetch.run(hosts),
        Command::Cache(cache) => cache.run(),
        Command::Sim(sim) => sim.run(),
        Command::Completions { shell } => manuals::completions(shell),
        Command::ManPages { directory } => manuals::man_pages(&directory),
    }
    .map(|()| ExitCode::SUCCESS)
}

/// Runs the `webcachefs` command with this process's arguments.
pub fn run() -> ExitCode {
    crate::allocator::tune();
    carry_out().unwrap_or_else(|message| {
        remark(&message);
        ExitCode::FAILURE
    })
}

/// An error with all its causes, on one line.
fn describe(error: impl std::error::Error) -> String {
    let causes = std::iter::successors(error.source(), |it| it.source());
    causes.fold(error.to_string(), |text, cause| format!("{text}: {cause}"))
}
