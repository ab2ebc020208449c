//! Where Redis is, and how to log in. Nothing here implements `Debug`, and no error quotes a URL.

use std::time::Duration;

use redis::{
    Client, ClientTlsConfig, ConnectionAddr, ConnectionInfo, IntoConnectionInfo, RedisResult,
    TlsCertificates,
};

pub(in crate::cluster) const FLAG: &str = "--shared";

/// The first of these that is set is the password, unless the URL has one.
const PASSWORD_VARIABLES: [&str; 3] =
    ["WEBCACHEFS_REDIS_PASSWORD", "REDIS_PASSWORD", "REDISCLI_AUTH"];

const FORM: &str = "--shared takes redis://HOST:PORT, or rediss://HOST:PORT for TLS";

#[derive(Debug, thiserror::Error)]
pub(crate) enum SettingsError {
    /// It drops the library's error, which may quote a password.
    #[error("{FORM}")]
    Url,
    #[error("{FORM}, and the same kind for all nodes")]
    MixedSchemes,
    /// The library's text includes its own causes.
    #[error("cannot set up --shared: {0}")]
    Client(redis::RedisError),
}

pub(super) type Address = (String, u16);

pub(crate) struct Settings {
    pub(super) seeds: Vec<Address>,
    /// Of the first URL. Every node gets its scheme and login.
    pattern: ConnectionInfo,
    certificates: TlsCertificates,
    pub(super) timeout: Duration,
}

impl Settings {
    /// `roots` and `identity` are in PEM.
    pub fn new(
        urls: &[String],
        roots: Option<Vec<u8>>,
        identity: Option<Vec<u8>>,
        timeout: Duration,
    ) -> Result<Option<Self>, SettingsError> {
        let infos = urls.iter().map(|url| url.trim().into_connection_info());
        let infos: Vec<_> = infos.collect::<Result<_, _>>().map_err(|_| SettingsError::Url)?;
        let Some(mut pattern) = infos.first().cloned() else { return Ok(None) };
        let seeds = infos.iter().map(|info| match (info.addr(), pattern.addr()) {
            (ConnectionAddr::Tcp(host, port), ConnectionAddr::Tcp(..))
            | (ConnectionAddr::TcpTls { host, port, .. }, ConnectionAddr::TcpTls { .. }) => {
                Ok((host.clone(), *port))
            }
            _ => Err(SettingsError::MixedSchemes),
        });
        let seeds = seeds.collect::<Result<Vec<Address>, _>>()?;

        let mut login = pattern.redis_settings().clone().set_skip_set_lib_name();
        let mut passwords = PASSWORD_VARIABLES.iter().filter_map(|name| std::env::var(name).ok());
        if let (None, Some(password)) = (login.password(), passwords.find(|it| !it.is_empty())) {
            login = login.set_password(password);
        }
        let tcp = pattern.tcp_settings().clone().set_nodelay(true);
        pattern = pattern.set_redis_settings(login).set_tcp_settings(tcp);
        // The library panics if it has to choose.
        _ = rustls::crypto::aws_lc_rs::default_provider().install_default();
        let client_tls =
            identity.map(|pem| ClientTlsConfig { client_cert: pem.clone(), client_key: pem });
        let certificates = TlsCertificates { client_tls, root_cert: roots };
        let settings = Self { seeds, pattern, certificates, timeout };
        settings.client(&settings.seeds[0]).map_err(SettingsError::Client)?;
        Ok(Some(settings))
    }

    pub(super) fn client(&self, (host, port): &Address) -> RedisResult<Client> {
        let (host, port, info) = (host.clone(), *port, self.pattern.clone());
        if matches!(info.addr(), ConnectionAddr::Tcp(..)) {
            return Client::open(info.set_addr(ConnectionAddr::Tcp(host, port)));
        }
        let address = ConnectionAddr::TcpTls { host, port, insecure: false, tls_params: None };
        Client::build_with_tls(info.set_addr(address), self.certificates.clone())
    }
}
