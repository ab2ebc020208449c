//! Opening and reading files.

use std::sync::{Arc, OnceLock};
use std::task::{Poll, Wake, Waker};
use std::time::{Duration, Instant};

use bytes::Bytes;
use fuser::{Errno, FopenFlags, ReplyData, ReplyOpen};

use super::caller::Caller;
use super::nodes::{Form, Node};
use super::notes::Finding;
use super::place::{Address, Role};
use super::resolve::Found;
use super::waiting::{Refuse, Waiting};
use super::{Content, Web};
use crate::engine::{Need, Read, Reader, Response, Stop, Wait};
use crate::error::{Kind, Result};

enum Opened {
    File(Response),
    Directory(Option<super::directories::Snapshot>),
}

impl Web {
    /// An open with no `O_DIRECTORY`, whatever the kernel takes the name for so far.
    pub(super) fn open(
        self: &Arc<Self>,
        caller: Caller,
        node: Arc<Node>,
        address: Address,
        reply: ReplyOpen,
    ) {
        // It may be a tool that wants a file such as `tags`, so nothing is asked until it is listed.
        if address.role == Role::Host {
            return self.hand_over_directory(node, OnceLock::new(), reply);
        }
        let mut notes = self.notes.lock();
        let is_repeat = notes.is_repeat(&node, caller);
        let noted = match &node.form {
            Form::Version { number, .. } => notes.take_reader(&node.path, caller, *number),
            _ => None,
        };
        drop(notes);
        match (&node.form, noted) {
            (_, Some(reader)) => return self.hand_over(node, reader, reply),
            (Form::Directory, _) if is_repeat => return self.open_directory(caller, node, reply),
            // A descriptor is being reopened, as by `/dev/stdin`. It keeps its version.
            (Form::Version { .. }, _) if is_repeat && let Some(reader) = self.reopen(&node) => {
                return self.hand_over(node, reader, reply);
            }
            _ => {}
        }

        let started = Instant::now();
        let (asked, asked_address) = (Arc::clone(&node), address.clone());
        let work = move |web: &Arc<Self>, wait: Wait<'_>| {
            let found = web.find(&asked_address, asked.name(), Need::Bytes, wait);
            let error = match (found, &asked.form) {
                (Ok(Found::File(response)), _) => return Ok(Opened::File(response)),
                (Ok(Found::Directory), Form::Directory) => {
                    return Ok(Opened::Directory(Some(web.snapshot(caller, &asked, wait)?)));
                }
                (Ok(Found::Directory), _) => return Ok(Opened::Directory(None)),
                (Err(Stop::WouldWait), _) => return Err(Stop::WouldWait),
                (Ok(Found::Unreadable(error)) | Err(Stop::Failed(error)), _) => error,
            };
            web.engine.count_failed_open(&asked_address.url, started.elapsed());
            Err(error.into())
        };
        self.attempt(caller, reply, work, move |web, opened, reply| match opened {
            Opened::File(response) => {
                web.open_file(caller, node, &address, response, started.elapsed(), reply)
            }
            Opened::Directory(Some(snapshot)) => {
                web.hand_over_directory(node, snapshot.into(), reply)
            }
            // It was pinned as a file, and is one no more.
            Opened::Directory(None) => reply.error(Errno::ESTALE),
        });
    }

    fn reopen(&self, node: &Node) -> Option<Reader> {
        self.handles.lock().values().find_map(|handle| match &handle.content {
            Content::File(reader) if handle.node.id == node.id => Some(reader.reopen()),
            _ => None,
        })
    }

    fn open_file(
        &self,
        caller: Caller,
        node: Arc<Node>,
        address: &Address,
        response: Response,
        waited: Duration,
        reply: ReplyOpen,
    ) {
        self.history.lock().add_read(address.url.as_str());
        if matches!(node.form, Form::Version { number, .. } if number == response.object.version) {
            return self.hand_over(node, self.engine.open(response, waited), reply);
        }
        // The kernel has the wrong node. ESTALE makes it walk the path again, to the right one.
        self.consider_pinning(address, &response);
        let time_left = response.time_left;
        let finding = Finding::Opened(self.engine.open(response, waited));
        self.notes.lock().add(&node, caller, finding, time_left);
        reply.error(Errno::ESTALE);
    }

    /// A node is one version, so whatever pages the kernel has of it are right.
    fn hand_over(&self, node: Arc<Node>, reader: Reader, reply: ReplyOpen) {
        let flags = FopenFlags::FOPEN_KEEP_CACHE | FopenFlags::FOPEN_NOFLUSH;
        reply.opened(self.add_handle(node, Content::File(reader)), flags);
    }

    pub(super) fn read(
        self: &Arc<Self>,
        caller: Caller,
        node: &Arc<Node>,
        read: Read,
        reply: ReplyData,
    ) {
        if let Poll::Ready(result) = read.poll(Waker::noop()) {
            return self.answer_read(node, result, reply);
        }
        let waiting = self.watch.add(caller, Some(Arc::clone(node)), (read, reply));
        Arc::new(PendingRead { web: Arc::clone(self), node: Arc::clone(node), waiting }).wake();
    }

    fn answer_read(self: &Arc<Self>, node: &Arc<Node>, result: Result<Bytes>, reply: ReplyData) {
        let error = match result {
            Ok(data) => return reply.data(&data),
            Err(error) => error,
        };
        if error.kind != Kind::Changed {
            return self.fail(reply, &error);
        }
        // The next `stat` should show the new version, as the next open will.
        let (web, node) = (Arc::clone(self), Arc::clone(node));
        self.chores.run(move || {
            web.invalidate(&[node]);
            web.fail(reply, &error);
        });
    }
}

/// A read that is answered by the thread that brings its bytes, so that it needs none of its own.
struct PendingRead {
    web: Arc<Web>,
    node: Arc<Node>,
    waiting: Arc<Waiting<(Read, ReplyData)>>,
}

/// The read goes with the reply, which lets a transfer that nobody else wants stop.
impl Refuse for (Read, ReplyData) {
    fn refuse(self, errno: Errno) {
        self.1.error(errno);
    }
}

impl Wake for PendingRead {
    fn wake(self: Arc<Self>) {
        let mut owed = self.waiting.reply.lock();
        let polled = owed.as_ref().map(|(read, _)| read.poll(&Waker::from(Arc::clone(&self))));
        if let Some(Poll::Ready(result)) = polled
            && let Some((_, reply)) = owed.take()
        {
            drop(owed);
            self.web.answer_read(&self.node, result, reply);
        }
    }
}
