//! The parsers of values that only the command line has.

use std::net::SocketAddr;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};

use super::text_files::in_home;
use crate::http::freshness::DefaultTtl;
use crate::net;
use crate::units::{parse_duration, parse_size};

/// Past this, a popular entry's count to that power would overflow.
const MAX_COUNT_WEIGHT: f64 = 10.0;

/// From one request in about three hours. The bounds keep the pause between requests a usable time.
const RATES: RangeInclusive<f64> = 0.0001..=1_000_000.0;

pub(super) fn concurrency(text: &str) -> Result<u32> {
    let count = text.trim().parse().ok().filter(|&count| count > 0);
    count.with_context(|| format!("it must be a whole number from 1 to {}", u32::MAX))
}

pub(super) fn rate(text: &str) -> Result<f64> {
    let rate = text.trim().parse().ok().filter(|rate| RATES.contains(rate));
    let (least, most) = RATES.into_inner();
    rate.with_context(|| {
        format!("it must be a number of requests a second, from {least} to {most}")
    })
}

pub(super) fn positive_size(text: &str) -> Result<u64> {
    Some(parse_size(text)?).filter(|&size| size > 0).context("it must be at least 1")
}

pub(super) fn positive_duration(text: &str) -> Result<Duration> {
    Some(parse_duration(text)?).filter(|time| !time.is_zero()).context("it must be more than 0")
}

pub(super) fn count_weight(text: &str) -> Result<f64> {
    let weight = text.parse().ok().filter(|weight| (0.0..=MAX_COUNT_WEIGHT).contains(weight));
    weight.with_context(|| format!("it must be a number from 0 to {MAX_COUNT_WEIGHT}"))
}

pub(super) fn default_ttl(text: &str) -> Result<DefaultTtl> {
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

pub(super) fn admin_address(text: &str) -> Result<AdminAddress> {
    match text.strip_prefix("unix:") {
        Some("") => bail!("write the socket's path after unix:"),
        Some(path) => Ok(AdminAddress::Unix(in_home(path).unwrap_or(path.into()))),
        None => net::parse_address(text)
            .map(AdminAddress::Tcp)
            .map_err(|it| anyhow!("{it}, or unix:PATH")),
    }
}

/// A name is resolved at each try, since the network may not be up yet.
pub(super) fn peer_address(text: &str) -> Result<String> {
    let (host, port) = text.trim().rsplit_once(':').unwrap_or(("", text.trim()));
    let port = port.parse::<u16>().ok().filter(|&port| port != 0 && !host.contains('/'));
    let host = if host.is_empty() { "127.0.0.1" } else { host };
    Ok(format!("{host}:{}", port.context("write the peer's HOST:PORT")?))
}

/// This also keeps a slip of the hand from writing over the trace.
pub(crate) fn svg_path(text: &str) -> Result<PathBuf> {
    let path = PathBuf::from(text);
    let is_svg = path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("svg"));
    ensure!(is_svg, "the plot is SVG, so its name must end in .svg");
    // Better now than after a long run.
    let parent = path.parent().unwrap_or(Path::new(""));
    ensure!(parent == "" || parent.is_dir(), "there is no directory {}", parent.display());
    Ok(path)
}
