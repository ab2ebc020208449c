//! Being called by mount(8): its order of arguments, and its lists of options.

use std::ffi::OsString;
use std::fs::File;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use clap::{Command, Parser};
use nix::sched::{CloneFlags, setns};

use super::exec_option::{self, split};
use super::indirect::{IndirectFlag, flags_of};
use super::text_files::in_home;
use crate::fs::KernelOptions;
use crate::redact::quoted;
use crate::spelling::suggestion;

/// These are for mount(8) or systemd, or make no difference to files that nobody can change. So are `x-*`.
const GENERIC: &str = "defaults auto noauto nofail _netdev comment user nouser users nousers owner noowner \
    group nogroup helper uhelper dev nodev suid nosuid atime noatime diratime nodiratime relatime norelatime \
    strictatime nostrictatime lazytime nolazytime sync async dirsync iversion noiversion mand nomand silent \
    loud symfollow nosymfollow subtype seclabel";

/// Options that other file systems take, each with why we do not.
const REFUSED: [(&str, &str); 5] = [
    ("remount", "write to the files of .ctl, or unmount it first"),
    ("foreground", "mount(8) would never return"),
    ("uid gid umask allow_root", "use allow_other, with which every user can read"),
    ("default_permissions", "it would cost a request for each name on a path"),
    ("auto_unmount", "use `webcachefs run`; a new mount clears a dead one"),
];

/// The arguments of a mount helper, as in mount(8), "External helpers".
#[derive(Parser)]
#[command(about = "Mounts webcachefs for mount(8). `webcachefs mount --help` has the options.")]
#[command(args_override_self = true)]
struct Helper {
    /// A word for the mount table
    source: String,
    directory: OsString,
    #[arg(short)]
    options: Vec<String>,
    /// Pass over unknown options
    #[arg(short)]
    sloppy: bool,
    /// Check the options, and mount nothing
    #[arg(short)]
    fake: bool,
    /// Mount in the namespace of this file, such as /proc/PID/ns/mnt
    #[arg(short = 'N')]
    namespace: Option<PathBuf>,
    #[arg(short, short_alias = 'v', hide = true)]
    no_effect: bool,
    #[arg(short, hide = true)]
    type_: Option<String>,
}

/// Turns a call as `mount.fuse.webcachefs`, or through `mount.fuse`, into one of `webcachefs mount`.
/// With `-N` it enters that namespace, so that every path means what it does there.
pub(super) fn as_command(arguments: Vec<OsString>) -> Result<Vec<OsString>> {
    let program = arguments.first().and_then(|it| Path::new(it).file_name()).unwrap_or_default();
    let is_flag = |word: &OsString| word.as_encoded_bytes().starts_with(b"-");
    // Only these two commands can have a `-o` there.
    let is_from_mount_fuse = matches!(&arguments[..], [_, source, directory, flag, ..]
        if flag == "-o" && !is_flag(source) && !is_flag(directory)
            && source != "mount" && source != "run");
    if !program.as_encoded_bytes().starts_with(b"mount.") && !is_from_mount_fuse {
        return Ok(arguments);
    }
    let Helper { source, directory, mut options, sloppy, fake, namespace, .. } =
        Helper::parse_from(arguments);
    options.splice(0..0, exec_option::was_given(directory.as_ref()).then(|| "exec".to_owned()));
    namespace.as_deref().map(enter_namespace).transpose()?;
    options.insert(0, format!("fsname=\"{}\"", source.replace('"', "")));
    options.extend(sloppy.then(|| "sloppy".to_owned()));
    options.extend(fake.then(|| "fake".to_owned()));
    let options = options.into_iter().map(|list| format!("-o={list}").into());
    let command = ["webcachefs", "mount"].map(OsString::from).into_iter();
    Ok(command.chain(options).chain(["--".into(), directory]).collect())
}

/// It must be called before any thread is started.
fn enter_namespace(file: &Path) -> Result<()> {
    let enter = || {
        setns(File::open(file)?, CloneFlags::CLONE_NEWNS).map_err(std::io::Error::from)?;
        // The daemon finds its mounts and its callers in /proc.
        let cause = "its /proc is not of our PID namespace; use nsenter --mount --pid";
        std::fs::read_link("/proc/self").ok().map(drop).context(cause)
    };
    enter().with_context(|| format!("cannot enter the mount namespace {}", file.display()))
}

/// The options that are not flags of `webcachefs mount`.
#[derive(Debug, Default, PartialEq)]
pub(crate) struct MountOptions {
    pub kernel: KernelOptions,
    pub is_fake: bool,
}

pub(super) fn parse_options<'a, 'b>(
    commands: &'a Command,
    lists: impl IntoIterator<Item = &'b str>,
) -> Result<(MountOptions, Vec<IndirectFlag<'a>>)> {
    let all: Vec<&str> = lists.into_iter().flat_map(split).collect();
    let known = flags_of(commands, "mount");
    let (mut options, mut flags) = (MountOptions::default(), Vec::new());
    for option in &all {
        let (name, value) = option.split_once('=').unzip();
        let (name, value) = (name.unwrap_or(option), value.map(|it| it.replace('"', "")));
        let flag = name.replace('_', "-");
        let is_among = |names: &str| names.split(' ').any(|it| it == name);
        match name {
            "ro" | "rw" => options.kernel.read_only = name == "ro",
            "noexec" => options.kernel.exec = Some(false),
            "exec" => match value.as_deref() {
                None | Some("true") => options.kernel.exec = Some(true),
                Some("false") => options.kernel.exec = Some(false),
                Some(_) => bail!("the mount option exec is true or false"),
            },
            "fsname" => options.kernel.source = value.filter(|it| !it.is_empty()),
            "context" | "fscontext" | "defcontext" | "rootcontext" => {
                options.kernel.labels.push(option.to_string())
            }
            "fake" => options.is_fake = true,
            _ if let Some((_, why)) = REFUSED.iter().find(|(names, _)| is_among(names)) => {
                bail!("the mount option {name} is not supported: {why}")
            }
            _ if let Some(definition) = known.get(&*flag) => flags.push(IndirectFlag {
                definition,
                value: value.map(|value| in_home(&value).unwrap_or(value.into()).into()),
                place: format!("the mount option {flag}"),
            }),
            _ if is_among(GENERIC) || name.to_ascii_lowercase().starts_with("x-") => {}
            _ if all.contains(&"sloppy") => {}
            _ => bail!(
                "unknown mount option {:?}{}; the options are the flags of `webcachefs mount --help`, \
                 and a value with a comma goes in double quotes",
                quoted(name),
                suggestion(&flag, known.into_keys().chain(["nofail", "noauto", "defaults"]))
            ),
        }
    }
    Ok((options, flags))
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    fn parse(list: &str) -> Result<(MountOptions, Vec<OsString>)> {
        let commands = crate::cli::commands::definition();
        let (options, flags) = parse_options(&commands, [list])?;
        flags.iter().try_for_each(IndirectFlag::check)?;
        Ok((options, flags.iter().map(IndirectFlag::argument).collect()))
    }

    #[test]
    fn a_helpers_call_becomes_a_mount() {
        let call = |line: &str| {
            as_command(line.split(' ').map(OsString::from).collect()).unwrap().join(" ".as_ref())
        };
        let expected = "webcachefs mount -o=fsname=\"web\" -o=rw,offline -- /mnt";
        assert_eq!(
            call("/sbin/mount.fuse.webcachefs web /mnt -n -v -vn -o rw,offline -t fuse.webcachefs"),
            expected
        );
        assert_eq!(call("webcachefs web /mnt -o rw,offline"), expected);
        assert_eq!(
            call("webcachefs cache /mnt -o rw,offline"),
            expected.replace("\"web", "\"cache").as_str()
        );
        for own in ["webcachefs mount /mnt -o rw", "webcachefs run -- -o", "webcachefs mout /mnt"] {
            assert_eq!(call(own), own);
        }
    }

    proptest! {
        #![proptest_config(crate::seeded(128))]

        #[test]
        fn generic_options_change_nothing_wherever_they_stand(
            generic in prop::collection::vec((0..4usize, prop::sample::select(GENERIC.split(' ').collect::<Vec<_>>())), 0..6),
            systemd in "[xX]-[a-z.-]{1,9}(=[a-z/]{0,5}|=\"[a-z,=]{0,5}\")?",
        ) {
            let mut options = vec!["policy=lru-min", "allow_other", "deny-host=\"a,b\""];
            generic.iter().for_each(|&(place, option)| options.insert(place, option));
            options.insert(generic.len() % 4, &systemd);
            let flags = ["--policy=lru-min", "--allow-other", "--deny-host=a,b"].map(OsString::from).into();
            prop_assert_eq!(parse(&options.join(",")).unwrap(), (MountOptions::default(), flags));
        }

        #[test]
        fn a_label_stays_whole(label in "(fs|def|root)?context=(\"[a-z0-9:,=]{1,20}\"|[a-z0-9:]{1,9})") {
            let (options, flags) = parse(&format!("rw,{label},offline")).unwrap();
            prop_assert_eq!((options.kernel.labels, flags), (vec![label], vec!["--offline".into()]));
        }

        #[test]
        fn any_list_gives_flags_or_an_error_of_one_line(list in "(ro|policy|fsname|[,=\"\n é-]){0,9}") {
            match parse(&list) {
                Ok((_, flags)) => prop_assert!(flags.iter().all(|flag| flag.to_string_lossy().starts_with("--policy"))),
                Err(cause) => prop_assert_eq!(format!("{cause:#}").find('\n'), None),
            }
        }
    }
}
