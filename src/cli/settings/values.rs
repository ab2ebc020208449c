//! The parsers of values that only the command line has.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::text_files::in_home;
use crate::http::freshness::DefaultTtl;
use crate::net;
use crate::units::{UnitError, parse_duration, parse_size};

/// Past this, a popular entry's count to that power would overflow.
const MAX_COUNT_WEIGHT: f64 = 10.0;

#[derive(Debug, thiserror::Error)]
pub(crate) enum BadValue {
    #[error(transparent)]
    Amount(#[from] UnitError),
    #[error("it must be at least 1")]
    ZeroSize,
    #[error("it must be more than 0")]
    ZeroTime,
    #[error("it must be a number from 0 to {MAX_COUNT_WEIGHT}")]
    CountWeight,
    #[error("write the socket's path after unix:")]
    NoSocketPath,
    #[error("{0}, or unix:PATH")]
    AdminAddress(&'static str),
    #[error("write the peer's HOST:PORT")]
    PeerAddress,
    #[error("the plot is SVG, so its name must end in .svg")]
    NotSvg,
    #[error("there is no directory {}", .0.display())]
    NoDirectory(PathBuf),
}

pub(super) fn positive_size(text: &str) -> Result<u64, BadValue> {
    Some(parse_size(text)?).filter(|&size| size > 0).ok_or(BadValue::ZeroSize)
}

pub(super) fn positive_duration(text: &str) -> Result<Duration, BadValue> {
    Some(parse_duration(text)?).filter(|time| !time.is_zero()).ok_or(BadValue::ZeroTime)
}

pub(super) fn count_weight(text: &str) -> Result<f64, BadValue> {
    let weight = text.parse().ok().filter(|weight| (0.0..=MAX_COUNT_WEIGHT).contains(weight));
    weight.ok_or(BadValue::CountWeight)
}

pub(super) fn default_ttl(text: &str) -> Result<DefaultTtl, BadValue> {
    match text.trim().eq_ignore_ascii_case("heuristic") {
        true => Ok(DefaultTtl::Heuristic),
        false => Ok(DefaultTtl::Fixed(parse_duration(text)?)),
    }
}

#[derive(Clone)]
pub(crate) enum AdminAddress {
    Tcp(SocketAddr),
    Unix(PathBuf),
}

pub(super) fn admin_address(text: &str) -> Result<AdminAddress, BadValue> {
    match text.strip_prefix("unix:") {
        Some("") => Err(BadValue::NoSocketPath),
        Some(path) => Ok(AdminAddress::Unix(in_home(path).unwrap_or(path.into()))),
        None => net::parse_address(text).map(AdminAddress::Tcp).map_err(BadValue::AdminAddress),
    }
}

/// A name is resolved at each try, since the network may not be up yet.
pub(super) fn peer_address(text: &str) -> Result<String, BadValue> {
    let (host, port) = text.trim().rsplit_once(':').unwrap_or(("", text.trim()));
    let port = port.parse::<u16>().ok().filter(|&port| port != 0 && !host.contains('/'));
    let host = if host.is_empty() { "127.0.0.1" } else { host };
    Ok(format!("{host}:{}", port.ok_or(BadValue::PeerAddress)?))
}

/// This also keeps a slip of the hand from writing over the trace.
pub(crate) fn svg_path(text: &str) -> Result<PathBuf, BadValue> {
    let path = PathBuf::from(text);
    if !path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("svg")) {
        return Err(BadValue::NotSvg);
    }
    // Better now than after a long run.
    match path.parent().filter(|parent| *parent != Path::new("") && !parent.is_dir()) {
        Some(parent) => Err(BadValue::NoDirectory(parent.into())),
        None => Ok(path),
    }
}
