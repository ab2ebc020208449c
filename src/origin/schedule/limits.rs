//! The limits that the user has set on traffic.

use std::collections::HashMap;

use url::Url;

/// `None` is a limit that the user has not named.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct HostLimits {
    /// Requests at once. At least 1.
    pub concurrency: Option<u32>,
    /// Requests a second. Positive and finite.
    pub rate: Option<f64>,
    /// Bytes a second. At least 1.
    pub bandwidth: Option<u64>,
}

#[derive(Clone, Default)]
pub(crate) struct Limits {
    /// From the flags. Concurrency and rate hold for each host, and the bandwidth for all together.
    pub general: HostLimits,
    pub by_origin: HashMap<url::Origin, HostLimits>,
}

impl Limits {
    pub(super) fn of(&self, url: &Url) -> HostLimits {
        let own = self.by_origin.get(&url.origin()).copied().unwrap_or_default();
        HostLimits {
            concurrency: own.concurrency.or(self.general.concurrency),
            rate: own.rate.or(self.general.rate),
            bandwidth: own.bandwidth,
        }
    }
}
