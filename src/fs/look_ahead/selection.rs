//! Which of the files in a tree a reader takes, as `*.jpg` or `*/meta.json` would.

use std::collections::HashSet;

/// A reader who has taken more kinds than this takes any.
const MAX_EXTENSIONS: usize = 3;

#[derive(Default)]
pub(super) struct Selection {
    extensions: HashSet<Box<[u8]>>,
    /// The first name, for as long as all have been the same.
    only_name: Option<Box<[u8]>>,
}

fn extension(name: &[u8]) -> &[u8] {
    let dot = name.iter().rposition(|byte| *byte == b'.');
    dot.map_or(&[], |dot| &name[dot..])
}

impl Selection {
    pub fn add(&mut self, name: &[u8]) {
        let is_first = self.extensions.is_empty();
        self.only_name =
            self.only_name.take().filter(|it| **it == *name).or(is_first.then(|| name.into()));
        if self.extensions.len() <= MAX_EXTENSIONS {
            self.extensions.insert(extension(name).into());
        }
    }

    pub fn takes(&self, name: &[u8]) -> bool {
        match &self.only_name {
            Some(only) => **only == *name,
            None => {
                self.extensions.len() > MAX_EXTENSIONS || self.extensions.contains(extension(name))
            }
        }
    }
}
