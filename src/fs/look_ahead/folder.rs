//! What a walk has done with the names of one listed folder, and the orders in which programs take them.

use crate::fs::place::inode_number;
use crate::http::index::Page;

/// What a reader does with a name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::fs) enum Use {
    Stat,
    Open,
    List,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Order {
    /// As the directory gives them, which is also sorted.
    Listed,
    Reversed,
    /// `cp -r`, `tar --sort=inode` and others do this to spare a disk's heads.
    ByInode,
}

pub(super) const ORDERS: [Order; 3] = [Order::Listed, Order::Reversed, Order::ByInode];

const USED: u8 = 1;
const FETCHED: u8 = 2;

pub(super) struct Folder {
    /// For each link, whether the reader has used it or gone below it, and whether it has been fetched ahead.
    marks: Vec<u8>,
    count_used: usize,
    last_used: Option<usize>,
    /// The positions in order of inode, and the rank of each position.
    by_inode: Vec<u32>,
    inode_ranks: Vec<u32>,
}

impl Folder {
    pub fn new(prefix: &str, page: &Page) -> Self {
        let mut by_inode = Vec::from_iter(0..page.links.len() as u32);
        let url = |position: &u32| format!("{prefix}{}", page.links[*position as usize].target);
        by_inode.sort_by_cached_key(|position| inode_number(&url(position)));
        let mut inode_ranks = vec![0; by_inode.len()];
        (0..).zip(&by_inode).for_each(|(rank, position)| inode_ranks[*position as usize] = rank);
        Self {
            marks: vec![0; by_inode.len()],
            count_used: 0,
            last_used: None,
            by_inode,
            inode_ranks,
        }
    }

    pub fn len(&self) -> usize {
        self.marks.len()
    }

    pub fn is_used(&self, position: usize) -> bool {
        self.marks[position] & USED != 0
    }

    pub fn is_fetched(&self, position: usize) -> bool {
        self.marks[position] & FETCHED != 0
    }

    pub fn mark_fetched(&mut self, position: usize) {
        self.marks[position] |= FETCHED;
    }

    /// Returns the position that was used before, if this one is new.
    pub fn mark_used(&mut self, position: usize) -> Option<usize> {
        let is_new = !self.is_used(position);
        self.marks[position] |= USED;
        self.count_used += usize::from(is_new);
        self.last_used.replace(position).filter(|_| is_new)
    }

    pub fn count_used(&self) -> usize {
        self.count_used
    }

    pub fn last_used(&self) -> Option<usize> {
        self.last_used
    }

    pub fn rank(&self, order: Order, position: usize) -> usize {
        match order {
            Order::Listed => position,
            Order::Reversed => self.len() - 1 - position,
            Order::ByInode => self.inode_ranks[position] as usize,
        }
    }

    pub fn position(&self, order: Order, rank: usize) -> usize {
        if order == Order::ByInode { self.by_inode[rank] as usize } else { self.rank(order, rank) }
    }
}
