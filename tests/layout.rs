//! The rules of docs/architecture.md that a machine can check.

use crate::support::*;

/// The lines of `src/` that match, without those that are only for fuzzing.
fn lines_with(pattern: &str) -> Vec<(String, String)> {
    let script =
        format!("grep -rE --include '*.rs' --exclude 'fuzz*' --exclude-dir fuzz '{pattern}' *");
    let found = sh_in(concat!(env!("CARGO_MANIFEST_DIR"), "/src"), &script);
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
    for (library, folder) in
        [("fuser", "fs"), ("tokio", "proxy"), ("hyper", "proxy"), ("redis", "cluster")]
    {
        for (user, line) in lines_with(&format!(r"\b{library}::")) {
            assert_eq!(user, folder, "{line}");
        }
    }
}
