//! The rules for a header that the user supplies, in the settings or through a command.

use reqwest::header::{HeaderName, HeaderValue};

/// These are ours to set: with another value, bytes would be wrong.
const RESERVED: [&str; 7] = [
    "range",
    "if-range",
    "if-none-match",
    "if-modified-since",
    "accept-encoding",
    "content-length",
    "transfer-encoding",
];

#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub(crate) enum BadHeader {
    #[error("this header cannot be configured")]
    Reserved,
    #[error("the value has a control character")]
    Value,
}

/// The value for a header of that name, marked as a secret.
pub(crate) fn secret_header(name: &HeaderName, value: &[u8]) -> Result<HeaderValue, BadHeader> {
    if RESERVED.contains(&name.as_str()) {
        return Err(BadHeader::Reserved);
    }
    let mut value = HeaderValue::from_bytes(value.trim_ascii()).map_err(|_| BadHeader::Value)?;
    value.set_sensitive(true);
    Ok(value)
}
