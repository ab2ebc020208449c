//! Containers keyed by entry id: a growing array, and queues linked through one.

use std::num::NonZero;
use std::ops::{Index, IndexMut};

use super::Id;

/// One value for each id. Writing to an id makes room for it.
#[derive(Default)]
pub(super) struct Slots<T>(Vec<T>);

impl<T> Index<Id> for Slots<T> {
    type Output = T;

    fn index(&self, id: Id) -> &T {
        &self.0[id as usize]
    }
}

impl<T: Default> IndexMut<Id> for Slots<T> {
    fn index_mut(&mut self, id: Id) -> &mut T {
        if id as usize >= self.0.len() {
            self.grow_to(id);
        }
        &mut self.0[id as usize]
    }
}

impl<T: Default> Slots<T> {
    #[cold]
    fn grow_to(&mut self, id: Id) {
        self.0.resize_with(id as usize + 1, T::default);
    }
}

/// An id plus one, so that an optional one takes four bytes and more links fit the CPU's cache.
type Link = Option<NonZero<Id>>;

fn link(id: Id) -> Link {
    NonZero::new(id + 1)
}

fn target(link: Link) -> Option<Id> {
    link.map(|it| it.get() - 1)
}

#[derive(Clone, Copy, Default)]
struct Neighbours {
    older: Link,
    newer: Link,
}

#[derive(Clone, Copy, Default)]
struct Ends {
    oldest: Link,
    newest: Link,
}

/// `N` doubly linked queues. An id is in at most one of them.
pub(super) struct Queues<const N: usize> {
    ends: [Ends; N],
    links: Slots<Neighbours>,
}

impl<const N: usize> Default for Queues<N> {
    fn default() -> Self {
        Self { ends: [Ends::default(); N], links: Slots::default() }
    }
}

impl<const N: usize> Queues<N> {
    pub fn oldest(&self, queue: usize) -> Option<Id> {
        target(self.ends[queue].oldest)
    }

    pub fn newer(&self, id: Id) -> Option<Id> {
        target(self.links[id].newer)
    }

    #[inline]
    pub fn push(&mut self, queue: usize, id: Id) {
        let ends = &mut self.ends[queue];
        let older = std::mem::replace(&mut ends.newest, link(id));
        self.links[id] = Neighbours { older, newer: None };
        match target(older) {
            Some(older) => self.links.0[older as usize].newer = link(id),
            None => ends.oldest = link(id),
        }
    }

    #[inline]
    pub fn unlink(&mut self, queue: usize, id: Id) {
        let Neighbours { older, newer } = self.links[id];
        match target(older) {
            Some(older) => self.links.0[older as usize].newer = newer,
            None => self.ends[queue].oldest = newer,
        }
        match target(newer) {
            Some(newer) => self.links.0[newer as usize].older = older,
            None => self.ends[queue].newest = older,
        }
    }
}
