//! `--help`: the commands by topic, and the examples that each one's ends with.

use clap::Command;

/// Each topic with its first command, in the order of their definition.
const TOPICS: [(&str, &str); 5] = [
    ("mount", "Mounting"),
    ("status", "When something is wrong"),
    ("serve", "Sharing the cache"),
    ("prefetch", "A cache on disk"),
    ("sim", "Other commands"),
];

/// clap has headings for flags, but not for commands.
pub(super) fn by_topic(definition: Command) -> Command {
    let styles = definition.get_styles();
    let (header, literal) = (styles.get_header(), styles.get_literal());
    let mut template = "{about}\n\n{usage-heading} {usage}\n".to_owned();
    for command in definition.get_subcommands().filter(|it| !it.is_hide_set()) {
        let (name, about) = (command.get_name(), command.get_about().unwrap_or_default());
        if let Some((_, topic)) = TOPICS.iter().find(|(first, _)| *first == name) {
            template += &format!("\n{header}{topic}:{header:#}\n");
        }
        template += &format!("  {literal}{name:<12}{literal:#} {about}\n");
    }
    template += &format!("\n{header}Options:{header:#}\n{{options}}{{after-help}}");
    definition.help_template(template)
}

pub(super) const ALL: &str = "Examples:
  webcachefs mount ~/web
  cat ~/web/example.com/index.html
  cat ~/web/.ctl/help
  webcachefs status
  webcachefs unmount ~/web

`webcachefs COMMAND --help` has each command's flags, with examples.";

pub(super) const MOUNT: &str = "Examples:
  webcachefs mount ~/web
  webcachefs mount ~/web --capacity 1G --disk ~/.cache/webcachefs
  webcachefs mount ~/web --min-ttl 5m --allow-host api.example.com
  sudo mount -t fuse.webcachefs web /mnt/web -o policy=lru-min,capacity=1G";

pub(super) const UNMOUNT: &str = "Examples:
  webcachefs unmount ~/web
  webcachefs unmount --lazy ~/web";

pub(super) const RUN: &str = "Examples:
  webcachefs run -- sh -c 'jq . \"$WEB/api.example.com/items\"'
  webcachefs run --disk recorded --record -- ./script
  webcachefs run --disk recorded --offline -- ./script";

pub(super) const STATUS: &str = "Examples:
  webcachefs status
  watch webcachefs status ~/web";

pub(super) const EXPLAIN: &str = "Examples:
  webcachefs explain ~/web/example.com/index.html
  webcachefs explain 'https://api.example.com/items?page=2'";

pub(super) const SERVE: &str = "Examples:
  webcachefs serve --proxy 3128 --admin 3129
  webcachefs serve --proxy 0.0.0.0:3128 --allow-client 192.168.0.0/16 --disk /var/cache/webcachefs";

pub(super) const SIM: &str = "Examples:
  webcachefs sim --workload zipf
  webcachefs sim --trace access.log --capacity 64M,1G --plot policies.svg";

pub(super) const PREFETCH: &str = "Examples:
  webcachefs prefetch --disk ~/.cache/webcachefs https://example.com/data.csv
  webcachefs prefetch --disk ~/.cache/webcachefs --input urls.txt";

pub(super) const KEYGEN: &str = "Examples:
  webcachefs keygen cluster.key
  webcachefs mount ~/web --peer-listen 0.0.0.0:7946 --cluster-key cluster.key --join first:7946";

pub(super) const CACHE: &str = "Examples:
  webcachefs cache info ~/.cache/webcachefs
  webcachefs cache verify ~/.cache/webcachefs";

pub(super) const COMPLETIONS: &str = "Examples:
  webcachefs completions bash > ~/.local/share/bash-completion/completions/webcachefs
  webcachefs completions fish > ~/.config/fish/completions/webcachefs.fish";
