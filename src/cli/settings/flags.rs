//! `Settings`, and the flags in it. `-o` and the settings file take the same names.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use clap::Args;
use clap::builder::BoolishValueParser;
use ipnet::IpNet;
use reqwest::header::HeaderValue;
use url::Url;

use super::text_files::Files;
use super::values::{self, AdminAddress, positive_duration, positive_size};
use crate::http::freshness::DefaultTtl;
use crate::http::index::ListingChoice;
use crate::origin::{HostLimits, HostPattern, Login};
use crate::policy::{self, Goal, Kind, Tuning};
use crate::units::{parse_duration, parse_size};
use crate::{logging, net};

const USER_AGENT: &str = concat!("webcachefs/", env!("CARGO_PKG_VERSION"));

/// What every command with an engine takes.
#[derive(Args)]
#[command(next_help_heading = None::<&str>)]
pub(crate) struct Settings {
    /// A TOML file of flags, and of logins for each host
    ///
    /// Each flag is a key, as in capacity = "1G". A section such as [hosts."api.example.com"] takes
    /// headers = { Authorization = "Bearer ${TOKEN}" }, and lifetimes and limits for that host.
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// error, warn, info, debug or trace [default: info]
    ///
    /// At debug, the log shows each request and the reason for it.
    #[arg(long, value_name = "LEVEL", value_parser = logging::parse_level)]
    pub log_level: Option<tracing::Level>,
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
    pub redis: RedisFlags,
    #[arg(skip)]
    pub hosts: Vec<Host>,
    #[arg(skip)]
    pub files: Files,
}

/// A `hosts` section of the settings file.
pub(crate) struct Host {
    pub url: Url,
    pub login: Login,
    pub limits: HostLimits,
    pub default_ttl: Option<DefaultTtl>,
    pub min_ttl: Option<Duration>,
    pub max_stale: Option<Duration>,
    pub listing: Option<ListingChoice>,
}

#[derive(Args)]
#[command(next_help_heading = "Cache")]
pub(crate) struct CacheFlags {
    #[arg(long, value_name = "NAME", default_value = "auto", value_parser = Kind::named)]
    #[arg(help = "The eviction policy")]
    #[arg(long_help = format!("The eviction policy: {}", policy::names().join(", ")))]
    pub policy: &'static Kind,
    /// Memory for the cache, such as 1G
    ///
    /// A size is a number of bytes, 64M or 64MiB (binary), or 64MB (decimal).
    #[arg(long, value_name = "SIZE", default_value = "256MiB", value_parser = parse_size)]
    pub capacity: u64,
    /// Append a row for each open to this file, which `webcachefs sim` reads
    #[arg(long, value_name = "FILE")]
    pub access_log: Option<PathBuf>,
}

#[derive(Args)]
#[command(next_help_heading = "Policies")]
pub(crate) struct TuningFlags {
    /// What the policies auto and decay minimise, and what the simulator's winner is judged by
    #[arg(long, value_name = "GOAL", default_value = "requests", ignore_case = true)]
    pub optimize: Goal,
    /// Limit the number of entries to capacity / SIZE; smaller objects are still stored
    #[arg(long, value_name = "SIZE", default_value = "1KiB", value_parser = positive_size)]
    pub min_entry_size: u64,
    /// The number of size levels of lru-min [default: enough for the capacity]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=64))]
    pub levels: Option<u32>,
    /// The seed for random numbers; the same seed gives the same run
    #[arg(long, value_name = "N", default_value_t = 0)]
    pub seed: u64,
    /// W_B of hyb: how much a server's bandwidth counts beside its latency
    #[arg(long, value_name = "SIZE", default_value = "8KiB", value_parser = parse_size)]
    pub hyb_wb: u64,
    /// W_N of hyb: the power to which an entry's number of requests is raised
    #[arg(long, value_name = "NUMBER", default_value = "0.9", value_parser = values::count_weight)]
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
pub(crate) struct DiskFlags {
    /// Keep the cache in this folder, across restarts
    #[arg(long, value_name = "DIR")]
    pub disk: Option<PathBuf>,
    /// Disk space for the cache
    #[arg(long, value_name = "SIZE", default_value = "10GiB", value_parser = positive_size)]
    pub disk_capacity: u64,
    /// The eviction policy for the disk
    #[arg(long, value_name = "NAME", default_value = "lru", value_parser = Kind::named)]
    pub disk_policy: &'static Kind,
    /// Also store no-store responses, for --offline
    #[arg(long)]
    pub record: bool,
    /// Make no request: serve what is stored, however old
    #[arg(long)]
    pub offline: bool,
}

#[derive(Args)]
#[command(next_help_heading = "Freshness")]
pub(crate) struct FreshnessFlags {
    /// How long to cache a response if its server does not say, or "heuristic" for a tenth of its age
    #[arg(long, value_name = "TIME", default_value = "60s", value_parser = values::default_ttl)]
    pub default_ttl: DefaultTtl,
    /// Cache every file at least this long
    ///
    /// This overrides the server, even if it forbids caching. A time is 500ms, 30s, 5m, 1h or 2d.
    #[arg(long, value_name = "TIME", default_value = "0s", value_parser = parse_duration)]
    pub min_ttl: Duration,
    /// How long an expired copy is served while its server is down
    #[arg(long, value_name = "TIME", default_value = "1h", value_parser = parse_duration)]
    pub max_stale: Duration,
}

#[derive(Args)]
#[command(next_help_heading = "Network")]
pub(crate) struct NetworkFlags {
    /// Give up on a server that is silent for this long
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = positive_duration)]
    pub timeout: Duration,
    /// Trust the CA certificates in this PEM file, besides the system's (may repeat)
    /// [default: $CURL_CA_BUNDLE]
    #[arg(long, value_name = "FILE")]
    pub ca_file: Vec<PathBuf>,
    /// The client certificate, in PEM, for servers that ask for one
    #[arg(long, value_name = "FILE")]
    pub client_cert: Option<PathBuf>,
    /// Its private key, in PEM [default: in the certificate's file]
    #[arg(long, value_name = "FILE")]
    pub client_key: Option<PathBuf>,
    /// The file of passwords, with lines such as: machine HOST login USER password SECRET
    /// [default: $NETRC, or ~/.netrc]
    #[arg(long, value_name = "FILE")]
    pub netrc: Option<PathBuf>,
    /// Send the cookies in this Netscape cookie file, as curl -b does
    #[arg(long, value_name = "FILE")]
    pub cookies: Option<PathBuf>,
    /// Fetch the files and folders that a reader is about to ask for
    #[arg(long, value_name = "on|off", default_value = "on", hide_possible_values = true)]
    #[arg(action = clap::ArgAction::Set, value_parser = BoolishValueParser::new())]
    pub look_ahead: bool,
    /// The User-Agent header of requests
    #[arg(long, value_name = "TEXT", default_value = USER_AGENT, value_parser = HeaderValue::from_str)]
    pub user_agent: HeaderValue,
}

#[derive(Args)]
#[command(next_help_heading = "Limits")]
pub(crate) struct LimitFlags {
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
    /// The most requests at once to one host [default: 32, and no limit for clients of the proxy]
    #[arg(long, value_name = "N", value_parser = values::concurrency)]
    pub host_concurrency: Option<u32>,
    /// The most requests a second to one host, such as 5 or 0.5
    #[arg(long, value_name = "N", value_parser = values::rate)]
    pub host_rate: Option<f64>,
    /// The most to download in a second, from all hosts together
    #[arg(long, value_name = "SIZE", value_parser = positive_size)]
    pub max_bandwidth: Option<u64>,
    /// How long cat or head waits for the end of a body with no length, before it reads it as it
    /// arrives. Other programs wait up to 15 times as long
    #[arg(long, value_name = "TIME", default_value = "2s", value_parser = parse_duration)]
    pub stream_after: Duration,
    /// The largest body to accept from a server that states no length
    #[arg(long, value_name = "SIZE", default_value = "2GiB", value_parser = parse_size)]
    pub max_unsized: u64,
    /// The most to download of a file whose server does not serve ranges
    #[arg(long, value_name = "SIZE", default_value = "16GiB", value_parser = parse_size)]
    pub max_unranged: u64,
    /// The most that a compressed body may decode to
    #[arg(long, value_name = "SIZE", default_value = "1GiB", value_parser = parse_size)]
    pub max_decoded: u64,
}

#[derive(Args)]
#[command(next_help_heading = "Sharing through Redis")]
pub(crate) struct RedisFlags {
    /// redis://HOST:PORT or rediss://HOST:PORT, with the password in $WEBCACHEFS_REDIS_PASSWORD.
    /// For Redis Cluster, any of its nodes (may repeat)
    #[arg(long, value_name = "URL")]
    pub shared: Vec<String>,
    /// A client certificate and its key, in PEM, for a Redis that asks for one
    #[arg(long, value_name = "FILE")]
    pub shared_cert: Option<PathBuf>,
    /// Skip a Redis node that takes this long for 256 KiB
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = positive_duration)]
    pub shared_timeout: Duration,
}

#[derive(Args)]
#[command(next_help_heading = "Serving other programs (ADDR is a port on loopback, or HOST:PORT)")]
pub(crate) struct FrontFlags {
    /// Be an HTTP proxy on this port, or on HOST:PORT
    #[arg(long, value_name = "ADDR", value_parser = net::parse_address)]
    pub proxy: Option<SocketAddr>,
    /// Answer ONC RPC over TCP
    #[arg(long, value_name = "ADDR", value_parser = net::parse_address)]
    pub rpc: Option<SocketAddr>,
    /// Register --rpc with this machine's rpcbind
    #[arg(long)]
    pub rpcbind: bool,
    /// Answer Thrift: the binary protocol, buffered or framed
    #[arg(long, value_name = "ADDR", value_parser = net::parse_address)]
    pub thrift: Option<SocketAddr>,
    /// Serve /metrics, /health and the control files
    ///
    /// They are served over HTTP. With unix:PATH, only you can connect.
    #[arg(long, value_name = "ADDR", value_parser = values::admin_address)]
    pub admin: Option<AdminAddress>,
    /// Let clients from this network connect
    ///
    /// Clients on loopback can always connect. The flag may repeat.
    #[arg(long, value_name = "CIDR", value_delimiter = ',', value_parser = net::parse_network)]
    pub allow_client: Vec<IpNet>,
    /// Let clients from other machines reach this loopback, link-local or private network (may repeat)
    #[arg(long, value_name = "CIDR", value_delimiter = ',', value_parser = net::parse_network)]
    pub allow_target: Vec<IpNet>,
    /// Let CONNECT tunnel to this port, besides 443 (may repeat)
    #[arg(long, value_name = "PORT", value_delimiter = ',')]
    pub allow_connect_port: Vec<u16>,
    /// The most connections to each of these servers
    #[arg(long, value_name = "N", default_value_t = 2048)]
    #[arg(value_parser = clap::value_parser!(u32).range(1..))]
    pub max_connections: u32,
    /// Hang up on a client that takes this long to send a request, or to read an RPC reply
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = positive_duration)]
    pub client_timeout: Duration,
    /// Hang up on a tunnel, or a download through the proxy, that is idle for this long
    #[arg(long, value_name = "TIME", default_value = "15m", value_parser = positive_duration)]
    pub stall_timeout: Duration,
    /// The largest body to send over ONC RPC or Thrift
    #[arg(long, value_name = "SIZE", default_value = "64MiB", value_parser = parse_size)]
    pub max_rpc_body: u64,
    #[command(flatten)]
    pub peers: PeerFlags,
}

impl FrontFlags {
    pub fn is_empty(&self) -> bool {
        let addresses = [self.proxy, self.rpc, self.thrift, self.peers.peer_listen];
        addresses.iter().all(Option::is_none) && self.admin.is_none()
    }
}

#[derive(Args)]
#[command(next_help_heading = "Sharing with peers")]
pub(crate) struct PeerFlags {
    /// Be a peer, at this address; 0.0.0.0:PORT is every address of this machine
    #[arg(long, value_name = "ADDR", value_parser = net::parse_address)]
    pub peer_listen: Option<SocketAddr>,
    /// The secret that all peers have, from `webcachefs keygen FILE`
    #[arg(long, value_name = "FILE")]
    pub cluster_key: Option<PathBuf>,
    /// Join the peers through this running one (may repeat)
    #[arg(long, value_name = "ADDR", value_delimiter = ',', value_parser = values::peer_address)]
    pub join: Vec<String>,
    /// The address at which other peers reach this one, as behind NAT [default: --peer-listen]
    #[arg(long, value_name = "ADDR", value_parser = net::parse_address)]
    pub peer_advertise: Option<SocketAddr>,
    /// Skip a peer that takes this long for 256 KiB
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = positive_duration)]
    pub peer_timeout: Duration,
}
