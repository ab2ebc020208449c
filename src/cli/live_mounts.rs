//! Finding running mounts and asking them things, for `status` and `explain`.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};

use super::output::print;
use crate::fs::{CONTROL_DIRECTORY, mount_point};

pub(super) const NONE_MOUNTED: &str =
    "you have nothing mounted; start with: webcachefs mount ~/web";

/// The mount that `directory` is in. With none named: the one that we stand in, that of `$WEB`, or all
/// that we may use.
pub(super) fn mounts(directory: Option<&Path>) -> Result<Vec<PathBuf>> {
    let around = |path: &Path| mount_point::split(path).map(|(mount, _)| vec![mount]);
    let mut all = mount_point::ours();
    // Not found is a folder of a mount that is bound somewhere else.
    let is_of_no_use = |error: io::Error| {
        matches!(error.kind(), ErrorKind::PermissionDenied | ErrorKind::NotFound)
    };
    all.retain(|it| !it.join(CONTROL_DIRECTORY).metadata().is_err_and(is_of_no_use));
    let Some(directory) = directory else {
        let of_variable = || around(Path::new(&std::env::var_os("WEB")?));
        return Ok(around(Path::new(".")).or_else(of_variable).unwrap_or(all));
    };
    around(directory).with_context(|| {
        let hint =
            all.first().map_or(NONE_MOUNTED.to_owned(), |it| format!("{} is one", it.display()));
        format!("{} is not a webcachefs mount; {hint}", directory.display())
    })
}

pub(super) fn control_file(mount: &Path, name: &str) -> io::Result<String> {
    std::fs::read_to_string(mount.join(CONTROL_DIRECTORY).join(name))
}

/// Why a mount does not answer, and what to do.
pub(super) fn trouble(mount: &Path, error: io::Error) -> anyhow::Error {
    let shown = mount.display();
    match error.raw_os_error() {
        Some(libc::ENOTCONN | libc::ECONNABORTED) => anyhow!(
            "the daemon of {shown} has died; `webcachefs mount {shown}` starts another, and `unmount` clears it"
        ),
        Some(libc::EACCES) => anyhow!("{shown} is another user's mount; ask as that user"),
        _ => anyhow!(error).context(format!("cannot ask {shown}")),
    }
}

/// A name and its lines, of which the further ones are indented.
pub(super) fn row(name: &str, lines: impl IntoIterator<Item = impl AsRef<str>>) -> String {
    let names = std::iter::once(name).chain(std::iter::repeat(""));
    names.zip(lines).map(|(name, line)| format!("{name:<11} {}\n", line.as_ref())).collect()
}

/// Prints what each mount says, with an empty line between. One that fails does not hide the others.
pub(super) fn print_each(mounts: &[PathBuf], ask: impl Fn(&Path) -> Result<String>) -> Result<()> {
    let (mut answers, mut failures) = (Vec::new(), Vec::new());
    for mount in mounts {
        match ask(mount) {
            Ok(answer) => answers.push(answer),
            Err(error) => failures.push(format!("{error:#}")),
        }
    }
    print(&answers.join("\n"))?;
    ensure!(failures.is_empty(), failures.join("\nwebcachefs: "));
    Ok(())
}
