//! What the listings that are already here say of a name: its kind, its size and its time.

use std::time::Instant;

use super::documents::Documents;
use super::listing::Listing;
use crate::engine::{LookupError, Need, Wait};
use crate::error::Kind;
use crate::fs::nodes::FileInfo;
use crate::fs::place::{Address, Role};
use crate::http::index::{Api, LinkKind};

impl Documents {
    /// What a trusted index says of the name: whether it is a directory, and until when. A bucket, a
    /// key with others below it, and a page that is an index only by its shape, are directories to `stat`
    /// and files to an open.
    pub fn listed_as(&self, address: &Address, name: &[u8], need: Need) -> Option<(bool, Instant)> {
        if address.role != Role::Name {
            return None;
        }
        // Its own page outranks its parent's, which may list a link to a folder as a file.
        let listings = &self.listings;
        let is_also_file =
            |own: &Listing| own.page.is_also_file || matches!(own.api, Some(Api::S3(_)));
        let own =
            listings.get(&address.prefix()).filter(|own| need == Need::Size || !is_also_file(own));
        if let Some(until) = own.and_then(|own| own.trusted_until()) {
            return Some((true, until));
        }
        let (listing, position) = listings.find(address.directory.as_ref()?, name)?;
        let is_directory = match listing.page.links[position].kind {
            LinkKind::Unmarked => return None,
            LinkKind::Both if need == Need::Bytes => return None,
            LinkKind::Directory if need == Need::Bytes && listing.page.is_also_file => return None,
            LinkKind::File => false,
            LinkKind::Directory | LinkKind::Both => true,
        };
        Some((is_directory, listing.trusted_until()?))
    }

    pub fn is_listed_directory(&self, address: &Address, name: &[u8]) -> bool {
        matches!(self.listed_as(address, name, Need::Size), Some((true, _)))
    }

    /// What its directory's listing says of a file, if the cache knows no better. Such a size only ever
    /// answers `stat`: an open leads to a node of its own, with the size of the bytes that it gets.
    pub fn listed_file(
        &self,
        address: &Address,
        name: &[u8],
        wait: Wait<'_>,
    ) -> Result<Option<FileInfo>, LookupError> {
        let (Documents { engine, listings, .. }, url) = (self, &address.url);
        let listed = address.directory.as_ref().and_then(|it| listings.find(it, name));
        let listed = listed.and_then(|(it, position)| Some((it.details(position)?, it)));
        let Some(((details, sent), listing)) = listed else { return Ok(None) };
        if self.is_listed_directory(address, name)
            || engine.tiers.purges.read().overtook_remote([url, url], sent)
        {
            return Ok(None);
        }
        // Offline, the copy on disk is the one that an open would get.
        let is_offline = engine.origin.is_offline();
        match self.fetch(url, Need::Size, if is_offline { wait } else { Wait::Never }) {
            Err(LookupError::WouldWait) if is_offline => return Err(LookupError::WouldWait),
            Err(LookupError::WouldWait) => {}
            Err(LookupError::Failed(error)) if error.kind == Kind::Offline => {}
            _ => return Ok(None),
        }
        if details.size == 0 && listing.sizes.doubts_empty() && !is_offline {
            // Some servers say 0 to every HEAD too, and to fetch an empty file costs no more.
            match self.fetch(url, Need::Bytes, wait) {
                Ok(file) => listing.sizes.check_empty(file.object.size),
                Err(LookupError::WouldWait) => return Err(LookupError::WouldWait),
                Err(LookupError::Failed(_)) => return Ok(None),
            }
        }
        let info = FileInfo::listed(url, details.size, details.modified().unwrap_or(sent));
        Ok((!listing.sizes.are_wrong()).then_some(info))
    }
}
