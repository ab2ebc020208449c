//! `stat` of the files whose size is not their node's: streams, and the files below `.url`.
//!
//! An `fstat` of a stream can neither wait nor fail, since every program that reads a feed makes one. Nor
//! can it give a made-up size: programs allocate that much, stop there, or loop for ever short of it. So
//! it gives 0, and a program that takes that for the truth gets an error when it closes the file.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Poll, Waker};
use std::time::Instant;

use fuser::{FileHandle, ReplyAttr, ReplyEmpty};

use super::call::Call;
use super::handles::{Content, Handle};
use super::mount::Mount;
use super::url_files::{self, reply_with};
use crate::engine::{LookupError, Patience, Reader, Wait};
use crate::error::{Error, Kind};
use crate::fs::nodes::{FileInfo, Node};
use crate::wait::block_on;

/// The kernel names a handle only when it needs the size itself, as for a seek from the end.
pub(super) fn stat(mount: &'static Mount, call: Call<ReplyAttr>, named: Option<FileHandle>) {
    let (node, whole_url) = (&call.node, call.node.place.whole_url());
    let may_differ = whole_url.is_some() || node.version().is_some_and(|it| it.size == 0);
    let open = (may_differ && node.opens.load(Relaxed) > 0)
        .then(|| named.map_or_else(|| mount.handles.of(node), |it| mount.handles.get(it)));
    let is_for_others = |handle: &Arc<Handle>| {
        handle.stream().is_some()
            && named.is_none()
            && url_files::has_looked_up(mount, call.caller, node)
    };
    match (open.flatten().filter(|it| !is_for_others(it)), whole_url) {
        (Some(handle), _) => {
            let live = handle.stream().and_then(|reader| reader.live());
            let is_stream = live.is_some();
            if live.is_some_and(|live| !live.is_whole()) && named.is_none() {
                mount.hide_end(node);
            }
            let work = move |_: &Node, wait: Wait<'_>| describe(&handle, named.is_some(), wait);
            mount.waiters.attempt(call, work, move |info, call| match info {
                Some(info) => {
                    if is_stream {
                        note_size(mount, &call, info.size);
                    }
                    reply_with(mount, call, &info);
                }
                None => mount.stat(call),
            });
        }
        (None, Some(url)) => {
            let url = Arc::clone(url);
            url_files::stat(mount, call, url);
        }
        (None, None) => mount.stat(call),
    }
}

/// An `fstat` names no handle, so it counts for all that the caller's process has opened.
fn note_size(mount: &Mount, call: &Call<ReplyAttr>, size: u64) {
    for handle in mount.handles.streams_of(&call.node) {
        if call.caller.is_in_process_of(handle.opener.thread) {
            handle.seems_empty.store(size == 0, Relaxed);
        }
    }
}

/// Fails if the opener has stopped at a size that was too small, such as the 0 of a stream.
pub(super) fn close(mount: &'static Mount, call: Call<ReplyEmpty>, handle: Arc<Handle>) {
    if let (Content::File(reader), Some(watch)) = (&handle.content, &handle.size_watch)
        && let Err(error) = watch.check(&reader.object)
    {
        return mount.waiters.fail(call.reply, &error);
    }
    if !handle.seems_empty.load(Relaxed) || !call.caller.is_in_process_of(handle.opener.thread) {
        return call.reply.ok();
    }
    // The opener may have passed the descriptor to a child, which gets this long for its first read.
    let (started, grace) = (Instant::now(), mount.engine.transfers.limits.stream_after);
    let work = move |_: &Node, wait: Wait<'_>| {
        let has_content = |it: &&Reader| it.live().is_some_and(|live| live.size() != Some(0));
        let unread =
            || handle.stream().filter(has_content).filter(|_| !handle.is_read.load(Relaxed));
        let Some(reader) = unread() else { return Ok(()) };
        let Wait::Until(cancel) = wait else { return Err(LookupError::WouldWait) };
        let keeps_waiting = || started.elapsed() < grace && !cancel.is_cancelled();
        let poll = |_: &Waker| if unread().is_some() { Poll::Pending } else { Poll::Ready(()) };
        if block_on(keeps_waiting, poll).is_some() || unread().is_none() {
            return Ok(());
        }
        handle.seems_empty.store(false, Relaxed);
        let cause = "a program saw a size of 0 and read nothing, but the response had not ended; \
                     copy it with cp or cat, or raise --stream-after";
        Err(Error::new(Kind::Other, &reader.object.url, cause).into())
    };
    mount.waiters.attempt(call, work, |(), call| call.reply.ok());
}

/// A stream has the size 0 until it has ended, as the files of /proc do.
fn describe(
    handle: &Handle,
    needs_end: bool,
    wait: Wait<'_>,
) -> Result<Option<FileInfo>, LookupError> {
    let Content::File(reader) = &handle.content else { return Ok(None) };
    let info = FileInfo::of(&reader.object);
    let Some(live) = reader.live() else { return Ok(Some(info)) };
    // Java seeks to the end between reads, to learn how much it can read without waiting.
    let so_far = live.size_once_read();
    let size = match (live.size(), so_far, wait) {
        (Some(size), ..) => size,
        _ if !needs_end => 0,
        (_, Some(size), _) => size,
        (_, _, Wait::Never) => return Err(LookupError::WouldWait),
        (_, _, Wait::Until(cancel)) => {
            live.await_end(Patience::ToTheEnd, cancel)?.map_or(0, |it| it.size)
        }
    };
    Ok(Some(FileInfo { size, ..info }))
}
