//! Reads `src/`, and finds the file that defines each item which another file names.

use std::collections::{BTreeMap, BTreeSet};

use proc_macro2::{TokenStream, TokenTree};
use syn::visit::{self, Visit};
use syn::{Attribute, Item, UseTree};

use super::sh_in;

/// The segments of a path such as `super::entry::Entry`.
type Path = Vec<String>;

pub fn files() -> Vec<String> {
    sh_in(".", "find src -name '*.rs' | sort").lines().map(String::from).collect()
}

pub fn parse(file: &str) -> syn::File {
    syn::parse_file(&std::fs::read_to_string(file).unwrap()).expect(file)
}

/// One file, without its test and fuzz code.
#[derive(Default)]
struct Module {
    file: String,
    defined: BTreeSet<String>,
    imported: BTreeMap<String, Path>,
    globs: Vec<Path>,
    /// Every path that its code names. A re-export names nothing.
    named: Vec<Path>,
    /// The types that it gives inherent methods.
    extended: Vec<Path>,
    test_modules: Vec<String>,
}

fn is_for_tests(attributes: &[Attribute]) -> bool {
    let lists = attributes.iter().filter_map(|it| it.meta.require_list().ok());
    let mut conditions = lists.filter(|it| it.path.is_ident("cfg")).map(|it| it.tokens.to_string());
    conditions.any(|it| ["test", "fuzzing", "any(test,fuzzing)"].contains(&&*it.replace(' ', "")))
}

fn segments(path: &syn::Path) -> Path {
    let root = path.leading_colon.as_ref().map(|_| "::".to_owned());
    root.into_iter().chain(path.segments.iter().map(|it| it.ident.to_string())).collect()
}

impl Module {
    fn import(&mut self, tree: &UseTree, mut path: Path, is_private: bool) {
        let (item, alias) = match tree {
            UseTree::Path(it) => {
                path.push(it.ident.to_string());
                return self.import(&it.tree, path, is_private);
            }
            UseTree::Group(it) => {
                return it.items.iter().for_each(|it| self.import(it, path.clone(), is_private));
            }
            UseTree::Glob(_) => return self.globs.push(path),
            UseTree::Name(it) => (&it.ident, None),
            UseTree::Rename(it) => (&it.ident, Some(it.rename.to_string())),
        };
        path.extend((item != "self").then(|| item.to_string()));
        // The code need not name a trait that it uses.
        self.named.extend(is_private.then(|| path.clone()));
        self.imported.insert(alias.unwrap_or(path.last().unwrap().clone()), path);
    }
}

impl Visit<'_> for Module {
    fn visit_item(&mut self, item: &Item) {
        let (attributes, name) = match item {
            Item::Const(it) => (&it.attrs, Some(&it.ident)),
            Item::Enum(it) => (&it.attrs, Some(&it.ident)),
            Item::Fn(it) => (&it.attrs, Some(&it.sig.ident)),
            Item::Macro(it) => (&it.attrs, it.ident.as_ref()),
            Item::Static(it) => (&it.attrs, Some(&it.ident)),
            Item::Struct(it) => (&it.attrs, Some(&it.ident)),
            Item::Trait(it) => (&it.attrs, Some(&it.ident)),
            Item::Type(it) => (&it.attrs, Some(&it.ident)),
            Item::Impl(it) => (&it.attrs, None),
            Item::Use(it) => (&it.attrs, None),
            Item::Mod(it) if is_for_tests(&it.attrs) => {
                return self.test_modules.push(it.ident.to_string());
            }
            Item::Mod(it) => {
                return assert!(it.content.is_none(), "{}: give {} a file", self.file, it.ident);
            }
            _ => return visit::visit_item(self, item),
        };
        if !is_for_tests(attributes) {
            self.defined.extend(name.map(ToString::to_string));
            visit::visit_item(self, item);
        }
    }

    fn visit_item_use(&mut self, it: &syn::ItemUse) {
        let root = Vec::from_iter(it.leading_colon.as_ref().map(|_| "::".to_owned()));
        self.import(&it.tree, root, matches!(it.vis, syn::Visibility::Inherited));
    }

    fn visit_item_impl(&mut self, it: &syn::ItemImpl) {
        if let (None, syn::Type::Path(owner)) = (&it.trait_, &*it.self_ty) {
            self.extended.push(segments(&owner.path));
        }
        visit::visit_item_impl(self, it);
    }

    fn visit_impl_item_fn(&mut self, it: &syn::ImplItemFn) {
        if !is_for_tests(&it.attrs) {
            visit::visit_impl_item_fn(self, it);
        }
    }

    fn visit_path(&mut self, path: &syn::Path) {
        self.named.push(segments(path));
        visit::visit_path(self, path);
    }

    /// The arguments of a macro or an attribute have no grammar, so every `a::b` in them counts.
    fn visit_token_stream(&mut self, tokens: &TokenStream) {
        let mut punctuation = String::new();
        for token in tokens.clone() {
            match token {
                TokenTree::Punct(it) => {
                    punctuation.push(it.as_char());
                    continue;
                }
                TokenTree::Ident(it) if punctuation == "::" && !self.named.is_empty() => {
                    self.named.last_mut().unwrap().push(it.to_string());
                }
                TokenTree::Ident(it) if punctuation != "." => self.named.push(vec![it.to_string()]),
                TokenTree::Group(it) => self.visit_token_stream(&it.stream()),
                _ => {}
            }
            punctuation.clear();
        }
    }
}

/// The library's files, by the paths of their modules.
pub struct Crate(BTreeMap<Path, Module>);

impl Crate {
    pub fn read() -> Self {
        let mut modules = BTreeMap::new();
        let mut for_tests = Vec::new();
        for file in files() {
            let names = file.trim_end_matches(".rs").split('/').skip(1);
            let path: Path =
                names.filter(|it| !["mod", "lib"].contains(it)).map(From::from).collect();
            let mut module = Module { file: file.clone(), ..Module::default() };
            module.visit_file(&parse(&file));
            for_tests.extend(module.test_modules.drain(..).map(|it| [&path[..], &[it]].concat()));
            modules.insert(path, module);
        }
        modules.retain(|path, _| !for_tests.iter().any(|it| path.starts_with(it)));
        Self(modules)
    }

    /// The file and the name of the item that `path` means in the module `at`, if it is ours.
    fn resolve(&self, at: &[String], path: &[String]) -> Option<(&str, String)> {
        let ((name, rest), module) = (path.split_first()?, &self.0[at]);
        let child = [at, &path[..1]].concat();
        match name.as_str() {
            "crate" => self.resolve(&[], rest),
            "self" => self.resolve(at, rest),
            "super" => self.resolve(at.split_last()?.1, rest),
            _ if !rest.is_empty() && self.0.contains_key(&child) => self.resolve(&child, rest),
            _ if module.defined.contains(name) => Some((&module.file, name.clone())),
            _ => match module.imported.get(name) {
                // `use a::a` of another crate would lead back here for ever.
                Some(it) if it[0] == *name && (it.len() == 1 || !self.0.contains_key(&child)) => {
                    None
                }
                Some(it) => self.resolve(at, &[it, rest].concat()),
                None => module.globs.iter().filter(|it| it[0] != *name).find_map(|glob| {
                    let is_ours = ["crate", "self", "super"].contains(&&*glob[0])
                        || self.0.contains_key(&[at, &glob[..1]].concat());
                    is_ours.then(|| self.resolve(at, &[glob, path].concat()))?
                }),
            },
        }
    }

    /// For each file, the other files whose items it names, each with one such item.
    pub fn imports(&self) -> BTreeMap<&str, BTreeMap<&str, String>> {
        let of_each = self.0.iter().map(|(at, module)| {
            let items = module.named.iter().filter_map(|path| self.resolve(at, path));
            (&*module.file, items.filter(|(file, _)| *file != module.file).collect())
        });
        of_each.collect()
    }

    /// For each type, by its file and name, the files that give it inherent methods.
    pub fn files_with_methods(&self) -> BTreeMap<(&str, String), BTreeSet<&str>> {
        let mut types = BTreeMap::<_, BTreeSet<_>>::new();
        for (at, module) in &self.0 {
            for owner in module.extended.iter().filter_map(|path| self.resolve(at, path)) {
                types.entry(owner).or_default().insert(&*module.file);
            }
        }
        types
    }
}
