use percent_encoding::{NON_ALPHANUMERIC, percent_encode};
use proptest::prelude::*;

use super::*;

const PATH_STYLE: Api = Api::S3(Some(S3::PathStyle));
const VIRTUAL: Api = Api::S3(Some(S3::VirtualHosted));

fn url(path: &str) -> Url {
    Url::parse(&format!("https://h{path}")).unwrap()
}

fn read(api: Api, path: &str, lines: &str, body: &[u8]) -> Result<(Progress, Page), BadPart> {
    let (directory, mut children) = (&url(path), Children::default());
    let (asked, headers) = (&api.lister().first_url(directory).unwrap(), &Headers::of(lines));
    let part = Part { directory, asked, url: asked, headers, body: &mut &body[..] };
    Ok((api.lister().read(part, &mut children)?, children.into_page()))
}

/// As `target`, `target:size` or `target/`, and `target/+` for a folder that is also a file.
fn listed(page: &Page) -> Vec<String> {
    let describe = |link: &Link| match (link.kind, link.details) {
        (LinkKind::Both, _) => format!("{}/+", link.target),
        (LinkKind::Directory, _) => format!("{}/", link.target),
        (_, Some(details)) => format!("{}:{}", link.target, details.size),
        _ => link.target.to_string(),
    };
    page.links.iter().map(describe).collect()
}

fn bucket(prefix: &str, inner: &str) -> Vec<u8> {
    format!("<ListBucketResult xmlns='x'><Prefix>{prefix}</Prefix>{inner}</ListBucketResult>")
        .into()
}

fn object(key: &str, size: u64) -> String {
    format!("<Contents><Key>{key}</Key><Size>{size}</Size></Contents>")
}

#[test]
fn each_request_for_a_listing_names_its_folder() {
    let s3 = "list-type=2&delimiter=%2F&encoding-type=url&prefix=";
    for (api, folder, first) in [
        (PATH_STYLE, "/b/d%20e/", format!("/b?{s3}d%20e%2F")),
        (PATH_STYLE, "/b/", format!("/b?{s3}")),
        (VIRTUAL, "/d/a%26b/", format!("/?{s3}d%2Fa%26b%2F")),
        (Api::WebDav, "/d/", "/d/#propfind".into()),
        (Api::HuggingFace, "/o/m/resolve/main/", "/api/models/o/m/tree/main".into()),
        (
            Api::HuggingFace,
            "/gpt2/resolve/v1/api/tree/",
            "/api/models/gpt2/tree/v1/api/tree".into(),
        ),
        (
            Api::HuggingFace,
            "/datasets/o/d/resolve/a%2Fb/x/",
            "/api/datasets/o/d/tree/a%2Fb/x".into(),
        ),
        (Api::HuggingFace, "/datasets/d/resolve/main/", "/api/datasets/d/tree/main".into()),
        (
            Api::HuggingFace,
            "/spaces/o/s/resolve/refs/pr/1/",
            "/api/spaces/o/s/tree/refs%2Fpr%2F1".into(),
        ),
        (
            Api::HuggingFace,
            "/api/hub/o/m/resolve/main/",
            "/api/hub/api/models/o/m/tree/main".into(),
        ),
    ] {
        let asked = api.lister().first_url(&url(folder)).unwrap();
        assert_eq!(asked, url(&first));
        let decoded = crate::http::address::decoded;
        assert_eq!(decoded(&listed_folder(asked.as_str()).unwrap()), decoded(url(folder).as_str()));
    }
    for other in ["/", "/o/m/", "/o/m/resolve/", "/resolve/main/"] {
        assert_eq!(Api::HuggingFace.lister().first_url(&url(other)), None);
        assert_eq!(listed_folder(url(other).as_str()), None);
    }
}

#[test]
fn the_large_stores_are_known_by_their_names() {
    for (host, api) in [
        ("b.s3.amazonaws.com", Some(VIRTUAL)),
        ("s3-b.s3.dualstack.eu-west-1.amazonaws.com", Some(VIRTUAL)),
        ("s3.cn-north-1.amazonaws.com.cn", Some(PATH_STYLE)),
        ("s3-eu-west-1.amazonaws.com", Some(PATH_STYLE)),
        ("storage.googleapis.com", Some(PATH_STYLE)),
        ("b.storage.googleapis.com", Some(VIRTUAL)),
        ("huggingface.co", Some(Api::HuggingFace)),
        ("b.s3-website.eu-west-1.amazonaws.com", None),
        ("sqs.amazonaws.com", None),
        ("firebasestorage.googleapis.com", None),
    ] {
        assert_eq!(Api::of_host(host), api, "{host}");
    }
}

#[test]
fn keys_become_files_and_folders() {
    let objects =
        [("d/", 0), ("d/a+b%2B", 3), ("d/both", 5), ("d/mark", 0), ("d/..", 1), ("d/x/y", 1)];
    let prefixes = ["d/both/", "d/mark/", "d//"]
        .map(|it| format!("<CommonPrefixes><Prefix>{it}</Prefix></CommonPrefixes>"));
    let keys = objects.map(|(key, size)| object(key, size)).concat() + &prefixes.concat();
    let encoded = bucket("d/", &format!("{keys}<EncodingType>url</EncodingType>"));
    let (progress, page) = read(VIRTUAL, "/d/", "", &encoded).unwrap();
    assert_eq!((progress, page.is_index()), (Progress::Last, true));
    assert_eq!(listed(&page), ["a%20b%2B:3", "both/+", "mark/", "x/"]);
    assert_eq!(
        listed(&read(VIRTUAL, "/d/", "", &bucket("d/", &keys)).unwrap().1)[0],
        "a%2Bb%252B:3"
    );

    let exists = |path, body: Vec<u8>| read(VIRTUAL, path, "", &body).unwrap().1.is_index();
    assert!(exists("/", bucket("", "")) && exists("/d/", bucket("d/", &object("d/", 0))));
    assert!(!exists("/d/", bucket("d/", "")));
}

#[test]
fn a_truncated_listing_goes_on_by_token_by_marker_or_by_its_last_key() {
    let next = |inner: &str| {
        let body = bucket("", &format!("<IsTruncated>true</IsTruncated>{inner}"));
        match read(PATH_STYLE, "/b/", "", &body)?.0 {
            Progress::Next(url) => {
                Ok(url.query().unwrap().replace("delimiter=%2F&encoding-type=url&prefix=&", ""))
            }
            other => panic!("{other:?}"),
        }
    };
    let token = next("<NextContinuationToken>a+b=</NextContinuationToken>");
    assert_eq!(token.unwrap(), "list-type=2&continuation-token=a%2Bb%3D");
    let marker = next("<NextMarker>a+b</NextMarker><EncodingType>url</EncodingType>");
    assert_eq!(marker.unwrap(), "marker=a%20b");
    assert_eq!(next(&(object("z", 1) + &object("y", 1))).unwrap(), "marker=z");
    assert!(matches!(next(""), Err(BadPart::Malformed(_))));
}

#[test]
fn what_is_not_this_folders_whole_listing_never_passes_for_it() {
    let buckets = b"<ListAllMyBucketsResult><Buckets><Bucket><Name>b</Name></Bucket></Buckets></ListAllMyBucketsResult>";
    assert_eq!(listed(&read(PATH_STYLE, "/", "", buckets).unwrap().1), ["b/+"]);
    for other in [&buckets[..], b"", b"text", b"<html></html>", &bucket("", &object("a", 1))] {
        assert_eq!(read(VIRTUAL, "/d/", "", other).unwrap().0, Progress::NotAListing);
    }
    let doctype = b"<!DOCTYPE r [<!ENTITY e 'x'><!ENTITY f SYSTEM 'file:///etc/hostname'>]>";
    for (body, cause) in [
        (b"<Error><Code>InternalError</Code></Error>".to_vec(), "InternalError"),
        (bucket("d/", &object("d/a", 1))[..70].to_vec(), "malformed"),
        (bucket("d/", &object("e/a", 1)), "outside the folder"),
        ([&doctype[..], &bucket("d/", &object("d/&e;", 1))].concat(), "entity"),
        ([&doctype[..], &bucket("d/", &object("d/&f;", 1))].concat(), "entity"),
        (bucket("d/", &"<a>".repeat(40)), "deep"),
        (bucket("d/", &object(&"k".repeat(2 << 20), 1)), "64 KiB"),
    ] {
        let error = read(VIRTUAL, "/d/", "", &body).unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
}

fn multistatus(members: &[(&str, &str)]) -> Vec<u8> {
    let member = |(href, properties): &(&str, &str)| {
        format!(
            "<a:response><a:href>\n {href} </a:href>
             <a:propstat><a:prop><a:getcontentlength>99</a:getcontentlength></a:prop>
               <a:status>HTTP/1.1 404 Not Found</a:status></a:propstat>
             <propstat xmlns='DAV:'><status>HTTP/1.1 200 OK</status><prop>{properties}</prop></propstat>
             </a:response>"
        )
    };
    let members: String = members.iter().map(member).collect();
    format!("\u{feff}<?xml version='1.0'?><a:multistatus xmlns:a='DAV:'>{members}</a:multistatus>")
        .into()
}

#[test]
fn members_are_found_however_their_hrefs_and_namespaces_are_written() {
    let folder = "<resourcetype><collection/></resourcetype>";
    let file = "<resourcetype/><getcontentlength> 5 </getcontentlength>";
    let foreign = "<resourcetype><collection xmlns='x'/></resourcetype><getcontentlength xmlns='x'>1</getcontentlength>";
    let members = [
        ("/%64~/", folder),
        ("http://inner:81/d%7e/a", file),
        ("b", folder),
        ("/d~/c d#?é&amp;", file),
        ("/d~/e", foreign),
        ("/d~/b/deeper", file),
        ("/other", file),
    ];
    let list = |members: &[_]| read(Api::WebDav, "/d~/", "", &multistatus(members)).unwrap().1;
    assert_eq!(listed(&list(&members)), ["a:5", "b/", "c%20d%23%3F%C3%A9&:5", "e"]);
    assert_eq!(listed(&list(&members[1..3])), ["a:5", "b/"]);
    assert_eq!(listed(&list(&[("/inner/x/", folder), ("/inner/x/a", file)])), ["a:5"]);
    assert!(list(&[("/d~", folder)]).is_index() && !list(&[("/d~", file)]).is_index());

    let other = read(Api::WebDav, "/d/", "", b"<multistatus xmlns='x'/>");
    assert_eq!(other.unwrap().0, Progress::NotAListing);
    let cut = b"<multistatus xmlns='DAV:'><response><href>/d/</href><status>HTTP/1.1 507 X</status></response></multistatus>";
    assert!(read(Api::WebDav, "/d/", "", cut).is_err());
}

#[test]
fn a_tree_gives_true_sizes_and_its_links_stay_on_the_host() {
    let tree = br#"[{"type":"directory","path":"d/e","size":0,"oid":"1"},
        {"type":"file","path":"d/a b","size":134,"lfs":{"size":9000,"pointerSize":134}}]"#;
    let read =
        |lines: &str, body: &[u8]| read(Api::HuggingFace, "/o/m/resolve/main/d/", lines, body);
    assert_eq!(listed(&read("", tree).unwrap().1), ["a%20b:9000", "e/"]);
    for (link, next) in [
        (r#"<https://h/a?cursor=1,2>; rel="next""#, "/a?cursor=1,2"),
        (r#"<?p=0>; rel="prev", <?p=2>; title="x"; REL=next"#, "/api/models/o/m/tree/main/d?p=2"),
        (r#"<https://other/a?cursor=1>; rel="next""#, "/api/models/o/m/tree/main/d?cursor=1"),
    ] {
        assert_eq!(read(&format!("link: {link}"), tree).unwrap().0, Progress::Next(url(next)));
    }
    assert_eq!(read(r#"link: <?p=0>; rel="prev""#, tree).unwrap().0, Progress::Last);
    assert_eq!(read("", br#"{"error":"x"}"#).unwrap().0, Progress::NotAListing);
    assert!(read("", &tree[..70]).is_err());

    let headers =
        Headers::of("link: <https://me:pw@h/a?cursor=0123456789abcdef0123&token=t>; rel=next");
    let stored = link_to_store(&url("/api/models/o/m/tree/main"), &headers).unwrap();
    assert_eq!(stored, r#"<https://***@h/a?cursor=0123456789abcdef0123&token=***>; rel="next""#);
    assert_eq!(link_to_store(&url("/a"), &headers), None);
}

proptest! {
    #![proptest_config(crate::seeded(256))]

    #[test]
    fn every_legal_name_is_listed_as_itself_and_no_cut_listing_is_whole(
        names in prop::collection::btree_set("[^/\\x00]{3,9}", 1..6),
        cut in any::<prop::sample::Index>(),
    ) {
        let encoded = |name: &String| percent_encode(name.as_bytes(), NON_ALPHANUMERIC).to_string();
        let prefix = "o/m/resolve/main/";
        let objects: String = names.iter().map(|it| object(&format!("{prefix}{}", encoded(it)), 1)).collect();
        let hrefs = Vec::from_iter(names.iter().map(encoded));
        let tree = names.iter().map(|it| serde_json::json!({"type": "file", "path": it}));
        for (api, body) in [
            (VIRTUAL, bucket(prefix, &format!("{objects}<EncodingType>url</EncodingType>"))),
            (Api::WebDav, multistatus(&Vec::from_iter(hrefs.iter().map(|it| (&it[..], ""))))),
            (Api::HuggingFace, serde_json::to_vec(&Vec::from_iter(tree)).unwrap()),
        ] {
            let path = format!("/{prefix}");
            let page = read(api, &path, "", &body).unwrap().1;
            let listed = page.links.iter().map(|link| &link.name[..]);
            prop_assert!(listed.eq(names.iter().map(String::as_bytes)), "{api:?}");
            let part = read(api, &path, "", &body[..cut.index(body.len())]);
            prop_assert!(!matches!(part, Ok((Progress::Last, _))), "{api:?}");
        }
    }

    #[test]
    fn no_key_or_href_leaves_the_folder(text in "(\\.|/|%2e|%2F|%00|\\\\|\\?|#|d|é|https:|&#47;|\\+){0,7}") {
        let key = object(&format!("d/{text}"), 1) + "<EncodingType>url</EncodingType>";
        let members = multistatus(&[("/d/", ""), (&text, "")]);
        for (api, body) in [(VIRTUAL, bucket("d/", &key)), (Api::WebDav, members)] {
            for link in read(api, "/d/", "", &body).map(|it| it.1.links).unwrap_or_default() {
                let child = url(&format!("/d/{}", link.target));
                prop_assert_eq!(child.path(), format!("/d/{}", link.target));
                prop_assert!(!link.name.contains(&b'/') && !matches!(&*link.name, b"" | b"." | b".."));
            }
        }
    }
}
