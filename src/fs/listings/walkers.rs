//! The programs that walk trees, and open a directory as they would a file. For a name that is both,
//! such as a bucket, nothing else tells their open from that of `cat`.

use crate::fs::caller::Caller;

pub(in crate::fs) fn is_walker(caller: Caller) -> bool {
    match caller.program().as_str() {
        "bsdtar" | "tar" => true,
        "grep" => {
            let line = std::fs::read(format!("/proc/{}/cmdline", caller.thread));
            is_recursive_grep(String::from_utf8_lossy(&line.unwrap_or_default()).split('\0'))
        }
        _ => false,
    }
}

fn is_recursive_grep<'a>(arguments: impl Iterator<Item = &'a str>) -> bool {
    arguments.take_while(|it| *it != "--").any(|argument| match argument.strip_prefix('-') {
        Some(long) if long.starts_with('-') => {
            ["-rec", "-der", "-directories=rec"].iter().any(|it| long.starts_with(it))
        }
        // What follows `e` or `f` is a pattern or a file, and no more options.
        Some(short) => short.split(['e', 'f']).next().is_some_and(|it| it.contains(['r', 'R'])),
        None => argument == "recurse",
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_options_that_make_grep_recursive_count() {
        for line in ["-r x", "-inR x", "x --recursive", "-d recurse x", "--directories=recurse x"] {
            assert!(is_recursive_grep(line.split(' ')), "{line}");
        }
        for line in ["error", "-eerror", "--color=never x", "--regexp=r", "-- -r"] {
            assert!(!is_recursive_grep(line.split(' ')), "{line}");
        }
    }
}
