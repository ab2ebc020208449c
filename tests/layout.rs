//! The rules of docs/architecture.md that a machine can check.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use syn::visit::{self, Visit};

use crate::support::source::{self, Crate};
use crate::support::*;

/// The lines of `src/` that match, without those that are only for fuzzing.
fn lines_with(pattern: &str) -> Vec<(String, String)> {
    let script =
        format!("grep -rE --include '*.rs' --exclude 'fuzz*' --exclude-dir fuzz '{pattern}' *");
    let found = sh_in("src", &script);
    let lines = found.lines().map(|line| line.split_once(':').unwrap());
    lines.map(|(file, line)| (file.split(['/', '.']).next().unwrap().into(), line.into())).collect()
}

#[test]
fn imports_point_down_the_table() {
    let page = include_str!("../docs/architecture.md");
    let rows = page.split("\n\n").find(|it| it.starts_with("| In `src/`")).unwrap().lines().skip(2);
    let names = rows.flat_map(|row| row.split('|').nth(1).unwrap().split(','));
    let order: Vec<&str> = names
        .map(|it| it.trim().trim_start_matches('`').split(['/', '.']).next().unwrap())
        .collect();
    let place = |name: &str| order.iter().position(|it| *it == name).expect(name);
    for (user, line) in lines_with(r"\bcrate::") {
        for rest in line.split("crate::").skip(1) {
            let list =
                rest.strip_prefix('{').unwrap_or(rest.split([':', ';', '(', ')']).next().unwrap());
            let used =
                list.split([',', ' ', '}', ';']).filter(|it| !["", "seeded", "fuzz"].contains(it));
            used.for_each(|used| assert!(place(used) >= place(&user), "{user}: {line}"));
        }
    }
}

#[test]
fn each_framework_stays_in_its_folder() {
    for (library, places) in [
        ("fuser", &["fs"][..]),
        ("tokio", &["proxy", "event_loop"]),
        ("hyper", &["proxy"]),
        ("event_loop", &["proxy", "origin"]),
        ("redis", &["cluster"]),
    ] {
        for (user, line) in lines_with(&format!(r"\b{library}::")) {
            assert!(places.contains(&user.as_str()), "{user}: {line}");
        }
    }
}

/// The shortest chain of imports that leads from `start` back to it.
fn circle_through<'a>(
    start: &'a str,
    imports: &BTreeMap<&'a str, BTreeMap<&'a str, String>>,
) -> Option<Vec<&'a str>> {
    let (mut chains, mut seen) = (VecDeque::from([vec![start]]), BTreeSet::new());
    while let Some(chain) = chains.pop_front() {
        for &next in imports[chain.last().unwrap()].keys() {
            if next == start {
                return Some(chain);
            } else if seen.insert(next) {
                chains.push_back([&chain[..], &[next]].concat());
            }
        }
    }
    None
}

#[test]
fn no_files_import_each_other_in_a_circle() {
    let code = Crate::read();
    let imports = code.imports();
    assert!(imports["src/sim/replay.rs"].keys().any(|file| file.starts_with("src/cache/")));
    let mut circles = BTreeSet::new();
    for mut circle in imports.keys().filter_map(|file| circle_through(file, &imports)) {
        let first = (0..circle.len()).min_by_key(|&at| circle[at]).unwrap();
        circle.rotate_left(first);
        let steps = circle.iter().zip(circle.iter().cycle().skip(1));
        let steps = steps.map(|(from, to)| format!(" -> {to} ({})", imports[from][to]));
        circles.insert(format!("{}{}\n", circle[0], String::from_iter(steps)));
    }
    assert!(circles.is_empty(), "\n{}", String::from_iter(circles));
}

#[test]
fn no_type_has_methods_in_more_than_three_files() {
    let code = Crate::read();
    let mut types = code.files_with_methods();
    assert!(types.keys().any(|(_, name)| name == "Cache"));
    types.retain(|_, files| files.len() > 3);
    assert!(types.is_empty(), "{types:#?}");
}

#[test]
fn no_state_hides_in_a_reference_count() {
    let mut files = source::files();
    files.retain(|file| std::fs::read_to_string(file).unwrap().contains("strong_count"));
    assert!(files.is_empty(), "{files:#?}");
}

/// Whether a file has a `Result<_, String>`, or a `type Err = String`.
struct StringError(bool);

fn is_string(it: &syn::Type) -> bool {
    matches!(it, syn::Type::Path(it) if it.path.segments.last().unwrap().ident == "String")
}

impl Visit<'_> for StringError {
    fn visit_path_segment(&mut self, it: &syn::PathSegment) {
        if let syn::PathArguments::AngleBracketed(list) = &it.arguments
            && let Some(syn::GenericArgument::Type(error)) = list.args.iter().nth(1)
        {
            self.0 |= it.ident == "Result" && is_string(error);
        }
        visit::visit_path_segment(self, it);
    }

    fn visit_impl_item_type(&mut self, it: &syn::ImplItemType) {
        self.0 |= (it.ident == "Err" || it.ident == "Error") && is_string(&it.ty);
    }
}

#[test]
fn no_error_is_a_string() {
    let mut files = source::files();
    files.retain(|file| {
        let mut found = StringError(false);
        found.visit_file(&source::parse(file));
        found.0
    });
    assert!(files.is_empty(), "{files:#?}");
}
