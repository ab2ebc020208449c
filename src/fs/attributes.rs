//! `stat`, `access` and extended attributes.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, SystemTime};

use fuser::{AccessFlags, Errno, FileAttr, FileType, ReplyAttr, ReplyEmpty, ReplyXattr};
use url::Url;

use super::Web;
use super::caller::Caller;
use super::nodes::{Form, Node};
use super::notes::Finding;
use super::place::{Address, Place, Role};
use super::resolve::Found;
use crate::engine::{Need, Object, Stop, Wait};
use crate::error::Error;
use crate::http::media;

/// The lifetime of what cannot change.
pub(super) const FOR_GOOD: Duration = Duration::from_secs(3600);

/// The names that `curl --xattr` uses.
const EXTENDED: [&str; 3] = ["user.xdg.origin.url", "user.mime_type", "user.etag"];

/// What `webcachefs explain` asks for. It is never listed, so that no copy of a file takes it along.
pub(crate) const EXPLANATION: &str = "user.webcachefs.explain";

/// The kernel counts in ticks and rounds up, so it gets a little less than there is.
pub(super) fn kernel_lifetime(time_left: Duration) -> Duration {
    time_left.min(FOR_GOOD).saturating_sub(Duration::from_millis(30))
}

/// What is shown of a file. It holds on to no bytes.
#[derive(Clone)]
pub(super) struct FileInfo {
    size: u64,
    modified: SystemTime,
    pub final_url: Arc<Url>,
    media_type: Option<String>,
    etag: Option<String>,
}

impl FileInfo {
    pub fn of(object: &Object) -> Self {
        let headers = &object.head.headers;
        Self {
            size: object.size,
            modified: headers.date("last-modified").unwrap_or(object.freshness.received),
            final_url: Arc::clone(&object.url),
            media_type: media::essence(headers),
            etag: headers.get("etag").map(str::to_owned),
        }
    }
}

enum Description {
    /// With how long it stays true.
    File(FileInfo, Duration),
    Directory,
    Unreadable(Error),
}

impl Web {
    /// `info` is for a node that has none of its own.
    pub(super) fn attributes(&self, node: &Node, info: Option<&FileInfo>) -> FileAttr {
        let info = if let Form::Version { info, .. } = &node.form { Some(info) } else { info };
        let (size, time) = info.map_or((0, self.mounted_at), |info| (info.size, info.modified));
        // Copies inherit the mode, so it is the usual one, as on any read-only mount.
        let (kind, perm) = match (&node.place, &node.form) {
            (Place::ControlFile(file), _) => {
                let readable = if file.private { 0o400 } else { 0o444 };
                (FileType::RegularFile, readable | if file.is_writable() { 0o200 } else { 0 })
            }
            (_, Form::Directory) => (FileType::Directory, 0o755),
            _ => (FileType::RegularFile, 0o644),
        };
        FileAttr {
            ino: node.place.inode_number(),
            size,
            blocks: size.div_ceil(512),
            atime: time,
            mtime: time,
            ctime: time,
            crtime: time,
            kind,
            perm,
            // For a directory, 1 tells `find` that the number of subdirectories is unknown.
            nlink: 1,
            uid: self.owner.0,
            gid: self.owner.1,
            rdev: 0,
            blksize: 128 << 10,
            flags: 0,
        }
    }

    /// The address of a node that only the origin can say more about.
    fn undecided(node: &Node) -> Option<&Address> {
        let is_version = matches!(node.form, Form::Version { .. });
        node.place.address().filter(|address| address.role != Role::Host && !is_version)
    }

    fn describe(self: &Arc<Self>, node: &Node, wait: Wait<'_>) -> Result<Description, Stop> {
        let address = match (Self::undecided(node), &node.form) {
            (Some(address), _) => address,
            (None, Form::Version { info, .. }) => {
                return Ok(Description::File(info.clone(), FOR_GOOD));
            }
            (None, _) => return Ok(Description::Directory),
        };
        let listed = address.directory.as_ref().and_then(|it| self.listings.find(it, node.name()));
        if let Some(info) =
            listed.and_then(|(listing, position)| self.stat_ahead(&listing, position))
        {
            return Ok(Description::File(info, Duration::ZERO));
        }
        Ok(match self.find(address, node.name(), Need::Size, wait)? {
            Found::File(response) => {
                self.consider_pinning(address, &response);
                Description::File(FileInfo::of(&response.object), response.time_left)
            }
            Found::Directory => Description::Directory,
            Found::Unreadable(error) => Description::Unreadable(error),
        })
    }

    /// Whether the caller is using the node as a directory right now. The kernel does not repeat
    /// an `fstat`, so such a caller cannot be sent on a second walk.
    fn is_directory_to(caller: Caller, node: &Node) -> bool {
        node.may_be_held() && caller.holds(node).unwrap_or(node.opens.load(Relaxed) > 0)
    }

    pub(super) fn stat(self: &Arc<Self>, caller: Caller, node: Arc<Node>, reply: ReplyAttr) {
        let Some(address) = Self::undecided(&node) else {
            return reply.attr(&FOR_GOOD, &self.attributes(&node, None));
        };
        let is_directory = matches!(node.form, Form::Directory);
        if is_directory {
            let is_repeat = self.notes.lock().is_repeat(&node, caller);
            if is_repeat
                || self.is_listed_directory(address, node.name())
                || Self::is_directory_to(caller, &node)
            {
                return reply.attr(&Duration::ZERO, &self.attributes(&node, None));
            }
        } else if let Some((info, time_left)) = self.notes.lock().take_info(&node.path, caller) {
            return self.stat_file(&node, &info, time_left, reply);
        }
        let asked = Arc::clone(&node);
        let work = move |web: &Arc<Self>, wait: Wait<'_>| web.describe(&asked, wait);
        self.attempt(caller, reply, work, move |web, description, reply| match description {
            Description::File(info, time_left) if is_directory => {
                web.notes.lock().add(&node, caller, Finding::Described(info), time_left);
                reply.error(Errno::ESTALE);
            }
            Description::File(info, time_left) => web.stat_file(&node, &info, time_left, reply),
            _ if is_directory => reply.attr(&Duration::ZERO, &web.attributes(&node, None)),
            Description::Unreadable(error) => web.fail(reply, &error),
            // It was pinned as a file, and is one no more.
            Description::Directory => reply.error(Errno::ESTALE),
        });
    }

    /// Only a pinned name's attributes may be cached. Otherwise one thread's answer could spare
    /// another its GETATTR, and leave that thread's note behind.
    fn stat_file(&self, node: &Node, info: &FileInfo, time_left: Duration, reply: ReplyAttr) {
        let pinned_for = node.place.address().and_then(|it| self.pinned_for(it, node.name()));
        let lifetime = kernel_lifetime(time_left.min(pinned_for.unwrap_or_default()));
        reply.attr(&lifetime, &self.attributes(node, Some(info)));
    }

    pub(super) fn access(
        self: &Arc<Self>,
        caller: Caller,
        node: Arc<Node>,
        mask: AccessFlags,
        reply: ReplyEmpty,
    ) {
        let (reads, writes) = (mask.contains(AccessFlags::R_OK), mask.contains(AccessFlags::W_OK));
        let verdict = match (&node.place, &node.form) {
            (Place::ControlFile(file), _) => self.may_use(caller, file, writes),
            _ if writes => Err(Errno::EROFS),
            // This is how `cd` asks, and any name can be walked through.
            (_, Form::Directory) if mask == AccessFlags::X_OK => {
                node.entered.store(true, Relaxed);
                Ok(())
            }
            _ => {
                let work = move |web: &Arc<Self>, wait: Wait<'_>| web.describe(&node, wait);
                return self.attempt(caller, reply, work, move |web, description, reply| {
                    match description {
                        Description::Unreadable(error) if reads => web.fail(reply, &error),
                        _ => reply.ok(),
                    }
                });
            }
        };
        match verdict {
            Ok(()) => reply.ok(),
            Err(errno) => reply.error(errno),
        }
    }

    /// One extended attribute, or (`None`) the list of their names. `room` is the caller's buffer.
    pub(super) fn extended(
        self: &Arc<Self>,
        caller: Caller,
        node: Arc<Node>,
        name: Option<&[u8]>,
        room: u32,
        reply: ReplyXattr,
    ) {
        if name == Some(EXPLANATION.as_bytes()) {
            return self.explain(caller, &node, room, reply);
        }
        // `ls -l` asks every file for its ACL and label. That must cost no request.
        let wanted = name.map(|name| EXTENDED.iter().position(|known| known.as_bytes() == name));
        if wanted == Some(None) {
            return reply.error(Errno::ENODATA);
        }
        let url = node.place.address().map(|address| address.url.to_string());
        let work = move |web: &Arc<Self>, wait: Wait<'_>| web.describe(&node, wait);
        self.attempt(caller, reply, work, move |_, description, reply| {
            let values = match description {
                Description::File(info, _) => [url, info.media_type, info.etag],
                _ => [None, None, None],
            };
            let present = EXTENDED.iter().zip(&values).filter(|(_, value)| value.is_some());
            let names = || Some(present.map(|(name, _)| format!("{name}\0")).collect::<String>());
            send(
                wanted.flatten().map_or_else(names, |position| values[position].clone()),
                room,
                reply,
            );
        });
    }

    fn explain(self: &Arc<Self>, caller: Caller, node: &Node, room: u32, reply: ReplyXattr) {
        let Some(address) = node.place.address().cloned() else { return send(None, room, reply) };
        // It tells what has been read.
        if !self.is_owner(caller) {
            return reply.error(Errno::EACCES);
        }
        let is_directory = address.role == Role::Host
            || self.is_listed_directory(&address, node.name())
            || self.listings.get(&address.prefix()).is_some_and(|it| it.page.is_index);
        let control = Arc::clone(&self.control);
        self.chores.run(move || {
            let mut text = control.explain(&address.url, &|failure| address.second_try(failure));
            if is_directory {
                text += "note\tit is a directory; its own page is the file .index in it\n";
            }
            send(Some(text), room, reply);
        });
    }
}

fn send(value: Option<String>, room: u32, reply: ReplyXattr) {
    match value {
        None => reply.error(Errno::ENODATA),
        Some(value) if room == 0 => reply.size(value.len() as u32),
        Some(value) if value.len() > room as usize => reply.error(Errno::ERANGE),
        Some(value) => reply.data(value.as_bytes()),
    }
}
