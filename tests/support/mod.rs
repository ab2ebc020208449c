//! What the tests share: a daemon, a mount, a scriptable origin, real servers, and ways to run tools.

mod client;
mod daemon;
mod message;
mod mount;
mod origin;
mod servers;
pub mod source;

use std::fmt::Debug;
use std::io;
use std::path::Path;
use std::process::{Command, Output};
use std::time::{Duration, Instant};

pub use client::{Client, Reply};
pub use daemon::{BINARY, Daemon};
pub use mount::{Mount, is_mounted};
pub use origin::{Gate, Origin, Request, Response};
pub use servers::{Certificates, Server, free_port};

pub const KIB: usize = 1 << 10;
pub const MIB: usize = 1 << 20;

/// Long enough for a busy machine. It only decides how soon a hang becomes a failure.
pub const DEADLINE: Duration = Duration::from_secs(240);

/// The bytes of an imaginary file at `offset`. Each seed is another file.
pub fn pattern(seed: u64, offset: u64, length: usize) -> Vec<u8> {
    let word =
        |index: u64| (index ^ (seed << 40)).wrapping_add(1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    let mut bytes = Vec::with_capacity(length + 16);
    for index in offset / 8..(offset + length as u64).div_ceil(8) {
        bytes.extend((word(index) ^ (word(index) >> 29)).to_le_bytes());
    }
    bytes[(offset % 8) as usize..][..length].to_vec()
}

#[track_caller]
pub fn errno<T: Debug>(result: io::Result<T>) -> i32 {
    match result {
        Ok(value) => panic!("expected an error, got {:.200}", format!("{value:?}")),
        Err(error) => error.raw_os_error().unwrap(),
    }
}

#[track_caller]
pub fn wait_until(what: &str, mut is_done: impl FnMut() -> bool) {
    let started = Instant::now();
    while !is_done() {
        assert!(started.elapsed() < Duration::from_secs(30), "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// A number from the environment, for longer runs.
pub fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().unwrap())
}

/// Runs a script in `directory`, and returns what it printed.
#[track_caller]
pub fn sh_in(directory: impl AsRef<Path>, script: &str) -> String {
    stdout_of(bash(script).current_dir(directory))
}

pub fn sleep_ms(milliseconds: u64) {
    std::thread::sleep(Duration::from_millis(milliseconds));
}

/// A directory that the servers' unprivileged workers can read.
pub fn scratch() -> tempfile::TempDir {
    use std::os::unix::fs::PermissionsExt;
    let mut builder = tempfile::Builder::new();
    builder.prefix("webcachefs-").permissions(PermissionsExt::from_mode(0o755)).tempdir().unwrap()
}

/// A command that sees none of the proxies, logins or languages of whoever runs the tests.
pub fn isolated(program: &str) -> Command {
    let mut command = Command::new(program);
    let path = format!("{}:/usr/sbin:/sbin", std::env::var("PATH").unwrap());
    command.env_clear().env("PATH", path).env("HOME", "/nonexistent").env("LC_ALL", "C.UTF-8");
    command
}

/// Bash with a deadline, stopping at the first failure. `$BIN` is our binary.
pub fn bash(script: &str) -> Command {
    let mut command = isolated("timeout");
    command.args([
        "-s",
        "KILL",
        &DEADLINE.as_secs().to_string(),
        "bash",
        "-euo",
        "pipefail",
        "-c",
        script,
    ]);
    command.env("BIN", BINARY).stdin(std::process::Stdio::null());
    command
}

/// What it printed. It must succeed.
#[track_caller]
pub fn stdout_of(command: &mut Command) -> String {
    let Output { status, stdout, stderr } = command.output().unwrap();
    let [stdout, stderr] = [stdout, stderr].map(|text| String::from_utf8_lossy(&text).into_owned());
    assert!(status.success(), "{status} (scripts/test installs the tools)\n{stdout}\n{stderr}");
    stdout
}

/// For `in_namespaces`: a /dev/fuse with the usual mode, and an ordinary user with a directory.
pub const ORDINARY_USER: &str = r#"
    mknod -m 666 fuse c 10 229; mount --bind fuse /dev/fuse; install -d -o nobody home
    user() { setpriv --reuid nobody --regid nogroup --clear-groups "$@"; }
"#;

/// Runs a script as root in namespaces of its own, so that its mounts and processes end with it.
/// `$BIN` is a copy of our binary that every user can run, and `$DIR` is empty.
#[track_caller]
pub fn in_namespaces(extra: &[&str], script: &str) -> String {
    let directory = scratch();
    let setup = format!(
        "export DIR={0}; mount -t tmpfs -o mode=755 scratch $DIR; install {BINARY} $DIR/webcachefs
         export BIN=$DIR/webcachefs PATH=$PATH:/usr/sbin:/sbin HOME=/nonexistent LC_ALL=C.UTF-8; cd $DIR\n",
        directory.path().display()
    );
    let as_root: &[&str] = if nix::unistd::geteuid().is_root() { &[] } else { &["sudo", "-n"] };
    let mut command = bash("exec \"$@\"");
    command.arg("-").args(as_root).args([
        "unshare",
        "--mount",
        "--pid",
        "--kill-child",
        "--mount-proc",
    ]);
    stdout_of(command.args(extra).args(["bash", "-euo", "pipefail", "-c", &(setup + script)]))
}

pub fn write_file(path: impl AsRef<Path>, content: impl AsRef<[u8]>) {
    std::fs::create_dir_all(path.as_ref().parent().unwrap()).unwrap();
    std::fs::write(path, content).unwrap();
}
