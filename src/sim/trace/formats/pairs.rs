//! Lines of named values: logfmt's `name=value name="value"`, and LTSV's `name:value` between tabs.

use super::fields::Fields;
use super::names::{self, Role};
use super::words::{Words, integer, split_once, unquoted};

pub(super) fn parse(line: &[u8]) -> Option<Fields<'_>> {
    let ltsv = line.split(|&byte| byte == b'\t').filter_map(|pair| split_once(pair, b':'));
    let logfmt = Words(line).filter_map(|pair| split_once(pair, b'='));
    collect("logfmt", logfmt).or_else(|| collect("LTSV", ltsv))
}

fn collect<'a>(
    format: &'static str,
    pairs: impl Iterator<Item = (&'a [u8], &'a [u8])>,
) -> Option<Fields<'a>> {
    let mut fields = Fields::new(format);
    for (name, value) in pairs {
        let name: &[u8] = match name {
            // LTSV calls the request line `req`.
            b"req" => b"request",
            // Heroku's router calls the time `service`. Elsewhere that is a program's name.
            b"service" if value.strip_suffix(b"ms").and_then(integer).is_some() => b"elapsed_ms",
            _ => name,
        };
        let field = names::field(name).inspect(|&field| fields.set(field, unquoted(value)));
        fields.is_last_open = field.is_some();
    }
    (fields.is_named(Role::Target) && fields.is_named(Role::Status)).then_some(fields)
}
