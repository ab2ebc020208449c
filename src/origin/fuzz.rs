//! Fuzzing of the patterns that allow or deny hosts.

use url::Url;

pub(crate) use super::connect::fuzz::CERTIFICATES;
pub(crate) use super::login::fuzz::LOGINS;
use super::{Guard, HostPattern};
use crate::fuzz::Target;
use crate::http::address;

pub(crate) const HOSTS: Target = Target {
    name: "hosts",
    seeds: &[
        b"*.example.com:*",
        b"10.*.1?",
        b"10.0.0.0/8",
        b"127.0.0.1:8443",
        b"[2001:db8::ffff:1.2.3.4]:80",
        b"fd00::1",
        "Bücher.example.".as_bytes(),
    ],
    check: |input| check_pattern(&String::from_utf8_lossy(input)),
};

/// A host that is denied by its own spelling is denied.
fn check_pattern(text: &str) {
    let Ok(pattern) = text.parse::<HostPattern>() else { return };
    let guard = Guard { deny: vec![pattern], ..Guard::default() };
    _ = guard.check(&Url::parse("https://www.example.com/").unwrap());
    for authority in [text, &format!("[{text}]")] {
        if let Some(url) = address::origin(None, authority) {
            assert!(guard.check(&url).is_err(), "{text:?} lets {url} through");
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;
    use proptest::sample::Index;

    proptest! {
        #![proptest_config(crate::seeded(4000))]

        #[test]
        fn logins_and_certificates_hold_with_a_few_bytes_changed(
            is_login: bool,
            seed: Index,
            changes in prop::collection::vec(any::<(Index, u8)>(), 1..4),
        ) {
            let target = if is_login { LOGINS } else { CERTIFICATES };
            let mut input = seed.get(target.seeds).to_vec();
            changes.into_iter().for_each(|(place, byte)| *place.get_mut(&mut input) = byte);
            (target.check)(&input);
        }
    }
}
