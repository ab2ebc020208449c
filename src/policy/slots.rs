//! Containers keyed by entry id: a growing array, and queues linked through one.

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
            self.0.resize_with(id as usize + 1, T::default);
        }
        &mut self.0[id as usize]
    }
}

#[derive(Clone, Copy, Default)]
struct Neighbours {
    older: Option<Id>,
    newer: Option<Id>,
}

#[derive(Clone, Copy, Default)]
struct Ends {
    oldest: Option<Id>,
    newest: Option<Id>,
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
        self.ends[queue].oldest
    }

    pub fn newer(&self, id: Id) -> Option<Id> {
        self.links[id].newer
    }

    pub fn push(&mut self, queue: usize, id: Id) {
        let ends = &mut self.ends[queue];
        let older = ends.newest.replace(id);
        self.links[id] = Neighbours { older, newer: None };
        match older {
            Some(older) => self.links[older].newer = Some(id),
            None => ends.oldest = Some(id),
        }
    }

    pub fn unlink(&mut self, queue: usize, id: Id) {
        let Neighbours { older, newer } = self.links[id];
        match older {
            Some(older) => self.links[older].newer = newer,
            None => self.ends[queue].oldest = newer,
        }
        match newer {
            Some(newer) => self.links[newer].older = older,
            None => self.ends[queue].newest = older,
        }
    }
}
