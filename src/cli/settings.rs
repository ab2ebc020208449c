//! From flags and the files that they name to the settings of the engine and the origin.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use reqwest::{Certificate, Identity};

use super::config::Host;
use super::flags::{DiskFlags, EngineFlags};
use crate::http::freshness::Lifetimes;
use crate::origin::{Credentials, Guard, Netrc, Proxies};
use crate::{disk, engine, origin};

/// Far above any real certificate bundle or configuration, and it stops at `/dev/zero`.
const MAX_FILE: u64 = 16 << 20;

/// Text with a byte-order mark comes back as UTF-8 without one.
pub(super) fn decoded<R: Read>(text: R) -> impl Read + use<R> {
    encoding_rs_io::DecodeReaderBytesBuilder::new().utf8_passthru(true).strip_bom(true).build(text)
}

/// Reads a small file of text.
pub(super) fn read_file(path: &Path) -> Result<Vec<u8>, String> {
    let read = || {
        let mut text = Vec::new();
        let file = decoded(File::open(path)?);
        match file.take(MAX_FILE).read_to_end(&mut text)? as u64 {
            MAX_FILE => Err(io::Error::other("it is past the limit of 16 MiB")),
            _ => Ok(text),
        }
    };
    read().map_err(|error| format!("cannot read {}: {error}", path.display()))
}

pub(super) fn read_identity(
    certificate: Option<&Path>,
    key: Option<&Path>,
) -> Result<Option<Identity>, String> {
    let Some(certificate) = certificate else {
        return key.map_or(Ok(None), |_| Err("client-key needs a client-cert".to_owned()));
    };
    let pem =
        [read_file(certificate)?, key.map(read_file).transpose()?.unwrap_or_default()].join(&b'\n');
    Identity::from_pem(&pem).map(Some).map_err(|_| {
        let shown = certificate.display();
        format!("{shown} and its client-key must hold a certificate and an unencrypted key, in PEM")
    })
}

fn claim_disk(flags: &DiskFlags) -> Result<Option<Result<disk::Settings, String>>, String> {
    let Some(path) = &flags.disk else {
        return if flags.record { Err("--record needs --disk DIR".to_owned()) } else { Ok(None) };
    };
    let (capacity, policy, records) = (flags.disk_capacity, flags.disk_policy, flags.record);
    Ok(Some(
        disk::Folder::claim(path)
            .map_err(super::describe)?
            .map_err(super::describe)
            .map(|folder| disk::Settings { folder, capacity, policy, records }),
    ))
}

fn open_access_log(path: &Path) -> Result<File, String> {
    engine::access_log::open(path)
        .map_err(|error| format!("cannot use --access-log {}: {error}", path.display()))
}

fn read_roots(path: &Path) -> Result<Vec<Certificate>, String> {
    let roots =
        Certificate::from_pem_bundle(&read_file(path)?).ok().filter(|roots| !roots.is_empty());
    roots.ok_or(format!("--ca-file {} holds no certificate in PEM form", path.display()))
}

fn read_netrc(named: Option<PathBuf>) -> Result<Netrc, String> {
    // The usual file is passed over if we cannot read it, as under sudo with another's HOME.
    let usual = || read_file(&std::env::home_dir()?.join(".netrc")).ok();
    let text = match named
        .or_else(|| std::env::var_os("NETRC").filter(|it| !it.is_empty()).map(PathBuf::from))
    {
        Some(path) => read_file(&path)?,
        None => usual().unwrap_or_default(),
    };
    Ok(Netrc::parse(&text))
}

pub(super) fn build(
    flags: EngineFlags,
    hosts: Vec<Host>,
) -> Result<(engine::Settings, origin::Settings), String> {
    let EngineFlags { cache, tuning, disk, freshness, network, limits, shared } = flags;
    let lifetimes = Lifetimes {
        default_ttl: freshness.default_ttl,
        min_ttl: freshness.min_ttl,
        max_stale: freshness.max_stale,
    };
    let lifetimes_of = |host: &Host| Lifetimes {
        default_ttl: host.default_ttl.unwrap_or(lifetimes.default_ttl),
        min_ttl: host.min_ttl.unwrap_or(lifetimes.min_ttl),
        max_stale: host.max_stale.unwrap_or(lifetimes.max_stale),
    };
    let engine = engine::Settings {
        policy: cache.policy,
        capacity: cache.capacity,
        tuning: tuning.tuning(),
        access_log: cache.access_log.as_deref().map(open_access_log).transpose()?,
        disk: claim_disk(&disk)?,
        offline: disk.offline,
        shared: shared.settings(&network.ca_file)?,
        lifetimes,
        lifetimes_by_origin: hosts
            .iter()
            .map(|host| (host.url.origin(), lifetimes_of(host)))
            .collect(),
        max_unsized: limits.max_unsized,
        max_unranged: limits.max_unranged,
        max_decoded: limits.max_decoded,
    };

    let roots: Result<Vec<Vec<Certificate>>, String> =
        network.ca_file.iter().map(|path| read_roots(path)).collect();
    let origin = origin::Settings {
        start_event_loop: crate::proxy::event_loop::for_origins,
        timeout: network.timeout,
        proxies: Proxies::read(|name| std::env::var_os(name)).map_err(|error| error.to_string())?,
        user_agent: network.user_agent,
        extra_roots: roots?.concat(),
        credentials: Credentials::new(
            read_netrc(network.netrc)?,
            read_identity(network.client_cert.as_deref(), network.client_key.as_deref())?,
            hosts.into_iter().map(|host| (host.url, host.login)).collect(),
        ),
        guard: Guard {
            allow: limits.allow_host,
            deny: limits.deny_host,
            allow_private_redirects: limits.allow_private_redirects,
            allow_http_redirects: limits.allow_http_redirects,
            ..Guard::default()
        },
    };
    Ok((engine, origin))
}
