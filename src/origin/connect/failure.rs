//! Turns the HTTP client's chains of errors into one kind and one readable cause.

use std::error::Error as StdError;
use std::io::{self, ErrorKind};
use std::time::Duration;

use url::Url;

use crate::error::{Error, Kind};
use crate::origin::guard::PrivateTarget;

pub const MAX_HEADER_BYTES: usize = 256 << 10;

type AnyError = dyn StdError + 'static;

const DEAD_CONNECTION: &str = "the connection was cut: it does not answer a ping";

const HTTP1_REQUIRED: &str = "the server asks for HTTP/1.1, which later requests will use";

const NO_CLOSE_NOTIFY: &str = "the connection was cut: it ended without TLS close_notify, so a body \
    with no length cannot be told from one that was cut short";

const NO_COMMON_CIPHER: &str = "; the server may have only CBC ciphers, which are not supported, or \
    may want a client certificate";

/// How the client words it when a SOCKS proxy is down, or has found no way to the server.
const SOCKS_OUTAGES: [&str; 7] = [
    "failed to create underlying connection",
    "io error during SOCKS",
    "general server failure",
    "unreachable",
    "connection refused",
    "ttl expired",
    "server failed",
];

pub fn is_dead_connection(error: &Error) -> bool {
    *error.cause == *DEAD_CONNECTION
}

pub fn wants_http1(error: &Error) -> bool {
    *error.cause == *HTTP1_REQUIRED
}

fn chain(error: &AnyError) -> impl Iterator<Item = &AnyError> {
    // `io::Error::source` skips the error that it wraps.
    std::iter::successors(Some(error), |&error| match error.downcast_ref::<io::Error>() {
        Some(io) => io.get_ref().map(|inner| inner as &AnyError),
        None => error.source(),
    })
}

/// The outer errors of a chain quote the URL, secrets and all. The innermost has the cause.
pub fn innermost(error: &AnyError) -> String {
    match chain(error).last().filter(|last| !last.is::<reqwest::Error>()) {
        Some(last) => last.to_string(),
        None => "the request failed".to_owned(),
    }
}

pub fn headers_too_large(url: &Url) -> Error {
    Error::new(Kind::TooLarge, url, "the headers are past the limit of 256 KiB or 1,000 lines")
}

pub fn of(error: &AnyError, url: &Url, timeout: Duration) -> Error {
    let client_says = |test: fn(&reqwest::Error) -> bool| {
        chain(error).filter_map(|error| error.downcast_ref()).any(test)
    };
    let says = |start: &str| chain(error).any(|error| error.to_string().starts_with(start));
    let io_kinds = chain(error).filter_map(|error| error.downcast_ref().map(io::Error::kind));
    let cause = innermost(error);
    let is_dns = client_says(reqwest::Error::is_dns) || says("error resolving for socks");
    let is_socks_outage = SOCKS_OUTAGES.iter().any(|it| cause.contains(it));
    let reason = chain(error).find_map(|error| error.downcast_ref().and_then(h2::Error::reason));

    let (kind, cause) = match io_kinds.last() {
        _ if chain(error).any(|error| error.is::<PrivateTarget>()) => (Kind::NotAllowed, cause),
        _ if reason == Some(h2::Reason::HTTP_1_1_REQUIRED) => {
            (Kind::Other, HTTP1_REQUIRED.to_owned())
        }
        _ if says("keep-alive timed out") => (Kind::CutOff, DEAD_CONNECTION.to_owned()),
        _ if client_says(reqwest::Error::is_timeout) => return Error::silent(url, timeout),
        _ if is_dns => (Kind::NoSuchHost, cause),
        _ if let Some(tls) = chain(error).find_map(|error| error.downcast_ref()) => {
            let cause = cause.split(" {").next().unwrap_or_default();
            (Kind::Tls, format!("TLS failed: {cause}{}", tls_hint(tls)))
        }
        Some(ErrorKind::ConnectionRefused) => (Kind::Refused, "connection refused".to_owned()),
        Some(ErrorKind::HostUnreachable | ErrorKind::NetworkUnreachable) => {
            (Kind::NoSuchHost, cause)
        }
        // These have no type that can be tested for.
        Some(ErrorKind::UnexpectedEof) if cause.contains("close_notify") => {
            (Kind::CutOff, NO_CLOSE_NOTIFY.to_owned())
        }
        Some(ErrorKind::UnexpectedEof) if cause.contains("handshake") => {
            (Kind::CutOff, format!("the connection was cut in the TLS handshake{NO_COMMON_CIPHER}"))
        }
        _ if cause.contains("too large") => return headers_too_large(url),
        None if cause.starts_with("invalid") => (Kind::Other, format!("not valid HTTP: {cause}")),
        // The client does not pass on the status with which a proxy refused a CONNECT.
        None if says("tunnel error: unsuccessful") => {
            (Kind::NoTunnel, "the proxy cannot reach the server, or does not allow it".to_owned())
        }
        None if is_socks_outage || says("tunnel error: unexpected end") => {
            (Kind::NoTunnel, format!("no connection through the proxy: {cause}"))
        }
        None if client_says(reqwest::Error::is_connect) => {
            (Kind::Other, format!("cannot connect: {cause}"))
        }
        _ => (Kind::CutOff, format!("the connection was cut: {cause}")),
    };
    Error::new(kind, url, cause)
}

fn tls_hint(error: &rustls::Error) -> &'static str {
    use rustls::AlertDescription as Alert;
    use rustls::CertificateError::{ExpiredContext, NotValidForNameContext, NotValidYetContext};
    use rustls::Error::{AlertReceived, InvalidCertificate, InvalidMessage, PeerIncompatible};
    use rustls::PeerIncompatible::ServerDoesNotSupportTls12Or13;
    match error {
        InvalidCertificate(
            ExpiredContext { .. } | NotValidYetContext { .. } | NotValidForNameContext { .. },
        ) => "",
        InvalidCertificate(_) => "; to trust a private CA, use --ca-file",
        InvalidMessage(_) => "; for a plain HTTP server, start the path with http:/",
        // The alert does not say which it is.
        AlertReceived(Alert::HandshakeFailure | Alert::InsufficientSecurity) => NO_COMMON_CIPHER,
        AlertReceived(Alert::ProtocolVersion) | PeerIncompatible(ServerDoesNotSupportTls12Or13) => {
            "; the server has only TLS 1.1 or older, with CBC ciphers, which is not supported"
        }
        AlertReceived(Alert::CertificateRequired) => "; to show one, use --client-cert",
        _ => "",
    }
}
