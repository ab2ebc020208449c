//! From `Settings` and the files that they name to the settings of the engine and the origin.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use ipnet::IpNet;
use reqwest::Certificate;

use super::flags::{Host, Settings};
use super::text_files::{read_file, read_identity};
use crate::cluster::shared;
use crate::http::freshness::Lifetimes;
use crate::origin::{Credentials, Guard, HostLimits, LoginFiles, LoginText, Proxies};
use crate::{disk, engine, origin};

impl Settings {
    /// `targets` are the networks of `--allow-target`.
    pub fn build(self, targets: &[IpNet]) -> Result<(engine::Settings, origin::Settings)> {
        let Self { cache, tuning, disk, freshness, network, limits, redis, hosts, .. } = self;
        ensure!(!disk.record || disk.disk.is_some(), "--record needs --disk DIR");
        let (capacity, policy, records) = (disk.disk_capacity, disk.disk_policy, disk.record);
        let disk_settings = |folder| disk::Settings { folder, capacity, policy, records };
        let lifetimes_of = |host: Option<&Host>| Lifetimes {
            default_ttl: host.and_then(|it| it.default_ttl).unwrap_or(freshness.default_ttl),
            min_ttl: host.and_then(|it| it.min_ttl).unwrap_or(freshness.min_ttl),
            max_stale: host.and_then(|it| it.max_stale).unwrap_or(freshness.max_stale),
        };
        let by_origin = hosts.iter().map(|host| (host.url.origin(), lifetimes_of(Some(host))));
        let (roots, pem) = read_roots(&network.ca_file)?;
        let identity = redis.shared_cert.as_deref().map(read_file).transpose()?;
        let access_log = cache.access_log.as_deref().map(open_access_log).transpose()?;
        let folder = disk.disk.as_deref().map(disk::Folder::claim).transpose()?;
        let (max_unsized, max_unranged) = (limits.max_unsized, limits.max_unranged);
        let engine = engine::Settings {
            policy: cache.policy,
            capacity: cache.capacity,
            tuning: tuning.tuning(),
            access_log,
            disk: folder.map(|claimed| claimed.map(disk_settings)),
            offline: disk.offline,
            shared: shared::Settings::new(&redis.shared, pem, identity, redis.shared_timeout)?,
            lifetimes: engine::LifetimeRules {
                general: lifetimes_of(None),
                by_origin: by_origin.collect(),
            },
            limits: engine::Limits { max_unsized, max_unranged, max_decoded: limits.max_decoded },
        };
        let origin = origin::Settings {
            timeout: network.timeout,
            proxies: Proxies::read(|name| std::env::var_os(name))?,
            user_agent: network.user_agent,
            extra_roots: roots,
            limits: origin::Limits {
                general: HostLimits {
                    concurrency: limits.host_concurrency,
                    rate: limits.host_rate,
                    bandwidth: limits.max_bandwidth,
                },
                by_origin: hosts.iter().map(|host| (host.url.origin(), host.limits)).collect(),
            },
            credentials: Credentials::new(
                read_logins(network.netrc, network.cookies)?,
                read_identity(network.client_cert.as_deref(), network.client_key.as_deref())?,
                hosts.into_iter().map(|host| (host.url, host.login)).collect(),
            ),
            guard: Guard {
                allow: limits.allow_host,
                deny: limits.deny_host,
                allow_private_redirects: limits.allow_private_redirects,
                allow_http_redirects: limits.allow_http_redirects,
                targets: targets.into(),
            },
        };
        Ok((engine, origin))
    }
}

fn open_access_log(path: &Path) -> Result<std::fs::File> {
    let opened = engine::access_log::open(path);
    opened.with_context(|| format!("cannot use --access-log {}", path.display()))
}

/// The certificates of all the files, and the same in PEM for Redis.
fn read_roots(paths: &[PathBuf]) -> Result<(Vec<Certificate>, Option<Vec<u8>>)> {
    let (mut roots, mut texts) = (Vec::new(), Vec::new());
    for path in paths {
        let text = read_file(path)?;
        let found = Certificate::from_pem_bundle(&text).unwrap_or_default();
        ensure!(!found.is_empty(), "--ca-file {} holds no certificate in PEM form", path.display());
        roots.extend(found);
        texts.push(text);
    }
    Ok((roots, (!texts.is_empty()).then(|| texts.join(&b'\n'))))
}

fn read_logins(netrc: Option<PathBuf>, cookies: Option<PathBuf>) -> Result<LoginFiles> {
    let read = |path: &Path| {
        let watched = std::path::absolute(path).ok().filter(|it| it.is_file());
        anyhow::Ok(LoginText { text: read_file(path)?, path: watched })
    };
    let of_variable = std::env::var_os("NETRC").filter(|it| !it.is_empty()).map(PathBuf::from);
    let netrc = match (netrc.or(of_variable), std::env::home_dir()) {
        (Some(named), _) => read(&named)?,
        (None, Some(home)) => {
            let path = home.join(".netrc");
            read(&path).unwrap_or(LoginText { text: Vec::new(), path: Some(path) })
        }
        (None, None) => LoginText::default(),
    };
    let cookies = cookies.as_deref().map(read).transpose()?.unwrap_or_default();
    LoginFiles::new(netrc, cookies).context("cannot use --cookies")
}
