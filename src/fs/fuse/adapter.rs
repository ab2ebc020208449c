//! FUSE requests, translated to calls on the mount. Nothing is decided here.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;
use std::time::SystemTime;

use fuser::{
    AccessFlags, BsdFileFlags, Errno, FileHandle, Filesystem, INodeNo, InitFlags, KernelConfig,
    LockOwner, OpenAccMode, OpenFlags, Owner, RenameFlags, ReplyAttr, ReplyCreate, ReplyData,
    ReplyDirectory, ReplyEmpty, ReplyEntry, ReplyOpen, ReplyStatfs, ReplyWrite, ReplyXattr,
    Request, TimeOrNow, WriteFlags,
};

use super::call::{Call, Reply};
use super::handles::Content;
use super::mount::Mount;
use super::{programs, read, sizes, url_files};
use crate::fs::caller::Caller;
use crate::fs::place::Place;

/// Each read that waits for an origin takes one of these slots. With none free, all reads wait.
const MAX_BACKGROUND: u16 = 16_384;

const DF_BLOCK: u32 = 1024;
const MAX_NAME: u32 = 1024;

pub(super) struct Adapter(pub &'static Mount);

impl Adapter {
    fn caller(&self, request: &Request) -> Caller {
        Caller { thread: request.pid(), is_owner: request.uid() == Some(self.0.owner.0) }
    }

    /// Passes the request on to `serve`, unless its node is unknown.
    fn call<R: Reply>(&self, from: &Request, id: INodeNo, reply: R, serve: impl FnOnce(Call<R>)) {
        let Some(node) = self.0.nodes.lock().get(id.0) else { return reply.fail(Errno::ESTALE) };
        serve(Call { caller: self.caller(from), node, reply });
    }
}

/// Operations that would change something.
macro_rules! read_only {
    ($($name:ident($($argument:ty),*) -> $reply:ty;)*) => {$(
        fn $name(&self, _: &Request, _: INodeNo, $(_: $argument,)* reply: $reply) {
            reply.error(Errno::EROFS);
        }
    )*};
}

impl Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        // An old kernel that refuses any of these is only slower.
        _ = config.add_capabilities(InitFlags::FUSE_PARALLEL_DIROPS);
        _ = config.add_capabilities(InitFlags::FUSE_ATOMIC_O_TRUNC);
        _ = config.set_max_background(MAX_BACKGROUND);
        _ = config.set_congestion_threshold(MAX_BACKGROUND);
        Ok(())
    }

    fn lookup(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        self.call(request, parent, reply, |call| match call.node.place {
            Place::UrlDirectory(_) => url_files::look_up(self.0, call, name.as_bytes()),
            Place::Web(_) if self.0.allows_exec => programs::look_up(self.0, call, name.as_bytes()),
            _ => self.0.lookup(call, name.as_bytes()),
        });
        self.0.busy_poll.until_next_request();
    }

    fn forget(&self, _: &Request, id: INodeNo, count: u64) {
        self.0.nodes.lock().forget(id.0, count);
    }

    fn getattr(&self, request: &Request, id: INodeNo, file: Option<FileHandle>, reply: ReplyAttr) {
        self.call(request, id, reply, |call| sizes::stat(self.0, call, file));
        self.0.busy_poll.until_next_request();
    }

    fn access(&self, request: &Request, id: INodeNo, mask: AccessFlags, reply: ReplyEmpty) {
        self.call(request, id, reply, |call| self.0.access(call, mask));
    }

    fn getxattr(&self, request: &Request, id: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        self.call(request, id, reply, |call| self.0.xattr(call, Some(name.as_bytes()), room));
    }

    fn listxattr(&self, request: &Request, id: INodeNo, room: u32, reply: ReplyXattr) {
        self.call(request, id, reply, |call| self.0.xattr(call, None, room));
    }

    fn open(&self, request: &Request, id: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let writes = flags.acc_mode() != OpenAccMode::O_RDONLY || flags.0 & libc::O_TRUNC != 0;
        self.call(request, id, reply, |call| match call.node.place.whole_url().cloned() {
            Some(url) if !writes => url_files::open(self.0, call, url),
            _ => self.0.open(call, writes),
        });
        self.0.busy_poll.until_next_request();
    }

    fn opendir(&self, request: &Request, id: INodeNo, flags: OpenFlags, reply: ReplyOpen) {
        let wants_directory = flags.0 & libc::O_DIRECTORY != 0;
        self.call(request, id, reply, |call| match call.node.place.clone() {
            Place::Web(address) if !wants_directory => self.0.open_name(call, address),
            _ => self.0.open_directory(call),
        });
        self.0.busy_poll.until_next_request();
    }

    fn read(
        &self,
        request: &Request,
        _: INodeNo,
        handle: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        owner: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let Some(handle) = self.0.handles.get(handle) else { return reply.error(Errno::EBADF) };
        let call = Call { caller: self.caller(request), node: handle.node.clone(), reply };
        if let (Content::File(reader), Some(watch)) = (&handle.content, &handle.size_watch)
            && owner.is_some()
            && let Err(error) = watch.note_read(&reader.object, offset, size.into())
        {
            return self.0.waiters.fail(call.reply, &error);
        }
        match &handle.content {
            // A read with no owner is for pages, which cannot be filled in part. After this error, those
            // who tried `sendfile` or `splice` go on with `read`.
            Content::File(reader)
                if owner.is_none() && reader.live().is_some_and(|it| !it.is_whole()) =>
            {
                call.reply.error(Errno::EINVAL)
            }
            Content::File(reader) => {
                handle.is_read.store(true, Relaxed);
                read::start(self.0, call, reader.read(offset, size.into()));
            }
            Content::Control(open) => open.clone().read(offset, size, call.reply),
            Content::Directory(_) => call.reply.error(Errno::EISDIR),
        }
    }

    fn readdir(
        &self,
        request: &Request,
        _: INodeNo,
        handle: FileHandle,
        offset: u64,
        reply: ReplyDirectory,
    ) {
        let Some(handle) = self.0.handles.get(handle) else { return reply.error(Errno::EBADF) };
        let call = Call { caller: self.caller(request), node: handle.node.clone(), reply };
        self.0.read_directory(call, handle, offset);
    }

    fn write(
        &self,
        request: &Request,
        _: INodeNo,
        handle: FileHandle,
        _: u64,
        data: &[u8],
        _: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        match self.0.handles.get(handle).as_ref().map(|handle| &handle.content) {
            Some(Content::Control(open)) => open.write(self.caller(request), data, reply),
            _ => reply.error(Errno::EROFS),
        }
    }

    fn flush(
        &self,
        request: &Request,
        _: INodeNo,
        handle: FileHandle,
        _: LockOwner,
        reply: ReplyEmpty,
    ) {
        let Some(handle) = self.0.handles.get(handle) else { return reply.ok() };
        let call = Call { caller: self.caller(request), node: handle.node.clone(), reply };
        match &handle.content {
            Content::Control(open) => open.flush(call.caller, false, call.reply),
            _ => sizes::close(self.0, call, handle),
        }
    }

    fn release(
        &self,
        request: &Request,
        _: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        match self.0.handles.close(handle).as_ref().map(|handle| &handle.content) {
            Some(Content::Control(open)) => open.flush(self.caller(request), true, reply),
            _ => reply.ok(),
        }
        self.0.busy_poll.until_next_request();
    }

    fn releasedir(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        reply: ReplyEmpty,
    ) {
        self.0.handles.close(handle);
        reply.ok();
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        let usage = self.0.engine.tiers.usage();
        let [blocks, used] =
            [usage.capacity, usage.used_bytes].map(|it| it.div_ceil(DF_BLOCK.into()));
        let (free, files) = (blocks - used, usage.max_entries);
        let free_files = files - usage.entries;
        reply.statfs(blocks, free, free, files, free_files, DF_BLOCK, MAX_NAME, DF_BLOCK);
    }

    fn setattr(
        &self,
        request: &Request,
        id: INodeNo,
        mode: Option<u32>,
        user: Option<u32>,
        group: Option<u32>,
        _: Option<u64>,
        _: Option<TimeOrNow>,
        _: Option<TimeOrNow>,
        _: Option<SystemTime>,
        _: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        _: bool,
        reply: ReplyAttr,
    ) {
        self.call(request, id, reply, |call| match mode.or(user).or(group) {
            None => self.0.truncate(call),
            Some(_) => call.reply.error(Errno::EROFS),
        });
    }

    read_only! {
        mknod(&OsStr, u32, u32, u32, Owner) -> ReplyEntry;
        mkdir(&OsStr, u32, u32, Owner) -> ReplyEntry;
        create(&OsStr, u32, u32, i32, bool, Owner) -> ReplyCreate;
        link(INodeNo, &OsStr) -> ReplyEntry;
        symlink(&OsStr, &Path, Owner) -> ReplyEntry;
        unlink(&OsStr) -> ReplyEmpty;
        rmdir(&OsStr) -> ReplyEmpty;
        rename(&OsStr, INodeNo, &OsStr, RenameFlags, Option<Owner>) -> ReplyEmpty;
        setxattr(&OsStr, &[u8], i32, u32) -> ReplyEmpty;
        removexattr(&OsStr) -> ReplyEmpty;
    }
}
