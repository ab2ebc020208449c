//! Whether the sizes in a listing may answer `stat`. They are the server's claims, which spare `ls -l` a
//! request for each file.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};

use crate::http::index::{Api, Page};

/// If all sizes in a listing are 0, this many files must prove empty before the others are taken to be.
const PROOFS_IF_ALL_EMPTY: usize = 8;

#[derive(Default)]
pub(in crate::fs) struct ListedSizes {
    are_wrong: AtomicBool,
    proofs_needed: AtomicUsize,
}

impl ListedSizes {
    pub(super) fn new(page: &Page, api: Option<Api>) -> Self {
        let are_all_empty = || page.links.iter().flat_map(|it| it.details).all(|it| it.size == 0);
        let proofs_needed = match api {
            // A share may give 0 for any file whose size it does not know.
            Some(Api::WebDav) => usize::MAX,
            _ if are_all_empty() => PROOFS_IF_ALL_EMPTY,
            _ => 0,
        };
        Self { are_wrong: AtomicBool::new(false), proofs_needed: proofs_needed.into() }
    }

    pub fn are_wrong(&self) -> bool {
        self.are_wrong.load(Relaxed)
    }

    /// Compares a file's listed size with its true size. If they differ, the others may be wrong too.
    pub fn check(&self, listed: u64, true_size: u64) {
        if listed != true_size {
            self.are_wrong.store(true, Relaxed);
        }
    }

    /// Whether a size of 0 must be checked before it is shown. `tar` never opens a file that is said to
    /// be empty, so no open would correct it.
    pub fn doubts_empty(&self) -> bool {
        self.proofs_needed.load(Relaxed) > 0
    }

    /// `check`, for a file that was fetched because it was listed as empty.
    pub fn check_empty(&self, true_size: u64) {
        self.check(0, true_size);
        _ = self.proofs_needed.fetch_update(Relaxed, Relaxed, |it| it.checked_sub(1));
    }
}
