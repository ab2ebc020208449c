//! The `webcachefs` command.

fn main() -> std::process::ExitCode {
    webcachefs::run_command()
}
