//! `webcachefs cache`.

use std::io::{self, Write};
use std::path::PathBuf;

use clap::Subcommand;

use crate::disk::maintenance;

#[derive(Subcommand)]
pub(super) enum Cache {
    /// Show what a cache folder holds
    Info { dir: PathBuf },
    /// Check every entry against its checksums, and remove the damaged ones; fails if there were any
    Verify { dir: PathBuf },
    /// Remove every entry
    Clear { dir: PathBuf },
}

impl Cache {
    pub fn run(self) -> Result<(), String> {
        let say = |line: &str| _ = writeln!(io::stdout(), "{line}");
        match self {
            Self::Info { dir } => maintenance::info(&dir)?
                .iter()
                .for_each(|(name, value)| say(&format!("{name} {value}"))),
            Self::Clear { dir } => say(&format!("removed {} entries", maintenance::clear(&dir)?)),
            Self::Verify { dir } => {
                let (checked, faults) = maintenance::verify(&dir)?;
                faults.iter().for_each(|fault| say(fault));
                if !faults.is_empty() {
                    return Err(format!("{} of {checked} entries were damaged", faults.len()));
                }
                say(&format!("all {checked} entries are sound"));
            }
        }
        Ok(())
    }
}
