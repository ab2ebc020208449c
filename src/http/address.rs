//! From what people type to canonical URLs: hosts, default schemes and percent-encoding.

use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, percent_encode};
use url::{Host, Position, Url};

use super::bucket::{InvalidKey, Key};
use super::colons;

/// Servers refuse URLs long before this.
pub(crate) const MAX_URL: usize = 32 << 10;

/// The name that stands for a directory's own document.
pub(crate) const OWN_DOCUMENT: &str = ".index";

const IN_QUERY: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'#').add(b'<').add(b'>').add(b'%');
const IN_PATH: &AsciiSet =
    &IN_QUERY.add(b'?').add(b'\\').add(b'^').add(b'`').add(b'{').add(b'|').add(b'}');

/// What to encode in a name that is meant literally.
pub(crate) const IN_SEGMENT: &AsciiSet = &IN_PATH.add(b'/');

/// Endings that are reserved, or usual on private networks, and so are no top-level domains.
const PRIVATE_ENDINGS: &str = "alt cluster consul corp docker domain example home i2p internal intra intranet \
    invalid lab lan lxd local localdomain localhost localnet onion priv private svc test vpn";

/// Top-level domains that are also usual endings of files in a project's folder.
const FILE_ENDINGS: &str =
    "ac am build cc in java md mk ml pl pm properties py rs sh so tf work zip";

/// `http` or `https`, for a name such as `HTTP:`.
pub(crate) fn scheme(name: &str) -> Option<&'static str> {
    let name = colons::restored(name);
    let name = name.strip_suffix(':')?;
    ["http", "https"].into_iter().find(|scheme| name.eq_ignore_ascii_case(scheme))
}

/// The root URL of `host` or `host:port`, or `None` if that cannot be a host.
///
/// With no scheme given it is https, except on port 80 and on loopback.
pub(crate) fn origin(scheme: Option<&str>, authority: &str) -> Option<Url> {
    let authority = &*colons::restored(authority);
    let (name, port) = match authority.rsplit_once(':') {
        Some((name, port)) if !authority.ends_with(']') => {
            (name, Some(port.parse::<u16>().ok().filter(|&port| port != 0)?))
        }
        _ => (authority, None),
    };
    let host = Host::parse(name).ok().filter(|_| !name.contains('%'))?;
    let is_loopback = match &host {
        Host::Domain(domain) => is_domain(domain).then_some(domain == "localhost")?,
        // The URL standard would also take `1` and `0x7f.1` for addresses.
        Host::Ipv4(address) => (address.to_string() == name).then_some(address.is_loopback())?,
        Host::Ipv6(address) => address.is_loopback(),
    };
    let is_plain = port == Some(80) || (is_loopback && port != Some(443));
    let scheme = scheme.unwrap_or(if is_plain { "http" } else { "https" });
    let port = port.map(|port| format!(":{port}")).unwrap_or_default();
    Url::parse(&format!("{scheme}://{host}{port}/")).ok()
}

/// Whether a name with no scheme before it looks more like a host than like a file that some tool probes for.
pub(crate) fn looks_like_host(name: &str) -> bool {
    let Ok(Host::Domain(domain)) = Host::parse(name) else {
        // It is an address, has a port, or is refused by `origin`.
        return true;
    };
    let has_capital = name.contains(char::is_uppercase);
    let Some((rest, ending)) = domain.rsplit_once('.') else {
        return domain == "localhost" || !(has_capital || domain.contains('_'));
    };
    let is_among = |endings: &str| endings.split(' ').any(|it| it == ending);
    // Paraguay's hosts are below `com.py` and the like, so `setup.py` is a file.
    let is_file =
        (has_capital && is_among(FILE_ENDINGS)) || (ending == "py" && !rest.contains('.'));
    !is_file && (ending.is_empty() || tld::exist(ending) || is_among(PRIVATE_ENDINGS))
}

/// Whether `host` alone, as a name at the mount's root, stands for that host under `scheme`.
pub(crate) fn implies(host: &str, scheme: &str) -> bool {
    looks_like_host(host) && origin(None, host).is_some_and(|it| it.scheme() == scheme)
}

fn is_domain(domain: &str) -> bool {
    let is_label = |label: &str| {
        (1..=63).contains(&label.len())
            && !label.starts_with('-')
            && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
    };
    domain.len() <= 254 && domain.strip_suffix('.').unwrap_or(domain).split('.').all(is_label)
}

/// Appends typed text to a URL. A valid `%XX` stays as it is, and the first `?` starts the query.
pub(crate) fn append(url: &mut String, text: &[u8]) {
    let mut in_query = url.contains('?');
    for (position, byte) in text.iter().enumerate() {
        in_query |= *byte == b'?';
        if starts_with_escape(&text[position..]) {
            url.push('%');
        } else {
            url.extend(percent_encode(&[*byte], if in_query { IN_QUERY } else { IN_PATH }));
        }
    }
}

fn starts_with_escape(text: &[u8]) -> bool {
    matches!(text, [b'%', high, low, ..] if high.is_ascii_hexdigit() && low.is_ascii_hexdigit())
}

/// The URL to ask for a link on `page`, if it can be followed. As with a redirect, it loses its
/// fragment and any login.
pub(crate) fn followed(page: &Url, mut link: Url) -> Option<Url> {
    if !matches!(link.scheme(), "http" | "https") || link.as_str().len() > MAX_URL {
        return None;
    }
    // A server behind a TLS front often writes its own links with the other scheme.
    if link.scheme() != page.scheme() && (link.host(), link.port()) == (page.host(), page.port()) {
        link.set_scheme(page.scheme()).ok()?;
    }
    link.set_fragment(None);
    link.set_username("").and(link.set_password(None)).ok()?;
    Some(link)
}

/// The last segment of the path, still encoded. It is empty for a directory.
pub(crate) fn file_name(url: &Url) -> &str {
    url.path().rsplit('/').next().unwrap_or_default()
}

pub(crate) fn decoded(text: &str) -> Vec<u8> {
    percent_decode_str(text).collect()
}

#[derive(Debug, PartialEq, thiserror::Error)]
pub(crate) enum InvalidUrl {
    #[error("{0}")]
    NoOrigin(&'static str),
    #[error("the URL is longer than {MAX_URL} bytes")]
    TooLong,
    #[error(transparent)]
    Malformed(#[from] url::ParseError),
    #[error(transparent)]
    Key(#[from] InvalidKey),
}

/// Reads a URL, or a path as it is written below the mount. Both give the URL the mount would use.
pub(crate) fn parse(text: &str) -> Result<Url, InvalidUrl> {
    if let Some(key) = Key::parse(text) {
        return within_limit(&key?.url()?);
    }
    let (scheme, rest) = match text.split_once('/') {
        Some((first, rest)) if scheme(first).is_some() => (scheme(first), rest),
        _ => (None, text),
    };
    // In a real URL, unlike in a path, `#` starts a fragment.
    let rest = match rest.strip_prefix('/').filter(|_| scheme.is_some()) {
        Some(rest) => rest.split('#').next().unwrap_or(rest),
        None => rest,
    };
    let (authority, rest) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
    let origin = origin(scheme, authority).ok_or(InvalidUrl::NoOrigin(match authority {
        "" => "give a URL, or a path without the mount's own directory",
        _ if authority.contains('@') => "a password does not belong in a URL; put it in ~/.netrc",
        _ => "not an http or https URL",
    }))?;
    let directory =
        rest.strip_suffix(OWN_DOCUMENT).filter(|d| d.ends_with('/') && !d.contains('?'));
    let rest = directory.unwrap_or(rest);

    let mut url = String::from(origin);
    append(&mut url, rest.strip_prefix('/').unwrap_or(rest).as_bytes());
    within_limit(&url)
}

/// Like `parse`, but a URL with `://` is read as curl reads it: `.index` is a name like any other.
pub(crate) fn parse_exact(text: &str) -> Result<Url, InvalidUrl> {
    let is_url = text.split_once("//").is_some_and(|(first, _)| scheme(first).is_some());
    let without_fragment = text.split('#').next().unwrap_or(text);
    match without_fragment.strip_suffix(OWN_DOCUMENT) {
        Some(directory) if is_url && directory.ends_with('/') && !directory.contains('?') => {
            within_limit(&format!("{}{OWN_DOCUMENT}", parse(directory)?))
        }
        _ => parse(text),
    }
}

fn within_limit(url: &str) -> Result<Url, InvalidUrl> {
    if url.len() > MAX_URL {
        return Err(InvalidUrl::TooLong);
    }
    Ok(Url::parse(url)?)
}

/// The path below the mount that reads as `url`. The kernel would drop an empty name or resolve a `..`,
/// so there a slash is written `%2F`, and the path then stands for a URL that differs in that.
pub(crate) fn path_of(url: &Url) -> String {
    let host = &url[Position::BeforeHost..Position::AfterPort];
    let is_usual = implies(host, url.scheme());
    let mut path = if is_usual { host.to_owned() } else { format!("{}:/{host}", url.scheme()) };
    let target = &url[Position::BeforePath..Position::AfterQuery];
    let directory = target.strip_suffix('/').filter(|_| url.query().is_none());
    let names =
        directory.unwrap_or(target).split('/').skip(1).chain(directory.map(|_| OWN_DOCUMENT));
    let mut names = names.peekable();
    let mut separator = "/";
    while let Some(name) = names.next() {
        let is_lost = matches!(name, "" | "." | "..") && separator == "/";
        let is_last = names.peek().is_none();
        path.extend([if is_lost && is_last { "%2F" } else { separator }, name]);
        separator = if is_lost { "%2F" } else { "/" };
    }
    path
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    #[test]
    fn typed_text_gives_the_canonical_url() {
        for (text, url) in [
            ("example.com/a/b.html", "https://example.com/a/b.html"),
            ("example.com:8443/a", "https://example.com:8443/a"),
            ("http:/example.com/a", "http://example.com/a"),
            ("HTTPS://localhost:8443/a#top", "https://localhost:8443/a"),
            ("localhost:8080/a", "http://localhost:8080/a"),
            ("https%3A/[%3A%3a1]%3A8443/a%3A", "https://[::1]:8443/a%3A"),
            ("localhost:443/a", "https://localhost/a"),
            ("127.0.0.9/a", "http://127.0.0.9/a"),
            ("[::1]:8080/a", "http://[::1]:8080/a"),
            ("[2001:db8::1]/a", "https://[2001:db8::1]/a"),
            ("example.com:80/a", "http://example.com/a"),
            ("localhost.example.com/a", "https://localhost.example.com/a"),
            ("example.com/find?q=a b&dir=x/y#1", "https://example.com/find?q=a%20b&dir=x/y%231"),
            ("example.com?q=1", "https://example.com/?q=1"),
            ("example.com/año 1.txt", "https://example.com/a%C3%B1o%201.txt"),
            ("example.com/C#.txt", "https://example.com/C%23.txt"),
            ("example.com/a%20b%3a100%.txt", "https://example.com/a%20b%3a100%25.txt"),
            ("example.com/a\\b\n", "https://example.com/a%5Cb%0A"),
            ("example.com/docs/.index", "https://example.com/docs/"),
            ("Example.COM:443/A", "https://example.com/A"),
            ("bücher.example/a", "https://xn--bcher-kva.example/a"),
        ] {
            assert_eq!(parse(text).map(String::from).as_deref(), Ok(url));
        }
    }

    #[test]
    fn a_url_gives_its_shortest_path() {
        for (url, path) in [
            ("https://example.com/a/b.html?q=x/y", "example.com/a/b.html?q=x/y"),
            ("https://example.com/", "example.com/.index"),
            ("https://example.com/docs/", "example.com/docs/.index"),
            ("https://example.com/docs/?page=2", "example.com/docs/?page=2"),
            ("http://example.com/a", "http:/example.com/a"),
            ("http://localhost:8080/a%20b", "localhost:8080/a%20b"),
            ("https://localhost:8443/a", "https:/localhost:8443/a"),
            ("https://h/a?next=http://b/../c/", "h/a?next=http:/%2Fb/..%2Fc%2F"),
            ("https://my_host/a", "https:/my_host/a"),
            ("https://h//a", "h/%2Fa"),
        ] {
            assert_eq!(path_of(&Url::parse(url).unwrap()), path);
        }
    }

    #[test]
    fn some_names_cannot_be_hosts() {
        for name in [
            ".git",
            ".Trash-1000",
            "",
            "a b",
            "a..b",
            "*",
            "-l",
            "1",
            "ftp:",
            "h:0",
            "h:65536",
            "h:",
            "me:pw@h",
            "a%41",
            "::1",
            "[::1",
            "a\\b",
        ] {
            assert_eq!(origin(None, name), None, "{name}");
        }
    }

    proptest! {
        #![proptest_config(crate::seeded(512))]

        #[test]
        fn a_plain_name_reaches_the_origin_unchanged(name in prop::collection::vec(any::<u8>(), 3..20)) {
            let has_escape = (0..name.len()).any(|start| starts_with_escape(&name[start..]));
            prop_assume!(!name.contains(&b'/') && !name.contains(&b'?') && !has_escape);
            let mut url = String::from("https://h/d/");
            append(&mut url, &name);
            let url = Url::parse(&url).unwrap();
            prop_assert_eq!(decoded(url.path()), [b"/d/", &name[..]].concat());
        }

        #[test]
        fn the_ending_or_a_port_tells_a_host_from_a_file(
            stem in "[a-zA-Z][a-z_]{0,6}(\\.[a-z]{1,4})?",
            of_host in "com|ORG|de|museum|рф|xn--p1ai|lan|internal",
            of_file in "json|toml|lock|txt|INF|c",
        ) {
            let names = [format!("{stem}.{of_host}"), format!("{stem}.{of_file}:1"), format!("{stem}.{of_file}")];
            prop_assert_eq!(names.map(|name| looks_like_host(&name)), [true, true, false]);
        }

        #[test]
        fn the_path_of_a_url_survives_the_kernel(text in "https?://(h|localhost)(:8)?/[a./? %]{0,12}") {
            let url = parse(&text).unwrap();
            let path = path_of(&url);
            prop_assert!(path.split('/').all(|name| !matches!(name, "" | "." | "..")), "{}", path);
            prop_assert_eq!(parse(&path).unwrap().as_str().replace("%2F", "/").replace(OWN_DOCUMENT, ""), url.as_str());
        }

        #[test]
        fn a_canonical_url_reads_back_as_itself(text in "(https?://)?[a-cü:.1]{1,6}[ -~é]{0,20}") {
            if let Ok(url) = parse(&text) {
                prop_assert_eq!(parse(url.as_str()), Ok(url));
            }
        }
    }
}
