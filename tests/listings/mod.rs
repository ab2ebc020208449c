//! Listings of buckets, WebDAV shares and Hugging Face, and folders that behave like those of a disk.

mod copies;
mod detection;
mod folders;
mod huggingface;
mod links;
mod partial;
mod real_servers;
mod s3;
mod shapes;
mod sizes;
pub mod webdav;

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

use crate::support::*;

/// The files of a scripted server, by their paths with no first slash. A test may change them.
#[derive(Clone, Default)]
pub struct Files(Arc<Mutex<BTreeMap<String, String>>>);

impl Files {
    /// Each holds its own path.
    pub fn of<S: ToString>(paths: impl IntoIterator<Item = S>) -> Self {
        let files = Self::default();
        paths.into_iter().for_each(|path| files.set(&path.to_string(), &path.to_string()));
        files
    }

    fn set(&self, path: &str, content: &str) {
        self.0.lock().unwrap().insert(path.to_owned(), content.to_owned());
    }

    fn get(&self, path: &str) -> Option<String> {
        self.0.lock().unwrap().get(path).cloned()
    }

    /// The paths that start with `prefix`, up to their next slash, with the sizes of those that end there.
    fn below(&self, prefix: &str) -> Vec<(String, Option<usize>)> {
        let files = self.0.lock().unwrap();
        let mut children = Vec::from_iter(files.iter().filter_map(|(path, content)| {
            Some(match path.strip_prefix(prefix)?.split_once('/') {
                Some((folder, _)) => (format!("{prefix}{folder}/"), None),
                None => (path.clone(), Some(content.len())),
            })
        }));
        children.dedup();
        children
    }

    fn response(&self, path: &str, request: &Request) -> Option<Response> {
        let response = Response::ok(self.get(path)?).header("Last-Modified", MODIFIED);
        Some(response.part(request.range()))
    }
}

const MODIFIED: &str = "Wed, 01 Jan 2020 00:00:00 GMT";

fn decoded(text: &str) -> String {
    percent_decode_str(text).decode_utf8().unwrap().into_owned()
}

fn encoded(text: &str) -> String {
    utf8_percent_encode(text, NON_ALPHANUMERIC).to_string().replace("%2F", "/")
}

/// The decoded path with no first slash, and the parameters.
fn parts_of(request: &Request) -> (String, BTreeMap<String, String>) {
    let (path, query) = request.target.split_once('?').unwrap_or((&request.target, ""));
    (decoded(&path[1..]), url::form_urlencoded::parse(query.as_bytes()).into_owned().collect())
}

fn html(body: impl Into<Vec<u8>>) -> Response {
    Response::typed("text/html", body)
}

/// What a bot filter sends, with the status 200.
fn challenge() -> Response {
    html("<html><title>Wait</title><script src=/guard.js></script><p>We are checking your browser")
}

/// A page with a table of these links and texts, each with a date and a size.
fn table<L: AsRef<str>, T: AsRef<str>>(
    title: &str,
    rows: impl IntoIterator<Item = (L, T)>,
) -> String {
    let row = |(link, text): (L, T)| {
        let [link, text] = [link.as_ref(), text.as_ref()].map(|it| it.replace('&', "&amp;"));
        format!("<tr><td><a href=\"{link}\">{text}</a><td>2020-01-01 00:00<td>1.2K\n")
    };
    format!("<title>{title}</title><table>{}</table>", String::from_iter(rows.into_iter().map(row)))
}

fn gzip(content: &str) -> Vec<u8> {
    let mut packer = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::best());
    std::io::Write::write_all(&mut packer, content.as_bytes()).unwrap();
    packer.finish().unwrap()
}

/// Each copies `$SITE` to a new folder `copy`.
const COPIERS: [&str; 4] = [
    r#"cp -r "$SITE" copy"#,
    r#"mkdir copy && tar -C "$SITE/.." -c "${SITE##*/}" | tar -xC copy --strip-components=1"#,
    r#"rsync -r "$SITE/" copy"#,
    r#"/usr/bin/python3 -c 'import os, tarfile
with tarfile.open("all.tar", "w") as out: out.add(os.environ["SITE"], "copy")' && tar -xf all.tar"#,
];

/// Prints each file in `copy` as `path=content`.
const SHOW_COPY: &str = "cd copy; find . -type f -printf '%P\\n' | sort | while read -r f; do echo \"$f=$(cat \"./$f\")\"; done";

/// Every copier, each on a cold mount, must get these lines of `SHOW_COPY`.
#[track_caller]
fn assert_copies(site: &str, expected: &str) {
    for copier in COPIERS {
        let copied = Mount::new(&[]).sh(site, &format!("{copier}\n{SHOW_COPY}"));
        assert_eq!(copied, expected, "{copier}");
    }
}

/// Every copier, each on a cold mount, must fail for this cause.
#[track_caller]
fn assert_copies_fail(site: &str, cause: &str) {
    for copier in COPIERS {
        let mount = Mount::new(&[]);
        let outcome = mount.sh(site, &format!("if {copier}\nthen echo copied; fi"));
        assert_eq!(outcome, "", "{copier}: {cause}");
        mount.assert_explains(cause);
    }
}

/// A mount with these lines as the origin's section of the settings.
fn mount_with(origin: &Origin, lines: &str, flags: &[&str]) -> Mount {
    let folder = scratch();
    let path = folder.path().join("settings.toml");
    write_file(&path, format!("[hosts.\"{}\"]\n{lines}\n", origin.address));
    Mount::new(&[&["--config", path.to_str().unwrap()], flags].concat())
}

/// The requests that `action` causes.
fn requests_of(origin: &Origin, action: impl FnOnce()) -> Vec<String> {
    let before = origin.count();
    action();
    origin.log().split_off(before)
}

/// Six folders of six files below `root`.
fn small_tree(root: &str) -> Files {
    let path = |number: u8| {
        format!("{root}{}/{}.txt", (b'a' + number / 6) as char, (b'u' + number % 6) as char)
    };
    Files::of((0..36).map(path))
}

/// For a server of `small_tree` at `root`. `listing` is a part of the request that lists the folder `d`.
fn assert_looks_ahead(origin: &Origin, root: &str, listing: &str) {
    let (mount, at) = (Mount::new(&[]), |path: &str| origin.at(&format!("{root}{path}")));
    let count =
        |part: &str| origin.log().iter().filter(|it| format!("{it}\n").contains(part)).count();
    ["", "a", "b", "c"].iter().for_each(|folder| _ = mount.list(&at(folder)).unwrap());
    wait_until("the next listing is fetched ahead", || count(listing) > 0);
    assert_eq!(mount.list(&at("d")).unwrap().len(), 6);
    ["u", "v", "w"].iter().for_each(|name| _ = mount.text(&at(&format!("d/{name}.txt"))));
    wait_until("the next file is fetched ahead", || count("d/x.txt") > 0);
    assert_eq!(mount.text(&at("d/x.txt")), format!("{root}d/x.txt"));
    assert_eq!((count(listing), count("d/x.txt")), (1, 1), "{:#?}", origin.log());
}

/// For a server of `small_tree` at `root`, whose listings are stored, purged and replayed like files.
fn assert_is_stored(origin: &Origin, root: &str, files: &Files) {
    let (cache, at) = (scratch(), |path: &str| origin.at(&format!("{root}{path}")));
    let walk = |mount: &Mount| mount.sh(&at(""), r#"cd "$SITE"; find . -type f -printf '%p %s\n'"#);
    let flags = ["--default-ttl", "1h", "--look-ahead", "off"];
    let mount = Mount::on_disk(&cache, &flags);
    assert_eq!(walk(&mount).lines().count(), 36);
    mount.stop();

    let mount = Mount::on_disk(&cache, &flags);
    for (name, purge) in [("exact", "a"), ("prefix", "a/*")] {
        files.set(&format!("{root}a/{name}.txt"), "new");
        mount.control("purge", &at(purge)).unwrap();
        assert!(mount.list(&at("a")).unwrap().contains(&format!("{name}.txt")), "{name}");
    }
    let online = walk(&mount);
    mount.stop();

    let offline = Mount::on_disk(&cache, &["--offline"]);
    assert_eq!(requests_of(origin, || assert_eq!(walk(&offline), online)), [""; 0]);
    assert_eq!(errno(offline.read(&at("a/u.txt"))), libc::ENETDOWN);
}
