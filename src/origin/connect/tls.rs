//! TLS for every HTTP client: whom we trust, and which certificate we show.

use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{self, CryptoProvider, WebPkiSupportedAlgorithms, aws_lc_rs};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, Error, InconsistentKeys, RootCertStore,
    SignatureScheme,
};

use super::private_ca::{self, PrivateCas};

/// A client certificate with its key.
#[derive(Clone)]
pub(crate) struct Identity(Arc<CertifiedKey>);

#[derive(Debug, thiserror::Error)]
pub(crate) enum BadIdentity {
    #[error("must hold a certificate and an unencrypted key, in PEM")]
    Unreadable,
    #[error("do not belong together")]
    Mismatch,
}

impl Identity {
    pub fn from_pem(pem: &[u8]) -> Result<Self, BadIdentity> {
        let chain = CertificateDer::pem_slice_iter(pem).collect::<Result<Vec<_>, _>>();
        let chain = chain.ok().filter(|chain| !chain.is_empty());
        let key = PrivateKeyDer::pem_slice_iter(pem).map_while(Result::ok).last();
        let key = key.and_then(|key| aws_lc_rs::sign::any_supported_type(&key).ok());
        let (chain, key) = chain.zip(key).ok_or(BadIdentity::Unreadable)?;
        let identity = CertifiedKey::new(chain, key);
        match identity.keys_match() {
            Err(Error::InconsistentKeys(InconsistentKeys::KeyMismatch)) => {
                Err(BadIdentity::Mismatch)
            }
            // The server is the judge of a certificate that rustls cannot read, such as one of version 1.
            _ => Ok(Self(identity.into())),
        }
    }
}

/// The certificates in a PEM file that can be trusted as roots.
pub(crate) fn roots_in(pem: &[u8]) -> Vec<CertificateDer<'static>> {
    let certificates = CertificateDer::pem_slice_iter(pem).filter_map(Result::ok);
    certificates.filter(|it| RootCertStore::empty().add(it.clone()).is_ok()).collect()
}

/// What all clients share, so that the system's roots are read only once.
pub(super) struct Tls {
    provider: Arc<CryptoProvider>,
    verifier: Arc<Verifier>,
}

impl Tls {
    pub fn new(roots: &[CertificateDer<'static>]) -> Self {
        let provider = Arc::new(aws_lc_rs::default_provider());
        let algorithms = provider.signature_verification_algorithms;
        let strict = rustls_platform_verifier::Verifier::new_with_extra_roots(
            roots.to_vec(),
            provider.clone(),
        );
        let private = PrivateCas::new(roots, algorithms);
        Self { provider, verifier: Arc::new(Verifier { strict: strict.ok(), private, algorithms }) }
    }

    pub fn config(
        &self,
        identity: Option<&Identity>,
        is_http1: bool,
    ) -> Result<ClientConfig, Error> {
        let builder = ClientConfig::builder_with_provider(Arc::clone(&self.provider))
            .with_safe_default_protocol_versions()?
            .dangerous()
            .with_custom_certificate_verifier(self.verifier.clone());
        let mut config = match identity {
            Some(Identity(key)) => {
                builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(Arc::clone(key))))
            }
            None => builder.with_no_client_auth(),
        };
        config.alpn_protocols.extend((!is_http1).then(|| b"h2".to_vec()));
        config.alpn_protocols.push(b"http/1.1".to_vec());
        Ok(config)
    }
}

/// The rules of the public web first, and then for the user's own CAs those of curl.
#[derive(Debug)]
struct Verifier {
    /// `None` if there are no roots at all. Such a machine can still use plain HTTP.
    strict: Option<rustls_platform_verifier::Verifier>,
    private: PrivateCas,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        others: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let verdict = match &self.strict {
            Some(strict) => strict.verify_server_cert(leaf, others, name, ocsp, now),
            None => Err(CertificateError::UnknownIssuer.into()),
        };
        verdict.or_else(|refusal| {
            self.private.verify(leaf, others, name, now).unwrap_or(Err(refusal))?;
            Ok(ServerCertVerified::assertion())
        })
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let Some(key) = private_ca::key_of_version_1(leaf) else {
            return crypto::verify_tls12_signature(message, leaf, signed, &self.algorithms);
        };
        let of_scheme = self.algorithms.mapping.iter().filter(|(it, _)| *it == signed.scheme);
        let mut algorithms = of_scheme.flat_map(|(_, algorithms)| *algorithms);
        match algorithms.any(|it| private_ca::has_signed(&key, *it, message, signed.signature())) {
            true => Ok(HandshakeSignatureValid::assertion()),
            false => Err(CertificateError::BadSignature.into()),
        }
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let algorithms = &self.algorithms;
        match private_ca::key_of_version_1(leaf) {
            Some(key) => {
                crypto::verify_tls13_signature_with_raw_key(message, &key, signed, algorithms)
            }
            None => crypto::verify_tls13_signature(message, leaf, signed, algorithms),
        }
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
