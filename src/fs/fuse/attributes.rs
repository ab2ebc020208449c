//! What the kernel is told about a name: LOOKUP, `stat`, `access` and extended attributes.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use fuser::{
    AccessFlags, Errno, FileAttr, FileType, Generation, INodeNo, ReplyAttr, ReplyEmpty, ReplyEntry,
    ReplyXattr,
};

use super::call::Call;
use super::control_files::may_use;
use super::mount::Mount;
use super::stale_size::PREFERRED_READ;
use crate::engine::{LookupError, Wait};
use crate::fs::caller::Caller;
use crate::fs::listings::broken_link;
use crate::fs::nodes::{FileInfo, Form, Node};
use crate::fs::place::{Place, Role};
use crate::fs::resolve::{Detail, Found};
use crate::fs::second_walk::Finding;

/// The lifetime of what cannot change.
const MAX_LIFETIME: Duration = Duration::from_secs(3600);

/// The names that `curl --xattr` uses.
const XATTR_NAMES: [&str; 3] = ["user.xdg.origin.url", "user.mime_type", "user.etag"];

/// What `webcachefs explain` asks for. It is never listed, so that no copy of a file takes it along.
pub(crate) const EXPLANATION: &str = "user.webcachefs.explain";

/// The kernel counts in ticks and rounds up, so it gets a little less than there is.
fn kernel_lifetime(time_left: Duration) -> Duration {
    time_left.min(MAX_LIFETIME).saturating_sub(Duration::from_millis(30))
}

impl Mount {
    /// It never waits for the network: it cannot know whether a name is the last one.
    pub fn lookup(&self, Call { caller, node: parent, reply }: Call<ReplyEntry>, name: &[u8]) {
        let place = match self.resolver.place_of(&parent, name) {
            Ok(place) => place,
            Err(errno) => return reply.error(Errno::from_i32(errno as i32)),
        };
        let (form, lifetime) = match &place {
            Place::Web(address) if address.role != Role::Host => {
                let pinned_for = self.resolver.pinned_for(address, name);
                let owed = self.walks.lock().on_lookup(&parent.path_of(name), caller);
                match (owed, pinned_for) {
                    (Some((form, fresh)), _) => (form, fresh.min(pinned_for.unwrap_or_default())),
                    (None, Some(pinned_for)) => self.resolver.pinned_form(address, pinned_for),
                    // The next lookup may be for `execve`.
                    (None, None) if self.allows_exec => (Form::Directory, Duration::ZERO),
                    (None, None) => (Form::Directory, MAX_LIFETIME),
                }
            }
            Place::ControlFile(_) => (Form::File, MAX_LIFETIME),
            _ => (Form::Directory, MAX_LIFETIME),
        };
        let node = self.nodes.lock().look_up(&parent, name, place, form);
        // fuser reports the node's id as the inode number here. With no lifetime for these
        // attributes, `stat` sends GETATTR, which gives the lasting number.
        let attributes = FileAttr { ino: INodeNo(node.id), ..self.attributes(&node, None) };
        let lifetime = kernel_lifetime(lifetime);
        reply.entry_with_ttls(&Duration::ZERO, &lifetime, &attributes, Generation(0));
    }

    /// `info` is for a node that has none of its own.
    pub fn attributes(&self, node: &Node, info: Option<&FileInfo>) -> FileAttr {
        let info = node.version().or(info);
        let (size, time) = info.map_or((0, self.mounted_at), |info| (info.size, info.modified));
        // Copies inherit the mode, so it is the usual one, as on any read-only mount.
        let (kind, perm) = match (&node.place, &node.form) {
            (Place::ControlFile(file), _) => {
                let readable = if file.private { 0o400 } else { 0o444 };
                (FileType::RegularFile, readable | if file.is_writable() { 0o200 } else { 0 })
            }
            (_, Form::Directory) => (FileType::Directory, 0o755),
            _ if self.allows_exec => (FileType::RegularFile, 0o755),
            _ => (FileType::RegularFile, 0o644),
        };
        FileAttr {
            ino: INodeNo(node.place.inode_number()),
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
            blksize: PREFERRED_READ,
            flags: 0,
        }
    }

    pub fn stat(&'static self, call: Call<ReplyAttr>) {
        let (caller, node) = (call.caller, &call.node);
        if node.place.address().is_some_and(|address| address.role == Role::Host) {
            return self.stat_directory(call);
        }
        let Some(address) = node.undecided_address() else {
            return call.reply.attr(&MAX_LIFETIME, &self.attributes(node, None));
        };
        let is_directory = node.is_directory();
        if is_directory {
            let is_repeat = self.walks.lock().is_repeat(node, caller);
            if is_repeat
                || self.resolver.documents.is_listed_directory(address, node.name())
                || is_directory_to(caller, node)
            {
                return self.stat_directory(call);
            }
        } else if let Some((Finding::Described(info), left)) =
            self.walks.lock().finish(node, caller)
        {
            return self.stat_file(call, &info, left);
        }
        let started = Instant::now();
        let work = move |node: &Node, wait: Wait<'_>| {
            let found = self.resolver.describe(node, caller, Detail::Size, wait);
            let found = found.map_err(|error| self.refine_not_found(error, node, caller))?;
            if matches!(found, Found::Directory) {
                self.resolver.refresh(node, started, wait)?;
            }
            Ok(found)
        };
        self.waiters.attempt(call, work, move |found, call| match found {
            Found::File((info, time_left)) if is_directory => {
                self.walks.lock().start(&call.node, caller, Finding::Described(info), time_left);
                call.reply.error(Errno::ESTALE);
            }
            Found::File((info, time_left)) => self.stat_file(call, &info, time_left),
            _ if is_directory => self.send_directory(call),
            Found::Unreadable(error) => self.waiters.fail(call.reply, &error),
            // It was pinned as a file, and is one no more.
            Found::Directory => call.reply.error(Errno::ESTALE),
        });
    }

    /// Turns "not found" into `broken_link` if the caller has just read the name in the folder's listing.
    fn refine_not_found(&self, error: LookupError, node: &Node, caller: Caller) -> LookupError {
        let listings = &self.resolver.documents.listings;
        let parent = || self.nodes.lock().get(node.parent);
        if let LookupError::Failed(missing) = &error
            && missing.is_missing()
            && let Some(address) = node.place.address()
            && listings.entry(&address.url).is_some()
            && let Some(parent) = parent()
            && self.resolver.is_reading(&parent, caller)
        {
            return broken_link(&address.url, missing).into();
        }
        error
    }

    /// For a name that is known to be a directory. Only its time is in question.
    fn stat_directory(&'static self, call: Call<ReplyAttr>) {
        // Whoever has it open is reading the names that it had then.
        if call.node.opens.load(Relaxed) > 0 && is_directory_to(call.caller, &call.node) {
            return self.send_directory(call);
        }
        // `ls -l` must not cost a listing for each folder that it shows, nor a request to each host.
        let parent = self.nodes.lock().get(call.node.parent);
        if parent.is_some_and(|it| self.resolver.is_reading(&it, call.caller)) {
            return self.send_directory(call);
        }
        let started = Instant::now();
        let work = move |node: &Node, wait: Wait<'_>| self.resolver.refresh(node, started, wait);
        self.waiters.attempt(call, work, move |(), call| self.send_directory(call));
    }

    fn send_directory(&self, Call { node, reply, .. }: Call<ReplyAttr>) {
        // A change may come within the mount's first second, and some programs compare whole seconds.
        let first = self.mounted_at - Duration::from_secs(1);
        let time = self.resolver.changed_at(&node).unwrap_or(first);
        let attributes = FileAttr { mtime: time, ctime: time, ..self.attributes(&node, None) };
        reply.attr(&Duration::ZERO, &attributes);
    }

    /// Only a pinned name's attributes may be cached. Otherwise one thread's answer could spare
    /// another its GETATTR, and leave that thread's walk pending.
    fn stat_file(&self, call: Call<ReplyAttr>, info: &FileInfo, time_left: Duration) {
        let Call { caller, node, reply } = call;
        self.told_sizes.note(&node, caller, info.size);
        let pin = node.place.address().and_then(|it| self.resolver.pinned_for(it, node.name()));
        let lifetime = kernel_lifetime(time_left.min(pin.unwrap_or_default()));
        reply.attr(&lifetime, &self.attributes(&node, Some(info)));
    }

    /// Programs truncate a file before they write it, so a control file accepts that.
    pub fn truncate(&'static self, call: Call<ReplyAttr>) {
        match call.node.place {
            Place::ControlFile(file) if may_use(call.caller, file, true) => self.stat(call),
            Place::ControlFile(_) => call.reply.error(Errno::EACCES),
            _ => call.reply.error(Errno::EROFS),
        }
    }

    pub fn access(&'static self, call: Call<ReplyEmpty>, mask: AccessFlags) {
        let (reads, writes) = (mask.contains(AccessFlags::R_OK), mask.contains(AccessFlags::W_OK));
        let caller = call.caller;
        let work = move |node: &Node, wait: Wait<'_>| {
            self.resolver.describe(node, caller, Detail::Kind, wait)
        };
        match call.node.place {
            Place::ControlFile(file) if may_use(call.caller, file, writes) => call.reply.ok(),
            Place::ControlFile(_) => call.reply.error(Errno::EACCES),
            _ if writes => call.reply.error(Errno::EROFS),
            // This is how `cd` asks, and any name can be walked through.
            _ if call.node.is_directory() && mask == AccessFlags::X_OK => {
                call.node.entered.store(true, Relaxed);
                call.reply.ok();
            }
            _ => self.waiters.attempt(call, work, move |found, call| match found {
                Found::Unreadable(error) if reads => self.waiters.fail(call.reply, &error),
                _ => call.reply.ok(),
            }),
        }
    }

    /// One extended attribute, or (`None`) the list of their names. `room` is the caller's buffer.
    pub fn xattr(&'static self, call: Call<ReplyXattr>, name: Option<&[u8]>, room: u32) {
        if name == Some(EXPLANATION.as_bytes()) {
            return self.explain(call, room);
        }
        // `ls -l` asks every file for its ACL and label. That must cost no request.
        let wanted = name.map(|name| XATTR_NAMES.iter().position(|known| known.as_bytes() == name));
        if wanted == Some(None) {
            return call.reply.error(Errno::ENODATA);
        }
        let url = call.node.place.address().map(|address| address.url.to_string());
        let caller = call.caller;
        // A newer `ls -l` looks for the ACL among the names, which must not undo what a listing has saved.
        let is_for_ls = name.is_none() && caller.program() == "ls";
        let detail = if is_for_ls { Detail::Kind } else { Detail::Headers };
        let work =
            move |node: &Node, wait: Wait<'_>| self.resolver.describe(node, caller, detail, wait);
        self.waiters.attempt(call, work, move |found, call| {
            let values = match found {
                Found::File((info, _)) => [url, info.media_type, info.etag],
                _ => [None, None, None],
            };
            let present = XATTR_NAMES.iter().zip(&values).filter(|(_, value)| value.is_some());
            let names = || Some(present.map(|(name, _)| format!("{name}\0")).collect::<String>());
            let value = wanted.flatten().map_or_else(names, |position| values[position].clone());
            send(value, room, call.reply);
        });
    }

    fn explain(&'static self, Call { caller, node, reply }: Call<ReplyXattr>, room: u32) {
        let Some(address) = node.place.address().cloned() else { return send(None, room, reply) };
        // It tells what has been read.
        if !caller.is_owner {
            return reply.error(Errno::EACCES);
        }
        let listings = &self.resolver.documents.listings;
        let is_directory = address.role == Role::Host
            || self.resolver.documents.is_listed_directory(&address, node.name())
            || listings.get(&address.prefix()).is_some_and(|it| it.page.is_index());
        self.waiters.local_pool.run(move || {
            let mut text = self.control.explain(&address.url, &|kind| address.second_try(kind));
            if is_directory {
                text += "note\tit is a directory; its own page is the file .index in it\n";
            }
            send(Some(text), room, reply);
        });
    }
}

/// Whether the caller is using the node as a directory right now. The kernel does not repeat
/// an `fstat`, so such a caller cannot be sent on a second walk.
fn is_directory_to(caller: Caller, node: &Node) -> bool {
    node.may_be_held() && caller.holds(node).unwrap_or(node.opens.load(Relaxed) > 0)
}

fn send(value: Option<String>, room: u32, reply: ReplyXattr) {
    match value {
        None => reply.error(Errno::ENODATA),
        Some(value) if room == 0 => reply.size(value.len() as u32),
        Some(value) if value.len() > room as usize => reply.error(Errno::ERANGE),
        Some(value) => reply.data(value.as_bytes()),
    }
}
