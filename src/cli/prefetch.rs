//! `webcachefs prefetch`.

use std::fs::File;
use std::io::{self, BufRead, BufReader, IsTerminal, Read};
use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::Args;
use indicatif::{ProgressBar, ProgressStyle};

use super::config::Host;
use super::flags::EngineFlags;
use super::{remark, settings};
use crate::engine::{Audience, Engine, Interest, Prefetcher};
use crate::http::address;
use crate::policy;
use crate::redact;
use crate::units::format_size;

#[derive(Args)]
pub(super) struct Prefetch {
    /// What to fetch; with none and no --input, they are read from standard input
    #[arg(value_name = "URL")]
    urls: Vec<String>,
    /// A file with one URL on each line; - is standard input
    #[arg(long, short, value_name = "FILE", alias = "file")]
    input: Option<PathBuf>,
    /// A TOML file, as for mount
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    #[command(flatten)]
    engine: EngineFlags,
}

impl Prefetch {
    pub fn run(self, hosts: Vec<Host>) -> Result<(), String> {
        let (urls, input): (Vec<String>, Vec<String>) =
            self.urls.into_iter().partition(|url| url != "-");
        let reads_stdin = !input.is_empty() || (urls.is_empty() && !io::stdin().is_terminal());
        let list = self.input.or(reads_stdin.then(|| "-".into()));
        if self.engine.disk.disk.is_none() || (urls.is_empty() && list.is_none()) {
            return Err("prefetch needs --disk DIR, and URLs as arguments, in --input FILE or on standard input".into());
        }
        let listed = list.as_deref().map(lines).transpose()?;
        let (mut engine, origin) = settings::build(self.engine, hosts)?;
        if let Some(Err(cause)) = engine.disk {
            return Err(cause);
        }
        // Nothing will be read again in this process.
        engine.policy = &policy::NONE;
        super::start_log(None, false)?;
        let engine = Engine::new(engine, origin)?;
        let prefetcher = Prefetcher::new(&engine);

        let bar = ProgressBar::new(0);
        if let Ok(style) = ProgressStyle::with_template("{wide_bar} {pos}/{len} URLs, {msg}") {
            bar.set_style(style);
        }
        let show = || {
            let progress = prefetcher.progress();
            bar.set_position(progress.done + progress.failed);
            bar.set_message(format_size(engine.hosts().total().bytes));
            progress
        };
        let mut unreadable = 0;
        for line in urls.into_iter().map(Ok).chain(listed.into_iter().flatten()) {
            let url = match line.as_deref().map(str::trim) {
                Ok(line) if line.is_empty() || line.starts_with('#') => continue,
                Ok(line) => address::parse(line)
                    .map_err(|cause| format!("{:?}: {cause}", redact::quoted(line))),
                Err(error) => Err(format!("cannot read a line of the list: {error}")),
            };
            match url {
                Ok(url) => {
                    bar.inc_length(1);
                    prefetcher.add(vec![url], Audience::Owner, &Interest::default());
                }
                Err(cause) => {
                    unreadable += 1;
                    remark(&cause);
                }
            }
            if line.is_err_and(|error| error.kind() != io::ErrorKind::InvalidData) {
                break;
            }
            show();
        }
        while show().active > 0 {
            std::thread::sleep(Duration::from_millis(20));
        }
        engine.close();
        bar.finish_and_clear();

        let progress = prefetcher.progress();
        let (failed, total) =
            (progress.failed + unreadable, progress.failed + unreadable + progress.done);
        if failed > 0 {
            return Err(format!("{failed} of {total} URLs did not arrive"));
        }
        check_all_is_stored(&engine)?;
        remark(&format!("{total} URLs of {} are on disk", format_size(progress.bytes)));
        Ok(())
    }
}

/// For an engine that has been closed.
pub(super) fn check_all_is_stored(engine: &Engine) -> Result<(), String> {
    let disk = engine.disk_usage();
    if disk.failed_writes > 0 {
        Err("not everything could be written to the disk".into())
    } else if engine.is_recording() {
        Err("a download did not finish in time; read it to its end".into())
    } else if disk.lost_new_entries > 0 {
        Err(format!(
            "the downloads do not all fit in {}; raise --disk-capacity",
            format_size(disk.capacity)
        ))
    } else {
        Ok(())
    }
}

fn lines(path: &Path) -> Result<impl Iterator<Item = io::Result<String>> + use<>, String> {
    let input: Box<dyn Read> = match path.to_str() {
        Some("-") => Box::new(io::stdin()),
        _ => Box::new(
            File::open(path).map_err(|error| format!("cannot read {}: {error}", path.display()))?,
        ),
    };
    let mut text = BufReader::new(settings::decoded(input));
    // Like `BufRead::lines`, but with a bound on one line.
    Ok(std::iter::from_fn(move || {
        let mut line = String::new();
        match text.by_ref().take(2 * address::MAX_URL as u64).read_line(&mut line) {
            Ok(0) => None,
            Ok(length) if length > address::MAX_URL => {
                Some(Err(io::Error::other("it is longer than 32 KiB")))
            }
            read => Some(read.map(|_| line)),
        }
    }))
}
