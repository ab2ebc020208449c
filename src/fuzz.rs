//! The list of fuzz targets, and what they share. Each is in a `fuzz.rs` beside its parser.
//!
//! A target must open no socket and resolve no name, and touch only temporary files of its own.

use std::collections::BTreeSet;
use std::path::Path;
use std::{env, fs, io, process};

use nix::sys::resource::{Resource, setrlimit};

use crate::{cli, cluster, control, disk, http, input, origin, rpc, sim};

static TARGETS: &[Target] = &[
    rpc::fuzz::CALLS,
    http::fuzz::URL,
    http::fuzz::HEADERS,
    http::fuzz::CODING,
    http::fuzz::INDEX,
    http::fuzz::LISTING,
    crate::fs::fuzz::PATH,
    origin::fuzz::HOSTS,
    origin::fuzz::LOGINS,
    origin::fuzz::CERTIFICATES,
    control::fuzz::COMMANDS,
    sim::fuzz::AMOUNTS,
    sim::fuzz::TRACE,
    input::fuzz::URL_LIST,
    disk::fuzz::FILES,
    cluster::fuzz::MESSAGES,
    cli::fuzz::CONFIG,
];

/// Without a sanitizer libFuzzer sees only memory that is touched. This also stops what is reserved.
const MAX_MEMORY: u64 = 512 << 20;

/// Changing a digit at a time seldom arrives at these.
const EXTREME_NUMBERS: [u128; 6] =
    [1 << 16, 1 << 31, 1 << 32, i64::MAX as u128, u64::MAX as u128, u128::MAX];

/// Some parsers, and what must hold for them whatever the input.
pub struct Target {
    pub(crate) name: &'static str,
    /// Inputs to start from. Their words are the fuzzer's dictionary.
    pub(crate) seeds: &'static [&'static [u8]],
    /// Panics on a finding.
    pub check: fn(&[u8]),
}

/// Sets the process up for the target that `$FUZZ_TARGET` names, and writes its seeds and its
/// dictionary into `$FUZZ_CORPUS`. With no name, it lists the targets and exits.
pub fn prepare() -> &'static Target {
    let Ok(name) = env::var("FUZZ_TARGET") else {
        TARGETS.iter().for_each(|target| println!("{}", target.name));
        process::exit(0);
    };
    let target = TARGETS.iter().find(|target| target.name == name).expect("no such target");
    if let Some(corpus) = env::var_os("FUZZ_CORPUS") {
        target.write_corpus(corpus.as_ref()).expect("cannot write the corpus");
    }
    setrlimit(Resource::RLIMIT_DATA, MAX_MEMORY, MAX_MEMORY).expect("cannot limit memory");
    target
}

impl Target {
    fn write_corpus(&self, corpus: &Path) -> io::Result<()> {
        for (number, seed) in self.seeds.iter().enumerate() {
            fs::write(corpus.join(format!("seed-{number}")), seed)?;
        }
        fs::write(corpus.with_extension("dict"), self.dictionary())
    }

    fn dictionary(&self) -> String {
        let is_in_word = |byte: &u8| byte.is_ascii_alphanumeric() || b"-_%".contains(byte);
        let runs =
            self.seeds.iter().flat_map(|it| it.chunk_by(|a, b| is_in_word(a) == is_in_word(b)));
        let numbers = EXTREME_NUMBERS.map(|number| number.to_string());
        let words: BTreeSet<&[u8]> = runs.chain(numbers.iter().map(String::as_bytes)).collect();
        let line = |word: &[u8]| {
            let escaped: String = word.iter().map(|byte| format!("\\x{byte:02x}")).collect();
            format!("\"{escaped}\"\n")
        };
        words.into_iter().map(line).collect()
    }
}

/// For a target that takes a setting in its first line, and data after it.
pub(crate) fn split_first_line(input: &[u8]) -> (&[u8], &[u8]) {
    let mut parts = input.splitn(2, |&byte| byte == b'\n');
    (parts.next().unwrap_or_default(), parts.next().unwrap_or_default())
}

/// Gives one byte for each read, as a network may.
pub(crate) struct Bytewise<'a>(pub &'a [u8]);

impl io::Read for Bytewise<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = buffer.len().min(1);
        self.0.read(&mut buffer[..count])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_target_passes_its_seeds_whole_and_cut_short() {
        for target in TARGETS {
            assert!(!target.seeds.is_empty(), "{}", target.name);
            for seed in target.seeds {
                (0..=4).for_each(|quarters| (target.check)(&seed[..seed.len() * quarters / 4]));
            }
        }
    }
}
