//! The list of commands, and a file for each.

mod cache;
mod explain;
mod help;
mod keygen;
mod mount;
mod path;
mod prefetch;
mod run;
mod serve;
mod sim;
mod status;

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use clap::{Command, CommandFactory, FromArgMatches, Parser};

use super::settings::{Parsed, Reloader, Source};
use crate::logging;
use help::examples;

/// Mounts the web as files
///
/// Below a mount, the file example.com/a.json is https://example.com/a.json. Files are read through a
/// cache. The files in the mount's folder .ctl show and change that cache.
#[derive(Parser)]
#[command(version, max_term_width = 100, after_help = examples(&[
    "webcachefs mount ~/web",
    "cat ~/web/example.com/index.html",
    "cat ~/web/.ctl/help",
    "webcachefs status",
    "webcachefs unmount ~/web",
]) + "\n\n`webcachefs COMMAND --help` has each command's flags, with examples.")]
enum Arguments {
    /// Mount the web on a directory, and return once it works
    ///
    /// The file DIR/HOST/PATH is then https://HOST/PATH, and DIR/http://HOST:PORT/PATH is plain http, as is
    /// loopback. DIR/s3:/BUCKET/KEY is in a public bucket at Amazon, or at $AWS_ENDPOINT_URL. The files in
    /// DIR/.ctl show and change the cache.
    ///
    /// For mount(8) and fstab the type is fuse.webcachefs, and each flag is an option without its dashes.
    #[command(args_override_self = true, after_help = examples(&[
        "webcachefs mount ~/web && cat ~/web/example.com/index.html",
        "webcachefs mount ~/web --capacity 1G --disk ~/.cache/webcachefs",
    ]))]
    #[command(after_long_help = examples(&[
        "webcachefs mount ~/web && cat ~/web/example.com/index.html",
        "webcachefs mount ~/web --capacity 1G --disk ~/.cache/webcachefs",
        "webcachefs mount ~/web --min-ttl 5m --allow-host api.example.com",
        "webcachefs mount ~/web --host-rate 5 --max-bandwidth 20M",
        "webcachefs mount ~/web --log-level debug --log-file ~/web.log",
        "sudo mount -t fuse.webcachefs web /mnt/web -o policy=lru-min,capacity=1G",
    ]))]
    Mount(Box<mount::Mount>),

    /// Unmount a directory, which ends its daemon
    #[command(alias = "umount", after_help = examples(&[
        "webcachefs unmount ~/web",
        "webcachefs unmount --lazy ~/web",
    ]))]
    Unmount {
        /// Where it is mounted
        #[arg(value_name = "DIR")]
        directory: PathBuf,
        /// Unmount even while it is in use; open files work until they are closed
        #[arg(long)]
        lazy: bool,
    },

    /// Run one command with a mount of its own in $WEB
    ///
    /// It forwards signals to the command, and unmounts when that ends. Its exit status is the command's, or
    /// 125 if the mount fails, 126 if the command cannot be run, and 127 if the command is not found.
    #[command(args_override_self = true, after_help = examples(&[
        "webcachefs run -- sh -c 'jq . \"$WEB/api.example.com/items\"'",
        "webcachefs run --disk recorded --record -- ./script",
        "webcachefs run --disk recorded --offline -- ./script",
    ]))]
    #[command(override_usage = "webcachefs run [OPTIONS] -- COMMAND...")]
    Run(Box<run::Run>),

    /// Print the path below the mount for a URL
    ///
    /// It prints the ordinary path if that means exactly this URL, and otherwise a path in .url.
    /// The path is always that of a file: for a folder's URL, it is the folder's page.
    #[command(after_help = examples(&[
        "webcachefs path https://example.com/data.csv",
        "webcachefs path --mount ~/web 'https://example.com/cities.db?version=2'",
    ]))]
    Path(path::PathOf),

    /// Show a mount's hit ratio, memory, hosts and latest errors
    #[command(after_help = examples(&[
        "webcachefs status",
        "webcachefs status --watch ~/web",
    ]))]
    Status {
        /// Refresh twice a second, and show the running transfers
        #[arg(long)]
        watch: bool,
        /// The mount [default: the one with the working directory, $WEB, or all]
        #[arg(value_name = "DIR")]
        directory: Option<PathBuf>,
    },

    /// Show whether a file is cached and until when, or why it is not
    #[command(after_help = examples(&[
        "webcachefs explain ~/web/example.com/index.html",
        "webcachefs explain 'https://api.example.com/items?page=2'",
    ]))]
    Explain(explain::Explain),

    /// Serve the cache as an HTTP proxy and over RPC, with no mount
    #[command(args_override_self = true, after_help = examples(&[
        "webcachefs serve --proxy 3128 --admin 3129",
        "webcachefs serve --proxy 0.0.0.0:3128 --allow-client 192.168.0.0/16",
    ]))]
    Serve(Box<serve::Serve>),

    /// Write a new secret for --cluster-key
    #[command(after_help = examples(&[
        "webcachefs keygen cluster.key",
        "webcachefs mount ~/web --peer-listen 0.0.0.0:7946 --cluster-key cluster.key --join first:7946",
    ]))]
    Keygen {
        /// The file to write, which must not exist yet
        #[arg(value_name = "FILE")]
        file: PathBuf,
    },

    /// Fetch URLs into a cache folder, with no mount
    #[command(args_override_self = true, after_help = examples(&[
        "webcachefs prefetch --disk ~/.cache/webcachefs https://example.com/data.csv",
        "webcachefs prefetch --disk ~/.cache/webcachefs --input urls.txt",
    ]))]
    Prefetch(Box<prefetch::Prefetch>),

    /// Look at, check or empty a cache folder
    #[command(subcommand, after_help = examples(&[
        "webcachefs cache info ~/.cache/webcachefs",
        "webcachefs cache verify ~/.cache/webcachefs",
    ]))]
    Cache(cache::Cache),

    /// Compare the eviction policies on an access log or a workload
    #[command(after_help = examples(&[
        "webcachefs sim --workload zipf",
        "webcachefs sim --trace access.log --capacity 64M,1G --plot policies.svg",
    ]))]
    Sim(Box<sim::Sim>),

    /// Print a shell's completions
    #[command(after_help = examples(&[
        "webcachefs completions bash > ~/.local/share/bash-completion/completions/webcachefs",
        "webcachefs completions fish > ~/.config/fish/completions/webcachefs.fish",
    ]))]
    Completions { shell: clap_complete::Shell },

    /// Write the man pages, for a package
    #[command(hide = true)]
    ManPages { directory: PathBuf },
}

pub(super) fn definition() -> Command {
    help::by_topic(help::with_short_help(Arguments::command()))
}

pub(super) fn run() -> Result<ExitCode> {
    let source = Source::of_process(definition())?;
    let parsed = source.parse().map_err(|error| match error.downcast::<clap::Error>() {
        Ok(error) => error.exit(),
        Err(error) => error,
    });
    let Parsed { matches, options, hosts } = parsed?;
    let mut arguments = Arguments::from_arg_matches(&matches)?;
    let settings = match &mut arguments {
        Arguments::Mount(mount) => Some(&mut mount.flags.settings),
        Arguments::Run(run) => Some(&mut run.flags.settings),
        Arguments::Serve(serve) => Some(&mut serve.settings),
        Arguments::Prefetch(prefetch) => Some(&mut prefetch.settings),
        _ => None,
    };
    if let Some(settings) = settings {
        (settings.hosts, settings.files) = (hosts, source.files.clone());
        logging::set_level(settings.log_level.unwrap_or(tracing::Level::INFO));
    }
    let reloader = Reloader::new(source, matches);
    match arguments {
        Arguments::Mount(mount) => return mount.run(options, reloader),
        Arguments::Run(run) => return Ok(run.run(reloader)),
        Arguments::Unmount { directory, lazy } => mount::unmount(&directory, lazy),
        Arguments::Status { directory, watch } => status::run(directory.as_deref(), watch),
        Arguments::Path(path) => path.run(),
        Arguments::Explain(explain) => explain.run(),
        Arguments::Serve(serve) => serve.run(reloader),
        Arguments::Keygen { file } => keygen::run(&file),
        Arguments::Prefetch(prefetch) => prefetch.run(),
        Arguments::Cache(cache) => cache.run(),
        Arguments::Sim(sim) => sim.run(),
        Arguments::Completions { shell } => help::completions(definition(), shell),
        Arguments::ManPages { directory } => help::man_pages(definition(), &directory),
    }
    .map(|()| ExitCode::SUCCESS)
}
