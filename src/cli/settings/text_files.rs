//! Reading the small files that settings name.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use reqwest::Identity;

/// Far above any real certificate bundle or configuration, and it stops at `/dev/zero`.
const MAX_FILE: u64 = 16 << 20;

pub(super) fn in_home(path: &str) -> Option<PathBuf> {
    Some(std::env::home_dir()?.join(path.strip_prefix("~/")?))
}

/// Text with a byte-order mark comes back as UTF-8 without one.
pub(crate) fn decoded<R: Read>(text: R) -> impl Read + use<R> {
    encoding_rs_io::DecodeReaderBytesBuilder::new().utf8_passthru(true).strip_bom(true).build(text)
}

pub(crate) fn read_file(path: &Path) -> Result<Vec<u8>> {
    let read = || {
        let mut text = Vec::new();
        let length = decoded(File::open(path)?).take(MAX_FILE).read_to_end(&mut text)?;
        ensure!((length as u64) < MAX_FILE, "it is past the limit of 16 MiB");
        Ok(text)
    };
    read().with_context(|| format!("cannot read {}", path.display()))
}

pub(super) fn read_identity(cert: Option<&Path>, key: Option<&Path>) -> Result<Option<Identity>> {
    let Some(cert) = cert else {
        ensure!(key.is_none(), "client-key needs a client-cert");
        return Ok(None);
    };
    let pem = [read_file(cert)?, key.map(read_file).transpose()?.unwrap_or_default()].join(&b'\n');
    let expected = "must hold a certificate and an unencrypted key, in PEM";
    let identity = Identity::from_pem(&pem).ok();
    identity.map(Some).with_context(|| format!("{} and its client-key {expected}", cert.display()))
}
