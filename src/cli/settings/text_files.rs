//! Reading the small files that settings name.

use std::collections::HashMap;
use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, ensure};
use parking_lot::Mutex;

use crate::origin::{Identity, LoginText, OwnMount};

/// Far above any real certificate bundle or configuration, and it stops at `/dev/zero`.
const MAX_FILE: u64 = 16 << 20;

pub(super) fn in_home(path: &str) -> Option<PathBuf> {
    Some(std::env::home_dir()?.join(path.strip_prefix("~/")?))
}

/// Text with a byte-order mark comes back as UTF-8 without one.
fn decoded<R: Read>(text: R) -> impl Read + use<R> {
    encoding_rs_io::DecodeReaderBytesBuilder::new().utf8_passthru(true).strip_bom(true).build(text)
}

pub(crate) fn read_file(path: &Path) -> Result<Vec<u8>> {
    read(path).with_context(|| format!("cannot read {}", path.display()))
}

fn read(path: &Path) -> Result<Vec<u8>> {
    let mut text = Vec::new();
    let length = decoded(File::open(path)?).take(MAX_FILE).read_to_end(&mut text)?;
    ensure!((length as u64) < MAX_FILE, "it is past the limit of 16 MiB");
    Ok(text)
}

/// Reads the files that a reload reads again, so that their paths go on meaning the same.
#[derive(Clone, Default)]
pub(crate) struct Files {
    /// Where the command was started. A daemon leaves that.
    directory: PathBuf,
    /// What came through pipes and inherited descriptors, which can be read only once.
    streams: Arc<Mutex<HashMap<PathBuf, Vec<u8>>>>,
    pub is_reload: bool,
    pub mount: OwnMount,
}

impl Files {
    pub fn here() -> Self {
        Self { directory: std::env::current_dir().unwrap_or_default(), ..Self::default() }
    }

    pub fn for_reload(&self) -> Self {
        Self { is_reload: true, ..self.clone() }
    }

    pub fn absolute(&self, path: &Path) -> PathBuf {
        self.directory.join(path)
    }

    pub fn read(&self, path: &Path) -> Result<Vec<u8>> {
        if !self.is_reload {
            let text = read_file(path)?;
            if is_stream(path) {
                self.streams.lock().insert(path.into(), text.clone());
            }
            return Ok(text);
        }
        let absolute = self.absolute(path);
        let text = match self.streams.lock().get(path) {
            Some(text) => Ok(text.clone()),
            None if self.mount.holds(&absolute) => Err(anyhow!("it is on the mount itself")),
            // To open a pipe would wait for a writer who may never come.
            None if is_stream(&absolute) && absolute != *"/dev/null" => {
                Err(anyhow!("it is no regular file, and so is read only at the start"))
            }
            None => read(&absolute),
        };
        text.with_context(|| format!("cannot read {}", path.display()))
    }

    /// For a file that is watched from now on.
    pub fn read_logins(&self, path: &Path) -> Result<LoginText> {
        let (text, absolute) = (self.read(path)?, self.absolute(path));
        Ok(LoginText { text, path: Some(absolute).filter(|it| !is_stream(it)) })
    }

    pub fn read_identity(
        &self,
        cert: Option<&Path>,
        key: Option<&Path>,
    ) -> Result<Option<Identity>> {
        let Some(cert) = cert else {
            ensure!(key.is_none(), "client-key needs a client-cert");
            return Ok(None);
        };
        let key = key.map(|key| self.read(key)).transpose()?.unwrap_or_default();
        let identity = Identity::from_pem(&[self.read(cert)?, key].join(&b'\n'));
        identity
            .map(Some)
            .map_err(|problem| anyhow!("{} and its client-key {problem}", cert.display()))
    }
}

/// A daemon's standard input is no longer what it was started with, even if that was a file.
fn is_stream(path: &Path) -> bool {
    ["/dev/stdin", "/dev/fd", "/proc/self/fd"].iter().any(|it| path.starts_with(it))
        || path.metadata().is_ok_and(|it| !it.is_file() && !it.is_dir())
}
