//! Which APIs a response points to. It does no I/O, so a server that shows no sign is asked nothing.

use url::Url;

use super::names::may_be_folder;
use crate::engine::{Need, Object};
use crate::error::{Error, Kind};
use crate::fs::place::Address;
use crate::http::index::{Api, S3};
use crate::http::{Headers, address, media, validator};

/// A share that has no pages answers a folder's GET with a sentence or nothing.
const MAX_NOTICE: u64 = 512;

/// A host is asked fewer times in vain on a weak sign than on a strong one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Strength {
    Weak,
    Strong,
}

pub(super) type Sign = (Api, Strength);

/// The signs whose condition holds, each strong if its second one does too.
fn those_of(table: [(Api, bool, bool); 3]) -> Vec<Sign> {
    let strength = |is_strong| if is_strong { Strength::Strong } else { Strength::Weak };
    table
        .iter()
        .filter(|row| row.1)
        .map(|&(api, _, is_strong)| (api, strength(is_strong)))
        .collect()
}

fn is_xml(headers: &Headers) -> bool {
    matches!(media::essence(headers).as_deref(), Some("text/xml" | "application/xml"))
}

fn is_from_object_store(headers: &Headers) -> bool {
    let names = ["x-amz-request-id", "x-amz-bucket-region", "x-guploader-uploadid"];
    names.iter().any(|name| headers.get(name).is_some())
        || matches!(headers.get("server"), Some("AmazonS3" | "MinIO" | "UploadServer"))
}

fn is_from_webdav(headers: &Headers) -> bool {
    ["dav", "ms-author-via", "x-sabre-version"].iter().any(|name| headers.get(name).is_some())
        || headers.get("server").is_some_and(|it| it.contains("DAV"))
}

/// Whether a redirect has put a slash after the name, as servers do for their folders.
pub(super) fn has_gained_slash(asked: &Url, answered: &Url) -> bool {
    let name = answered.path().strip_suffix('/').and_then(|path| path.rsplit('/').next());
    name.map(address::decoded) == Some(address::decoded(address::file_name(asked)))
}

fn is_generated(headers: &Headers) -> bool {
    !validator::is_present(headers)
}

/// Such as `/remote.php/dav/` or `/seafdav/`.
fn has_webdav_path(url: &Url) -> bool {
    url.path().split('/').any(|it| it.to_ascii_lowercase().ends_with("dav"))
}

/// Whether a successful response looks like that to `HOST/BUCKET`.
fn is_bucket_page(address: &Address, object: &Object, need: Need) -> bool {
    let headers = &object.head.headers;
    object.url.path().trim_matches('/') == address::file_name(&address.url)
        && is_generated(headers)
        && (is_from_object_store(headers) || (is_xml(headers) && may_be_folder(address, need)))
}

/// Whether a successful response to a name may be the page of a folder, though its URL has no final slash.
pub(super) fn may_be_folders_page(address: &Address, object: &Object) -> bool {
    let headers = &object.head.headers;
    media::is_html(headers)
        && !media::is_page_name(address::file_name(&address.url))
        && (is_generated(headers) || object.url.as_str().starts_with(&address.prefix()))
}

/// Whether a `stat` of the name that has given this document could find a folder.
pub(super) fn may_hide_folder(address: &Address, object: &Object) -> bool {
    object.url.path().ends_with('/')
        || may_be_folders_page(address, object)
        || is_bucket_page(address, object, Need::Size)
        || of_document(address, object, false).is_some()
}

/// For a name that is described, and whose document is no index. Nextcloud answers a folder with 200 and
/// a sentence about WebDAV, and has no other sign than that and its path.
pub(super) fn of_document(
    address: &Address,
    object: &Object,
    hints_at_webdav: bool,
) -> Option<Sign> {
    let (headers, essence) = (&object.head.headers, media::essence(&object.head.headers));
    let is_folder_type = essence.as_deref() == Some("httpd/unix-directory");
    let is_notice = object.size <= MAX_NOTICE
        && (media::is_html(headers)
            || essence.as_deref() == Some("text/plain")
            || object.size == 0);
    let has_sign = hints_at_webdav || is_from_webdav(headers) || has_webdav_path(&object.url);
    let is_suspect = is_generated(headers) || has_gained_slash(&address.url, &object.url);
    match is_suspect && is_notice {
        _ if is_folder_type => Some((Api::WebDav, Strength::Strong)),
        true if has_sign => Some((Api::WebDav, Strength::Strong)),
        true if may_be_folder(address, Need::Size) => Some((Api::WebDav, Strength::Weak)),
        _ if is_suspect && has_sign && essence.as_deref().is_some_and(media::is_document_type) => {
            Some((Api::WebDav, Strength::Weak))
        }
        _ => None,
    }
}

/// For a GET that has failed with no response to show. `None` if no API is worth asking after that.
pub(super) fn of_failure(error: &Error) -> Option<Vec<Sign>> {
    match error.kind {
        Kind::Offline => Some(Vec::new()),
        // This is how sabre/dav answers a folder.
        Kind::Status(501) => Some(vec![(Api::WebDav, Strength::Strong)]),
        _ => None,
    }
}

/// For an index page, which an API would better with sizes and dates.
pub(super) fn of_index(headers: &Headers, hints_at_webdav: bool) -> Vec<Sign> {
    let is_sign = hints_at_webdav || is_from_webdav(headers);
    Vec::from_iter(is_sign.then_some((Api::WebDav, Strength::Weak)))
}

/// For a folder that is being listed, and whose own URL has not given an index.
pub(super) fn of_folder(object: &Object, hints_at_webdav: bool) -> Vec<Sign> {
    let (status, headers) = (object.head.status, &object.head.headers);
    // A password that has been refused is not tried again, since that could lock the account.
    let (may_ask, is_store) = (status != 401, is_from_object_store(headers));
    let is_webdav =
        status == 405 || hints_at_webdav || is_from_webdav(headers) || has_webdav_path(&object.url);
    those_of([
        // Its lister knows by the path whether it applies.
        (Api::HuggingFace, may_ask, true),
        // A store that answers with pages serves a website.
        (
            Api::S3(None),
            may_ask && (is_xml(headers) || (is_store && !media::is_html(headers))),
            is_store,
        ),
        (Api::WebDav, may_ask && !is_store, is_webdav),
    ])
}

/// For a name that is opened or described. `None` if the response shows that it is no folder, so that
/// not even the API that the host is `known` to have is asked.
pub(super) fn of_name(
    address: &Address,
    object: &Object,
    need: Need,
    known: Option<Api>,
) -> Option<Vec<Sign>> {
    let (status, headers) = (object.head.status, &object.head.headers);
    let (is_stat, is_likely) = (need == Need::Size, may_be_folder(address, need));
    let is_store = is_from_object_store(headers);
    let is_redirected = has_gained_slash(&address.url, &object.url);
    if status < 300 {
        let is_bucket = is_bucket_page(address, object, need);
        let is_collection = (is_redirected || (is_generated(headers) && media::is_html(headers)))
            && (known == Some(Api::WebDav) || is_from_webdav(headers));
        let signs = those_of([
            (Api::HuggingFace, false, false),
            (Api::S3(Some(S3::PathStyle)), is_bucket, is_store),
            (Api::WebDav, is_collection, true),
        ]);
        let is_for_known = is_redirected && known.is_some();
        return Some(signs).filter(|signs| is_stat && (is_for_known || !signs.is_empty()));
    }
    let is_worth_asking = match status {
        // In a bucket, `a.parquet` is as often a folder as a file.
        404 | 410 => is_likely || (is_stat && !media::is_journal(address::file_name(&address.url))),
        400 | 403 => is_likely || is_redirected,
        _ => status == 405,
    };
    // Apache without mod_dir has no answer but 404 to the GET of a collection.
    let is_apache = headers.get("server").is_some_and(|it| it.starts_with("Apache"));
    let is_webdav = status == 405 || is_from_webdav(headers);
    let is_on_share = has_webdav_path(&object.url);
    let is_forbidden = status == 403 && !is_store;
    let may_be_share = (is_forbidden && is_redirected)
        || (is_likely && (is_redirected || is_apache || is_forbidden || is_on_share));
    is_worth_asking.then(|| {
        those_of([
            (Api::HuggingFace, true, is_likely),
            (
                Api::S3(None),
                is_xml(headers) && (is_store || is_stat),
                is_store && is_stat && is_likely,
            ),
            (Api::WebDav, is_webdav || (is_stat && may_be_share), is_webdav || is_on_share),
        ])
    })
}
