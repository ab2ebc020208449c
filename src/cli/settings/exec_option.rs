//! Whether mount(8) was told `exec`. It takes that for the default and does not pass it on to a helper,
//! so it is looked for where mount(8) got it: on its command line, and in fstab.

use std::fs;
use std::path::Path;

/// mount.fuse and its shell may stand between mount(8) and us.
const MAX_ANCESTORS: usize = 3;

/// What a call of mount(8) says about where its options come from.
#[derive(Debug, Default, PartialEq)]
struct Call<'a> {
    lists: Vec<&'a str>,
    fstab: Option<&'a str>,
    /// With both a source and a directory, it does not read fstab.
    operands: usize,
}

pub(super) fn was_given(directory: &Path) -> bool {
    let parent = |process: &u32| {
        let status = fs::read_to_string(format!("/proc/{process}/status")).ok()?;
        status.lines().find_map(|line| line.strip_prefix("PPid:")?.trim().parse().ok())
    };
    let is_mount = |process: &u32| {
        fs::read_to_string(format!("/proc/{process}/comm")).is_ok_and(|name| name == "mount\n")
    };
    let ancestors = std::iter::successors(Some(std::os::unix::process::parent_id()), parent);
    let mount = ancestors.take(MAX_ANCESTORS).find(is_mount);
    let line = mount.and_then(|process| fs::read(format!("/proc/{process}/cmdline")).ok());
    let Some(line) = line.as_deref().map(String::from_utf8_lossy) else { return false };
    let call = call_of(line.split_terminator('\0').skip(1));
    let fstab = (call.operands < 2).then(|| fs::read(call.fstab.unwrap_or("/etc/fstab")).ok());
    let fstab = fstab.flatten().unwrap_or_default();
    let fstab = String::from_utf8_lossy(&fstab);
    let mut lists = call.lists.into_iter().chain(options_in(&fstab, directory));
    // A `noexec` that overrides it does reach us.
    lists.any(|list| split(list).any(|option| option == "exec"))
}

fn call_of<'a>(mut words: impl Iterator<Item = &'a str>) -> Call<'a> {
    let mut call = Call::default();
    while let Some(word) = words.next() {
        let (flag, attached) = match (word.strip_prefix("--"), word.strip_prefix('-')) {
            (Some(long), _) => long.split_once('=').map_or((long, None), |(a, b)| (a, Some(b))),
            (_, Some(short)) => match short.find(['o', 'O', 't', 'T', 'N']) {
                Some(at) => (&short[at..=at], Some(&short[at + 1..]).filter(|it| !it.is_empty())),
                None => continue,
            },
            _ => ("operand", Some(word)),
        };
        let mut value = || attached.or_else(|| words.next());
        match flag {
            "o" | "options" => call.lists.extend(value()),
            "T" | "fstab" => call.fstab = value(),
            "operand" | "source" | "target" => call.operands += usize::from(value().is_some()),
            "O" | "t" | "N" | "test-opts" | "types" | "namespace" => _ = value(),
            _ => {}
        }
    }
    call
}

/// The options of our line for `directory`.
fn options_in<'a>(fstab: &'a str, directory: &Path) -> Option<&'a str> {
    fstab.lines().filter(|line| !line.trim_start().starts_with('#')).find_map(|line| {
        let [_, target, kind, options, ..] = line.split_whitespace().collect::<Vec<_>>()[..] else {
            return None;
        };
        let is_here = Path::new(&target.replace("\\040", " ")) == directory;
        (is_here && kind.starts_with("fuse")).then_some(options)
    })
}

/// Splits a list of mount options at the commas that are outside double quotes.
pub(super) fn split(list: &str) -> impl Iterator<Item = &str> {
    let mut is_quoted = false;
    let options = list.split(move |c: char| {
        is_quoted ^= c == '"';
        c == ',' && !is_quoted
    });
    options.filter(|option| !option.is_empty())
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    #[test]
    fn only_our_own_line_of_fstab_counts() {
        let fstab = "#web /a\\040b fuse.webcachefs old\nx /a\\040b ext4 other\nweb /c fuse.webcachefs c\n\
            web\t/a\\040b/ fuse.webcachefs exec 0 0";
        assert_eq!(options_in(fstab, "/a b".as_ref()), Some("exec"));
        assert_eq!(options_in(fstab, "/a".as_ref()), None);
    }

    proptest! {
        #![proptest_config(crate::seeded(256))]

        #[test]
        fn the_options_are_found_in_any_spelling_and_company(
            before in "(-t fuse |-vn |--types=x |--no-mtab |-O é |-é ){0,3}",
            flag in "-o |-o|-vo |--options |--options=",
            list in "[a-z,é]{1,9}",
        ) {
            let line = format!("{before}web {flag}{list} -T file /mnt");
            let expected = Call { lists: vec![&list], fstab: Some("file"), operands: 2 };
            prop_assert_eq!(call_of(line.split(' ')), expected);
        }
    }
}
