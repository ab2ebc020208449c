//! What asking has shown of each host: the API that it has, and where it has been asked in vain.

use std::mem::discriminant;
use std::num::NonZeroUsize;
use std::time::{Duration, Instant};

use lru::LruCache;
use parking_lot::Mutex;
use url::Url;

use super::signs::{Sign, Strength};
use crate::digest::digest;
use crate::disk::Selects;
use crate::http::index::Api;
use crate::origin::server_id;
use crate::policy::ServerId;

const MAX_HOSTS: NonZeroUsize = NonZeroUsize::new(1024).unwrap();

/// One refusal does not settle it, since a host may have its API below only some of its paths.
const MAX_REFUSALS_ON_WEAK_SIGN: usize = 3;
const MAX_REFUSALS_ON_STRONG_SIGN: usize = 16;
const MAX_REFUSALS: usize = 3 * MAX_REFUSALS_ON_STRONG_SIGN;

const REFUSAL_LASTS: Duration = Duration::from_secs(600);

/// A host on which so many links without a slash were all files is taken to mark its folders.
const UNMARKED_FILES_AS_PROOF: usize = 64;

struct Refusal {
    api: Api,
    /// The digest of the folder's path.
    folder: u64,
    at: Instant,
}

struct Host {
    root: Url,
    api: Option<Api>,
    refusals: Vec<Refusal>,
    unmarked_files: usize,
    has_unmarked_folders: bool,
}

impl Host {
    fn refused_folders(&self, api: Api) -> impl Iterator<Item = u64> {
        let counts = move |it: &&Refusal| is_same(it.api, api) && it.at.elapsed() < REFUSAL_LASTS;
        self.refusals.iter().filter(counts).map(|it| it.folder)
    }
}

/// Whatever the style.
pub(super) fn is_same(one: Api, other: Api) -> bool {
    discriminant(&one) == discriminant(&other)
}

pub(super) struct Detection(Mutex<LruCache<ServerId, Host>>);

impl Default for Detection {
    fn default() -> Self {
        Self(Mutex::new(LruCache::sparse(MAX_HOSTS)))
    }
}

impl Detection {
    fn update(&self, url: &Url, change: impl FnOnce(&mut Host)) {
        let Ok(root) = url.join("/") else { return };
        let (api, refusals, unmarked_files, has_unmarked_folders) = Default::default();
        let new = || Host { root, api, refusals, unmarked_files, has_unmarked_folders };
        change(self.0.lock().get_or_insert_mut(server_id(url), new));
    }

    /// The host's API, unless it was refused for this folder or for one above it but the root.
    pub fn api_for(&self, url: &Url) -> Option<Api> {
        let (mut hosts, path) = (self.0.lock(), url.path());
        let host = hosts.get(&server_id(url))?;
        let api = host.api?;
        let above = path.match_indices('/').skip(1).map(|(slash, _)| &path[..=slash]);
        let mut line = above.chain([path]).map(digest);
        (!line.any(|folder| host.refused_folders(api).any(|it| it == folder))).then_some(api)
    }

    pub fn may_ask(&self, directory: &Url, (api, strength): Sign) -> bool {
        let mut hosts = self.0.lock();
        let Some(host) = hosts.get(&server_id(directory)) else { return true };
        let most = match strength {
            _ if host.api.is_some_and(|it| is_same(it, api)) => usize::MAX,
            Strength::Weak => MAX_REFUSALS_ON_WEAK_SIGN,
            Strength::Strong => MAX_REFUSALS_ON_STRONG_SIGN,
        };
        let folder = digest(directory.path());
        host.refused_folders(api).count() < most && host.refused_folders(api).all(|it| it != folder)
    }

    pub fn note_answer(&self, directory: &Url, api: Api) {
        self.update(directory, |host| host.api = Some(api));
    }

    pub fn note_refusal(&self, directory: &Url, api: Api) {
        self.update(directory, |host| {
            host.refusals.truncate(MAX_REFUSALS - 1);
            let folder = digest(directory.path());
            host.refusals.insert(0, Refusal { api, folder, at: Instant::now() });
        });
    }

    /// How many more links without a slash are worth a request to see whether they are folders.
    pub fn unmarked_to_ask(&self, url: &Url) -> usize {
        match self.0.lock().get(&server_id(url)) {
            Some(host) if host.has_unmarked_folders => usize::MAX,
            host => UNMARKED_FILES_AS_PROOF.saturating_sub(host.map_or(0, |it| it.unmarked_files)),
        }
    }

    pub fn note_unmarked(&self, url: &Url, is_folder: bool) {
        self.update(url, |host| {
            host.has_unmarked_folders |= is_folder;
            host.unmarked_files += usize::from(!is_folder);
        });
    }

    /// A purge of a whole host starts its detection anew.
    pub fn forget(&self, selection: &dyn Selects) {
        let mut hosts = self.0.lock();
        let selected = hosts.iter().filter(|(_, host)| selection.matches(&host.root));
        Vec::from_iter(selected.map(|(id, _)| *id)).iter().for_each(|id| _ = hosts.pop(id));
    }
}
