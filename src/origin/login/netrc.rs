//! The logins of a `.netrc` file. No error quotes the file, since any word may be a password.

use std::collections::HashMap;
use std::sync::Arc;

use base64::prelude::{BASE64_STANDARD, Engine};
use reqwest::header::{AUTHORIZATION, HeaderValue};
use url::{Host, Url};

use super::secret_header;

/// The account for each `machine`. A `default` entry is ignored: every host that a script happens to
/// name would get that password.
#[derive(Default)]
pub(super) struct Netrc {
    accounts: HashMap<String, Arc<Account>>,
    /// The number of the first line with a quote that is not closed. Its entry is left out.
    pub bad_line: Option<usize>,
}

pub(super) struct Account {
    pub login: Vec<u8>,
    pub password: Vec<u8>,
}

impl Account {
    pub fn basic(&self) -> Option<HeaderValue> {
        let encoded = BASE64_STANDARD.encode([&self.login[..], &self.password].join(&b':'));
        secret_header(&AUTHORIZATION, format!("Basic {encoded}").as_bytes()).ok()
    }
}

#[derive(Default)]
struct Entry {
    machine: Vec<u8>,
    login: Vec<u8>,
    password: Vec<u8>,
}

impl Netrc {
    /// Passes over words that it does not know, as curl does.
    pub fn parse(text: &[u8]) -> Self {
        let mut words = Words { rest: text, is_broken: false };
        let (mut entries, mut bad_line) = (vec![], None);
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
            if std::mem::take(&mut words.is_broken) {
                let read = &text[..text.len() - words.rest.len()];
                bad_line.get_or_insert_with(|| read.split(|&byte| byte == b'\n').count());
                // Half a password would only count as a failed login.
                entries.last_mut().into_iter().for_each(|entry| entry.machine.clear());
            }
        }
        // In reverse, so that the first entry for a machine wins.
        Self {
            accounts: entries.into_iter().rev().filter_map(Entry::into_account).collect(),
            bad_line,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.accounts.is_empty()
    }

    pub fn account(&self, url: &Url) -> Option<&Arc<Account>> {
        let with_port = &url[url::Position::BeforeHost..url::Position::AfterPort];
        self.accounts.get(with_port).or_else(|| self.accounts.get(url.host_str()?))
    }
}

impl Entry {
    fn into_account(self) -> Option<(String, Arc<Account>)> {
        let Self { machine, login, password } = self;
        if machine.is_empty() || (login.is_empty() && password.is_empty()) {
            return None;
        }
        let machine = String::from_utf8(machine).ok()?.to_lowercase();
        // curl takes an IPv6 address without its brackets.
        let host = Host::parse(&machine).or_else(|_| Host::parse(&format!("[{machine}]")));
        Some((host.map_or(machine, |host| host.to_string()), Account { login, password }.into()))
    }
}

struct Words<'a> {
    rest: &'a [u8],
    /// Set by a word whose quote is not closed on its line.
    is_broken: bool,
}

impl<'a> Words<'a> {
    fn take_until(&mut self, is_end: impl Fn(&u8) -> bool) -> &'a [u8] {
        let end = self.rest.iter().position(is_end).unwrap_or(self.rest.len());
        self.rest.split_off(..end).unwrap_or_default()
    }

    fn rest_of_line(&mut self) -> &'a [u8] {
        let line = self.take_until(|&byte| byte == b'\n');
        self.rest.split_off_first();
        line
    }

    fn value(&mut self) -> Vec<u8> {
        self.next().unwrap_or_default()
    }

    /// A backslash is an escape only between quotes, as for curl.
    fn next(&mut self) -> Option<Vec<u8>> {
        self.rest = self.rest.trim_ascii_start();
        if *self.rest.first()? != b'"' {
            return Some(self.take_until(u8::is_ascii_whitespace).to_vec());
        }
        self.rest.split_off_first();
        let (mut word, mut is_escaped) = (Vec::new(), false);
        while let [byte, rest @ ..] = self.rest
            && *byte != b'\n'
        {
            self.rest = rest;
            match (std::mem::take(&mut is_escaped), byte) {
                (false, b'"') => return Some(word),
                (false, b'\\') => is_escaped = true,
                (true, b'n') => word.push(b'\n'),
                (true, b'r') => word.push(b'\r'),
                (true, b't') => word.push(b'\t'),
                _ => word.push(*byte),
            }
        }
        self.is_broken = true;
        Some(Vec::new())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    fn login(netrc: &str, url: &str) -> Option<String> {
        let netrc = Netrc::parse(netrc.as_bytes());
        let header = netrc.account(&Url::parse(url).unwrap())?.basic()?;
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

    #[test]
    fn a_quote_that_is_not_closed_costs_only_its_own_entry() {
        let netrc =
            "\nmachine a login me password \"half\nmachine ::1 login \"you\" password \"a\\tb\"";
        assert_eq!(login(netrc, "https://a/"), None);
        assert_eq!(login(netrc, "https://[::1]/").as_deref(), Some("you:a\tb"));
        assert_eq!(Netrc::parse(netrc.as_bytes()).bad_line, Some(2));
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
