//! `webcachefs explain`. The daemon answers through an extended attribute, which costs no request.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail};
use clap::Args;
use rustix::io::Errno;

use crate::cli::live_mounts::{self, row};
use crate::cli::output::print;
use crate::fs::{CONTROL_DIRECTORY, EXPLANATION, URL_DIRECTORY, mount_point, url_path};
use crate::http::address;
use crate::http::bucket::Key;
use crate::redact;

/// The kernel's limit for an attribute.
const MAX_ANSWER: usize = 64 << 10;

#[derive(Args)]
pub(super) struct Explain {
    /// A path in a mount, or a URL
    #[arg(value_name = "PATH-OR-URL", value_hint = clap::ValueHint::AnyPath)]
    subject: OsString,
    /// The mount to ask about a URL [default: the one with the working directory, $WEB, or all]
    #[arg(long, value_name = "DIR")]
    mount: Option<PathBuf>,
}

impl Explain {
    pub fn run(self) -> Result<()> {
        let text = self.subject.to_string_lossy();
        let has_scheme = text.split_once("://").is_some_and(|(scheme, _)| !scheme.contains('/'));
        if !has_scheme && let Some((mount, below)) = mount_point::split(self.subject.as_ref()) {
            // To look up a name in `.url` is a request, which would change the answer.
            let url = url_path::url_at(&below).filter(|_| below.starts_with(URL_DIRECTORY));
            let ordinary = url.as_ref().map(|url| PathBuf::from(address::path_of(url)));
            let ordinary = ordinary.filter(|path| url_path::url_at(path) == url);
            return print(&ask(&mount, &ordinary.unwrap_or(below), None)?);
        }
        let first = text.split(['/', '?']).next().unwrap_or_default();
        let may_be_host = first.contains(['.', ':']) || first == "localhost";
        if !has_scheme && (!may_be_host || first.starts_with('.') || Path::new(first).exists()) {
            let shown = redact::quoted(&text);
            bail!(
                "{shown:?} is not in a webcachefs mount; `webcachefs status` lists them, and a URL starts with https://"
            );
        }
        let url = address::parse(&text).with_context(|| format!("{:?}", redact::quoted(&text)))?;
        // The daemon may have another endpoint for a bucket than we have.
        let in_bucket = Key::parse(&text).and_then(|key| key.ok()?.path());
        let meant = in_bucket.is_none().then_some(url.as_str());
        let below = in_bucket.unwrap_or_else(|| address::path_of(&url));
        let mounts = live_mounts::mounts(self.mount.as_deref())?;
        if mounts.is_empty() {
            let rows = [
                ("path", &*format!("MOUNT/{below}")),
                ("url", url.as_str()),
                ("cached", "no"),
                ("why", live_mounts::NONE_MOUNTED),
            ];
            return print(&rows.map(|(name, value)| row(name, [value])).concat());
        }
        live_mounts::print_each(&mounts, |mount| ask(mount, below.as_ref(), meant))
    }
}

/// `meant` is the URL that the path was made from.
fn ask(mount: &Path, below: &Path, meant: Option<&str>) -> Result<String> {
    // A final slash would ask the kernel for a directory.
    let path: PathBuf = mount.join(below).components().collect();
    let has_no_url = below.starts_with(CONTROL_DIRECTORY) || below.as_os_str().is_empty();
    let mut answer = vec![0; MAX_ANSWER];
    let length = rustix::fs::getxattr(&path, EXPLANATION, &mut answer[..]).map_err(|errno| {
        let cause = match errno {
            Errno::NODATA if has_no_url => "this path has no URL; `webcachefs status` shows the mount itself",
            Errno::NODATA => "the path names no host, or the daemon is older than this command",
            Errno::NOENT => "no URL has this path; a path starts with a host, as in example.com/a or https:/My_Host/a",
            Errno::NOTDIR => {
                "a name in the path is pinned as a file, so nothing lies below it; `echo URL > .ctl/purge` unpins it"
            }
            Errno::NAMETOOLONG => "it is too long for the kernel; read it through --proxy or --rpc",
            _ => return live_mounts::trouble(mount, errno.into()),
        };
        anyhow!("{:?}: {cause}", redact::quoted(&path.to_string_lossy()))
    })?;
    let answer = String::from_utf8_lossy(&answer[..length]);
    let mut text = row("path", [redact::one_line(&path.to_string_lossy(), MAX_ANSWER)]);
    for (name, value) in answer.lines().filter_map(|line| line.split_once('\t')) {
        text += &row(name, [value]);
        if name == "url" && meant.is_some_and(|meant| meant != value) {
            let note = "the ordinary path differs slightly from your URL, though most servers treat the two alike";
            text += &row("note", [note]);
        }
    }
    Ok(text)
}
