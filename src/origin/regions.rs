//! The regions of S3's buckets, so that only a bucket's first request goes to the wrong one.

use std::num::NonZeroUsize;

use lru::LruCache;
use parking_lot::Mutex;
use url::{Position, Url};

use super::Head;
use crate::http::{Headers, bucket};

const MAX_BUCKETS: NonZeroUsize = NonZeroUsize::new(4096).unwrap();

struct Region {
    host: String,
    /// Whether the answer that named it came from the public internet.
    is_public: bool,
}

pub(super) struct Regions(Mutex<LruCache<String, Region>>);

impl Default for Regions {
    fn default() -> Self {
        Self(Mutex::new(LruCache::new(MAX_BUCKETS)))
    }
}

impl Regions {
    /// Learns from the answer for `asked`, which came from `answering`. Returns whether it named another region.
    pub fn note(&self, asked: &Url, answering: &Url, head: &Head) -> bool {
        let host = bucket::regional_host(answering, head.status, &head.headers);
        let region = host.map(|host| Region { host, is_public: head.public });
        region.map(|region| self.0.lock().put(bucket_of(asked).to_owned(), region)).is_some()
    }

    /// The redirect that the server would have sent for `url`, if its bucket is known to be elsewhere.
    pub fn redirect_for(&self, url: &Url) -> Option<Head> {
        let mut regions = self.0.lock();
        let (region, mut target) = (regions.get(bucket_of(url))?, url.clone());
        target.set_host(Some(&region.host)).ok()?;
        let headers = Headers::new([("location", target.as_str().as_bytes())]);
        Some(Head::new(301, headers, region.is_public, None))
    }
}

/// The start of `url`, up to the end of its bucket's name. That is in the host, or else first in the path.
fn bucket_of(url: &Url) -> &str {
    let server = &url[..Position::BeforePath];
    let is_in_path = url.domain().is_some_and(|it| it.starts_with("s3.") && !it.contains(".s3."));
    let name = url.path().split('/').nth(1).filter(|_| is_in_path);
    &url.as_str()[..server.len() + name.map_or(0, |name| 1 + name.len())]
}
