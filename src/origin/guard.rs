//! Which hosts may be asked, and where a redirect may lead.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::str::FromStr;
use std::sync::Arc;

use ipnet::IpNet;
use url::{Host, Url};
use wildmatch::WildMatch;

use super::Head;
use crate::error::{Error, Kind, Result};

#[derive(Debug, thiserror::Error)]
pub(super) enum PrivateTarget {
    #[error(
        "a public host redirected to a loopback, private or link-local address; \
         --allow-private-redirects permits that"
    )]
    ByRedirect,
    #[error(
        "a client on another machine may not reach a loopback, private or link-local address; \
         --allow-target CIDR permits that"
    )]
    ByClient,
}

#[derive(Default)]
pub(crate) struct Guard {
    /// When empty, every host is allowed.
    pub allow: Vec<HostPattern>,
    pub deny: Vec<HostPattern>,
    pub allow_private_redirects: bool,
    pub allow_http_redirects: bool,
    /// The addresses that are not public, and that clients on other machines may reach all the same.
    pub targets: Arc<[IpNet]>,
}

impl Guard {
    /// Whether a client on another machine may be given a response that we have.
    pub fn is_open_to_remote(targets: &[IpNet], head: &Head) -> bool {
        head.public || head.address.is_some_and(|address| is_open(targets, address))
    }

    pub(super) fn check(&self, url: &Url) -> Result<()> {
        let matched =
            |patterns: &[HostPattern]| patterns.iter().any(|pattern| pattern.matches(url));
        if matched(&self.deny) {
            Err(Error::new(Kind::NotAllowed, url, "the host matches --deny-host"))
        } else if !self.allow.is_empty() && !matched(&self.allow) {
            Err(Error::new(Kind::NotAllowed, url, "the host matches no --allow-host"))
        } else {
            Ok(())
        }
    }
}

/// A name with `*` and `?` and perhaps a port, or a network of literal addresses.
#[derive(Clone, Debug)]
pub(crate) enum HostPattern {
    Name(WildMatch, Option<u16>),
    Network(IpNet),
}

impl FromStr for HostPattern {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const MALFORMED: &str = "write a pattern such as example.com, *.example.com, \
            example.com:8443 or 10.0.0.0/8";
        let text = text.trim();
        if let Ok(network) = text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from)) {
            return Ok(Self::Network(canonical(network)));
        }
        let (name, port) = match text.rsplit_once(':').filter(|_| !text.ends_with(']')) {
            Some((name, "*")) => (name, None),
            Some((name, port)) => (name, Some(port.parse().map_err(|_| MALFORMED)?)),
            None => (text, None),
        };
        let name = match Host::parse(name) {
            Ok(Host::Ipv6(address)) if let Some(mapped) = address.to_ipv4_mapped() => {
                mapped.to_string()
            }
            Ok(host) => host.to_string(),
            // Such as `10.*.1` or `host?`, which no URL could hold.
            Err(_) if name.contains(['*', '?']) && !name.contains('/') => name.to_ascii_lowercase(),
            Err(_) => return Err(MALFORMED),
        };
        // A pattern that can match nothing would deny nothing, in silence.
        if name.starts_with('.') || name.contains([',', ';', ' ', '"', '\'']) {
            return Err(MALFORMED);
        }
        Ok(Self::Name(WildMatch::new(name.trim_end_matches('.')), port))
    }
}

impl HostPattern {
    pub fn matches(&self, url: &Url) -> bool {
        match self {
            Self::Network(network) => {
                literal(url).is_some_and(|address| network.contains(&address))
            }
            Self::Name(name, port) => {
                let matches = match literal(url) {
                    Some(IpAddr::V4(address)) => name.matches(&address.to_string()),
                    _ => name.matches(url.host_str().unwrap_or_default().trim_end_matches('.')),
                };
                matches && port.is_none_or(|port| url.port_or_known_default() == Some(port))
            }
        }
    }
}

/// `::ffff:10.0.0.0/104` as `10.0.0.0/8`, since that is how `literal` gives its addresses.
fn canonical(network: IpNet) -> IpNet {
    match (network.addr().to_canonical(), network.prefix_len().checked_sub(96)) {
        (address @ IpAddr::V4(_), Some(length)) => IpNet::new_assert(address, length),
        _ => network,
    }
}

pub(super) fn literal(url: &Url) -> Option<IpAddr> {
    match url.host()? {
        Host::Ipv4(address) => Some(address.into()),
        Host::Ipv6(address) => Some(address.to_canonical()),
        Host::Domain(_) => None,
    }
}

/// The address that a URL shows by itself, with no DNS query.
pub(super) fn evident_address(url: &Url) -> Option<IpAddr> {
    let name = url.host_str().unwrap_or_default().trim_end_matches('.');
    let is_localhost = name.rsplit('.').next() == Some("localhost");
    literal(url).or(is_localhost.then_some(Ipv4Addr::LOCALHOST.into()))
}

pub(super) fn names_private_host(url: &Url) -> bool {
    evident_address(url).is_some_and(|address| !is_public(address))
}

/// Whether it is public, or in one of `targets`.
pub(super) fn is_open(targets: &[IpNet], address: IpAddr) -> bool {
    // A connection to "no address" ends up on loopback.
    let address = match address.to_canonical() {
        IpAddr::V4(Ipv4Addr::UNSPECIFIED) => Ipv4Addr::LOCALHOST.into(),
        IpAddr::V6(Ipv6Addr::UNSPECIFIED) => Ipv6Addr::LOCALHOST.into(),
        address => address,
    };
    is_public(address) || targets.iter().any(|network| network.contains(&address))
}

pub(super) fn is_public(address: IpAddr) -> bool {
    match address {
        IpAddr::V4(v4) => {
            // "This network", carrier-grade NAT, protocol assignments, multicast and reserved.
            let special =
                matches!(v4.octets(), [0 | 224.., ..] | [100, 64..128, ..] | [192, 0, 0, _]);
            !(special || v4.is_loopback() || v4.is_private() || v4.is_link_local())
        }
        IpAddr::V6(v6) => match v6.segments() {
            // An IPv4 address in IPv6 dress: mapped, NAT64 or 6to4.
            [0, 0, 0, 0, 0, 0xffff, high, low]
            | [0x64, 0xff9b, 0, 0, 0, 0, high, low]
            | [0x2002, high, low, ..] => {
                is_public(Ipv4Addr::from(u32::from(high) << 16 | u32::from(low)).into())
            }
            // Only 2000::/3 is global.
            [first, ..] => first >> 13 == 1,
        },
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn url(host: &str) -> Url {
        Url::parse(&format!("https://{host}/")).unwrap()
    }

    #[test]
    fn private_hosts_are_known_in_every_spelling() {
        for host in [
            "127.0.0.1",
            "0x7f.1",
            "2130706433",
            "0.0.0.0",
            "10.1.2.3",
            "172.31.0.1",
            "192.168.0.1",
            "169.254.169.254",
            "100.100.100.200",
            "LOCALHOST.",
            "a.localhost",
            "[::1]",
            "[::]",
            "[fe80::1]",
            "[fd00::1]",
            "[::ffff:10.0.0.1]",
            "[64:ff9b::7f00:1]",
            "[2002:a00:1::]",
        ] {
            assert!(names_private_host(&url(host)), "{host}");
        }
        for host in
            ["example.com", "172.32.0.1", "100.128.0.1", "[2001:db8::1]", "[::ffff:192.0.2.1]"]
        {
            assert!(!names_private_host(&url(host)), "{host}");
        }
    }

    #[test]
    fn a_target_opens_its_own_network_and_no_other() {
        let targets = ["10.1.0.0/16".parse().unwrap(), "0.0.0.0/8".parse().unwrap()];
        for (address, open) in [
            ("192.0.2.1", true),
            ("10.1.2.3", true),
            ("::ffff:10.1.2.3", true),
            ("10.2.0.1", false),
            ("169.254.169.254", false),
            ("0.0.0.0", false),
            ("::1", false),
        ] {
            assert_eq!(is_open(&targets, address.parse().unwrap()), open, "{address}");
        }
    }

    #[test]
    fn patterns_match_whole_hosts() {
        for (pattern, host, matches) in [
            ("Example.com", "example.COM.:8", true),
            ("example.com", "a.example.com", false),
            ("*.example.com", "a.b.example.com", true),
            ("*.example.com", "badexample.com", false),
            ("*.bücher.example", "a.bücher.example", true),
            ("example.com:443", "example.com", true),
            ("example.com:8443", "example.com", false),
            ("127.0.0.*", "[::ffff:127.0.0.2]", true),
            ("10.0.0.0/8", "10.9.9.9", true),
            ("::1", "[::1]:8", true),
            ("[::1]:8", "[::1]:8", true),
            ("::ffff:192.0.2.1", "[::ffff:192.0.2.1]", true),
            ("[::ffff:192.0.2.1]:8", "192.0.2.1:8", true),
            ("::ffff:192.0.2.0/120", "192.0.2.9", true),
            ("::ffff:192.0.2.0/120", "192.0.3.9", false),
        ] {
            let parsed: HostPattern = pattern.parse().unwrap();
            assert_eq!(parsed.matches(&url(host)), matches, "{pattern} on {host}");
        }
        for pattern in ["", ".example.com", "https://example.com", "example.com/a", "a:b", "a;b"] {
            assert!(pattern.parse::<HostPattern>().is_err(), "{pattern}");
        }
    }
}
