//! Keeping the daemon off its own mount.
//!
//! If it were killed while one of its threads waited for the mount, nobody would be left to answer, and
//! the process could never end.

use std::path::{Component, Path, PathBuf};
use std::sync::{Arc, OnceLock};

/// As in the kernel.
const MAX_LINKS: usize = 40;

/// Where it is, once that is known. Its clones share that.
#[derive(Clone, Default)]
pub(crate) struct OwnMount(Arc<OnceLock<PathBuf>>);

impl OwnMount {
    /// `directory` is canonical.
    pub fn set(&self, directory: &Path) {
        _ = self.0.set(directory.into());
    }

    /// Whether an absolute path leads there. It follows links by hand, so that it stops in time.
    pub fn holds(&self, path: &Path) -> bool {
        let mut links = 0;
        self.0.get().is_some_and(|mount| resolve(PathBuf::new(), path, mount, &mut links).is_none())
    }
}

/// `None` if the way passes `mount`.
fn resolve(mut place: PathBuf, path: &Path, mount: &Path, links: &mut usize) -> Option<PathBuf> {
    for part in path.components() {
        match part {
            Component::ParentDir => _ = place.pop(),
            Component::Normal(name) => {
                let next = Some(place.join(name)).filter(|next| next != mount)?;
                // Past the limit, the kernel refuses the path too.
                place = match next.read_link() {
                    Ok(target) if *links < MAX_LINKS => {
                        *links += 1;
                        resolve(place, &target, mount, links)?
                    }
                    Ok(_) => return None,
                    Err(_) => next,
                };
            }
            Component::RootDir => place = "/".into(),
            Component::CurDir | Component::Prefix(_) => {}
        }
    }
    Some(place)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn links_and_dots_do_not_hide_the_mount() {
        let (folder, mount) = (tempfile::tempdir().unwrap(), OwnMount::default());
        let root = folder.path().canonicalize().unwrap();
        std::fs::create_dir(root.join("d")).unwrap();
        for (link, target) in
            [("d/up", Path::new("../web")), ("far", &root.join("d/up/a")), ("near", "d".as_ref())]
        {
            std::os::unix::fs::symlink(target, root.join(link)).unwrap();
        }
        mount.set(&root.join("web"));
        for (path, expected) in [
            ("web/a", true),
            ("far", true),
            ("near/../web/../d", true),
            ("near/a", false),
            ("website", false),
        ] {
            assert_eq!(mount.holds(&root.join(path)), expected, "{path}");
        }
    }
}
