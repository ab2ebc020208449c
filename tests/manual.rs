//! The manual, the help, the man pages and the completions agree with one another.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use crate::support::*;

const COMMANDS: &str = "mount run serve prefetch";

fn pages() -> Vec<(PathBuf, String)> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let docs = std::fs::read_dir(root.join("docs")).unwrap().map(|entry| entry.unwrap().path());
    let paths = docs.chain(["README.md", "CONTRIBUTING.md"].map(|name| root.join(name)));
    let paths = paths.filter(|path| path.extension().is_some_and(|it| it == "md"));
    paths.map(|path| (path.clone(), std::fs::read_to_string(path).unwrap())).collect()
}

fn anchors(page: &str) -> HashSet<String> {
    let headings = page.lines().filter(|line| line.starts_with('#'));
    let is_kept = |it: &char| it.is_alphanumeric() || " -_".contains(*it);
    let anchor = |line: &str| line.chars().filter(is_kept).collect::<String>();
    headings.map(|line| anchor(line).trim().to_lowercase().replace(' ', "-")).collect()
}

#[test]
fn every_link_in_the_manual_leads_somewhere() {
    let mut broken = Vec::new();
    for (path, text) in pages() {
        let links = text.split("](").skip(1).map(|rest| rest.split(')').next().unwrap());
        for link in links.filter(|link| !link.starts_with("https://")) {
            let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { path.clone() } else { path.with_file_name(file) };
            let page = std::fs::read_to_string(target);
            if !page.is_ok_and(|page| anchor.is_empty() || anchors(&page).contains(anchor)) {
                broken.push(format!("{}: {link}", path.display()));
            }
        }
    }
    assert!(broken.is_empty(), "{broken:#?}");
}

#[test]
fn the_short_help_fits_on_a_screen() {
    let folder = scratch();
    for command in COMMANDS.split(' ') {
        let help = sh_in(&folder, &format!("COLUMNS=80 $BIN {command} -h"));
        let fits = help.lines().count() < 24 && help.lines().all(|line| line.len() <= 80);
        assert!(fits && help.contains("--disk") && help.contains("Examples:"), "{help}");
    }
}

#[test]
fn every_flag_is_in_the_manual_the_man_page_and_the_completions() {
    let manual: String = pages().into_iter().map(|(_, text)| text).collect();
    let (folder, mut missing) = (scratch(), Vec::new());
    let completions = sh_in(&folder, "$BIN man-pages .; $BIN completions fish");
    for command in COMMANDS.split(' ').chain(["sim", "path", "status", "explain", "unmount"]) {
        let script =
            format!(r"$BIN {command} --help | sed -n 's/^  \(-.,\|   \) --\([a-z-]*\).*/\2/p'");
        let flags = sh_in(&folder, &script);
        let man_page = sh_in(&folder, &format!(r"tr -d '\\' <webcachefs-{command}.1"));
        assert!(flags.lines().count() > 1, "{command}");
        for flag in flags.lines() {
            let completes =
                |line: &str| line.contains(command) && line.contains(&format!("-l {flag} "));
            let found = [
                manual.contains(&format!("--{flag}")),
                man_page.contains(&format!("--{flag}")),
                completions.lines().any(completes),
            ];
            missing.extend(found.contains(&false).then(|| format!("{command} {flag}: {found:?}")));
        }
    }
    assert!(missing.is_empty(), "{missing:#?}");
}
