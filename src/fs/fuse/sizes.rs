//! `stat` of the files whose size is not their node's: streams, and the files below `.url`.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use fuser::{FileHandle, ReplyAttr};

use super::call::Call;
use super::handles::{Content, Handle};
use super::mount::Mount;
use super::url_files::{self, reply_with};
use crate::engine::{LookupError, Patience, Wait};
use crate::fs::nodes::{FileInfo, Node};

/// The kernel names a handle only when it needs the size itself, as for a seek from the end.
pub(super) fn stat(mount: &'static Mount, call: Call<ReplyAttr>, named: Option<FileHandle>) {
    let (node, whole_url) = (&call.node, call.node.place.whole_url());
    let may_differ = whole_url.is_some() || node.version().is_some_and(|it| it.size == 0);
    let open = (may_differ && node.opens.load(Relaxed) > 0)
        .then(|| named.map_or_else(|| mount.handles.of(node), |it| mount.handles.get(it)));
    match (open.flatten(), whole_url) {
        (Some(handle), _) => {
            let is_unfinished = matches!(&handle.content, Content::File(reader)
                if reader.live().is_some_and(|live| !live.is_whole()));
            if is_unfinished && named.is_none() {
                mount.hide_end(node);
            }
            let work = move |_: &Node, wait: Wait<'_>| describe(&handle, named.is_some(), wait);
            mount.waiters.attempt(call, work, |info, call| match info {
                Some(info) => reply_with(mount, call, &info),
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
