//! Where a page stands, and how the URLs of its links relate to that.

use url::Url;

use super::words;
use crate::http::index::children::Children;
use crate::http::{Headers, address, media};

/// The pages that these servers generate have a slash after every folder.
const MARKING_SERVERS: [&str; 6] =
    ["nginx", "Apache", "lighttpd", "Caddy", "SimpleHTTP", "Microsoft-IIS"];

const PAGE_PARAMETERS: [&str; 4] = ["p", "page", "paged", "pg"];
const OFFSET_PARAMETERS: [&str; 3] = ["offset", "skip", "start"];

pub(super) struct Place<'a> {
    pub url: &'a Url,
    /// The folder that the page is about, and its decoded path.
    pub folder: Url,
    pub path: Vec<u8>,
    pub path_words: String,
    /// 1 for the first page of a listing.
    pub number: usize,
    /// The first page's folder, if this is a later page that stands in another.
    pub first_folder: Option<Url>,
    /// Whether a link with no final slash is known to be a file's.
    pub marks_folders: bool,
}

impl<'a> Place<'a> {
    pub fn new(url: &'a Url, headers: &Headers, so_far: &Children) -> Self {
        let (mut folder, name) = (url.clone(), address::file_name(url));
        // `d/catalog.html` is about `d/`, and so is `d` on a server that adds no slash.
        let path = match url.path() {
            path if name.is_empty() || media::is_page_name(name) => {
                &path[..path.len() - name.len()]
            }
            path => &format!("{path}/"),
        };
        folder.set_path(path);
        folder.set_query(None);
        let server = headers.get("server").unwrap_or_default();
        // A page with a validator may be a file that somebody wrote, whatever server sends it.
        let marks_folders = MARKING_SERVERS.iter().any(|it| server.starts_with(it))
            && headers.get("etag").is_none();
        Self {
            url,
            path: address::decoded(folder.path()),
            path_words: words::plain(&address::decoded(folder.path())),
            number: so_far.earlier_parts + 1,
            first_folder: so_far.base.as_deref().filter(|it| **it != folder).cloned(),
            folder,
            marks_folders,
        }
    }

    pub fn is_on_site(&self, link: &Url) -> bool {
        link.origin() == self.url.origin()
    }

    /// The rest of the link's path, still encoded, if it leads below the folder.
    pub fn below<'l>(&self, link: &'l Url) -> Option<&'l str> {
        rest_of(link, &self.folder, &self.path)
    }

    /// The same for the first page's folder.
    pub fn below_first<'l>(&self, link: &'l Url) -> Option<&'l str> {
        let first = self.first_folder.as_ref()?;
        rest_of(link, first, &address::decoded(first.path()))
    }

    /// Whether the link leads to this page or to a folder above it, as a breadcrumb does.
    pub fn is_at_or_above(&self, link: &Url) -> bool {
        let is_start_of = |start: &[u8], whole: &[u8]| {
            let rest = whole.strip_prefix(start.strip_suffix(b"/").unwrap_or(start));
            rest.is_some_and(|rest| start.is_empty() || rest.is_empty() || rest[0] == b'/')
        };
        // A script may have the folder in its query: `?dir=a` lies above `?dir=a/b`.
        let is_above_in_query = |(name, value): (_, std::borrow::Cow<'_, str>)| {
            let mut own = self.url.query_pairs();
            own.any(|own| own.0 == name && is_start_of(value.as_bytes(), own.1.as_bytes()))
        };
        let name = address::file_name(link);
        let is_like_this_page = !name.is_empty() && name == address::file_name(self.url);
        let path =
            &link.path()[..link.path().len() - if is_like_this_page { name.len() } else { 0 }];
        self.is_on_site(link)
            && is_start_of(&address::decoded(path), &self.path)
            && link.query_pairs().all(is_above_in_query)
    }

    /// Whether the link's query asks for the page after this one, or for a later offset.
    pub fn is_stepped_by(&self, link: &Url) -> bool {
        let number = |url: &Url, name: &str| {
            url.query_pairs().find(|it| it.0.eq_ignore_ascii_case(name))?.1.parse::<u64>().ok()
        };
        let is_next_page = |name: &&str| {
            number(link, name)
                .is_some_and(|it| it.checked_sub(1) == number(self.url, name).or(Some(1)))
        };
        let is_later = |name: &&str| number(link, name) > number(self.url, name).or(Some(0));
        self.is_on_site(link)
            && (PAGE_PARAMETERS.iter().any(is_next_page) || OFFSET_PARAMETERS.iter().any(is_later))
    }

    /// Whether the link differs from the page's URL only in its query.
    pub fn is_same_path(&self, link: &Url) -> bool {
        // `d/` and `d/index.php` are one script.
        let is_script = |name: &str| name.starts_with("index.") && media::is_page_name(name);
        (self.is_on_site(link) && [self.url.path(), self.folder.path()].contains(&link.path()))
            || (link.query().is_some() && self.below(link).is_some_and(is_script))
    }
}

/// `path` is the decoded path of `folder`.
fn rest_of<'l>(link: &'l Url, folder: &Url, path: &[u8]) -> Option<&'l str> {
    let depth = folder.path().matches('/').count();
    let (slash, _) = link.path().match_indices('/').nth(depth - 1)?;
    let (start, rest) = link.path().split_at(slash + 1);
    let is_same_origin = (link.scheme(), link.host(), link.port())
        == (folder.scheme(), folder.host(), folder.port());
    (is_same_origin && !rest.is_empty() && address::decoded(start) == path).then_some(rest)
}
