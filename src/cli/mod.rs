//! The command line: arguments in, one file for each command.

mod cache;
mod cluster;
mod config;
mod daemon;
mod flags;
mod fronts;
mod logging;
mod mount;
mod prefetch;
mod serve;
mod settings;
mod sim;

use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::{Parser, Subcommand};

use crate::fs::mount_point;
#[cfg(any(test, fuzzing))]
pub(crate) use config::fuzz;

/// Mounts the web as files.
#[derive(Parser)]
#[command(version, max_term_width = 100, after_help = EXAMPLES)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

const EXAMPLES: &str = "Examples:
  webcachefs mount ~/web
  cat ~/web/example.com/index.html
  cat ~/web/.ctl/help
  webcachefs unmount ~/web
  webcachefs serve --proxy 3128 --admin 3129
  webcachefs sim --trace access.log --plot policies.svg";

#[derive(Subcommand)]
enum Command {
    /// Mount the web on a directory, and return once it works
    #[command(args_override_self = true)]
    Mount(Box<mount::Mount>),

    /// Unmount a directory, which ends its daemon
    #[command(alias = "umount")]
    Unmount {
        /// Where it is mounted
        #[arg(value_name = "DIR")]
        directory: PathBuf,
        /// Unmount even while it is in use; open files work until they are closed
        #[arg(long)]
        lazy: bool,
    },

    /// Serve the cache as an HTTP proxy and over RPC, with no mount
    #[command(args_override_self = true)]
    Serve(Box<serve::Serve>),

    /// Show how each policy would do on a trace or a workload
    Sim(Box<sim::Sim>),

    /// Fetch URLs into a cache folder, with no mount
    #[command(args_override_self = true)]
    Prefetch(Box<prefetch::Prefetch>),

    /// Write a new secret for --cluster-key
    Keygen {
        /// It must not exist yet
        #[arg(value_name = "FILE")]
        file: PathBuf,
    },

    /// Look at, check or empty a cache folder
    #[command(subcommand)]
    Cache(cache::Cache),
}

fn remark(line: &str) {
    _ = writeln!(std::io::stderr(), "webcachefs: {line}");
}

fn unmount(directory: &Path, lazy: bool) -> Result<(), String> {
    mount_point::unmount(directory, lazy)?;
    if !lazy && !mount_point::wait_for_daemon(directory) {
        remark(
            "it is unmounted, but its daemon is still writing, or serving another mount namespace",
        );
    }
    Ok(())
}

/// Runs the `webcachefs` command with this process's arguments.
pub fn run() -> ExitCode {
    crate::allocator::tune();
    let result =
        config::arguments_with_file().and_then(|(arguments, hosts)| match arguments.command {
            Command::Mount(mount) => mount.run(hosts),
            Command::Serve(serve) => serve.run(hosts),
            Command::Sim(sim) => sim.run(),
            Command::Prefetch(prefetch) => prefetch.run(hosts),
            Command::Keygen { file } => cluster::keygen(&file),
            Command::Cache(cache) => cache.run(),
            Command::Unmount { directory, lazy } => unmount(&directory, lazy),
        });
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(message) => {
            remark(&message);
            ExitCode::FAILURE
        }
    }
}
