//! The proxies that the environment names, read by curl's rules.

use std::ffi::OsString;
use std::net::IpAddr;

use hyper_util::client::proxy::matcher::{Intercept, Matcher};
use ipnet::IpNet;
use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, percent_encode};
use url::Url;

use crate::origin::guard;

const SCHEMES: [&str; 6] = ["http", "https", "socks4", "socks4a", "socks5", "socks5h"];

/// It never quotes the value, which may hold a password.
#[derive(Debug, thiserror::Error)]
#[error(
    "cannot use {variable}: {cause}; write it as http://HOST:PORT or http://USER:PASSWORD@HOST:PORT"
)]
pub(crate) struct BadProxy {
    variable: String,
    cause: &'static str,
}

#[derive(Clone)]
pub struct Proxy {
    /// For the HTTP client.
    pub url: Url,
    /// The same, for a tunnel that we open ourselves.
    pub intercept: Intercept,
}

#[derive(Clone, Default)]
pub(crate) struct Proxies {
    http: Option<Proxy>,
    https: Option<Proxy>,
    exempt_networks: Vec<IpNet>,
    /// In lower case, and with no dot at either end.
    exempt_domains: Vec<String>,
}

impl Proxies {
    /// `environment` gives the value of a variable.
    pub fn read(environment: impl Fn(&str) -> Option<OsString>) -> Result<Self, BadProxy> {
        // Under CGI, a client's `Proxy` header arrives as HTTP_PROXY.
        let is_forged =
            |name: &str| name == "HTTP_PROXY" && environment("REQUEST_METHOD").is_some();
        let variable = |name: &str| {
            let names = [name.to_owned(), name.to_uppercase()].into_iter();
            names.filter(|name| !is_forged(name)).find_map(|name| {
                let value = environment(&name)?;
                (!value.as_encoded_bytes().trim_ascii().is_empty()).then_some((name, value))
            })
        };
        let mut proxies = Self::default();
        let exempt = variable("no_proxy").unwrap_or_default().1.to_string_lossy().to_lowercase();
        for entry in exempt.split([',', ' ', '\t']).map(|it| it.trim_matches(['.', '[', ']'])) {
            match entry.parse().or_else(|_| entry.parse::<IpAddr>().map(IpNet::from)) {
                Ok(network) => proxies.exempt_networks.push(network),
                Err(_) if entry == "*" => return Ok(Self::default()),
                Err(_) if entry.is_empty() => {}
                Err(_) => proxies.exempt_domains.push(entry.to_owned()),
            }
        }
        let proxy = |name: &str| {
            let Some((variable, value)) = variable(name).or_else(|| variable("all_proxy")) else {
                return Ok(None);
            };
            let proxy = value.to_str().ok_or("it is not UTF-8").and_then(parse);
            proxy.map(Some).map_err(|cause| BadProxy { variable, cause })
        };
        Ok(Self { http: proxy("http_proxy")?, https: proxy("https_proxy")?, ..proxies })
    }

    pub fn is_empty(&self) -> bool {
        self.http.is_none() && self.https.is_none()
    }

    pub fn for_url(&self, url: &Url) -> Option<&Proxy> {
        let proxy = if url.scheme() == "https" { &self.https } else { &self.http };
        proxy.as_ref().filter(|_| !self.is_exempt(url))
    }

    fn is_exempt(&self, url: &Url) -> bool {
        if let Some(address) = guard::literal(url) {
            return self.exempt_networks.iter().any(|network| network.contains(&address));
        }
        let host = url.host_str().unwrap_or_default().trim_end_matches('.');
        let mut before = self.exempt_domains.iter().filter_map(|it| host.strip_suffix(it.as_str()));
        before.any(|labels| labels.is_empty() || labels.ends_with('.'))
    }
}

fn parse(text: &str) -> Result<Proxy, &'static str> {
    let text = text.trim();
    let has_scheme = |(scheme, _): &(&str, &str)| !scheme.contains([':', '@']);
    let (scheme, rest) = text.split_once("://").filter(has_scheme).unwrap_or(("http", text));
    let scheme = match scheme.to_ascii_lowercase() {
        scheme if scheme == "socks" => "socks4".to_owned(),
        scheme if SCHEMES.contains(&scheme.as_str()) => scheme,
        _ => return Err("its scheme is not http, https, socks4, socks4a, socks5 or socks5h"),
    };
    // The HTTP client takes only a few characters in a login, and would connect directly otherwise.
    let encoded = |part: &str| {
        percent_encode(&percent_decode_str(part).collect::<Vec<u8>>(), NON_ALPHANUMERIC).to_string()
    };
    let (login, address) = rest.rsplit_once('@').unwrap_or(("", rest));
    let (user, password) = login.split_once(':').unwrap_or((login, ""));
    const NO_HOST: &str = "it has no valid host and port";
    let url = format!("{scheme}://{}:{}@{address}", encoded(user), encoded(password));
    let mut url = Url::parse(&url).map_err(|_| NO_HOST)?;
    if url.port_or_known_default().is_none() {
        url.set_port(Some(1080)).map_err(|()| NO_HOST)?;
    }
    let url = Url::parse(&url[..url::Position::AfterPort]).map_err(|_| NO_HOST)?;
    let any_target = "http://localhost/".parse().map_err(|_| NO_HOST)?;
    let intercept = Matcher::builder().all(url.as_str()).build().intercept(&any_target);
    Ok(Proxy { intercept: intercept.ok_or(NO_HOST)?, url })
}

#[cfg(test)]
mod tests {
    use base64::prelude::{BASE64_STANDARD, Engine};
    use proptest::prelude::*;

    use super::*;

    fn read(variables: &[(&str, &str)]) -> Result<Proxies, BadProxy> {
        Proxies::read(|name| variables.iter().find(|it| it.0 == name).map(|it| it.1.into()))
    }

    fn chosen(variables: &[(&str, &str)], url: &str) -> Option<String> {
        let proxies = read(variables).unwrap();
        proxies.for_url(&url.parse().unwrap()).map(|it| it.intercept.uri().to_string())
    }

    #[test]
    fn lower_case_wins_and_an_empty_variable_is_unset() {
        for (variables, expected) in [
            (&[("HTTP_PROXY", ""), ("http_proxy", "a:1")][..], Some("http://a:1/")),
            (&[("HTTP_PROXY", "b:1"), ("http_proxy", "a:1")], Some("http://a:1/")),
            (&[("HTTP_PROXY", "b:1"), ("http_proxy", " ")], Some("http://b:1/")),
            (&[("HTTP_PROXY", "b:1"), ("REQUEST_METHOD", "GET")], None),
            (&[("http_proxy", "HTTP://a:1/x"), ("REQUEST_METHOD", "GET")], Some("http://a:1/")),
            (&[("http_proxy", ""), ("ALL_PROXY", "socks5h://c")], Some("socks5h://c:1080/")),
            (&[("all_proxy", "socks://[::1]:9")], Some("socks4://[::1]:9/")),
            (&[("https_proxy", "a:1")], None),
            (&[("http_proxy", "a:1"), ("NO_PROXY", ""), ("no_proxy", "h")], None),
        ] {
            assert_eq!(chosen(variables, "http://h/").as_deref(), expected, "{variables:?}");
        }
    }

    #[test]
    fn no_proxy_names_domains_addresses_and_networks() {
        for (list, host, is_direct) in [
            ("*", "127.0.0.1", true),
            ("a, *", "[::1]", true),
            ("Example.test", "www.example.test.", true),
            (".example.test.", "example.test:8080", true),
            ("example.test", "badexample.test", false),
            ("a b", "b", true),
            (",,", "b", false),
            ("10.0.0.0/8", "10.1.2.3", true),
            ("0.0.1", "10.0.0.1", false),
            ("::1", "[::1]", true),
            ("[::1]", "[::1]", true),
        ] {
            let proxy =
                chosen(&[("all_proxy", "p:1"), ("no_proxy", list)], &format!("https://{host}/"));
            assert_eq!(proxy.is_none(), is_direct, "{list} {host}");
        }
    }

    #[test]
    fn a_proxy_that_cannot_be_read_is_an_error_without_its_password() {
        for text in
            ["ftp://me:hunter2@p", "http://me:hunter2@", "p:port", "p:99999", "a b", "socks5://"]
        {
            let error = read(&[("HTTPS_PROXY", text)]).err().expect(text).to_string();
            assert!(error.contains("HTTPS_PROXY") && !error.contains("hunter2"), "{error}");
        }
    }

    proptest! {
        #![proptest_config(crate::seeded(256))]

        #[test]
        fn any_password_reaches_the_proxy_as_it_was_typed(password in "[ -$&-~é]{1,20}") {
            let proxy = parse(&format!("http://me:{password}@p:1")).unwrap().intercept;
            let expected = format!("Basic {}", BASE64_STANDARD.encode(format!("me:{password}")));
            prop_assert_eq!(proxy.basic_auth().unwrap(), &expected);
            prop_assert_eq!(proxy.uri(), "http://p:1/");
        }

        #[test]
        fn any_text_is_an_error_or_a_proxy(text in "(socks5://|http://)?[!-~é]{1,12}") {
            if let Ok(proxies) = read(&[("all_proxy", &text)]) {
                let proxy = proxies.for_url(&"https://h/".parse().unwrap()).unwrap();
                prop_assert!(reqwest::Proxy::all(proxy.url.clone()).is_ok());
            }
        }
    }
}
