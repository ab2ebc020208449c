//! A mount that is gone when its test ends, however that ends.

use std::fs;
use std::io::{self, Write};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::Command;

use super::{BINARY, Daemon, bash, isolated, scratch, stdout_of};

pub fn is_mounted(directory: &Path) -> bool {
    fs::read_to_string("/proc/self/mounts").unwrap().contains(&format!(" {} ", directory.display()))
}

pub struct Mount {
    pub root: PathBuf,
    pub scratch: tempfile::TempDir,
    pub daemon: Daemon,
}

impl Mount {
    pub fn new(flags: &[&str]) -> Self {
        Self::with_env(flags, &[])
    }

    pub fn with_env(flags: &[&str], env: &[(&str, &str)]) -> Self {
        let mut command = isolated(BINARY);
        command.envs(env.iter().copied());
        Self::launched_by(command, flags)
    }

    /// `command` ends in our binary.
    pub fn launched_by(mut command: Command, flags: &[&str]) -> Self {
        let scratch = scratch();
        let root = scratch.path().join("web");
        let daemon = Daemon::launch(command.args(["mount", "--foreground"]).arg(&root).args(flags));
        // For scripts, which run in the scratch directory.
        std::os::unix::fs::symlink(&daemon.log, scratch.path().join("log")).unwrap();
        let mut mount = Self { root, scratch, daemon };
        mount.daemon.wait_until("it is mounted", |_| is_mounted(&mount.root));
        mount
    }

    /// A mount with `cache` as its disk.
    pub fn on_disk(cache: impl AsRef<Path>, flags: &[&str]) -> Self {
        Self::new(&[&["--disk", cache.as_ref().to_str().unwrap()], flags].concat())
    }

    /// A clean stop. Dropping it is a `kill -9`.
    pub fn stop(mut self) {
        self.daemon.terminate();
    }

    pub fn log(&self) -> String {
        self.daemon.log()
    }

    /// Where the front of a flag such as `--proxy` listens.
    #[track_caller]
    pub fn address(&self, flag: &str) -> SocketAddr {
        self.daemon.address(flag)
    }

    pub fn path(&self, below: &str) -> PathBuf {
        self.root.join(below)
    }

    pub fn read(&self, below: &str) -> io::Result<Vec<u8>> {
        fs::read(self.path(below))
    }

    #[track_caller]
    pub fn text(&self, below: &str) -> String {
        match self.read(below) {
            Ok(bytes) => String::from_utf8(bytes).unwrap(),
            Err(error) => panic!("{below}: {error}\n{}", self.log()),
        }
    }

    pub fn open(&self, below: &str) -> fs::File {
        fs::File::open(self.path(below)).unwrap()
    }

    pub fn stat(&self, below: &str) -> io::Result<fs::Metadata> {
        fs::metadata(self.path(below))
    }

    /// The names, sorted.
    pub fn list(&self, below: &str) -> io::Result<Vec<String>> {
        let names =
            fs::read_dir(self.path(below))?.map(|it| Ok(it?.file_name().to_string_lossy().into()));
        let mut names = names.collect::<io::Result<Vec<String>>>()?;
        names.sort();
        Ok(names)
    }

    pub fn control(&self, file: &str, text: &str) -> io::Result<()> {
        fs::File::create(self.root.join(".ctl").join(file))?.write_all(text.as_bytes())
    }

    /// A whole number from `stats`.
    pub fn count(&self, name: &str) -> u64 {
        let stats = self.text(".ctl/stats");
        stats
            .lines()
            .find_map(|line| line.strip_prefix(name)?.strip_prefix(' '))
            .unwrap()
            .parse()
            .unwrap()
    }

    #[track_caller]
    pub fn assert_explains(&self, words: &str) {
        let errors = self.text(".ctl/errors");
        assert!(errors.contains(words), "no {words:?} in:\n{errors}");
    }

    /// Runs a script in the scratch directory. `$WEB` is the mount, and `$SITE` is `site` below it.
    #[track_caller]
    pub fn sh(&self, site: &str, script: &str) -> String {
        let mut command = bash(script);
        stdout_of(
            command.env("WEB", &self.root).env("SITE", self.path(site)).current_dir(&self.scratch),
        )
    }

    pub fn peak_memory(&self) -> usize {
        self.daemon.peak_memory()
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        _ = self.daemon.kill();
        _ = self.daemon.wait();
        _ = isolated("fusermount3").arg("-uzq").arg(&self.root).status();
    }
}
