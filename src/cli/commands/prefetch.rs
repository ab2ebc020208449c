//! `webcachefs prefetch`.

use std::fs::File;
use std::io::{self, IsTerminal};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use clap::Args;

use crate::cli::output::{progress_bar, remark};
use crate::cli::settings::Settings;
use crate::engine::{Audience, Engine, Prefetcher};
use crate::http::address;
use crate::input::url_list::{Item, UrlList};
use crate::units::format_size;
use crate::wait::Cancel;
use crate::{logging, policy, redact};

#[derive(Args)]
pub(super) struct Prefetch {
    /// The URLs to fetch [default: those on standard input]
    #[arg(value_name = "URL")]
    urls: Vec<String>,
    /// A text or CSV file of URLs; - is standard input
    #[arg(long, short, value_name = "FILE", alias = "file")]
    input: Option<PathBuf>,
    #[command(flatten)]
    pub settings: Settings,
}

impl Prefetch {
    pub fn run(self) -> Result<()> {
        let (urls, dashes): (Vec<_>, Vec<_>) = self.urls.into_iter().partition(|url| url != "-");
        let reads_stdin = !dashes.is_empty() || (urls.is_empty() && !io::stdin().is_terminal());
        let list = self.input.or(reads_stdin.then(|| "-".into()));
        ensure!(
            self.settings.disk.disk.is_some() && (!urls.is_empty() || list.is_some()),
            "prefetch needs --disk DIR, and URLs as arguments, in --input FILE or on standard input"
        );
        let listed = list.as_deref().map(open_list).transpose()?;
        let (mut engine, origin) = self.settings.build(&[])?;
        if let Some(Err(cause)) = engine.disk {
            bail!(cause);
        }
        // Nothing will be read again in this process.
        engine.policy = &policy::NONE;
        logging::start(None, false)?;
        let engine = Engine::new(engine, origin)?;
        let prefetcher = Prefetcher::new(&engine);

        let bar = progress_bar(0, "{wide_bar} {pos}/{len} URLs, {msg}");
        let show = || {
            let progress = prefetcher.progress();
            bar.set_position(progress.done + progress.failed);
            bar.set_message(format_size(engine.origin.hosts.total().bytes));
            progress
        };
        let mut unreadable = 0;
        let typed =
            urls.iter().map(|url| url.trim()).filter(|it| !it.is_empty() && !it.starts_with('#'));
        let typed = typed.map(|text| match address::parse(text) {
            Ok(url) => Item::Url(url),
            Err(cause) => Item::Unreadable(format!("{:?}: {cause}", redact::quoted(text))),
        });
        for item in typed.chain(listed.into_iter().flatten()) {
            match item {
                Item::Url(url) => {
                    bar.inc_length(1);
                    prefetcher.add(vec![url], Audience::Owner, &Cancel::default());
                }
                Item::Remark(text) => bar.suspend(|| remark(text)),
                Item::Unreadable(cause) => {
                    unreadable += 1;
                    bar.suspend(|| remark(cause));
                }
            }
            show();
        }
        while show().active > 0 {
            std::thread::sleep(Duration::from_millis(20));
        }
        engine.close();
        bar.finish_and_clear();

        let progress = prefetcher.progress();
        let failed = progress.failed + unreadable;
        let total = failed + progress.done;
        ensure!(failed == 0, "{failed} of {total} URLs did not arrive");
        check_all_is_stored(&engine)?;
        remark(format!("{total} URLs of {} are on disk", format_size(progress.bytes)));
        Ok(())
    }
}

/// For an engine that has been closed.
pub(super) fn check_all_is_stored(engine: &Engine) -> Result<()> {
    let disk = engine.tiers.disk_usage();
    ensure!(disk.failed_writes == 0, "not everything could be written to the disk");
    let has_finished = !engine.transfers.is_recording();
    ensure!(has_finished, "a download did not finish in time; read it to its end");
    let (fits, capacity) = (disk.lost_new_entries == 0, format_size(disk.capacity));
    ensure!(fits, "the downloads do not all fit in {capacity}; raise --disk-capacity");
    Ok(())
}

fn open_list(path: &Path) -> Result<UrlList<'static>> {
    let open = || match path.to_str() {
        Some("-") => UrlList::new(Box::new(io::stdin())),
        _ => UrlList::new(Box::new(File::open(path)?)),
    };
    open().with_context(|| format!("cannot read {}", path.display()))
}
