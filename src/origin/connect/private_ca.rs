//! Certificates that curl takes and the rules of the public web do not, from the user's own CAs only.
//!
//! They are what `openssl` makes by default: a server's certificate that is marked as a CA, one of
//! version 1, and one that has its name only in the subject. Signature, dates, purpose and name are
//! checked all the same.

use std::net::IpAddr;

use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::WebPkiSupportedAlgorithms;
use rustls::pki_types::{
    CertificateDer, ServerName, SignatureVerificationAlgorithm, SubjectPublicKeyInfoDer, UnixTime,
};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, Error, RootCertStore};
use x509_cert::der::asn1::AnyRef;
use x509_cert::der::oid::db::{rfc4519, rfc5280};
use x509_cert::der::{Decode, Encode};
use x509_cert::ext::pkix::name::GeneralName;
use x509_cert::ext::pkix::{
    BasicConstraints, ExtendedKeyUsage, KeyUsage, NameConstraints, SubjectAltName,
};
use x509_cert::{Certificate, TbsCertificate, Version};

#[derive(Debug)]
pub(super) struct PrivateCas {
    /// They are parsed only when the strict rules have refused a server, since a bundle may be large.
    roots: Vec<CertificateDer<'static>>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl PrivateCas {
    pub fn new(roots: &[CertificateDer<'static>], algorithms: WebPkiSupportedAlgorithms) -> Self {
        Self { roots: roots.to_vec(), algorithms }
    }

    /// `None` if it has nothing to add to the refusal of the strict rules.
    pub fn verify(
        &self,
        der: &CertificateDer<'_>,
        others: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        now: UnixTime,
    ) -> Option<Result<(), Error>> {
        let certificate = Certificate::from_der(der).ok()?;
        let leaf = certificate.tbs_certificate();
        // This refuses a critical extension that we do not know. Version 1 has none.
        let parsed =
            if is_version_1(leaf) { None } else { Some(ParsedCertificate::try_from(der).ok()?) };
        let is_trusted = self.roots.iter().any(|root| root == der)
            || self.is_issuer_of(&certificate)
            || parsed.as_ref().is_some_and(|parsed| self.lead_to(parsed, others, now));
        if !is_trusted {
            // The strict rules would blame its form, which is not what the user has to change.
            let is_odd = is_version_1(leaf) || is_ca(leaf);
            return is_odd.then(|| Err(CertificateError::UnknownIssuer.into()));
        }
        Some(check_dates(leaf, now).and(check_purpose(leaf)).and_then(|()| match parsed {
            Some(parsed) if has_alternative_names(leaf) => verify_server_name(&parsed, name),
            _ => check_common_name(leaf, name),
        }))
    }

    /// Those that may vouch for any name. We could not hold a name in the subject against a constraint.
    fn issuers(&self) -> impl Iterator<Item = (&CertificateDer<'static>, Certificate)> {
        let roots =
            self.roots.iter().filter_map(|der| Some((der, Certificate::from_der(der).ok()?)));
        roots.filter(|(_, root)| {
            let root = root.tbs_certificate();
            let usage = root.get_extension::<KeyUsage>();
            let may_sign = usage.is_ok_and(|it| it.is_none_or(|(_, usage)| usage.key_cert_sign()));
            let is_old_root = is_version_1(root) && root.subject() == root.issuer();
            (is_ca(root) || is_old_root) && may_sign && is_unconstrained(root)
        })
    }

    fn is_issuer_of(&self, certificate: &Certificate) -> bool {
        let leaf = certificate.tbs_certificate();
        let is_signed_by = |root: &TbsCertificate| {
            let (named, message) = (leaf.signature().to_der().ok()?, leaf.to_der().ok()?);
            let named = AnyRef::from_der(&named).ok()?.value();
            let (key, signature) = (key_of(root)?, certificate.signature().as_bytes()?);
            let mut algorithms =
                self.algorithms.all.iter().filter(|it| *it.signature_alg_id() == *named);
            Some(algorithms.any(|it| has_signed(&key, *it, &message, signature)))
        };
        self.issuers().any(|(_, root)| {
            let root = root.tbs_certificate();
            root.subject() == leaf.issuer() && is_signed_by(root) == Some(true)
        })
    }

    /// Whether the strict rules find a chain from one of them to `leaf`, whatever its name.
    fn lead_to(
        &self,
        leaf: &ParsedCertificate<'_>,
        others: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> bool {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(self.issuers().map(|(der, _)| der.clone()));
        let mut others = others.to_vec();
        others.retain(|der| {
            Certificate::from_der(der).is_ok_and(|it| is_unconstrained(it.tbs_certificate()))
        });
        verify_server_cert_signed_by_trust_anchor(leaf, &roots, &others, now, self.algorithms.all)
            .is_ok()
    }
}

/// rustls cannot take the key out of such a certificate, and needs it to check the handshake.
pub(super) fn key_of_version_1(
    der: &CertificateDer<'_>,
) -> Option<SubjectPublicKeyInfoDer<'static>> {
    ParsedCertificate::try_from(der).err()?;
    let certificate = Certificate::from_der(der).ok()?;
    key_of(Some(certificate.tbs_certificate()).filter(|it| is_version_1(it))?)
}

pub(super) fn has_signed(
    key: &SubjectPublicKeyInfoDer<'_>,
    algorithm: &dyn SignatureVerificationAlgorithm,
    message: &[u8],
    signature: &[u8],
) -> bool {
    let key = webpki::RawPublicKeyEntity::try_from(key);
    key.is_ok_and(|key| key.verify_signature(algorithm, message, signature).is_ok())
}

fn key_of(certificate: &TbsCertificate) -> Option<SubjectPublicKeyInfoDer<'static>> {
    certificate.subject_public_key_info().to_der().ok().map(Into::into)
}

fn is_version_1(certificate: &TbsCertificate) -> bool {
    certificate.version() == Version::V1 && certificate.extensions().is_none()
}

fn is_ca(certificate: &TbsCertificate) -> bool {
    matches!(certificate.get_extension(), Ok(Some((_, BasicConstraints { ca: true, .. }))))
}

fn is_unconstrained(certificate: &TbsCertificate) -> bool {
    matches!(certificate.get_extension::<NameConstraints>(), Ok(None))
}

/// With any, the subject does not count (RFC 6125, section 6.4.4).
fn has_alternative_names(leaf: &TbsCertificate) -> bool {
    let is_host =
        |name: &GeneralName| matches!(name, GeneralName::DnsName(_) | GeneralName::IpAddress(_));
    match leaf.get_extension::<SubjectAltName>() {
        Ok(names) => names.is_some_and(|(_, names)| names.0.iter().any(is_host)),
        Err(_) => true,
    }
}

fn check_dates(leaf: &TbsCertificate, now: UnixTime) -> Result<(), Error> {
    let validity = leaf.validity();
    let [not_before, not_after] = [validity.not_before, validity.not_after]
        .map(|time| UnixTime::since_unix_epoch(time.to_unix_duration()));
    match now {
        time if time < not_before => {
            Err(CertificateError::NotValidYetContext { time, not_before }.into())
        }
        time if time > not_after => {
            Err(CertificateError::ExpiredContext { time, not_after }.into())
        }
        _ => Ok(()),
    }
}

fn check_purpose(leaf: &TbsCertificate) -> Result<(), Error> {
    match leaf.get_extension::<ExtendedKeyUsage>() {
        Ok(None) => Ok(()),
        Ok(Some((_, purposes))) if purposes.0.contains(&rfc5280::ID_KP_SERVER_AUTH) => Ok(()),
        _ => Err(CertificateError::InvalidPurpose.into()),
    }
}

fn check_common_name(leaf: &TbsCertificate, expected: &ServerName<'_>) -> Result<(), Error> {
    // The last is the most specific, and the one that curl takes.
    let name = leaf.subject().iter().filter(|part| part.oid == rfc4519::CN).last();
    let name = name.and_then(|part| str::from_utf8(part.value.value()).ok());
    if name.is_some_and(|name| names(name, expected)) {
        return Ok(());
    }
    let presented =
        Vec::from_iter(name.map(|name| format!("CN={:.100}", name.escape_debug().to_string())));
    Err(CertificateError::NotValidForNameContext { expected: expected.to_owned(), presented }
        .into())
}

/// A `*` stands for one whole label, in front of at least two others.
fn names(pattern: &str, host: &ServerName<'_>) -> bool {
    let host = match host {
        ServerName::DnsName(name) => name.as_ref().trim_end_matches('.'),
        ServerName::IpAddress(address) => return pattern.parse() == Ok(IpAddr::from(*address)),
        _ => return false,
    };
    let pattern = pattern.strip_suffix('.').unwrap_or(pattern);
    match pattern.strip_prefix("*.").filter(|rest| rest.contains('.')) {
        Some(rest) => host.split_once('.').is_some_and(|(_, it)| it.eq_ignore_ascii_case(rest)),
        None => host.eq_ignore_ascii_case(pattern),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    fn is_named(pattern: &str, host: &str) -> bool {
        names(pattern, &ServerName::try_from(host).unwrap())
    }

    #[test]
    fn a_common_name_is_for_one_host_or_one_level_of_a_domain() {
        for (pattern, host, expected) in [
            ("Nas.Lan", "nas.lan.", true),
            ("*.site.test", "a.site.test", true),
            ("*.site.test", "site.test", false),
            ("*.site.test", "a.b.site.test", false),
            ("*.test", "a.test", false),
            ("a*.site.test", "ab.site.test", false),
            ("nas.lan\0.other.test", "nas.lan", false),
            ("127.0.0.1", "127.0.0.1", true),
            ("*.0.0.1", "127.0.0.1", false),
            ("0::1", "::1", true),
        ] {
            assert_eq!(is_named(pattern, host), expected, "{pattern} for {host}");
        }
    }

    proptest! {
        #![proptest_config(crate::seeded(512))]

        #[test]
        fn no_pattern_reaches_beyond_its_last_two_labels(pattern in "[ab*.]{0,7}", host in "[ab](\\.[ab]){0,3}") {
            let end = |name: &str| name.trim_end_matches('.').rsplit('.').take(2).collect::<String>();
            prop_assert!(!is_named(&pattern, &host) || end(&pattern) == end(&host));
        }
    }
}
