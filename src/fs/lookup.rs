//! LOOKUP, which never waits for the network: it cannot know whether a name is the last one.

use std::sync::Arc;
use std::time::Duration;

use fuser::{Errno, FileAttr, Generation, INodeNo, ReplyEntry};

use super::Web;
use super::attributes::{FOR_GOOD, kernel_lifetime};
use super::caller::Caller;
use super::nodes::{Form, Node};
use super::place::{Address, Place, Role};
use crate::engine::{Need, Wait};
use crate::http::address;

impl Web {
    pub(super) fn lookup(&self, caller: Caller, parent: &Node, name: &[u8], reply: ReplyEntry) {
        let place = match self.place_of(parent, name) {
            Ok(place) => place,
            Err(errno) => return reply.error(errno),
        };
        let (form, lifetime) = match &place {
            Place::Web(address) if address.role != Role::Host => {
                self.form_of(caller, address, name, &parent.path_of(name))
            }
            Place::ControlFile(_) => (Form::File, FOR_GOOD),
            _ => (Form::Directory, FOR_GOOD),
        };
        let node = self.nodes.lock().look_up(parent, name, place, form);
        // fuser reports the node's id as the inode number here. With no lifetime for these
        // attributes, `stat` sends GETATTR, which gives the lasting number.
        let attributes = FileAttr { ino: INodeNo(node.id), ..self.attributes(&node, None) };
        reply.entry_with_ttls(
            &Duration::ZERO,
            &kernel_lifetime(lifetime),
            &attributes,
            Generation(0),
        );
    }

    /// What `name` means below `parent`. A name that its page lists means what it was listed for.
    pub(super) fn place_of(&self, parent: &Node, name: &[u8]) -> Result<Place, Errno> {
        if let Some(directory) = parent.place.address().map(Address::prefix)
            && let Some((listing, position)) = self.listings.find(&directory, name)
        {
            return Address::new(&listing.url_at(position), Role::Name, Some(directory.into()))
                .map(Place::Web);
        }
        let place = parent.place.child(name);
        if let (Place::Root, Ok(Place::Web(host))) = (&parent.place, &place) {
            let name = String::from_utf8_lossy(name);
            let name = name.split('?').next().unwrap_or_default();
            // A host named `head` in the settings is no reason for `HEAD` to exist.
            let is_named = !name.contains(char::is_uppercase) && (self.is_named_host)(&host.url);
            if !is_named && !address::looks_like_host(name) {
                return Err(Errno::ENOENT);
            }
        }
        let cause = match (&place, parent.place.address()) {
            (Ok(_), _) => None,
            (_, Some(_)) => Some("no URL can have this name in it"),
            // Any other name that is no host is simply not there.
            _ => name
                .contains(&b'@')
                .then_some("a user or password does not belong in a path; put it in ~/.netrc"),
        };
        if let Some(cause) = cause {
            self.engine.errors.record(&crate::redact::typed(&String::from_utf8_lossy(name)), cause);
        }
        place
    }

    /// The form to give the name, and how long the kernel may keep it.
    fn form_of(
        &self,
        caller: Caller,
        address: &Address,
        name: &[u8],
        path: &[u8],
    ) -> (Form, Duration) {
        let pinned_for = self.pinned_for(address, name);
        if let Some((form, time_left)) = self.notes.lock().on_lookup(path, caller) {
            return (form, pinned_for.unwrap_or_default().min(time_left));
        }
        let Some(pinned_for) = pinned_for else { return (Form::Directory, FOR_GOOD) };
        match self.fetch(&address.url, Need::Bytes, Wait::Never) {
            // Nothing tells `stat` from `fstat` on a version, so its name must go when it expires.
            Ok(cached)
                if !cached.time_left.is_zero() && !cached.object.url.path().ends_with('/') =>
            {
                (Form::version_of(&cached.object), pinned_for.min(cached.time_left))
            }
            _ => (Form::File, pinned_for),
        }
    }

    /// The names in `directory` that the kernel knows, and that its page gives another meaning.
    pub(super) fn respelled_children(&self, directory: &Node) -> Vec<Arc<Node>> {
        let mut children: Vec<Arc<Node>> =
            self.nodes.lock().children(directory.id).cloned().collect();
        children.retain(|child| {
            self.place_of(directory, child.name())
                .is_ok_and(|place| place.address() != child.place.address())
        });
        children
    }
}
