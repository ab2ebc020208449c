//! `webcachefs cache`.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::{Args, Subcommand};

use crate::cli::output::print;
use crate::disk::maintenance;

#[derive(Subcommand)]
pub(super) enum Cache {
    /// Show what a cache folder holds
    Info(Folder),
    /// Check every entry against its checksums, and remove the damaged ones; fails if there were any
    Verify(Folder),
    /// Remove every entry
    Clear(Folder),
}

#[derive(Args)]
pub(super) struct Folder {
    /// The folder that was given to --disk
    dir: PathBuf,
}

impl Cache {
    pub fn run(self) -> Result<()> {
        match self {
            Self::Info(Folder { dir }) => maintenance::info(&dir)?
                .iter()
                .try_for_each(|(name, value)| print(&format!("{name} {value}\n"))),
            Self::Clear(Folder { dir }) => {
                print(&format!("removed {} entries\n", maintenance::clear(&dir)?))
            }
            Self::Verify(Folder { dir }) => {
                let (checked, faults) = maintenance::verify(&dir)?;
                faults.iter().try_for_each(|fault| print(&format!("{fault}\n")))?;
                ensure!(faults.is_empty(), "{} of {checked} entries were damaged", faults.len());
                print(&format!("all {checked} entries are sound\n"))
            }
        }
    }
}
