//! From `Settings` and the files that they name to the settings of the engine and the origin.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use ipnet::IpNet;
use rustls::pki_types::CertificateDer;

use super::flags::{Host, Settings};
use super::text_files::read_file;
use crate::cli::daemon;
use crate::cli::output::remark;
use crate::cluster::shared;
use crate::engine::LifetimeRules;
use crate::http::freshness::Lifetimes;
use crate::origin::{Credentials, Guard, HostLimits, LoginFiles, LoginText, Proxies, roots_in};
use crate::{disk, engine, origin};

impl Settings {
    /// `targets` are the networks of `--allow-target`.
    pub fn build(mut self, targets: &[IpNet]) -> Result<(engine::Settings, origin::Settings)> {
        ensure!(!self.disk.record || self.disk.disk.is_some(), "--record needs --disk DIR");
        let (lifetimes, origin) = (self.lifetimes(), self.take_origin(targets)?);
        let Self { cache, tuning, disk, network, limits, redis, files, .. } = self;
        let (capacity, policy, records) = (disk.disk_capacity, disk.disk_policy, disk.record);
        let disk_settings = |folder| disk::Settings { folder, capacity, policy, records };
        // They are read a second time, for Redis.
        let files = files.for_reload();
        let roots = network.ca_file.iter().map(|it| files.read(it)).collect::<Result<Vec<_>>>()?;
        let pem = (!roots.is_empty()).then(|| roots.join(&b'\n'));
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
            is_anonymous: false,
            looks_ahead: network.look_ahead,
            shared: shared::Settings::new(&redis.shared, pem, identity, redis.shared_timeout)?,
            lifetimes,
            limits: engine::Limits {
                max_unsized,
                max_unranged,
                max_decoded: limits.max_decoded,
                stream_after: limits.stream_after,
            },
        };
        Ok((engine, origin))
    }

    pub(super) fn lifetimes(&self) -> LifetimeRules {
        let general = &self.freshness;
        let lifetimes_of = |host: Option<&Host>| Lifetimes {
            default_ttl: host.and_then(|it| it.default_ttl).unwrap_or(general.default_ttl),
            min_ttl: host.and_then(|it| it.min_ttl).unwrap_or(general.min_ttl),
            max_stale: host.and_then(|it| it.max_stale).unwrap_or(general.max_stale),
        };
        let by_origin = self.hosts.iter().map(|host| (host.url.origin(), lifetimes_of(Some(host))));
        LifetimeRules { general: lifetimes_of(None), by_origin: by_origin.collect() }
    }

    /// It takes the hosts' sections with it.
    pub(super) fn take_origin(&mut self, targets: &[IpNet]) -> Result<origin::Settings> {
        let hosts = std::mem::take(&mut self.hosts);
        if hosts.iter().any(|host| host.login.command.is_some()) {
            daemon::keep_exit_statuses().context("cannot catch signals")?;
        }
        let Self { network, limits, files, .. } = &*self;
        Ok(origin::Settings {
            timeout: network.timeout,
            proxies: Proxies::read(|name| std::env::var_os(name))?,
            user_agent: network.user_agent.clone(),
            extra_roots: self.read_roots()?,
            limits: origin::Limits {
                general: HostLimits {
                    concurrency: limits.host_concurrency,
                    rate: limits.host_rate,
                    bandwidth: limits.max_bandwidth,
                },
                by_origin: hosts.iter().map(|host| (host.url.origin(), host.limits)).collect(),
            },
            listings: hosts.iter().filter_map(|it| Some((it.url.origin(), it.listing?))).collect(),
            credentials: Credentials::new(
                self.read_logins()?,
                files
                    .read_identity(network.client_cert.as_deref(), network.client_key.as_deref())?,
                hosts.into_iter().map(|host| (host.url, host.login)).collect(),
            ),
            guard: Guard {
                allow: limits.allow_host.clone(),
                deny: limits.deny_host.clone(),
                allow_private_redirects: limits.allow_private_redirects,
                allow_http_redirects: limits.allow_http_redirects,
                targets: targets.into(),
            },
        })
    }

    /// As for curl, the flag takes the place of the variable.
    fn read_roots(&self) -> Result<Vec<CertificateDer<'static>>> {
        let (source, paths) = match &self.network.ca_file[..] {
            [] => ("CURL_CA_BUNDLE", Vec::from_iter(path_in("CURL_CA_BUNDLE"))),
            paths => ("--ca-file", paths.to_vec()),
        };
        let mut roots = Vec::new();
        for path in paths {
            let found =
                roots_in(&self.files.read(&path).with_context(|| format!("cannot use {source}"))?);
            ensure!(
                !found.is_empty(),
                "{source} {} holds no certificate in PEM form",
                path.display()
            );
            roots.extend(found);
        }
        Ok(roots)
    }

    fn read_logins(&self) -> Result<LoginFiles> {
        let (network, files) = (&self.network, &self.files);
        let usual = std::env::home_dir().map(|home| home.join(".netrc"));
        let netrc = match (network.netrc.clone().or_else(|| path_in("NETRC")), usual) {
            (Some(named), _) => files.read_logins(&named)?,
            // The usual file may appear later, or be closed to us, as under sudo with another's HOME.
            (None, Some(usual)) => files.read_logins(&usual).unwrap_or_else(|_| LoginText {
                text: Vec::new(),
                path: Some(files.absolute(&usual)),
            }),
            (None, None) => LoginText::default(),
        };
        let cookies = network.cookies.as_deref().map(|path| files.read_logins(path)).transpose()?;
        let logins = LoginFiles::new(netrc, cookies.unwrap_or_default(), files.mount.clone())
            .context("cannot use --cookies")?;
        logins.problems().for_each(|problem| match files.is_reload {
            true => tracing::warn!("{problem}"),
            // There is no log yet.
            false => remark(problem),
        });
        Ok(logins)
    }
}

fn path_in(variable: &str) -> Option<PathBuf> {
    std::env::var_os(variable).filter(|value| !value.is_empty()).map(PathBuf::from)
}

fn open_access_log(path: &Path) -> Result<std::fs::File> {
    let opened = engine::access_log::open(path);
    opened.with_context(|| format!("cannot use --access-log {}", path.display()))
}
