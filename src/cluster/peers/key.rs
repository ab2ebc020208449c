//! The cluster key and its file.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use rand::TryRng;
use rand::rngs::SysRng;

/// It has no `Debug`, so it cannot be logged.
#[derive(Clone)]
pub(crate) struct Key(pub(super) [u8; 32]);

#[derive(Debug, thiserror::Error)]
pub(crate) enum KeyError {
    #[error("cannot read {0}")]
    Unreadable(PathBuf, #[source] io::Error),
    #[error("the cluster key {0} is readable or writable by every user; run: chmod 600 {0}")]
    Exposed(PathBuf),
    #[error(
        "the cluster key {0} must hold 64 hex digits, but it has {1}; `webcachefs keygen FILE` writes one"
    )]
    Malformed(PathBuf, String),
}

impl Key {
    /// `text` is the content of the file at `path`.
    pub fn of_file(path: &Path, text: &[u8]) -> Result<Self, KeyError> {
        let file = fs::metadata(path).map_err(|error| KeyError::Unreadable(path.into(), error))?;
        // A pipe, as from a secret store, has no other readers.
        if file.is_file() && file.mode() & 0o006 != 0 {
            return Err(KeyError::Exposed(path.into()));
        }
        Self::parse(path, text)
    }

    fn parse(path: &Path, text: &[u8]) -> Result<Self, KeyError> {
        let digits = text.trim_ascii().iter().map(|&byte| char::from(byte).to_digit(16));
        match digits.collect::<Option<Vec<u32>>>() {
            Some(digits) if digits.len() == 64 => {
                Ok(Self(std::array::from_fn(|at| (digits[2 * at] << 4 | digits[2 * at + 1]) as u8)))
            }
            Some(digits) => Err(KeyError::Malformed(path.into(), digits.len().to_string())),
            None => Err(KeyError::Malformed(path.into(), "other characters".into())),
        }
    }

    /// Never replaces a file, since that would cut this machine off from its cluster.
    pub fn write_new(path: &Path) -> io::Result<()> {
        let mut key = [0; 32];
        SysRng.try_fill_bytes(&mut key).map_err(io::Error::other)?;
        let digits: String = key.iter().map(|byte| format!("{byte:02x}")).collect();
        let mut file = File::options().write(true).create_new(true).mode(0o600).open(path)?;
        let written = writeln!(file, "{digits}").and_then(|()| file.sync_all());
        written.inspect_err(|_| _ = fs::remove_file(path))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_is_exactly_64_hex_digits() {
        let digits = "0aF1".repeat(16);
        let parse = |text: &str| Key::parse(Path::new("key"), text.as_bytes());
        assert_eq!(parse(&format!(" {digits}\r\n")).unwrap().0[..2], [0x0a, 0xf1]);
        for text in
            ["", &digits[1..], &digits[2..], &format!("{digits}00"), &digits.replace('F', "g")]
        {
            assert!(parse(text).is_err(), "{text}");
        }
    }
}
