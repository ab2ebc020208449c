//! A link that may be an entry, with what stands around it.

use super::entry::{Entry, Naming};
use super::place::Place;
use super::words::Figures;
use crate::http::{address, media};

pub(super) struct Candidate {
    pub entry: Entry,
    /// What it is if the server escapes nothing, where its text and its link both have a `%XX`.
    pub if_unescaped: Option<Box<Entry>>,
    pub figures: Figures,
    pub row: usize,
    pub list: usize,
    pub is_aside: bool,
}

impl Candidate {
    pub fn is_child(&self) -> bool {
        self.entry.url.is_none() && !self.entry.target.contains('/')
    }

    /// Whether it leads to a child with a query, such as `a.txt?download=1`.
    pub fn is_child_with_query(&self, place: &Place<'_>) -> bool {
        let rest = self.entry.url.as_ref().and_then(|it| place.below(it));
        rest.is_some_and(|it| {
            !it.contains('/') && address::decoded(it) == address::decoded(&self.entry.target)
        })
    }

    /// The folder on this site, below its root, that a link to a file leads into.
    pub fn store(&self, place: &Place<'_>) -> Option<&str> {
        let url = self.entry.url.as_ref().filter(|it| place.is_on_site(it) && !self.is_aside)?;
        let (folder, name) = url.path().rsplit_once('/')?;
        (!folder.is_empty() && !name.is_empty() && self.entry.naming == Naming::Both)
            .then_some(folder)
    }

    /// Its path below the folder, if it leads to a deeper file and has only the last name as its text.
    pub fn path_in_tree(&self, place: &Place<'_>) -> Option<&str> {
        let url = self.entry.url.as_ref().filter(|it| it.query().is_none())?;
        let path = place.below(url)?.trim_end_matches('/');
        let name = address::decoded(&format!("/{}", self.entry.target));
        address::decoded(path).ends_with(&name).then_some(path)
    }

    /// Whether it is an entry whatever list it stands in.
    pub fn is_sure(&self) -> bool {
        let Entry { naming, is_marked, .. } = self.entry;
        let is_whole_row = self.figures.has_date && self.figures.has_size && self.list != 0;
        match naming {
            Naming::Both if is_whole_row => true,
            _ if self.is_aside => false,
            Naming::Both => is_marked || self.figures.any() || self.is_child(),
            Naming::ByText if is_whole_row && media::extension(&self.entry.target).is_some() => {
                true
            }
            Naming::ByText => is_marked && self.figures.any(),
            Naming::ByUrl => false,
        }
    }
}
