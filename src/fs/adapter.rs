//! FUSE requests, translated to calls on the mount. Nothing is decided here.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use fuser::{
    AccessFlags, BsdFileFlags, Errno, FileHandle, Filesystem, INodeNo, InitFlags, KernelConfig,
    LockOwner, OpenAccMode, OpenFlags, Owner, RenameFlags, ReplyAttr, ReplyCreate, ReplyData,
    ReplyDirectory, ReplyEmpty, ReplyEntry, ReplyOpen, ReplyStatfs, ReplyWrite, ReplyXattr,
    Request, TimeOrNow, WriteFlags,
};

use super::caller::Caller;
use super::place::Place;
use super::{Content, Web};

/// Each read that waits for an origin takes one of these slots. With none free, all reads wait.
const MAX_BACKGROUND: u16 = 16_384;

const DF_BLOCK: u32 = 1024;
const MAX_NAME: u32 = 1024;

pub(super) struct Adapter(pub Arc<Web>);

/// The node of a request, or its end.
macro_rules! node {
    ($adapter:ident, $id:ident, $reply:ident) => {{
        let node = $adapter.0.nodes.lock().get($id);
        let Some(node) = node else { return $reply.error(Errno::ESTALE) };
        node
    }};
}

/// Operations that would change something.
macro_rules! read_only {
    ($($name:ident($($argument:ty),*) -> $reply:ty;)*) => {$(
        fn $name(&self, _: &Request, _: INodeNo, _: &OsStr, $(_: $argument,)* reply: $reply) {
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
        let parent = node!(self, parent, reply);
        self.0.lookup(Caller::of(request), &parent, name.as_bytes(), reply);
        self.0.linger.until_next_request();
    }

    fn forget(&self, _: &Request, id: INodeNo, count: u64) {
        self.0.nodes.lock().forget(id, count);
    }

    fn getattr(&self, request: &Request, id: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        self.0.stat(Caller::of(request), node!(self, id, reply), reply);
        self.0.linger.until_next_request();
    }

    fn access(&self, request: &Request, id: INodeNo, mask: AccessFlags, reply: ReplyEmpty) {
        self.0.access(Caller::of(request), node!(self, id, reply), mask, reply);
    }

    fn getxattr(&self, request: &Request, id: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        self.0.extended(
            Caller::of(request),
            node!(self, id, reply),
            Some(name.as_bytes()),
            room,
            reply,
        );
    }

    fn listxattr(&self, request: &Request, id: INodeNo, room: u32, reply: ReplyXattr) {
        self.0.extended(Caller::of(request), node!(self, id, reply), None, room, reply);
    }

    fn open(&self, request: &Request, id: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let (caller, node) = (Caller::of(request), node!(self, id, reply));
        let writes = flags.acc_mode() != OpenAccMode::O_RDONLY || flags.0 & libc::O_TRUNC != 0;
        match node.place.clone() {
            Place::ControlFile(file) => self.0.open_control(caller, node, file, writes, reply),
            Place::Web(address) if !writes => self.0.open(caller, node, address, reply),
            _ => reply.error(Errno::EROFS),
        }
        self.0.linger.until_next_request();
    }

    fn opendir(&self, request: &Request, id: INodeNo, flags: OpenFlags, reply: ReplyOpen) {
        let (caller, node) = (Caller::of(request), node!(self, id, reply));
        match node.place.clone() {
            Place::Web(address) if flags.0 & libc::O_DIRECTORY == 0 => {
                self.0.open(caller, node, address, reply)
            }
            _ => self.0.open_directory(caller, node, reply),
        }
        self.0.linger.until_next_request();
    }

    fn read(
        &self,
        request: &Request,
        _: INodeNo,
        handle: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let Some(handle) = self.0.handle(handle) else { return reply.error(Errno::EBADF) };
        match &handle.content {
            Content::File(reader) => {
                self.0.read(
                    Caller::of(request),
                    &handle.node,
                    reader.read(offset, size.into()),
                    reply,
                );
            }
            Content::Control(open) => self.0.read_control(open, offset, size, reply),
            Content::Directory(_) => reply.error(Errno::EISDIR),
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
        let Some(handle) = self.0.handle(handle) else { return reply.error(Errno::EBADF) };
        self.0.read_directory(Caller::of(request), handle, offset, reply);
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
        match self.0.handle(handle).as_ref().map(|handle| &handle.content) {
            Some(Content::Control(open)) => {
                self.0.write_control(Caller::of(request), open, data, reply)
            }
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
        match self.0.handle(handle).as_ref().map(|handle| &handle.content) {
            Some(Content::Control(open)) => {
                self.0.flush_control(Caller::of(request), open, false, reply)
            }
            _ => reply.ok(),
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
        match self.0.close(handle).as_ref().map(|handle| &handle.content) {
            Some(Content::Control(open)) => {
                self.0.flush_control(Caller::of(request), open, true, reply)
            }
            _ => reply.ok(),
        }
        self.0.linger.until_next_request();
    }

    fn releasedir(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        reply: ReplyEmpty,
    ) {
        self.0.close(handle);
        reply.ok();
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        let usage = self.0.engine.usage();
        let [blocks, used] =
            [usage.capacity, usage.used_bytes].map(|it| it.div_ceil(DF_BLOCK.into()));
        let (free, free_entries) = (blocks - used, usage.max_entries - usage.entries);
        reply.statfs(
            blocks,
            free,
            free,
            usage.max_entries,
            free_entries,
            DF_BLOCK,
            MAX_NAME,
            DF_BLOCK,
        );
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
        let (caller, node) = (Caller::of(request), node!(self, id, reply));
        let allowed = match node.place {
            // Programs truncate a file before they write it.
            Place::ControlFile(file) if mode.or(user).or(group).is_none() => {
                self.0.may_use(caller, file, true)
            }
            _ => Err(Errno::EROFS),
        };
        match allowed {
            Ok(()) => self.0.stat(caller, node, reply),
            Err(errno) => reply.error(errno),
        }
    }

    fn link(&self, _: &Request, _: INodeNo, _: INodeNo, _: &OsStr, reply: ReplyEntry) {
        reply.error(Errno::EROFS);
    }

    read_only! {
        mknod(u32, u32, u32, Owner) -> ReplyEntry;
        mkdir(u32, u32, Owner) -> ReplyEntry;
        create(u32, u32, i32, bool, Owner) -> ReplyCreate;
        symlink(&Path, Owner) -> ReplyEntry;
        unlink() -> ReplyEmpty;
        rmdir() -> ReplyEmpty;
        rename(INodeNo, &OsStr, RenameFlags, Option<Owner>) -> ReplyEmpty;
        setxattr(&[u8], i32, u32) -> ReplyEmpty;
        removexattr() -> ReplyEmpty;
    }
}
