//! Foreseeing a reader's way through listed folders, for one kind of use. It does no I/O.
//!
//! The walk covers the highest folder in which the reader has used two names, or gone below them.

use std::sync::Arc;
use std::time::Instant;

use super::credit::Credit;
use super::folder::{Folder, ORDERS, Order, Use};
use super::selection::Selection;
use crate::cache::Cache;
use crate::http::index::{Link, Page};
use crate::units::MIB;

/// For the marks of all folders. One with a million names takes 9 MB.
const MAX_FOLDER_BYTES: u64 = 10 * MIB;

/// A name follows another in an order if no more than this many lie between. They may be cached, or
/// be taken by the reader's other threads.
const NEARBY: usize = 8;

/// With no order to go by, a folder is fetched only if at least one in this many of its names has been used.
const SPARSEST: usize = 64;

/// The most names that one plan looks at, and how deep it goes.
const MAX_STEPS: usize = 4096;
const MAX_DEPTH: usize = 64;

/// The index of a folder, by the folder's URL.
pub(super) type Pages<'a> = &'a dyn Fn(&str) -> Option<Arc<Page>>;

/// The folder that holds the one at `prefix`, with its page and the position there.
pub(super) fn parent_of<'a>(
    prefix: &'a str,
    pages: Pages<'_>,
) -> Option<(&'a str, Arc<Page>, usize)> {
    let own = prefix.strip_suffix('/')?;
    let (parent, target) = own.split_at(own.rfind('/')? + 1);
    let page = pages(parent)?;
    let position = page.position_of_segment(target)?;
    Some((parent, page, position))
}

pub(super) struct Walk {
    kind: Use,
    folders: Cache<Box<str>, Folder>,
    credit: Credit,
    selection: Selection,
    /// How well each of `ORDERS` has fitted lately, from 0 to 1.
    fits: [f32; 3],
    /// The folder of the latest use.
    current: String,
    has_changed_folder: bool,
}

/// What a plan has found so far, and how much further it may go.
struct Plan<'a> {
    pages: Pages<'a>,
    order: Option<Order>,
    window: usize,
    steps: usize,
    urls: Vec<String>,
}

impl Walk {
    pub fn new(kind: Use) -> Self {
        let (credit, selection, fits, current, has_changed_folder) = Default::default();
        let folders = Cache::lru(MAX_FOLDER_BYTES);
        Self { kind, folders, credit, selection, fits, current, has_changed_folder }
    }

    /// Hears that the reader wants the name at `position` in the folder at `prefix`.
    pub fn note(
        &mut self,
        prefix: &str,
        page: &Page,
        position: usize,
        pages: Pages<'_>,
        now: Instant,
    ) {
        let Some(folder) = self.folder(prefix, page) else { return };
        if folder.last_used() == Some(position) {
            return;
        }
        // It has begun a new pass, and what was fetched for the last has expired since.
        if folder.is_used(position) {
            self.folders.retain(|_, _| false);
        }
        let was_foreseen = self.folder(prefix, page).is_some_and(|it| it.is_fetched(position));
        self.credit.earn(was_foreseen, now);
        self.selection.add(&page.links[position].name);
        self.has_changed_folder |= !self.current.is_empty() && self.current != prefix;
        prefix.clone_into(&mut self.current);
        self.mark(prefix, page, position);
        let parents = std::iter::successors(parent_of(prefix, pages), |it| parent_of(it.0, pages));
        for (prefix, page, position) in parents.take(MAX_DEPTH) {
            self.mark(prefix, &page, position);
        }
    }

    /// The URLs to fetch now, the most urgent first. No more than `most` are ahead of the reader.
    pub fn plan(&mut self, pages: Pages<'_>, most: usize, now: Instant) -> Vec<String> {
        let fitting = ORDERS.into_iter().zip(self.fits).filter(|(_, fit)| *fit >= 0.25);
        let order = fitting.rev().max_by(|a, b| a.1.total_cmp(&b.1)).map(|(order, _)| order);
        let window = self.credit.window(now).min(most);
        let mut plan = Plan { pages, order, window, steps: MAX_STEPS, urls: Vec::new() };
        let current = self.current.clone();
        let parent = |prefix: &&str| parent_of(prefix, pages).map(|(parent, ..)| parent.len());
        let line = std::iter::successors(Some(&*current), |it| Some(&current[..parent(it)?]));
        let mut line: Vec<&str> = line.take(MAX_DEPTH).collect();
        while line.pop_if(|it| self.folders.get(*it).is_none_or(|it| it.count_used() < 2)).is_some()
        {
        }
        // A folder that has just been opened is the next to be gone through.
        if self.kind == Use::List
            && !line.is_empty()
            && let Some((page, last)) =
                pages(&current).zip(self.folders.get(&*current).and_then(|it| it.last_used()))
            && let Some(link) = page.links.get(last)
        {
            self.scan(&mut plan, &format!("{current}{}/", link.target), 0);
        }
        line.into_iter().for_each(|prefix| self.scan(&mut plan, prefix, 0));
        plan.urls
    }

    fn scan(&mut self, plan: &mut Plan<'_>, prefix: &str, depth: usize) {
        let Some(page) = (plan.pages)(prefix).filter(|_| depth < MAX_DEPTH && plan.window > 0)
        else {
            return;
        };
        for position in self.positions_to_come(plan, prefix, &page) {
            let link = &page.links[position];
            let url =
                || format!("{prefix}{}{}", link.target, if link.is_directory() { "/" } else { "" });
            if plan.window == 0 {
                return;
            }
            if link.is_directory() == (self.kind == Use::List) {
                plan.window -= 1;
                let Some(folder) = self.folders.peek(prefix) else { return };
                if !folder.is_fetched(position) {
                    if !self.credit.spend() {
                        return plan.window = 0;
                    }
                    folder.mark_fetched(position);
                    plan.urls.push(url());
                }
            }
            if link.is_directory() {
                self.scan(plan, &url(), depth + 1);
            }
        }
    }

    /// Those in a folder that the reader may still want, in the order in which it would.
    fn positions_to_come(&mut self, plan: &mut Plan<'_>, prefix: &str, page: &Page) -> Vec<usize> {
        let uses = self.credit.uses();
        self.folder(prefix, page);
        let (takes, folder) =
            (taker(self.kind, &self.selection, self.has_changed_folder), self.folders.peek(prefix));
        let Some(folder) = folder.filter(|it| plan.order.is_some() || it.len() <= SPARSEST * uses)
        else {
            return Vec::new();
        };
        let order = plan.order.unwrap_or(Order::Listed);
        let start = folder.last_used().map_or(0, |last| folder.rank(order, last) + 1);
        // Some programs take a folder's files first, and then all its folders.
        let ranks = (start..folder.len()).chain(0..start).take(plan.steps);
        let is_to_come = |rank: &usize| {
            plan.steps -= 1;
            let position = folder.position(order, *rank);
            let link = &page.links[position];
            let is_passed = *rank < start && plan.order.is_some() && !link.is_directory();
            !is_passed && !folder.is_used(position) && takes(link)
        };
        ranks
            .filter(is_to_come)
            .take(plan.window)
            .map(|rank| folder.position(order, rank))
            .collect()
    }

    /// Marks a name as used, and learns from the step that led to it.
    fn mark(&mut self, prefix: &str, page: &Page, position: usize) {
        self.folder(prefix, page);
        let Some(folder) = self.folders.peek(prefix) else { return };
        let Some(previous) = folder.mark_used(position) else { return };
        let takes = taker(self.kind, &self.selection, false);
        for (order, fit) in ORDERS.into_iter().zip(&mut self.fits) {
            let (from, to) = (folder.rank(order, previous), folder.rank(order, position));
            let between = (from + 1..to).take(MAX_STEPS).map(|rank| folder.position(order, rank));
            let skipped = between
                .filter(|it| !folder.is_used(*it) && takes(&page.links[*it]))
                .take(NEARBY + 1)
                .count();
            let score = match skipped {
                _ if from.abs_diff(to) > MAX_STEPS => 0.0,
                0 if from < to => 1.0,
                1..=NEARBY => 0.6,
                _ => 0.0,
            };
            *fit = (*fit + score) / 2.0;
        }
    }

    fn folder(&mut self, prefix: &str, page: &Page) -> Option<&mut Folder> {
        if self.folders.get(prefix).is_none_or(|folder| folder.len() != page.links.len()) {
            let size = 200 + prefix.len() + 9 * page.links.len();
            self.folders.insert(prefix.into(), Folder::new(prefix, page), size as u64);
        }
        self.folders.peek(prefix)
    }
}

/// Says whether the walk is concerned with a link.
fn taker(kind: Use, selection: &Selection, descends: bool) -> impl Fn(&Link) -> bool {
    move |link| match (kind, link.is_directory()) {
        (Use::List, is_directory) => is_directory,
        (_, true) => descends,
        (Use::Stat, false) => true,
        (Use::Open, false) => selection.takes(&link.name),
    }
}

#[cfg(test)]
mod tests {
    use std::collections::{HashMap, HashSet};

    use proptest::prelude::*;

    use super::*;
    use crate::fs::place::inode_number;
    use crate::http::index::{Coverage, LinkKind};

    type Tree = HashMap<String, Arc<Page>>;

    /// Each folder has `files` names of two kinds, and `folders` folders while `depth` lasts.
    fn grow(tree: &mut Tree, prefix: &str, (files, folders, depth): (usize, usize, usize)) {
        let link = |name: String, is_directory| Link {
            name: name.as_bytes().into(),
            target: name.into(),
            kind: if is_directory { LinkKind::Directory } else { LinkKind::File },
            ..Link::default()
        };
        let mut links = Vec::from_iter(
            (0..files).map(|it| link(format!("f{it:05}.{}", ["a", "b"][it % 2]), false)),
        );
        for name in
            (0..folders).filter(|_| depth > 0).map(|it| format!("{}{it}", ["d", "x"][it % 2]))
        {
            grow(tree, &format!("{prefix}{name}/"), (files, folders, depth - 1));
            links.push(link(name, true));
        }
        links.sort_by(|a, b| a.name.cmp(&b.name));
        tree.insert(
            prefix.into(),
            Arc::new(Page { coverage: Coverage::Complete, links, ..Page::default() }),
        );
    }

    fn visit(tree: &Tree, prefix: &str, style: u8, files: &mut Vec<(String, usize)>) {
        let links = &tree[prefix].links;
        let mut positions = Vec::from_iter(0..links.len());
        match style {
            0 => {}
            1 => positions.reverse(),
            2 => {
                positions.sort_by_key(|it| inode_number(&format!("{prefix}{}", links[*it].target)))
            }
            _ => positions.sort_by_key(|it| links[*it].is_directory()),
        }
        for position in positions {
            match links[position].is_directory() {
                true => visit(tree, &format!("{prefix}{}/", links[position].target), style, files),
                false => files.push((prefix.into(), position)),
            }
        }
    }

    /// Returns how many of the opens were not foreseen, and what was fetched and not opened.
    fn play(tree: &Tree, opens: &[(String, usize)]) -> (usize, HashSet<String>) {
        let (mut walk, now, pages) =
            (Walk::new(Use::Open), Instant::now(), |it: &str| tree.get(it).cloned());
        let (mut misses, mut fetched) = (0, HashSet::new());
        for (count, (prefix, position)) in opens.iter().enumerate() {
            misses += usize::from(
                !fetched.remove(&format!("{prefix}{}", tree[prefix].links[*position].target)),
            );
            walk.note(prefix, &tree[prefix], *position, &pages, now);
            fetched.extend(walk.plan(&pages, usize::MAX, now));
            assert!(fetched.len() <= 4 * count, "{} after {count}", fetched.len());
        }
        (misses, fetched)
    }

    proptest! {
        #![proptest_config(crate::seeded(48))]

        #[test]
        fn a_walk_in_any_usual_order_is_foreseen_and_stays_within_its_tree(
            shape in (2..40usize, 2..5usize, 0..3usize),
            style in 0..4u8,
            takes_all: bool,
        ) {
            let (mut tree, mut opens) = (Tree::new(), Vec::new());
            grow(&mut tree, "https://h/", (shape.0, shape.1, shape.2 + 1));
            visit(&tree, "https://h/d0/", style, &mut opens);
            opens.retain(|(prefix, position)| takes_all || tree[prefix].links[*position].name.ends_with(b"a"));
            let (misses, wasted) = play(&tree, &opens);
            prop_assert!(misses <= 12, "{misses} of {}", opens.len());
            prop_assert_eq!(wasted, HashSet::new());
        }
    }

    #[test]
    fn a_shuffled_pass_gains_and_a_few_picks_from_a_huge_folder_fetch_nothing() {
        for (size, picks, most_misses) in [(600, 600, 100), (50_000, 50, 50)] {
            let (mut tree, mut opens) = (Tree::new(), Vec::new());
            grow(&mut tree, "https://h/", (size, 0, 0));
            visit(&tree, "https://h/", 0, &mut opens);
            fastrand::Rng::with_seed(1).shuffle(&mut opens);
            let (misses, wasted) = play(&tree, &opens[..picks]);
            assert!(misses <= most_misses && wasted.is_empty(), "{misses}, {}", wasted.len());
        }
    }
}
