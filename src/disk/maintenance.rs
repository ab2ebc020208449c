//! Looking at, checking and emptying a cache folder, with no mount.

use std::path::Path;

use super::entry::{self, Entry};
use super::folder::{FORMAT, FolderError, INDEX};
use super::{Folder, Key, index};

/// Named figures. It takes no lock, so it also works beside a mount.
pub(crate) fn info(path: &Path) -> Result<Vec<(&'static str, u64)>, FolderError> {
    let folder = Folder::existing(path)?;
    let (rows, _) = index::load(&folder);
    let count =
        |is_it: fn(&index::Row) -> bool| rows.iter().filter(|row| is_it(row)).count() as u64;
    Ok(vec![
        ("format", FORMAT.into()),
        ("entries", count(|_| true)),
        ("objects", count(|row| row.key.version().is_none() && row.summary.has_content)),
        ("blocks", count(|row| row.key.version().is_some())),
        ("used_bytes", rows.iter().map(|row| row.facts.size).sum()),
        ("allocated_bytes", folder.real_size()),
    ])
}

/// Reads every entry, and removes those that are damaged. Returns how many it read, and a line for
/// each that failed.
pub(crate) fn verify(path: &Path) -> Result<(usize, Vec<String>), FolderError> {
    let folder = Folder::existing(path)?;
    folder.lock()?;
    let keys: Vec<Key> = folder.keys().collect();
    let check = |key: &Key| {
        let error = Entry::open(&folder, key).and_then(|entry| entry.body(0)).err()?;
        let is_removed = entry::is_damage(&error) && folder.remove(key).is_ok();
        Some(format!("{key}: {error}{}", if is_removed { "; removed" } else { "" }))
    };
    Ok((keys.len(), keys.iter().filter_map(check).collect()))
}

/// Returns how many entries it removed. Files that are not ours stay.
pub(crate) fn clear(path: &Path) -> Result<usize, FolderError> {
    let folder = Folder::existing(path)?;
    folder.lock()?;
    let keys: Vec<Key> = folder.keys().collect();
    let failure = |error| FolderError::Io("clear", path.into(), error);
    keys.iter().try_for_each(|key| folder.remove(key)).map_err(failure)?;
    folder.replace(INDEX, |_| Ok(())).map_err(failure)?;
    Ok(keys.len())
}
