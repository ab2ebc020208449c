//! `webcachefs keygen`.

use std::io::ErrorKind;
use std::path::Path;

use anyhow::{Context, Result, bail};

use crate::cli::output::remark;
use crate::cluster::peers::Key;

pub(super) fn run(path: &Path) -> Result<()> {
    let shown = path.display();
    match Key::write_new(path) {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => {
            bail!("{shown} exists; remove it first if you want a new key")
        }
        written => written.with_context(|| format!("cannot write {shown}"))?,
    }
    remark(format!("wrote {shown}; copy it to each peer, and keep it secret"));
    Ok(())
}
