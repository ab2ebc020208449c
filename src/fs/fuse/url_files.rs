//! The files below `.url`. Each is the last name of its path, so LOOKUP fetches it and needs no second walk.
//!
//! A bind mount reaches such a node with no LOOKUP, long after its version has gone. So the node shows the
//! version that it is open with, and while it is not open, the current one.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use fuser::{Errno, FileAttr, Generation, INodeNo, ReplyAttr, ReplyEntry, ReplyOpen};
use url::Url;

use super::call::Call;
use super::mount::Mount;
use crate::engine::{LookupError, Need, Request, Wait};
use crate::fs::caller::Caller;
use crate::fs::nodes::{FileInfo, Form, Node};
use crate::fs::place::Place;
use crate::fs::recent::Fetched;
use crate::fs::streams;
use crate::fs::url_names;

pub(super) fn look_up(mount: &'static Mount, call: Call<ReplyEntry>, name: &[u8]) {
    let Ok(Place::Web(address)) = call.node.place.child(name) else {
        return mount.lookup(call, name);
    };
    // A server may ignore the end of a query, and would then give the database as its own journal.
    if url_names::database_of(name).is_some_and(|it| is_open(mount, &call.node, it)) {
        return call.reply.error(Errno::ENOENT);
    }
    let (caller, url, name) = (call.caller, Arc::clone(&address.url), name.to_vec());
    let work = move |_: &Node, wait: Wait<'_>| fetch(mount, caller, &url, false, wait);
    mount.waiters.attempt(call, work, move |mut fetched, Call { node: parent, reply, .. }| {
        let form = Form::Version(FileInfo::of(&fetched.response.object));
        fetched.awaits_operation = true;
        mount.resolver.recent.put(caller, &address.url, fetched);
        let node = mount.nodes.lock().look_up(&parent, &name, Place::Web(address), form);
        let attributes = FileAttr { ino: INodeNo(node.id), ..mount.attributes(&node, None) };
        reply.entry_with_ttls(&Duration::ZERO, &Duration::ZERO, &attributes, Generation(0));
    });
}

fn is_open(mount: &Mount, directory: &Node, name: &[u8]) -> bool {
    let nodes = mount.nodes.lock();
    nodes.children(directory.id).any(|it| it.name() == name && it.opens.load(Relaxed) > 0)
}

/// Answers with the size and time of `info`, whatever the node's own are. The kernel does not keep them.
pub(super) fn reply_with(mount: &Mount, call: Call<ReplyAttr>, info: &FileInfo) {
    let (size, time, usual) = (info.size, info.modified, mount.attributes(&call.node, None));
    let blocks = size.div_ceil(512);
    let attributes = FileAttr { size, blocks, atime: time, mtime: time, ctime: time, ..usual };
    call.reply.attr(&Duration::ZERO, &attributes);
}

/// Whether the caller's `stat` has come by the path, and so is no `fstat`.
pub(super) fn has_looked_up(mount: &Mount, caller: Caller, node: &Node) -> bool {
    let recent = node.place.whole_url().and_then(|it| mount.resolver.recent.get(caller, it, true));
    let version = node.version().map(|it| it.version);
    recent.is_some_and(|it| it.awaits_operation && Some(it.response.object.version) == version)
}

/// For a node that is not open, or only as a stream of somebody else.
pub(super) fn stat(mount: &'static Mount, call: Call<ReplyAttr>, url: Arc<Url>) {
    let caller = call.caller;
    let work = move |_: &Node, wait: Wait<'_>| {
        let (recent, mut fetched) =
            (&mount.resolver.recent, fetch(mount, caller, &url, true, wait)?);
        fetched.awaits_operation = false;
        recent.put(caller, &url, fetched.clone());
        Ok(streams::describe(caller, &recent.await_size(caller, &url, &fetched, wait)?))
    };
    mount.waiters.attempt(call, work, |info, call| reply_with(mount, call, &info));
}

pub(super) fn open(mount: &'static Mount, call: Call<ReplyOpen>, url: Arc<Url>) {
    if let Some(reader) = mount.handles.reopen(&call.node).filter(|it| it.live().is_none()) {
        mount.resolver.recent.remove(call.caller, &url);
        return mount.open_file(call, reader);
    }
    let (caller, asked) = (call.caller, Arc::clone(&url));
    let work = move |_: &Node, wait: Wait<'_>| {
        let fetched = fetch(mount, caller, &asked, true, wait)?;
        let response = mount.resolver.recent.await_open(caller, &asked, fetched.response, wait)?;
        Ok((response, fetched.waited))
    };
    mount.waiters.attempt(call, work, move |(response, waited), call| {
        mount.resolver.recent.remove(caller, &url);
        mount.resolver.history.lock().add_read(url.as_str());
        mount.open_file(call, mount.engine.open(response, waited));
    });
}

/// It always asks for the content, so that the open which follows costs no further request.
fn fetch(
    mount: &Mount,
    caller: Caller,
    url: &Arc<Url>,
    is_operation: bool,
    wait: Wait<'_>,
) -> Result<Fetched, LookupError> {
    let recent = &mount.resolver.recent;
    if let Some(it) = recent.get(caller, url, is_operation).or_else(|| recent.resume(caller, url)) {
        return Ok(it);
    }
    let (request, started) = (Request::new(Arc::clone(url), Need::Bytes).or_live(), Instant::now());
    let response = mount.engine.get(&request, wait)?.successful(url)?;
    Ok(Fetched::new(response, started))
}
