//! The logins of a `.netrc` file. No error quotes the file, since any word may be a password.

use std::collections::HashMap;

use base64::prelude::{BASE64_STANDARD, Engine};
use reqwest::header::HeaderValue;
use url::{Host, Url};

/// An Authorization header for each `machine`. A `default` entry is ignored: every host that a
/// script happens to name would get that password.
#[derive(Default)]
pub(crate) struct Netrc(HashMap<String, HeaderValue>);

#[derive(Default)]
struct Entry {
    machine: Vec<u8>,
    login: Vec<u8>,
    password: Vec<u8>,
}

impl Netrc {
    /// Passes over words that it does not know, as curl does.
    pub fn parse(text: &[u8]) -> Self {
        let mut words = Words(text);
        let mut entries = vec![];
        while let Some(keyword) = words.next() {
            match (&keyword.to_ascii_lowercase()[..], entries.last_mut()) {
                (b"machine", _) => {
                    entries.push(Entry { machine: words.value(), ..Entry::default() })
                }
                (b"default", _) => entries.push(Entry::default()),
                (b"login" | b"user", Some(entry)) if entry.login.is_empty() => {
                    entry.login = words.value()
                }
                (b"password", Some(entry)) if entry.password.is_empty() => {
                    entry.password = words.value()
                }
                // A second one is for a machine whose own line is commented out or misspelt.
                (b"login" | b"user" | b"password", _) => {
                    words.value();
                    entries.push(Entry::default());
                }
                (b"account", _) => _ = words.value(),
                // A macro runs to the next empty line.
                (b"macdef", _) => while !words.rest_of_line().trim_ascii().is_empty() {},
                ([b'#', ..], _) => _ = words.rest_of_line(),
                _ => {}
            }
        }
        // In reverse, so that the first entry for a machine wins.
        Self(entries.into_iter().rev().filter_map(Entry::into_header).collect())
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn authorization(&self, url: &Url) -> Option<&HeaderValue> {
        let with_port = &url[url::Position::BeforeHost..url::Position::AfterPort];
        self.0.get(with_port).or_else(|| self.0.get(url.host_str()?))
    }
}

impl Entry {
    fn into_header(self) -> Option<(String, HeaderValue)> {
        if self.machine.is_empty() || (self.login.is_empty() && self.password.is_empty()) {
            return None;
        }
        let machine = String::from_utf8(self.machine).ok()?.to_lowercase();
        let machine = Host::parse(&machine).map_or(machine, |host| host.to_string());
        let encoded = BASE64_STANDARD.encode([self.login, self.password].join(&b':'));
        let mut header = HeaderValue::try_from(format!("Basic {encoded}")).ok()?;
        header.set_sensitive(true);
        Some((machine, header))
    }
}

struct Words<'a>(&'a [u8]);

impl<'a> Words<'a> {
    fn take_until(&mut self, is_end: impl Fn(&u8) -> bool) -> &'a [u8] {
        let (taken, rest) = self.0.split_at(self.0.iter().position(is_end).unwrap_or(self.0.len()));
        self.0 = rest;
        taken
    }

    fn rest_of_line(&mut self) -> &'a [u8] {
        let line = self.take_until(|&byte| byte == b'\n');
        self.0.split_off_first();
        line
    }

    fn value(&mut self) -> Vec<u8> {
        self.next().unwrap_or_default()
    }

    fn next(&mut self) -> Option<Vec<u8>> {
        self.0 = self.0.trim_ascii_start();
        if *self.0.first()? != b'"' {
            return Some(self.take_until(u8::is_ascii_whitespace).to_vec());
        }
        self.0.split_off_first();
        let mut word = Vec::new();
        while let Some(&byte) = self.0.split_off_first().filter(|&&byte| byte != b'"') {
            word.push(if byte == b'\\' { *self.0.split_off_first()? } else { byte });
        }
        Some(word)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    fn login(netrc: &str, url: &str) -> Option<String> {
        let netrc = Netrc::parse(netrc.as_bytes());
        let header = netrc.authorization(&Url::parse(url).unwrap())?;
        String::from_utf8(BASE64_STANDARD.decode(&header.as_bytes()[6..]).unwrap()).ok()
    }

    #[test]
    fn each_machine_gets_its_own_login_and_nobody_the_default() {
        let netrc = "# machine c login no\r\nmachine A login me password #1\r\n\
            macdef init\r\nmachine c login no\r\n\r\n\
            machine a login second\nmachine a:81\n\tlogin port password machine\n\
            default login any password thing";
        assert_eq!(login(netrc, "https://a:8443/").as_deref(), Some("me:#1"));
        assert_eq!(login(netrc, "https://a:81/").as_deref(), Some("port:machine"));
        assert_eq!(login(netrc, "https://c/"), None);
        for lost in ["#machine b", "machin b"] {
            let netrc = format!("machine a login me\n{lost}\nlogin you\npassword yours");
            assert_eq!(login(&netrc, "https://a/").as_deref(), Some("me:"));
        }
    }

    proptest! {
        #![proptest_config(crate::seeded(256))]

        #[test]
        fn a_quoted_password_survives(password in "\\PC{0,12}", junk in "[ -ln-~\n]{0,20}") {
            let quoted = password.replace('\\', "\\\\").replace('"', "\\\"");
            let netrc = format!("machine a login me password \"{quoted}\"\ndefault {junk}");
            prop_assert_eq!(login(&netrc, "https://a/"), Some(format!("me:{password}")));
        }
    }
}
