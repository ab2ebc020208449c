//! The flags that set up the engine. The configuration file takes the same names.

use std::ffi::OsStr;
use std::path::PathBuf;
use std::time::Duration;

use clap::builder::{PossibleValue, TypedValueParser};
use clap::{Arg, Args, Command};
use reqwest::header::HeaderValue;

use super::cluster::SharedFlags;
use crate::http::freshness::DefaultTtl;
use crate::origin::HostPattern;
use crate::policy::{self, Goal, Kind, Tuning};
use crate::units::{parse_duration, parse_size};

const USER_AGENT: &str = concat!("webcachefs/", env!("CARGO_PKG_VERSION"));

/// Past this, a popular entry's count to that power would overflow.
const MAX_COUNT_WEIGHT: f64 = 10.0;

#[derive(Args)]
#[command(next_help_heading = "Cache")]
pub(super) struct CacheFlags {
    #[arg(long, value_name = "NAME", default_value = "auto", value_parser = PolicyName, hide_possible_values = true)]
    #[arg(help = format!("The eviction policy: {}", policy::names().join(", ")))]
    pub policy: &'static Kind,
    /// How much the cache holds: 500000, 64M or 64MiB (binary), 64MB (decimal)
    #[arg(long, value_name = "SIZE", default_value = "256MiB", value_parser = parse_size)]
    pub capacity: u64,
    /// Append a row for each open to this file, which `webcachefs sim` reads
    #[arg(long, value_name = "FILE")]
    pub access_log: Option<PathBuf>,
}

#[derive(Args)]
#[command(next_help_heading = "Policies")]
pub(super) struct TuningFlags {
    /// What "best" means, for the policies auto and decay and for the simulator's winner
    #[arg(long, value_name = "GOAL", default_value = "requests", ignore_case = true)]
    pub optimize: Goal,
    /// Bounds the number of entries at capacity / SIZE; smaller objects are still stored
    #[arg(long, value_name = "SIZE", default_value = "1KiB", value_parser = positive_size)]
    pub min_entry_size: u64,
    /// The number of size levels of lru-min [default: enough for the capacity]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=64))]
    pub levels: Option<u32>,
    /// Starts the random numbers: the same seed gives the same run
    #[arg(long, value_name = "N", default_value_t = 0)]
    pub seed: u64,
    /// W_B of hyb: how much a server's bandwidth counts beside its latency
    #[arg(long, value_name = "SIZE", default_value = "8KiB", value_parser = parse_size)]
    pub hyb_wb: u64,
    /// W_N of hyb: the power to which an entry's number of requests is raised
    #[arg(long, value_name = "NUMBER", default_value = "0.9", value_parser = count_weight)]
    pub hyb_wn: f64,
}

impl TuningFlags {
    pub fn tuning(&self) -> Tuning {
        let Self { optimize: goal, min_entry_size, levels, seed, hyb_wb, hyb_wn } = *self;
        Tuning { min_entry_size, levels, seed, hyb_wb, hyb_wn, goal }
    }
}

#[derive(Args)]
#[command(next_help_heading = "Disk")]
pub(super) struct DiskFlags {
    /// Also keep the cache in this folder, where it survives restarts
    #[arg(long, value_name = "DIR")]
    pub disk: Option<PathBuf>,
    /// How much of the disk it may take
    #[arg(long, value_name = "SIZE", default_value = "10GiB", value_parser = positive_size)]
    pub disk_capacity: u64,
    /// The eviction policy for the disk
    #[arg(long, value_name = "NAME", default_value = "lru", value_parser = PolicyName, hide_possible_values = true)]
    pub disk_policy: &'static Kind,
    /// Also store what origins forbid storing, for offline use only
    #[arg(long)]
    pub record: bool,
    /// Make no request: serve what is stored, however old
    #[arg(long)]
    pub offline: bool,
}

#[derive(Args)]
#[command(next_help_heading = "Freshness")]
pub(super) struct FreshnessFlags {
    /// The lifetime of a response that names none, or "heuristic" for a tenth of its age
    #[arg(long, value_name = "TIME", default_value = "60s", value_parser = default_ttl)]
    pub default_ttl: DefaultTtl,
    /// Keep every response at least this long, even if its origin forbids that
    #[arg(long, value_name = "TIME", default_value = "0s", value_parser = parse_duration)]
    pub min_ttl: Duration,
    /// How long past its lifetime a copy is served while its origin is down
    #[arg(long, value_name = "TIME", default_value = "1h", value_parser = parse_duration)]
    pub max_stale: Duration,
}

#[derive(Args)]
#[command(next_help_heading = "Network")]
pub(super) struct NetworkFlags {
    /// Give up on a server that is silent for this long
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = positive_duration)]
    pub timeout: Duration,
    /// Trust the CA certificates in this PEM file, besides the system's (may repeat)
    #[arg(long, value_name = "FILE")]
    pub ca_file: Vec<PathBuf>,
    /// The client certificate, in PEM, for servers that ask for one
    #[arg(long, value_name = "FILE")]
    pub client_cert: Option<PathBuf>,
    /// Its private key, in PEM [default: in the certificate's file]
    #[arg(long, value_name = "FILE")]
    pub client_key: Option<PathBuf>,
    /// The file of logins [default: $NETRC, or ~/.netrc]
    #[arg(long, value_name = "FILE")]
    pub netrc: Option<PathBuf>,
    /// What we call ourselves to servers
    #[arg(long, value_name = "TEXT", default_value = USER_AGENT, value_parser = HeaderValue::from_str)]
    pub user_agent: HeaderValue,
}

#[derive(Args)]
#[command(next_help_heading = "Limits")]
pub(super) struct LimitFlags {
    /// Ask only hosts that match: example.com, *.example.com, host:8443, 10.0.0.0/8 (may repeat)
    #[arg(long, value_name = "PATTERN", value_delimiter = ',')]
    pub allow_host: Vec<HostPattern>,
    /// Never ask hosts that match, even if they are allowed (may repeat)
    #[arg(long, value_name = "PATTERN", value_delimiter = ',')]
    pub deny_host: Vec<HostPattern>,
    /// Let a public host redirect to a loopback, private or link-local address
    #[arg(long)]
    pub allow_private_redirects: bool,
    /// Follow redirects from https to http
    #[arg(long)]
    pub allow_http_redirects: bool,
    /// The largest body to take that comes with no length
    #[arg(long, value_name = "SIZE", default_value = "2GiB", value_parser = parse_size)]
    pub max_unsized: u64,
    /// The most to take of a file that its origin does not serve in ranges
    #[arg(long, value_name = "SIZE", default_value = "16GiB", value_parser = parse_size)]
    pub max_unranged: u64,
    /// The most that a compressed body may decode to
    #[arg(long, value_name = "SIZE", default_value = "1GiB", value_parser = parse_size)]
    pub max_decoded: u64,
}

#[derive(Args)]
pub(super) struct EngineFlags {
    #[command(flatten)]
    pub cache: CacheFlags,
    #[command(flatten)]
    pub tuning: TuningFlags,
    #[command(flatten)]
    pub disk: DiskFlags,
    #[command(flatten)]
    pub freshness: FreshnessFlags,
    #[command(flatten)]
    pub network: NetworkFlags,
    #[command(flatten)]
    pub limits: LimitFlags,
    #[command(flatten)]
    pub shared: SharedFlags,
}

/// Reads a policy's name, and tells the shells' completion which there are.
#[derive(Clone)]
struct PolicyName;

impl TypedValueParser for PolicyName {
    type Value = &'static Kind;

    fn parse_ref(
        &self,
        command: &Command,
        flag: Option<&Arg>,
        text: &OsStr,
    ) -> Result<Self::Value, clap::Error> {
        Kind::named.parse_ref(command, flag, text)
    }

    fn possible_values(&self) -> Option<Box<dyn Iterator<Item = PossibleValue> + '_>> {
        Some(Box::new(policy::ALL.iter().map(|kind| PossibleValue::new(kind.name))))
    }
}

fn positive_size(text: &str) -> Result<u64, String> {
    Some(parse_size(text).map_err(super::describe)?)
        .filter(|&size| size > 0)
        .ok_or("it must be at least 1".to_owned())
}

pub(super) fn positive_duration(text: &str) -> Result<Duration, String> {
    Some(parse_duration(text).map_err(super::describe)?)
        .filter(|time| !time.is_zero())
        .ok_or("it must be more than 0".to_owned())
}

fn count_weight(text: &str) -> Result<f64, String> {
    let weight = text.parse().ok().filter(|weight| (0.0..=MAX_COUNT_WEIGHT).contains(weight));
    weight.ok_or(format!("it must be a number from 0 to {MAX_COUNT_WEIGHT}"))
}

pub(super) fn default_ttl(text: &str) -> Result<DefaultTtl, String> {
    match text.trim().eq_ignore_ascii_case("heuristic") {
        true => Ok(DefaultTtl::Heuristic),
        false => parse_duration(text).map(DefaultTtl::Fixed).map_err(super::describe),
    }
}
