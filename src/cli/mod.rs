//! The command line. `settings/` reads flags, `-o` options and the settings file into one `Settings`,
//! and `commands/` has a file for each command. The other files are what several commands share.

mod commands;
mod daemon;
mod live_mounts;
mod output;
mod server;
mod settings;

use std::process::ExitCode;

#[cfg(any(test, fuzzing))]
pub(crate) use settings::fuzz;

/// Runs the `webcachefs` command with this process's arguments.
pub fn run() -> ExitCode {
    crate::allocator::tune();
    commands::run().unwrap_or_else(|error| {
        output::remark(error);
        ExitCode::FAILURE
    })
}
