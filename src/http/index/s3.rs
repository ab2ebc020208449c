//! The listings of S3 and of the stores that follow it: ListObjectsV2, ListObjects and ListBuckets.

use percent_encoding::{percent_decode, percent_encode};
use url::Url;

use super::children::{Children, is_legal_name};
use super::lister::{BadPart, Lister, Part, Progress};
use super::page::{Details, LinkKind, timestamp};
use super::xml::{self, Element};
use crate::http::address;
use crate::http::bucket::IN_KEY;
use crate::redact;

/// Every request has this, and the prefix follows it.
const COMMON_QUERY: &str = "delimiter=%2F&encoding-type=url&prefix=";
const VERSION_2: &str = "list-type=2&";

/// Servers send 1,000 keys in a response. All are held until its end says how they are encoded.
const MAX_KEYS: usize = 1_000_001;

/// Where a server has the name of the bucket.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum S3 {
    VirtualHosted,
    PathStyle,
}

impl S3 {
    /// For the hosts of Amazon and Google, whose names tell it.
    pub fn of_host(host: &str) -> Option<Self> {
        let style = |has_bucket| if has_bucket { Self::VirtualHosted } else { Self::PathStyle };
        if let Some(bucket) = host.strip_suffix("storage.googleapis.com") {
            return (bucket.is_empty() || bucket.ends_with('.')).then(|| style(!bucket.is_empty()));
        }
        let rest = host.strip_suffix(".cn").unwrap_or(host).strip_suffix(".amazonaws.com")?;
        let labels: Vec<&str> = rest.split('.').collect();
        let service = labels.iter().rposition(|it| *it == "s3" || it.starts_with("s3-"))?;
        // The endpoints for websites serve pages, and cannot list.
        (!labels[service].starts_with("s3-website")).then(|| style(service > 0))
    }

    /// The path of the bucket, and what the keys in `directory` start with.
    fn split(self, directory: &Url) -> (&str, Vec<u8>) {
        let path = directory.path();
        let slash = path.match_indices('/').nth(1).filter(|_| self == Self::PathStyle);
        let (bucket, rest) = slash.map_or(("/", path), |(slash, _)| path.split_at(slash));
        (bucket, address::decoded(rest.strip_prefix('/').unwrap_or(rest)))
    }

    fn url(self, directory: &Url, version: &str, resume: Option<(&str, &[u8])>) -> Url {
        let ((bucket, prefix), mut url) = (self.split(directory), directory.clone());
        let mut query = format!("{version}{COMMON_QUERY}{}", percent_encode(&prefix, IN_KEY));
        if let Some((name, value)) = resume {
            query += &format!("&{name}={}", percent_encode(value, IN_KEY));
        }
        url.set_path(bucket);
        url.set_query(Some(&query));
        url
    }
}

/// The folder that `url` lists, if it is one of our requests.
pub(super) fn listed_folder(url: &str) -> Option<String> {
    let (bucket, query) = url.split_once('?')?;
    let prefix = query.strip_prefix(VERSION_2).unwrap_or(query).strip_prefix(COMMON_QUERY)?;
    Some(format!("{}/{}", bucket.trim_end_matches('/'), prefix.split('&').next()?))
}

/// The fields of one response, as they were sent.
#[derive(Default)]
struct Fields {
    /// Those of objects, of common prefixes and of buckets.
    keys: Vec<(Vec<u8>, Option<Details>)>,
    is_of_buckets: bool,
    prefix: Vec<u8>,
    is_encoded: bool,
    is_truncated: bool,
    next_token: Vec<u8>,
    next_marker: Vec<u8>,
    /// Of the object that is being read.
    key: Option<Vec<u8>>,
    size: Option<u64>,
    modified: Option<std::time::SystemTime>,
    error_code: String,
}

impl Fields {
    fn take(&mut self, element: &Element<'_>) -> Result<(), BadPart> {
        let (bytes, text) = (|| element.bytes.to_vec(), element.text());
        match element.path.split_once('/').unwrap_or((element.path, "")) {
            ("Error", "Code") => self.error_code = redact::one_line(text, 64),
            ("Error", "") => return Err(BadPart::Reported(std::mem::take(&mut self.error_code))),
            ("ListAllMyBucketsResult", "") => self.is_of_buckets = true,
            (_, "Buckets/Bucket/Name" | "CommonPrefixes/Prefix") => self.keys.push((bytes(), None)),
            (_, "Contents/Key") => self.key = Some(bytes()),
            (_, "Contents/Size") => self.size = text.parse().ok(),
            (_, "Contents/LastModified") => self.modified = timestamp(text),
            (_, "Contents") => {
                let key = self.key.take().ok_or(BadPart::Malformed("an object has no key"))?;
                let (size, modified) = (self.size.take(), self.modified.take());
                self.keys.push((key, size.and_then(|size| Details::new(size, modified))));
            }
            (_, "Prefix") => self.prefix = bytes(),
            (_, "EncodingType" | "Encoding-Type") => self.is_encoded = text == "url",
            (_, "IsTruncated") => self.is_truncated = text.eq_ignore_ascii_case("true"),
            ("ListAllMyBucketsResult", "ContinuationToken") | (_, "NextContinuationToken") => {
                self.next_token = bytes();
            }
            (_, "NextMarker") => self.next_marker = bytes(),
            _ => {}
        }
        match self.keys.len() > MAX_KEYS {
            true => Err(BadPart::Malformed("one response has more than 1,000,000 keys")),
            false => Ok(()),
        }
    }

    /// A server that ignores `encoding-type` does not repeat it either.
    fn decoded(&self, key: &[u8]) -> Vec<u8> {
        if !self.is_encoded {
            return key.to_vec();
        }
        let with_spaces = Vec::from_iter(key.iter().map(|&it| if it == b'+' { b' ' } else { it }));
        percent_decode(&with_spaces).collect()
    }
}

impl Lister for S3 {
    fn first_url(&self, directory: &Url) -> Option<Url> {
        Some(self.url(directory, VERSION_2, None))
    }

    fn older_first_url(&self, directory: &Url) -> Option<Url> {
        Some(self.url(directory, "", None))
    }

    fn read(&self, part: Part<'_>, children: &mut Children) -> Result<Progress, BadPart> {
        let (mut fields, (bucket, prefix)) = (Fields::default(), self.split(part.directory));
        let roots = ["ListBucketResult", "ListAllMyBucketsResult", "Error"];
        let is_listing = xml::read(part.body, None, &roots, |element| fields.take(&element))?;
        // A server of the other style, or a CDN that drops the query, answers about something else.
        let is_about_it = fields.is_of_buckets == (*self == Self::PathStyle && bucket == "/")
            && [&fields.prefix, &fields.decoded(&fields.prefix)].contains(&&prefix);
        if !is_listing || !is_about_it {
            return Ok(Progress::NotAListing);
        }
        // A bucket may be empty, but a folder exists only through its keys.
        children.is_index |= prefix.is_empty();
        let mut last = Vec::new();
        for (key, details) in &fields.keys {
            let key = fields.decoded(key);
            let Some(rest) = key.strip_prefix(&prefix[..]) else {
                return Err(BadPart::Malformed("a key lies outside the folder"));
            };
            let (name, kind, details) = match rest.iter().position(|&it| it == b'/') {
                _ if fields.is_of_buckets => (rest, LinkKind::Both, None),
                Some(slash) => (&rest[..slash], LinkKind::Directory, None),
                None => (rest, LinkKind::File, *details),
            };
            match name {
                // An object with the folder's own key only marks the folder.
                [] if rest.is_empty() => {}
                _ if !is_legal_name(name) => children.note_nameless(&key),
                _ => children.add(&percent_encode(name, IN_KEY).to_string(), kind, details),
            }
            children.is_index = true;
            last = last.max(key);
        }
        if !fields.is_truncated && (!fields.is_of_buckets || fields.next_token.is_empty()) {
            return Ok(Progress::Last);
        }
        // An older server ignores `list-type`. If it names no marker, the last key is one.
        let marker = Some(fields.decoded(&fields.next_marker)).filter(|it| !it.is_empty());
        let (version, resume) = match (fields.next_token, marker.unwrap_or(last)) {
            (token, _) if !token.is_empty() => (VERSION_2, ("continuation-token", token)),
            (_, marker) if !marker.is_empty() => ("", ("marker", marker)),
            _ => {
                return Err(BadPart::Malformed(
                    "it says that more pages follow, but names no next page",
                ));
            }
        };
        Ok(Progress::Next(self.url(part.directory, version, Some((resume.0, &resume.1)))))
    }
}
