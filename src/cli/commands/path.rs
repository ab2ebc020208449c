//! `webcachefs path`. It asks neither the daemon nor the server.

use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use clap::Args;

use crate::cli::live_mounts;
use crate::fs::url_path;
use crate::redact;

#[derive(Args)]
pub(super) struct PathOf {
    /// An http, https, s3 or gs URL
    #[arg(value_name = "URL")]
    url: String,
    /// Always print the path in .url, which is a regular file and has no colon
    #[arg(long)]
    file: bool,
    /// The mount, which need not exist yet [default: the one with the working directory, $WEB, or
    /// your first]
    #[arg(long, value_name = "DIR")]
    mount: Option<PathBuf>,
}

impl PathOf {
    pub fn run(self) -> Result<()> {
        let below = url_path::path_for(&self.url, self.file)
            .with_context(|| format!("{:?}", redact::quoted(&self.url)))?;
        let mount = match self.mount {
            Some(directory) => directory,
            None => {
                live_mounts::mounts(None)?.into_iter().next().context(live_mounts::NONE_MOUNTED)?
            }
        };
        let path = mount.join(below);
        let (path, limit) = (path.as_os_str().as_bytes(), libc::PATH_MAX as usize - 1);
        ensure!(
            path.len() <= limit,
            "its path would have {} bytes, and Linux allows {limit}; read it through --proxy or --rpc",
            path.len()
        );
        // The mount's own path need not be UTF-8.
        match io::stdout().write_all(&[path, b"\n"].concat()) {
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
            result => result.context("cannot write to standard output"),
        }
    }
}
