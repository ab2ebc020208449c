//! Which APIs a response points to. It does no I/O, so a server that shows no sign is asked nothing.

use url::Url;

use super::names::may_be_folder;
use crate::engine::{Need, Object};
use crate::fs::place::Address;
use crate::http::index::{Api, S3};
use crate::http::{Headers, address, media};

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

fn is_html(headers: &Headers) -> bool {
    media::essence(headers).as_deref() == Some("text/html")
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

/// A file that somebody has stored comes with a validator.
fn is_generated(headers: &Headers) -> bool {
    ["etag", "last-modified"].iter().all(|it| headers.get(it).is_none())
}

/// Whether a successful response looks like that to `HOST/BUCKET`.
pub(super) fn is_bucket_page(address: &Address, object: &Object, need: Need) -> bool {
    let headers = &object.head.headers;
    object.url.path().trim_matches('/') == address::file_name(&address.url)
        && is_generated(headers)
        && (is_from_object_store(headers) || (is_xml(headers) && may_be_folder(address, need)))
}

/// For an index page, which an API would better with sizes and dates.
pub(super) fn of_index(headers: &Headers, hints_at_webdav: bool) -> Vec<Sign> {
    let is_sign = hints_at_webdav || is_from_webdav(headers);
    Vec::from_iter(is_sign.then_some((Api::WebDav, Strength::Weak)))
}

/// For a folder that is being listed, and whose own URL has not given an index.
pub(super) fn of_folder(object: &Object) -> Vec<Sign> {
    let (status, headers) = (object.head.status, &object.head.headers);
    // A password that has been refused is not tried again, since that could lock the account.
    let (may_ask, is_store) = (status != 401, is_from_object_store(headers));
    those_of([
        // Its lister knows by the path whether it applies.
        (Api::HuggingFace, may_ask, true),
        // A store that answers with pages serves a website.
        (Api::S3(None), may_ask && (is_xml(headers) || (is_store && !is_html(headers))), is_store),
        (Api::WebDav, may_ask && !is_store, status == 405 || is_from_webdav(headers)),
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
        let is_collection = (is_redirected || (is_generated(headers) && is_html(headers)))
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
        400 | 403 => is_likely,
        _ => status == 405,
    };
    // Apache without mod_dir has no answer but 404 to the GET of a collection.
    let is_apache = headers.get("server").is_some_and(|it| it.starts_with("Apache"));
    let is_webdav = status == 405 || is_from_webdav(headers);
    is_worth_asking.then(|| {
        those_of([
            (Api::HuggingFace, true, is_likely),
            (
                Api::S3(None),
                is_xml(headers) && (is_store || is_stat),
                is_store && is_stat && is_likely,
            ),
            (
                Api::WebDav,
                is_webdav || (is_stat && is_likely && (is_redirected || is_apache)),
                is_webdav,
            ),
        ])
    })
}
