//! The W3C's extended log format, as IIS and CloudFront write it.

use super::super::entry::Reason;
use super::fields::Fields;
use super::names::{self, Field};
use super::words::{Words, unquoted};

pub(super) const NAME: &str = "W3C extended log";

const MISMATCH: Reason = "it has another number of fields than the `#Fields` line before it";

/// The other lines that start with `#`.
const DIRECTIVES: [&str; 6] =
    ["#Version:", "#Software:", "#Date:", "#Start-Date:", "#End-Date:", "#Remark:"];

pub(super) fn is_other_directive(line: &[u8]) -> bool {
    DIRECTIVES.iter().any(|directive| line.starts_with(directive.as_bytes()))
}

pub(super) struct Columns(Vec<Option<Field>>);

impl Columns {
    pub fn of_directive(line: &[u8]) -> Option<Self> {
        Some(Self(Words(line.strip_prefix(b"#Fields:")?).map(names::field).collect()))
    }

    pub fn row<'a>(&self, line: &'a [u8]) -> Result<Fields<'a>, Reason> {
        let mut values = Vec::from_iter(line.split(|&byte| byte == b'\t'));
        if values.len() != self.0.len() {
            values = Words(line).collect();
        }
        if values.len() != self.0.len() {
            return Err(MISMATCH);
        }
        let mut fields = Fields::new(NAME);
        fields.is_last_open = self.0.last().is_some_and(Option::is_some);
        for (field, value) in self.0.iter().zip(values) {
            field.inspect(|&field| fields.set(field, unquoted(value.trim_ascii())));
        }
        Ok(fields)
    }
}
