//! Where responses are kept. Memory is a concrete type, so that a hit pays for no dispatch. The disk,
//! peers and Redis implement `Tier`. Everything enters through `Tiers`, in `admission.rs`.

mod admission;
mod disk;
pub(crate) mod keys;
mod memory;
mod not_cached;
mod peer_source;
mod purges;
mod record;
mod remote;
mod tier;

pub(super) use admission::{Source, Tiers};
pub(super) use disk::DiskTier;
pub(crate) use memory::EntryRow;
pub(super) use memory::Store;
pub(crate) use not_cached::NotCachedReason;
pub(super) use peer_source::LocalCopies;
pub(super) use tier::{StoredCopy, Tier, Wanted};
