//! The cluster key and its file.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;

use rand::TryRng;
use rand::rngs::SysRng;

/// It has no `Debug`, so it cannot be logged.
#[derive(Clone)]
pub(crate) struct Key(pub(super) [u8; 32]);

impl Key {
    /// `text` is the content of the file at `path`.
    pub fn of_file(path: &Path, text: &[u8]) -> Result<Self, String> {
        let shown = path.display();
        let file = fs::metadata(path).map_err(|error| format!("cannot read {shown}: {error}"))?;
        // A pipe, as from a secret store, has no other readers.
        if file.is_file() && file.mode() & 0o006 != 0 {
            return Err(format!(
                "the cluster key {shown} is readable or writable by every user; run: chmod 600 {shown}"
            ));
        }
        Self::parse(text).map_err(|cause| {
            format!("the cluster key {shown} must hold 64 hex digits, but {cause}; `webcachefs keygen FILE` writes one")
        })
    }

    fn parse(text: &[u8]) -> Result<Self, String> {
        let digits = text.trim_ascii().iter().map(|&byte| char::from(byte).to_digit(16));
        let digits: Vec<u32> = digits.collect::<Option<_>>().ok_or("it has other characters")?;
        match digits.as_chunks::<2>() {
            (pairs, []) if pairs.len() == 32 => {
                Ok(Self(std::array::from_fn(|at| (pairs[at][0] << 4 | pairs[at][1]) as u8)))
            }
            _ => Err(format!("it has {}", digits.len())),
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
        assert_eq!(Key::parse(format!(" {digits}\r\n").as_bytes()).unwrap().0[..2], [0x0a, 0xf1]);
        for text in
            ["", &digits[1..], &digits[2..], &format!("{digits}00"), &digits.replace('F', "g")]
        {
            assert!(Key::parse(text.as_bytes()).is_err(), "{text}");
        }
    }
}
