//! A response's headers in one allocation, since the cache holds very many of them.

use std::borrow::Cow;
use std::time::SystemTime;

use percent_encoding::{CONTROLS, percent_encode};

/// Lines of `name:value`, with names in lower case.
#[derive(Clone, Debug, Default)]
pub(crate) struct Headers(Box<str>);

impl Headers {
    /// Cookies are left out: they are secrets, and nothing here uses them.
    pub fn new<'a>(fields: impl IntoIterator<Item = (&'a str, &'a [u8])>) -> Self {
        let mut text = String::new();
        for (name, value) in fields.into_iter().filter(|&(name, _)| name != "set-cookie") {
            // Bytes that are not UTF-8 are kept as `%XX`, which is right for a Location.
            let value = str::from_utf8(value)
                .map_or_else(|_| percent_encode(value, CONTROLS).into(), Cow::from);
            text.extend([name, ":", value.trim(), "\n"]);
        }
        Self(text.into())
    }

    pub fn size(&self) -> usize {
        self.0.len()
    }

    pub fn fields(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.lines().filter_map(|line| line.split_once(':'))
    }

    pub fn all(&self, name: &str) -> impl Iterator<Item = &str> {
        self.fields().filter(move |field| field.0 == name).map(|field| field.1)
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.all(name).next()
    }

    /// The members of a comma-separated list, over all of its lines.
    pub fn list(&self, name: &str) -> impl Iterator<Item = &str> {
        let members = self.all(name).flat_map(|line| line.split(','));
        members.map(str::trim).filter(|member| !member.is_empty())
    }

    pub fn date(&self, name: &str) -> Option<SystemTime> {
        httpdate::parse_http_date(self.get(name)?).ok()
    }

    /// These headers, brought up to date by a 304 (RFC 9111, section 3.2).
    pub fn updated_by(&self, newer: &Headers) -> Headers {
        // These describe the stored body, which does not change.
        let replaces = |name: &str| {
            !matches!(
                name,
                "content-length" | "content-range" | "content-encoding" | "content-type"
            )
        };
        // The old age must not count against the new response.
        let outdated = |name: &str| {
            matches!(name, "age" | "date") || (replaces(name) && newer.get(name).is_some())
        };
        let kept = self.fields().filter(|(name, _)| !outdated(name));
        let fields = kept.chain(newer.fields().filter(|(name, _)| replaces(name)));
        Headers::new(fields.map(|(name, value)| (name, value.as_bytes())))
    }

    /// From lines of `name: value`.
    #[cfg(test)]
    pub fn of(lines: &str) -> Self {
        let fields = lines.lines().filter_map(|line| line.split_once(':'));
        Self::new(fields.map(|(name, value)| (name, value.as_bytes())))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_304_replaces_all_but_what_describes_the_body() {
        let stored = Headers::of("a: 1\na: 2\nb: 1\nage: 50\ncontent-length: 9\nset-cookie: s=1");
        let updated = stored.updated_by(&Headers::of("a: 3\ncontent-length: 0"));
        assert_eq!(&*updated.0, "b:1\ncontent-length:9\na:3\n");
    }
}
