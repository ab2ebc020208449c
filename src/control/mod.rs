//! The control files: what each shows, and what writing to it does. No front is named here.

mod commands;
mod explanation;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzz;
mod lines;
mod metrics;
mod reports;

use std::sync::Arc;

pub(crate) use lines::Lines;

use crate::engine::{Audience, Engine, Interest, Prefetcher};
use crate::shadow::Score;

/// Carries out all the lines of one write, or none. `Err` explains why.
type Command = fn(&Control, &[&str], Writer<'_>) -> Result<(), String>;

#[derive(Clone, Copy)]
pub(crate) struct Writer<'a> {
    /// On whose behalf the write may fetch.
    pub audience: Audience,
    pub interest: &'a Interest,
}

pub(crate) struct File {
    pub name: &'static str,
    /// Whether it shows which URLs have been read, which is only the owner's business.
    pub private: bool,
    read: Report,
    write: Option<Command>,
}

enum Report {
    ForAll(fn(&Control) -> String),
    /// It leaves out what is private, unless the owner reads it.
    ByAudience(fn(&Control, Audience) -> String),
}

const fn file(name: &'static str, read: fn(&Control) -> String, write: Option<Command>) -> File {
    File { name, private: false, read: Report::ForAll(read), write }
}

const fn private(name: &'static str, read: fn(&Control, Audience) -> String) -> File {
    File { name, private: true, read: Report::ByAudience(read), write: None }
}

pub(crate) static FILES: &[File] = &[
    file("capacity", |it| format!("{}\n", it.engine.usage().capacity), Some(commands::capacity)),
    private("entries", reports::entries),
    private("errors", reports::errors),
    file("help", |_| include_str!("help.txt").to_owned(), None),
    private("hosts", reports::hosts),
    file("metrics", metrics::render, None),
    file(
        "offline",
        |it| if it.engine.is_offline() { "on\n" } else { "off\n" }.to_owned(),
        Some(commands::offline),
    ),
    file("peers", reports::peers, None),
    file("policies", reports::policies, None),
    file("policy", |it| format!("{}\n", it.engine.usage().policy), Some(commands::policy)),
    file("prefetch", reports::prefetch, Some(commands::prefetch)),
    file("purge", |_| String::new(), Some(commands::purge)),
    file("shadow", |it| Score::delimited(&it.engine.shadows().0, "\t"), None),
    file("stats", reports::stats, Some(commands::reset)),
    file("stats.json", reports::stats_json, Some(commands::reset)),
];

impl File {
    pub fn is_writable(&self) -> bool {
        self.write.is_some()
    }
}

pub(crate) struct Control {
    engine: Arc<Engine>,
    prefetcher: Arc<Prefetcher>,
}

impl Control {
    pub fn new(engine: &Arc<Engine>) -> Arc<Self> {
        Arc::new(Self { engine: Arc::clone(engine), prefetcher: Prefetcher::new(engine) })
    }

    pub fn read(&self, file: &File) -> String {
        self.read_as(file, Audience::Owner)
    }

    pub fn read_as(&self, file: &File, audience: Audience) -> String {
        match file.read {
            Report::ForAll(read) => read(self),
            Report::ByAudience(read) => read(self, audience),
        }
    }

    /// Carries out `text`, which is whole lines. A refusal changes nothing, and its cause is also
    /// in `errors`.
    pub fn write(
        &self,
        file: &File,
        text: Result<&[u8], &'static str>,
        writer: Writer<'_>,
    ) -> Result<(), String> {
        let result = text.and_then(lines::commands).map_err(str::to_owned).and_then(|lines| {
            // A shell writes a comment by itself, before the command that follows it.
            if lines.is_empty() && text.is_ok_and(|text| text.contains(&b'#')) {
                return Ok(());
            }
            file.write.ok_or("this file cannot be written")?(self, &lines, writer)
        });
        result.inspect_err(|cause| self.engine.errors.record(&format!(".ctl/{}", file.name), cause))
    }
}
