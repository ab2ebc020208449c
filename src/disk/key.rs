//! The names of entries. They are made from hashes and numbers alone, so no URL can steer one.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use url::Url;

/// Stands for a URL, secrets and all: the first half of its SHA-256.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub(crate) struct Id(u128);

impl Id {
    pub fn of(url: &Url) -> Self {
        Self::of_text(url.as_str())
    }

    pub fn first_half(self) -> u64 {
        (self.0 >> 64) as u64
    }

    pub fn of_text(text: &str) -> Self {
        Self(Sha256::digest(text).iter().take(16).fold(0, |id, &byte| id << 8 | u128::from(byte)))
    }
}

impl fmt::Display for Id {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", self.0)
    }
}

impl FromStr for Id {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let is_hex =
            text.len() == 32 && text.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'));
        let id = u128::from_str_radix(text, 16).ok().filter(|_| is_hex);
        id.map(Self).ok_or("not an entry's name")
    }
}

impl From<Id> for String {
    fn from(id: Id) -> Self {
        id.to_string()
    }
}

impl TryFrom<String> for Id {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

/// A response, or one block of it. Its text is the name of its file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Key {
    pub id: Id,
    /// The version, and the block's number.
    block: Option<(u64, u64)>,
}

impl Key {
    pub fn head(id: Id) -> Self {
        Self { id, block: None }
    }

    pub fn block(id: Id, version: u64, index: u64) -> Self {
        Self { id, block: Some((version, index)) }
    }

    /// Of a block.
    pub fn version(&self) -> Option<u64> {
        self.block.map(|(version, _)| version)
    }

    /// Of a block.
    pub fn index(&self) -> Option<u64> {
        self.block.map(|(_, index)| index)
    }

    /// `None` for any name that we would not have written.
    pub fn parse(name: &str) -> Option<Self> {
        let (id, block) = name.split_at_checked(32)?;
        let id = id.parse().ok()?;
        if block.is_empty() {
            return Some(Self::head(id));
        }
        let (version, index) = block.strip_prefix('.')?.split_once('.')?;
        Some(Self::block(id, u64::from_str_radix(version, 16).ok()?, index.parse().ok()?))
            .filter(|key| key.to_string() == name)
    }
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.block {
            None => write!(f, "{}", self.id),
            Some((version, index)) => write!(f, "{}.{version:016x}.{index}", self.id),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    #[test]
    fn an_id_is_half_of_the_urls_sha256() {
        // From `printf https://example.com/ | sha256sum`.
        assert_eq!(
            Id::of(&"https://example.com/".parse().unwrap()).to_string(),
            "0f115db062b7c0dd030b16878c99dea5"
        );
    }

    proptest! {
        #![proptest_config(crate::seeded(256))]

        #[test]
        fn only_our_own_names_parse(id in any::<u128>(), block in any::<Option<(u64, u64)>>(), more in "[.+/é~a-f]{1,3}") {
            let key = Key { id: Id(id), block };
            prop_assert_eq!(Key::parse(&key.to_string()), Some(key));
            prop_assert_eq!(Key::parse(&format!("{key}{more}")), None);
            prop_assert_eq!(Key::parse(&format!("{more}{key}")), None);
        }
    }
}
