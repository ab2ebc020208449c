//! `%3A` for a colon, in the names before a URL's path. `PYTHONPATH` and Java split paths at colons.

use std::borrow::Cow;

/// For a scheme, or a host with its port. Neither can have a `%` of its own.
pub(crate) fn restored(name: &str) -> Cow<'_, str> {
    match name.contains('%') {
        true => name.replace("%3A", ":").replace("%3a", ":").into(),
        false => name.into(),
    }
}
