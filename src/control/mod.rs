//! The control files: what each shows, and what writing to it does. No front is named here.

mod commands;
mod explanation;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzz;
mod lines;
mod metrics;
mod reload;
mod reports;

use std::sync::Arc;

pub(crate) use lines::Lines;

use crate::engine::{Audience, Engine, Prefetcher};
use crate::shadow::Score;
use crate::wait::Cancel;
use commands::{Command, CommandError, Outcome};
use reload::{ReadSettings, Reload};

type Report = fn(&Control, Audience) -> String;
type Action = fn(&Command<'_>) -> Outcome;

pub(crate) struct File {
    pub name: &'static str,
    /// Whether it shows which URLs have been read, which is only the owner's business.
    pub private: bool,
    read: Report,
    write: Option<Action>,
}

const fn file(name: &'static str, read: Report, write: Option<Action>) -> File {
    File { name, private: false, read, write }
}

/// Its report leaves out what is private, unless the owner reads it.
const fn private(name: &'static str, read: Report) -> File {
    File { name, private: true, read, write: None }
}

pub(crate) static FILES: &[File] = &[
    file("capacity", |it, _| reports::capacity(&it.engine), Some(commands::capacity)),
    private("entries", |it, audience| reports::entries(&it.engine, audience)),
    private("errors", |it, audience| reports::errors(&it.engine, audience)),
    file("help", |_, _| include_str!("help.txt").to_owned(), None),
    private("hosts", |it, audience| reports::hosts(&it.engine, audience)),
    file("log_level", |_, _| reports::log_level(), Some(commands::log_level)),
    file("look_ahead", |it, _| reports::look_ahead(&it.engine), Some(commands::look_ahead)),
    file("metrics", |it, _| metrics::render(&it.engine), None),
    file("offline", |it, _| reports::offline(&it.engine), Some(commands::offline)),
    file("peers", |it, _| reports::peers(&it.engine), None),
    file("policies", |_, _| reports::policies(), None),
    file("policy", |it, _| format!("{}\n", it.engine.tiers.usage().policy), Some(commands::policy)),
    file("prefetch", |it, _| reports::prefetch(&it.prefetcher), Some(commands::prefetch)),
    file("purge", |_, _| String::new(), Some(commands::purge)),
    file("reload", |it, _| it.reload.report(), Some(commands::reload)),
    file("shadow", |it, _| Score::delimited(&it.engine.shadows().0, "\t"), None),
    file("stats", |it, _| reports::stats(&it.engine), Some(commands::reset)),
    file("stats.json", |it, _| reports::stats_json(&it.engine), Some(commands::reset)),
    private("transfers", |it, audience| reports::transfers(&it.engine, audience)),
];

impl File {
    pub fn is_writable(&self) -> bool {
        self.write.is_some()
    }

    /// Gathers the writes to one open descriptor.
    pub fn lines(&self) -> Lines {
        Lines::new(self.name == "prefetch")
    }
}

pub(crate) struct Control {
    engine: Arc<Engine>,
    prefetcher: Arc<Prefetcher>,
    reload: Reload,
}

impl Control {
    pub fn new(engine: &Arc<Engine>, read_settings: ReadSettings) -> Arc<Self> {
        let (prefetcher, reload) = (Prefetcher::new(engine), Reload::new(read_settings));
        Arc::new(Self { engine: Arc::clone(engine), prefetcher, reload })
    }

    pub fn read(&self, file: &File, audience: Audience) -> String {
        (file.read)(self, audience)
    }

    /// Carries out `text`, which is whole lines. A refusal changes nothing, and its cause is also
    /// in `errors`.
    pub fn write(
        &self,
        file: &File,
        text: Result<&[u8], &'static str>,
        audience: Audience,
        cancel: &Cancel,
    ) -> Outcome {
        let result = text.map_err(CommandError::Input).and_then(|text| {
            let lines = lines::commands(text).map_err(CommandError::Input)?;
            // A shell writes a comment by itself, before the command that follows it.
            if lines.is_empty() && text.contains(&b'#') {
                return Ok(());
            }
            let write = file.write.ok_or(CommandError::Input("this file cannot be written"))?;
            let Self { engine, prefetcher, reload } = self;
            write(&Command { lines, engine, prefetcher, reload, audience, cancel })
        });
        let subject = format!(".ctl/{}", file.name);
        result.inspect_err(|error| self.engine.errors.record(&subject, &error.to_string()))
    }
}
