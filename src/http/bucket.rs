//! From `s3:/BUCKET/KEY` and `gs:/BUCKET/KEY` to URLs, and from S3's answers to a bucket's region.

use std::sync::LazyLock;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_encode};
use url::Url;

use super::{Headers, colons};

/// What to encode in one name of a key. S3 would take a bare `+` for a space.
pub(crate) const IN_KEY: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Store {
    S3,
    Google,
}

#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub(crate) enum InvalidKey {
    #[error("a bucket's name has only letters, digits, dots, hyphens and underscores")]
    Bucket,
    #[error("no URL can name a key that has . or .. between its slashes")]
    Dots,
    #[error("${0} is not an http or https URL without a password and a query")]
    Endpoint(&'static str),
}

/// `None` stands for the store's own servers.
type Endpoint = Result<Option<Url>, InvalidKey>;

impl Store {
    /// The store for a name such as `s3:`.
    pub fn named(name: &str) -> Option<Self> {
        let name = colons::restored(name);
        let name = name.strip_suffix(':')?;
        [Self::S3, Self::Google].into_iter().find(|it| name.eq_ignore_ascii_case(it.scheme()))
    }

    pub fn scheme(self) -> &'static str {
        match self {
            Self::S3 => "s3",
            Self::Google => "gs",
        }
    }

    /// The URL that the bucket's keys are appended to. It ends with a slash.
    pub fn bucket_url(self, bucket: &str) -> Result<String, InvalidKey> {
        static ENDPOINTS: LazyLock<[Endpoint; 2]> = LazyLock::new(|| {
            let variable = |name: &str| Some(std::env::var_os(name)?.to_string_lossy().into());
            [Store::S3, Store::Google].map(|store| store.endpoint(variable))
        });
        self.bucket_url_at(ENDPOINTS[self as usize].clone()?.as_ref(), bucket)
    }

    /// A variable that cannot be read is an error, so that a private name never goes to the public store.
    fn endpoint(self, variable: impl Fn(&str) -> Option<String>) -> Endpoint {
        let names: &[&str] = match self {
            Self::S3 => &["AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL"],
            Self::Google => &["STORAGE_EMULATOR_HOST"],
        };
        let mut values = names.iter().filter_map(|&name| Some((name, variable(name)?)));
        let Some((name, text)) = values.find(|(_, text)| !text.is_empty()) else { return Ok(None) };
        // Google's libraries take a bare `host:port` for plain http.
        let is_bare = self == Self::Google && !text.contains("://");
        let url = Url::parse(&if is_bare { format!("http://{text}") } else { text }).ok();
        let url = url.filter(|url| {
            matches!(url.scheme(), "http" | "https")
                && url.username().is_empty()
                && url.password().or(url.query()).or(url.fragment()).is_none()
        });
        url.map(Some).ok_or(InvalidKey::Endpoint(name))
    }

    fn bucket_url_at(self, endpoint: Option<&Url>, bucket: &str) -> Result<String, InvalidKey> {
        check_bucket(bucket)?;
        // Amazon's certificate covers one label before `s3`, and a host's name has no capitals.
        let is_label = bucket.len() <= 63
            && !bucket.ends_with('-')
            && !bucket.starts_with("xn--")
            && !bucket.contains(|c: char| c.is_ascii_uppercase() || matches!(c, '.' | '_'));
        Ok(match (endpoint, self) {
            (Some(url), _) => format!("{}/{bucket}/", url.as_str().trim_end_matches('/')),
            (None, Self::S3) if is_label => format!("https://{bucket}.s3.amazonaws.com/"),
            (None, Self::S3) => format!("https://s3.amazonaws.com/{bucket}/"),
            (None, Self::Google) => format!("https://storage.googleapis.com/{bucket}/"),
        })
    }
}

fn check_bucket(name: &str) -> Result<(), InvalidKey> {
    let is_valid = name.len() <= 255
        && name.starts_with(|c: char| c.is_ascii_alphanumeric())
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(&byte));
    is_valid.then_some(()).ok_or(InvalidKey::Bucket)
}

/// Appends one name of a key to a URL. No character in it has a special meaning.
pub(crate) fn append(url: &mut String, name: &[u8]) {
    url.extend(percent_encode(name, IN_KEY));
}

/// An object or a prefix, as people type it.
#[derive(Debug, PartialEq)]
pub(crate) struct Key<'a> {
    pub store: Store,
    pub bucket: &'a str,
    pub key: &'a str,
}

impl<'a> Key<'a> {
    /// Reads `s3://BUCKET/KEY` or `s3:/BUCKET/KEY`. `None` if the text names no store.
    pub fn parse(text: &'a str) -> Option<Result<Self, InvalidKey>> {
        let (first, rest) = text.split_once('/')?;
        let store = Store::named(first)?;
        let rest = rest.strip_prefix('/').unwrap_or(rest);
        let (bucket, key) = rest.split_once('/').unwrap_or((rest, ""));
        if key.split('/').any(|name| matches!(name, "." | "..")) {
            return Some(Err(InvalidKey::Dots));
        }
        Some(check_bucket(bucket).map(|()| Self { store, bucket, key }))
    }

    pub fn url(&self) -> Result<String, InvalidKey> {
        Ok(self.store.bucket_url(self.bucket)? + &self.encoded())
    }

    fn encoded(&self) -> String {
        let names = self.key.split('/').map(|it| percent_encode(it.as_bytes(), IN_KEY).to_string());
        names.collect::<Vec<_>>().join("/")
    }

    /// Its path below the mount, unless it has an empty name, which the kernel would drop.
    pub fn path(&self) -> Option<String> {
        let path = format!("{}:/{}/{}", self.store.scheme(), self.bucket, self.key);
        (!path.contains("//")).then_some(path)
    }
}

/// The host to ask in place of the one in `url`, if this answer says that the bucket is in another
/// region. S3 gives that answer no `Location`. For its newer regions the status is 400.
pub(crate) fn regional_host(url: &Url, status: u16, headers: &Headers) -> Option<String> {
    let region = headers.get("x-amz-bucket-region").filter(|it| is_region(it))?;
    let mut labels: Vec<&str> = url.domain()?.split('.').collect();
    // Two labels must follow, so that the new host belongs to the same domain.
    let service = labels[..labels.len().saturating_sub(2)].iter().rposition(|it| *it == "s3")?;
    let place = service + 1 + usize::from(labels[service + 1] == "dualstack");
    let has_region = labels.len() > place + 2 && is_region(labels[place]);
    let asked = if has_region { labels.remove(place) } else { "us-east-1" };
    let is_elsewhere = matches!(status, 301 | 400) && headers.get("location").is_none();
    labels.insert(place, region);
    (is_elsewhere && asked != region && labels.len() > place + 2).then(|| labels.join("."))
}

/// Whether it has the form of `eu-west-1`.
fn is_region(name: &str) -> bool {
    name.len() <= 32
        && name.starts_with(|c: char| c.is_ascii_lowercase())
        && name.ends_with(|c: char| c.is_ascii_digit())
        && name.contains('-')
        && name.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-'))
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    fn url_with(variables: &[(&str, &str)], text: &str) -> Result<String, InvalidKey> {
        let key = Key::parse(text).unwrap()?;
        let variable = |name: &str| Some(variables.iter().find(|it| it.0 == name)?.1.to_owned());
        let endpoint = key.store.endpoint(variable)?;
        Ok(key.store.bucket_url_at(endpoint.as_ref(), key.bucket)? + &key.encoded())
    }

    #[test]
    fn a_key_has_the_url_of_its_public_store() {
        for (text, url) in [
            ("s3://data/a/b.csv", "https://data.s3.amazonaws.com/a/b.csv"),
            ("S3:/data", "https://data.s3.amazonaws.com/"),
            ("s3%3A/data/a//", "https://data.s3.amazonaws.com/a//"),
            ("s3:/data/a+b %41?#", "https://data.s3.amazonaws.com/a%2Bb%20%2541%3F%23"),
            ("s3://my.data/a", "https://s3.amazonaws.com/my.data/a"),
            ("s3://Old_Data/a", "https://s3.amazonaws.com/Old_Data/a"),
            ("gs://my.data/a", "https://storage.googleapis.com/my.data/a"),
        ] {
            assert_eq!(url_with(&[], text).as_deref(), Ok(url));
        }
        for text in ["s3://", "s3:///a", "s3://.git", "s3://a@b/c", "gs://a:1/b", "s3://a/../b"] {
            assert!(url_with(&[], text).is_err(), "{text}");
        }
    }

    #[test]
    fn a_variable_names_another_endpoint_or_is_an_error() {
        let (own, general) = ("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL");
        let google = "STORAGE_EMULATOR_HOST";
        let all = [(general, "http://all"), (own, "https://own:9/x/"), (google, "g:1")];
        assert_eq!(url_with(&all, "s3://b/k").unwrap(), "https://own:9/x/b/k");
        assert_eq!(url_with(&all, "gs://b/k").unwrap(), "http://g:1/b/k");
        assert_eq!(url_with(&[all[0], (own, "")], "s3://b/k").unwrap(), "http://all/b/k");
        for bad in ["own:9000", "ftp://own", "http://me:pw@own", "http://own?a"] {
            assert_eq!(url_with(&[all[0], (own, bad)], "s3://b/k"), Err(InvalidKey::Endpoint(own)));
        }
    }

    fn moved(host: &str, status: u16, region: &str) -> Option<String> {
        let headers = Headers::of(&format!("x-amz-bucket-region: {region}"));
        regional_host(&format!("https://{host}/b/k").parse().ok()?, status, &headers)
    }

    #[test]
    fn the_region_goes_into_the_host() {
        for (host, status, region, expected) in [
            ("s3.amazonaws.com", 301, "eu-west-1", Some("s3.eu-west-1.amazonaws.com")),
            ("s3.s3.amazonaws.com", 400, "af-south-1", Some("s3.s3.af-south-1.amazonaws.com")),
            ("s3.us-west-2.amazonaws.com", 301, "us-east-1", Some("s3.us-east-1.amazonaws.com")),
            ("s3.dualstack.us-west-2.a.com", 301, "eu-1", Some("s3.dualstack.eu-1.a.com")),
            ("s3.amazonaws.com", 400, "us-east-1", None),
            ("s3.amazonaws.com", 403, "eu-west-1", None),
            ("s3.amazonaws.com", 301, "other.com/eu-1", None),
            ("s3.com", 301, "eu-west-1", None),
        ] {
            assert_eq!(moved(host, status, region).as_deref(), expected, "{host} {region}");
        }
    }

    proptest! {
        #![proptest_config(crate::seeded(512))]

        #[test]
        fn any_key_reaches_the_store_unchanged(key in "[ -~é\n]{0,20}") {
            prop_assume!(!key.split('/').any(|name| matches!(name, "." | "..")));
            let url = Url::parse(&url_with(&[], &format!("s3://b/{key}")).unwrap()).unwrap();
            let path = percent_encoding::percent_decode_str(url.path()).decode_utf8().unwrap();
            prop_assert_eq!((&*path, url.path().contains('+')), (&*format!("/{key}"), false));
        }

        #[test]
        fn no_region_leads_to_another_domain(
            labels in prop::collection::vec("s3|dualstack|eu-1|a", 1..6),
            region in "[a-z.@/-]{0,6}-[0-9]",
        ) {
            if let Some(host) = moved(&labels.join("."), 301, &region) {
                let domain = labels[labels.len() - 2..].join(".");
                prop_assert!(host.ends_with(&format!(".{domain}")), "{}", host);
            }
        }
    }
}
