//! Opening files and directories, and listing the latter. Waiting is done at the open where that can be:
//! during READDIR the kernel holds a lock that may make others wait too.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use fuser::{Errno, FileType, INodeNo, ReplyDirectory, ReplyOpen};

use super::call::{Call, errno};
use super::control_files::{OpenControl, may_use};
use super::handles::{Content, Handle};
use super::mount::Mount;
use super::stale_size::SizeWatch;
use crate::engine::{LookupError, Reader, Wait};
use crate::error::{Error, Kind};
use crate::fs::nodes::Node;
use crate::fs::place::{Address, Place, Role};
use crate::fs::resolve::Found;
use crate::fs::second_walk::Finding;
use crate::fs::snapshot::Snapshot;

impl Mount {
    pub fn open(&'static self, call: Call<ReplyOpen>, writes: bool) {
        match call.node.place.clone() {
            Place::ControlFile(file) if may_use(call.caller, file, writes) => {
                let open = OpenControl::new(file, &self.control, &self.waiters);
                self.handles.open(call, Content::Control(open.into()));
            }
            Place::ControlFile(_) => call.reply.error(Errno::EACCES),
            Place::Web(address) if !writes => self.open_name(call, address),
            _ => call.reply.error(Errno::EROFS),
        }
    }

    /// An open with no `O_DIRECTORY`, whatever the kernel takes the name for so far.
    pub fn open_name(&'static self, call: Call<ReplyOpen>, address: Address) {
        // It may be a tool that wants a file such as `tags`, so nothing is asked until it is listed.
        if address.role == Role::Host {
            return self.handles.open(call, Content::Directory(OnceLock::new()));
        }
        let (caller, node) = (call.caller, &call.node);
        let mut walks = self.walks.lock();
        let is_repeat = walks.is_repeat(node, caller);
        let finished = node.version().and_then(|_| walks.finish(node, caller));
        drop(walks);
        let reader = match finished {
            Some((Finding::Opened(reader), _)) => Some(reader),
            _ if is_repeat && node.is_directory() => return self.open_directory(call),
            // A descriptor is being reopened, as by `/dev/stdin`. It keeps its version.
            _ if is_repeat => self.handles.reopen(node),
            _ => None,
        };
        if let Some(reader) = reader {
            return self.open_file(call, reader);
        }

        if node.is_directory() && self.resolver.is_opened_to_walk(&address, node, caller) {
            return self.open_directory(call);
        }

        let (started, asked) = (Instant::now(), address.clone());
        let work = move |node: &Node, wait: Wait<'_>| {
            let found = self.resolver.find_to_open(&asked, node.name(), caller, wait);
            let (Ok(Found::Unreadable(error)) | Err(LookupError::Failed(error))) = found else {
                return match found? {
                    Found::File(it) => self
                        .resolver
                        .recent
                        .await_open(caller, &asked.url, it, wait)
                        .map(Found::File),
                    other => Ok(other),
                };
            };
            self.engine.reporter.count_failed_open(&asked.url, started.elapsed());
            Err(error.into())
        };
        self.waiters.attempt(call, work, move |found, call| {
            let response = match found {
                Found::File(response) => response,
                _ if call.node.is_directory() => return self.open_directory(call),
                // It was pinned as a file, and is one no more.
                _ => return call.reply.error(Errno::ESTALE),
            };
            let (waited, time_left) = (started.elapsed(), response.time_left);
            self.resolver.recent.remove(caller, &address.url);
            self.resolver.history.lock().add_read(address.url.as_str());
            if call.node.version().is_some_and(|info| info.version == response.object.version) {
                return self.open_file(call, self.engine.open(response, waited));
            }
            // The kernel has the wrong node. ESTALE makes it walk the path again, to the right one.
            self.resolver.consider_pinning(&address, &response);
            let finding = Finding::Opened(self.engine.open(response, waited));
            self.walks.lock().start(&call.node, caller, finding, time_left);
            call.reply.error(Errno::ESTALE);
        });
    }

    pub fn open_file(&self, call: Call<ReplyOpen>, reader: Reader) {
        if reader.live().is_some() {
            self.hide_end(&call.node);
        }
        match call.node.place.whole_url() {
            Some(_) => self.handles.open_sharing_version(call, reader),
            None => {
                let watch = self.watch_size(&call, &reader);
                self.handles.open_watched(call, Content::File(reader), watch);
            }
        }
    }

    /// Returns a watch if `stat` has told the caller too small a size. A size that was too large is only
    /// logged, because a program that trusts it meets an early end of the file and fails by itself.
    fn watch_size(&self, call: &Call<ReplyOpen>, reader: &Reader) -> Option<SizeWatch> {
        let size = reader.live().is_none().then_some(reader.object.size)?;
        let told = self.told_sizes.correct(&call.node, call.caller, size)?;
        if told > size {
            let cause = format!(
                "the file has {size} bytes, but stat had given {told}; \
                 a program that fails on this will get the true size when it is run again"
            );
            self.engine.errors.report(&Error::new(Kind::Other, &reader.object.url, cause));
        }
        (told < size).then(|| SizeWatch::new(told, size))
    }

    /// It answers once the kernel has dropped the names to which the page gives another meaning.
    pub fn open_directory(&'static self, call: Call<ReplyOpen>) {
        let work = move |node: &Node, wait: Wait<'_>| {
            let snapshot = Snapshot::of(&self.resolver, node, call.caller, wait)?;
            if snapshot.listing.is_some() {
                let respelled = self.respelled_children(node);
                if !respelled.is_empty() && matches!(wait, Wait::Never) {
                    return Err(LookupError::WouldWait);
                }
                self.invalidate(&respelled);
            }
            Ok(Content::Directory(snapshot.into()))
        };
        self.waiters.attempt(call, work, |content, call| self.handles.open(call, content));
    }

    pub fn read_directory(
        &'static self,
        call: Call<ReplyDirectory>,
        open: Arc<Handle>,
        offset: u64,
    ) {
        let Content::Directory(known) = &open.content else {
            return call.reply.error(Errno::EBADF);
        };
        if let Some(snapshot) = known.get() {
            return send_entries(snapshot, offset, call.reply);
        }
        let caller = call.caller;
        let work =
            move |node: &Node, wait: Wait<'_>| Snapshot::of(&self.resolver, node, caller, wait);
        self.waiters.attempt(call, work, move |snapshot, Call { node, reply, .. }| {
            if let Content::Directory(known) = &open.content {
                send_entries(known.get_or_init(|| snapshot), offset, reply);
            }
            // The kernel cannot drop a name before it has that reply.
            self.waiters.local_pool.run(move || self.invalidate(&self.respelled_children(&node)));
        });
    }

    /// The names in `directory` that the kernel knows, and that its page gives another meaning.
    fn respelled_children(&self, directory: &Node) -> Vec<Arc<Node>> {
        let mut children: Vec<_> = self.nodes.lock().children(directory.id).cloned().collect();
        children.retain(|child| {
            let place = self.resolver.place_of(directory, child.name());
            place.is_ok_and(|place| place.address() != child.place.address())
        });
        children
    }
}

fn send_entries(snapshot: &Snapshot, mut offset: u64, mut reply: ReplyDirectory) {
    if let (Some(error), None) = (&snapshot.incomplete, snapshot.entry(offset as usize)) {
        return reply.error(errno(error));
    }
    while let Some(entry) = snapshot.entry(offset as usize) {
        offset += 1;
        let kind = if entry.is_directory { FileType::Directory } else { FileType::RegularFile };
        if reply.add(INodeNo(entry.inode), offset, kind, OsStr::from_bytes(&entry.name)) {
            break;
        }
    }
    reply.ok();
}
