//! Media types, and what a name's extension says about them.

use super::Headers;

/// Extensions of data files that the table of `mime_guess` lacks or types differently.
const DATA_EXTENSIONS: &str = "\
    apk arrow avro bam ckpt conda crate db db3 dsc duckdb fasta fastq feather gem gguf gpg gpkg \
    h5 hdf5 ipynb jsonl lz4 mbtiles md5 ndjson npy npz onnx orc parquet pbf pkl pmtiles \
    pom pt safetensors sha1 sha256 sha512 sqlite sqlite3 tbz2 txz udeb whl zst";

/// Extensions of disk and container images, for which servers have no common type.
const IMAGE_EXTENSIONS: &str = "\
    appimage cramfs dmg erofs ext2 ext3 ext4 img iso ova qcow qcow2 raw sfs sif simg snap sqfs sqsh \
    squashfs vdi vhd vhdx vmdk wim";

/// The type without its parameters, in lower case.
pub(crate) fn essence(headers: &Headers) -> Option<String> {
    let essence = headers.get("content-type")?.split(';').next()?.trim();
    (!essence.is_empty()).then(|| essence.to_ascii_lowercase())
}

/// The `charset` parameter of a Content-Type, or of anything that ends like one.
pub(crate) fn charset(content_type: &str) -> Option<&str> {
    let start = content_type.to_ascii_lowercase().find("charset=")? + "charset=".len();
    let label = content_type[start..].trim_start_matches(['"', '\'', ' ']);
    label.split(['"', '\'', ';', ' ', '>', '/']).next()
}

/// In lower case. The end of `v1.2` is a number and `.config` is a name: neither is an extension.
pub(crate) fn extension(name: &str) -> Option<String> {
    let (stem, extension) = name.rsplit_once('.')?;
    let plausible = !stem.is_empty()
        && extension.bytes().all(|byte| byte.is_ascii_alphanumeric())
        && extension.bytes().any(|byte| byte.is_ascii_alphabetic());
    plausible.then(|| extension.to_ascii_lowercase())
}

/// Whether it is one of the files that SQLite looks for beside a database. They are hardly ever there.
pub(crate) fn is_journal(name: &str) -> bool {
    name.rsplit_once('-').is_some_and(|(database, ending)| {
        extension(database).is_some() && matches!(ending, "journal" | "shm" | "wal")
    })
}

/// Whether `name` has a real extension, and the response has a type that goes with it.
pub(crate) fn agrees_with_name(name: &str, headers: &Headers) -> bool {
    let Some(extension) = extension(name) else { return false };
    let predicted = mime_guess::from_ext(&extension);
    let is_among = |extensions: &str| extensions.split(' ').any(|it| it == extension);
    let is_image = is_among(IMAGE_EXTENSIONS);
    if predicted.is_empty() && !is_image && !is_among(DATA_EXTENSIONS) {
        return false;
    }
    match essence(headers).as_deref() {
        None | Some("application/octet-stream" | "binary/octet-stream" | "text/plain") => true,
        // Any type will do for an image, except those of a page or an API's answer about it.
        Some(actual) if is_image => !is_document_type(actual),
        Some(actual) => {
            let actual = format_of(actual);
            actual == extension || predicted.iter_raw().any(|known| format_of(known) == actual)
        }
    }
}

/// Whether it has a known extension, or is one of the names that files have by convention.
pub(crate) fn is_surely_a_file(name: &str) -> bool {
    const USUAL: &str = "AUTHORS CHANGELOG COPYING Dockerfile LICENSE Makefile NOTICE README";
    agrees_with_name(name, &Headers::default())
        || name.ends_with("SUMS")
        || USUAL.split(' ').any(|it| it == name)
}

/// Whether it is the name of a web page, or of a script that makes one.
pub(crate) fn is_page_name(name: &str) -> bool {
    const PAGES: &str = "action asp aspx cfm cgi do htm html jsp php pl shtml xhtml";
    extension(name).is_some_and(|extension| PAGES.split(' ').any(|it| it == extension))
}

pub(crate) fn is_html(headers: &Headers) -> bool {
    matches!(essence(headers).as_deref(), Some("text/html" | "application/xhtml+xml"))
}

/// Whether it is the type of a page, or of an API's answer.
pub(crate) fn is_document_type(essence: &str) -> bool {
    matches!(format_of(essence), "html" | "json" | "xml")
}

/// `application/x-gzip` and `application/gzip` are one format, and so are `vnd.api+json` and `json`.
fn format_of(media_type: &str) -> &str {
    let subtype = media_type.rsplit(['/', '+', '.']).next().unwrap_or(media_type);
    subtype.trim_start_matches("x-")
}

/// Whether it is a feed of events or frames, which has no end to store.
pub(crate) fn is_endless(headers: &Headers) -> bool {
    matches!(essence(headers).as_deref(), Some("text/event-stream" | "multipart/x-mixed-replace"))
}

/// What its type says about whether a body with no length will end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Ending {
    /// Events or frames.
    Never,
    /// Records, which is what both an export and a watch API send.
    Doubtful,
    Likely,
}

pub(crate) fn ending(headers: &Headers) -> Ending {
    let essence = essence(headers).unwrap_or_default();
    let is_watch = headers.get("content-type").is_some_and(|it| it.contains("stream=watch"));
    let is_records = essence == "application/stream+json"
        || matches!(format_of(&essence), "ndjson" | "jsonl" | "jsonlines" | "json-seq" | "ldjson");
    match is_endless(headers) {
        true => Ending::Never,
        false if is_watch || is_records => Ending::Doubtful,
        false => Ending::Likely,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_type_agrees_only_with_a_real_extension_that_predicts_it() {
        for (name, media_type, agrees) in [
            ("a.json", "application/json; charset=utf-8", true),
            ("a.JSON", "application/vnd.api+json", true),
            ("a.js", "application/javascript", true),
            ("a.tar.gz", "application/x-gzip", true),
            ("a.sqlite3", "application/vnd.sqlite3", true),
            ("a.parquet", "application/octet-stream", true),
            ("a.csv", "text/plain", true),
            ("root.sqfs", "application/octet-stream", true),
            ("root.sqfs", "application/vnd.squashfs", true),
            ("root.sqfs", "text/html", false),
            ("vue.js", "application/json", false),
            ("README.md", "text/html", false),
            ("john.doe", "text/plain", false),
            ("v1.2", "application/octet-stream", false),
            ("issues", "application/json", false),
        ] {
            let headers = Headers::of(&format!("content-type: {media_type}"));
            assert_eq!(agrees_with_name(name, &headers), agrees, "{name}");
        }
    }
}
