//! Running programs, with `--exec`. The kernel refuses to run what it takes for a directory, and never
//! tells us that it did. So for a caller that is in `execve`, LOOKUP asks the origin about each name.

use fuser::ReplyEntry;

use super::call::Call;
use super::mount::Mount;
use crate::engine::{LookupError, Need, Wait};
use crate::fs::nodes::Node;
use crate::fs::place::{Place, Role};
use crate::fs::resolve::Found;
use crate::http::media;

pub(super) fn look_up(mount: &'static Mount, call: Call<ReplyEntry>, name: &[u8]) {
    let resolver = &mount.resolver;
    let address = match resolver.place_of(&call.node, name) {
        Ok(Place::Web(it)) if it.role == Role::Name && resolver.pinned_for(&it, name).is_none() => {
            it
        }
        Ok(_) => return mount.lookup(call, name),
        Err(errno) => return call.reply.error(fuser::Errno::from_i32(errno as i32)),
    };
    // Where the caller cannot be seen, any call may be `execve`. Then a name is asked about only now and then.
    let is_due = !resolver.history.lock().has_below(&address.prefix())
        && call.caller.is_executing().unwrap_or_else(|| mount.is_unprobed(&address.url));
    if !is_due {
        return mount.lookup(call, name);
    }
    let (name, asked) = (name.to_vec(), name.to_vec());
    let work = move |_: &Node, wait: Wait<'_>| {
        match resolver.find(&address, &asked, Need::Size, wait) {
            Err(LookupError::WouldWait) => return Err(LookupError::WouldWait),
            // A page or an API's answer is no program, and may have names below it.
            Ok(Found::File(response))
                if !response.object.url.path().ends_with('/')
                    && !media::essence(&response.object.head.headers)
                        .is_some_and(|it| media::is_document_type(&it)) =>
            {
                resolver.history.lock().pin(&address.url, response.time_left);
            }
            // It may be a folder on the way, so no failure is final.
            _ => mount.note_probed(&address.url),
        }
        Ok(())
    };
    mount.waiters.attempt(call, work, move |(), call| mount.lookup(call, &name));
}
