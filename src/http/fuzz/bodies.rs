//! Fuzzing of compressed bodies and of index pages.

use std::io::{self, Read};

use url::Url;

use crate::fuzz::{Bytewise, Target, split_first_line};
use crate::http::index::{Api, Children, Format, Link, Location, Page, Part, Progress, read_page};
use crate::http::{Headers, address, coding};

/// The engine has a limit of its own, so a body that goes on is no finding.
const MAX_DECODED: u64 = 256 << 10;

/// A Content-Encoding, then the body.
pub(crate) const CODING: Target = Target {
    name: "coding",
    seeds: &[
        b"gzip\n\x1f\x8b\x08\0\0\0\0\0\0\x03KLJD\x83\0h\x86\xe9\x0a\x12\0\0\0\n",
        b"deflate\nx\x9cKLJD\x83\0A\x2e\x06\xdc",
        b"br\n\x1f\x11\0\xf8\xa5\xc2\xc4B\x8c\0\0\x05",
        b"zstd\n\x28\xb5\x2f\xfd\x04XE\0\0\x10ab\x01\0\x21\x0e\x0b\xa1\x25\x3b\x8b",
        b"br, zstd\n\x28\xb5\x2f\xfd\0Xa\0\0\x1f\x11\0\xf8\xa5\xc2\xc4B\x8c\0\0\x05",
    ],
    check: |input| {
        let (labels, body) = split_first_line(input);
        let codings = coding::to_undo(&Headers::new([("content-encoding", labels)]), &[]);
        let decode = |body| {
            let mut decoded = Vec::new();
            coding::decoder(&codings, body)?.take(MAX_DECODED).read_to_end(&mut decoded)?;
            io::Result::Ok(decoded)
        };
        if let (Ok(whole), Ok(bytewise)) =
            (decode(Box::new(body)), decode(Box::new(Bytewise(body))))
        {
            assert_eq!(whole, bytewise);
        }
    },
};

/// A Content-Type, then the page at `https://h/pub/`.
pub(crate) const INDEX: Target = Target {
    name: "index",
    seeds: &[
        b"text/html\n<title>Index of /pub</title><base href=/pub/x/><a href=\"../a%20b\">a</a>\
          <a href='//h/pu%62/d/?C=N'>[To Parent Directory]</a><a href=http://h/pub/.index#1>",
        b"text/html; charset=shift_jis\n<h1>Directory listing</h1><a href=%83%5C%2e%2F%00>\
          <a href=\x83\x5c&amp;&#47;><script><a href=b></script><!-- <a href=c> -->",
        b"\n<meta charset=\"windows-1252\"><table summary=\"Directory Listing\" id=indexlist>\
          <h2>h - /pub/</h2><a href=%E9><a href=%C3%A9/><a href=%2Eindex><a href=%252Eindex>",
        b"text/html\n<ul><li><a href=..>..</a><li><a href=?dir=s>s/</a> 2024-01-31<li><a href=s/t/c?>s/t/c?</a>\
          <li><a href=//u:p@o/a.jar#x>a.j..&gt;</a> 1 KB</ul><a rel=next href=?p=2>2</a><script>ajax</script>",
        b"text/html; charset=utf-16le\n\xff\xfe<\0a\0 \0h\0r\0e\0f\0=\0a\0>\0",
        br#"text/xml
<list><file mtime="2020-01-01T00:00:00Z" size="1">a&amp;&#47;</file></list>"#,
        br#"application/json
[{"name":"a\u00e9 %2e?","type":"file","mtime":"Sun, 06 Nov 1994 08:49:37 GMT","size":1},
{"name":".index","type":"directory","mtime":"Sun, 06 Nov 1994 08:49:37 GMT"}]"#,
    ],
    check: |input| {
        let (content_type, body) = split_first_line(input);
        let url = Url::parse("https://h/pub/").unwrap();
        let headers = Headers::new([("content-type", content_type)]);
        match read_page(&url, &headers, body) {
            Ok((_, page)) => check_page(&page, &url),
            Err(error) => assert_ne!(Format::of(&url, &headers), Some(Format::Html), "{error}"),
        }
    },
};

/// A `Link` header, then a response that each API's lister reads.
pub(crate) const LISTING: Target = Target {
    name: "listing",
    seeds: &[
        b"\n<ListBucketResult><Prefix>m/resolve/main/</Prefix><EncodingType>url</EncodingType>\
          <IsTruncated>true</IsTruncated><Contents><Key>m/resolve/main/a+%2e</Key><Size>1</Size>\
          <LastModified>2020-01-01T00:00:00.000Z</LastModified></Contents></ListBucketResult>",
        b"\n<multistatus xmlns='DAV:'><response><href>a%20b</href><propstat><prop><resourcetype>\
          <collection/></resourcetype></prop><status>HTTP/1.1 200 OK</status></propstat></response>\
          </multistatus>",
        br#"<//other/x?cursor=1>; rel="next"
[{"type":"file","path":"a/..","size":1,"lfs":{"size":2},"lastCommit":{"date":"2020"}}]"#,
    ],
    check: |input| {
        let (link, response) = split_first_line(input);
        let url = &Url::parse("https://h/o/m/resolve/main/").unwrap();
        let headers = &Headers::new([("link", link)]);
        for api in [Api::S3(None), Api::WebDav, Api::HuggingFace] {
            let (mut children, body) = (Children::default(), &mut &response[..]);
            let part = Part { directory: url, asked: url, url, headers, body };
            if let Ok(Progress::Next(next)) = api.lister().read(part, &mut children) {
                assert_eq!(next.origin(), url.origin());
            }
            check_page(&children.into_page(), url);
        }
    },
};

fn check_page(page: &Page, url: &Url) {
    assert!(page.links.is_sorted_by(|a, b| a.name < b.name));
    for link in &page.links {
        check_link(link, url);
        match link.location.as_deref() {
            Some(Location::Url(text)) => {
                let target = Url::parse(text).unwrap();
                assert!(matches!(target.scheme(), "http" | "https"), "{target}");
                assert_eq!(
                    (target.username(), target.password(), target.fragment()),
                    ("", None, None)
                );
            }
            Some(Location::Inline { page, .. }) => check_page(page, url),
            None => {}
        }
    }
}

/// Its name is one that a directory can hold, and its target is a direct child of the page.
fn check_link(link: &Link, page: &Url) {
    assert!(!matches!(&link.name[..], b"" | b"." | b".."), "{link:?}");
    assert!(link.name.len() <= 1024 && !link.name.iter().any(|it| b"/\0".contains(it)), "{link:?}");
    let child = Url::parse(&format!("{page}{}", link.target)).unwrap();
    let name = child.as_str().strip_prefix(page.as_str()).expect("it left the directory");
    assert!(!name.contains(['/', '?', '#']), "{link:?}");
    assert_eq!(address::decoded(name), address::decoded(&link.target));
}
