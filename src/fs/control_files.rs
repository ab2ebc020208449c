//! The files in `.ctl`, as the kernel sees them.

use std::sync::Arc;

use fuser::{Errno, FopenFlags, ReplyData, ReplyEmpty, ReplyOpen, ReplyWrite};
use parking_lot::Mutex;

use super::caller::Caller;
use super::nodes::Node;
use super::waiting::Refuse;
use super::{Content, Web};
use crate::control::{File, Lines, Writer};
use crate::engine::Audience;

pub(super) struct OpenControl {
    file: &'static File,
    /// Taken at each read from the start, so that the reads that follow it fit together.
    snapshot: Arc<Mutex<Option<String>>>,
    /// With the thread that wrote last.
    lines: Mutex<(Lines, u32)>,
}

impl Web {
    pub(super) fn may_use(&self, caller: Caller, file: &File, writes: bool) -> Result<(), Errno> {
        let needs_owner = writes || file.private;
        let refused = (writes && !file.is_writable()) || (needs_owner && !self.is_owner(caller));
        if refused { Err(Errno::EACCES) } else { Ok(()) }
    }

    pub(super) fn open_control(
        &self,
        caller: Caller,
        node: Arc<Node>,
        file: &'static File,
        writes: bool,
        reply: ReplyOpen,
    ) {
        if let Err(errno) = self.may_use(caller, file, writes) {
            return reply.error(errno);
        }
        let open =
            OpenControl { file, snapshot: Arc::default(), lines: Mutex::new((file.lines(), 0)) };
        // Like the files of /proc, these have no size until they are read.
        reply.opened(self.add_handle(node, Content::Control(open)), FopenFlags::FOPEN_DIRECT_IO);
    }

    pub(super) fn read_control(
        self: &Arc<Self>,
        open: &OpenControl,
        offset: u64,
        size: u32,
        reply: ReplyData,
    ) {
        let (web, file, snapshot) = (Arc::clone(self), open.file, Arc::clone(&open.snapshot));
        self.chores.run(move || {
            let mut snapshot = snapshot.lock();
            snapshot.take_if(|_| offset == 0);
            let text = snapshot.get_or_insert_with(|| web.control.read(file)).as_bytes();
            let rest = text.get(offset as usize..).unwrap_or_default();
            reply.data(&rest[..rest.len().min(size as usize)]);
        });
    }

    pub(super) fn write_control(
        self: &Arc<Self>,
        caller: Caller,
        open: &OpenControl,
        data: &[u8],
        reply: ReplyWrite,
    ) {
        let mut lines = open.lines.lock();
        lines.1 = caller.thread;
        let written = data.len() as u32;
        self.command(caller, open.file, lines.0.feed(data), reply, move |reply| {
            reply.written(written)
        });
    }

    /// A close carries out a last line that had no newline. Every process that inherited the
    /// descriptor closes it too, so only the writer's close counts, or the `final` one.
    pub(super) fn flush_control(
        self: &Arc<Self>,
        caller: Caller,
        open: &OpenControl,
        is_final: bool,
        reply: ReplyEmpty,
    ) {
        let mut lines = open.lines.lock();
        let text = if is_final || lines.1 == caller.thread { lines.0.finish() } else { None };
        self.command(caller, open.file, text.map(Ok), reply, ReplyEmpty::ok);
    }

    fn command<R: Refuse>(
        self: &Arc<Self>,
        caller: Caller,
        file: &'static File,
        text: Option<Result<Vec<u8>, &'static str>>,
        reply: R,
        confirm: impl FnOnce(R) + Send + 'static,
    ) {
        let Some(text) = text else { return confirm(reply) };
        let (web, waiting) = (Arc::clone(self), self.watch.add(caller, None, reply));
        self.chores.run(move || {
            let writer = Writer { audience: Audience::Owner, interest: &waiting.interest };
            let result = web.control.write(file, text.as_deref().map_err(|cause| *cause), writer);
            match (waiting.take(), result) {
                (Some(reply), Ok(())) => confirm(reply),
                (Some(reply), Err(_)) => reply.refuse(Errno::EINVAL),
                (None, _) => {}
            }
        });
    }
}
