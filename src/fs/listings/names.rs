//! What a name alone says about being a folder's.

use crate::engine::Need;
use crate::fs::place::{Address, Role};
use crate::http::{Headers, address, media};

/// Extensions that folders have more often than files.
const FOLDER_EXTENSIONS: [&str; 7] = ["d", "gdb", "git", "n5", "lance", "mlpackage", "zarr"];

/// One of these is in every Zarr store.
const ZARR_METADATA: [&str; 3] = ["zarr.json", ".zgroup", ".zarray"];

/// Whether the origin can have a folder of this name at all.
pub(super) fn can_be_folder(address: &Address) -> bool {
    address.role == Role::Name && !address.has_query()
}

fn extension(address: &Address) -> Option<String> {
    media::extension(address::file_name(&address.url)).filter(|_| can_be_folder(address))
}

/// Whether it has no extension, or one that is usual for folders.
pub(in crate::fs) fn is_named_as_folder(address: &Address) -> bool {
    address.is_bare() || extension(address).is_some_and(|it| FOLDER_EXTENSIONS.contains(&&*it))
}

/// Whether a name that is not found is worth a request for the folder. A `stat` may be about any kind of
/// name, but an open is nearly always about a file, and so does not pay for an unknown extension.
pub(super) fn may_be_folder(address: &Address, need: Need) -> bool {
    let name = address::file_name(&address.url);
    let has_unknown_extension =
        || extension(address).is_some() && !media::agrees_with_name(name, &Headers::default());
    is_named_as_folder(address) || (need == Need::Size && has_unknown_extension())
}

/// The files of which one proves this to be a folder, where the server itself knows no folders.
pub(super) fn telltale_files(address: &Address) -> &'static [&'static str] {
    if extension(address).is_some_and(|it| it == "zarr") { &ZARR_METADATA } else { &[] }
}
