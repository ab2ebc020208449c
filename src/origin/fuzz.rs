//! Fuzzing of what the user says about hosts: `.netrc`, and the patterns that allow or deny them.

use base64::prelude::{BASE64_STANDARD, Engine};
use url::Url;

use super::{Guard, HostPattern, Netrc};
use crate::fuzz::Target;
use crate::http::address;

pub(crate) const HOSTS: Target = Target {
    name: "hosts",
    seeds: &[
        b"machine h login me password \"a \\\" b\" account x\n# note\ndefault user a password b",
        b"macdef init\nmachine g\n\nMACHINE [::1]:8080 login me login you password pw",
        b"*.example.com:*",
        b"10.*.1?",
        b"10.0.0.0/8",
        b"127.0.0.1:8443",
        b"[2001:db8::ffff:1.2.3.4]:80",
        b"fd00::1",
        "Bücher.example.".as_bytes(),
    ],
    check: |input| {
        check_netrc(input);
        check_pattern(&String::from_utf8_lossy(input));
    },
};

fn check_netrc(input: &[u8]) {
    let letters: String = input.iter().filter(|&&it| it != b'\\').map(|&it| it as char).collect();
    assert!(Netrc::parse(input).is_empty() || letters.to_ascii_lowercase().contains("machine"));

    // Any password can be quoted, and nothing that follows takes the place of a first entry.
    let escaped: Vec<u8> = input.iter().flat_map(|&byte| [b'\\', byte]).collect();
    let file = [b"machine h login me password \"", &escaped[..], b"\" default ", input].concat();
    let expected = format!("Basic {}", BASE64_STANDARD.encode([b"me:", input].concat()));
    let netrc = Netrc::parse(&file);
    let header = netrc.authorization(&Url::parse("https://h/").unwrap()).unwrap();
    assert!(*header == expected && header.is_sensitive());
}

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
