use percent_encoding::{NON_ALPHANUMERIC, percent_encode};
use proptest::prelude::*;

use super::page::Link;
use super::*;

fn read(content_type: &str, body: &[u8]) -> Page {
    let url = Url::parse("https://h/pub/").unwrap();
    let headers = Headers::of(&format!("content-type: {content_type}"));
    read_page(&url, &headers, body).unwrap().1
}

/// As `name=target`, with a slash after a directory.
fn listed(page: &Page) -> Vec<String> {
    let describe = |link: &Link| {
        let slash = if link.is_directory() { "/" } else { "" };
        format!("{}={}{slash}", String::from_utf8_lossy(&link.name), link.target)
    };
    page.links.iter().map(describe).collect()
}

fn links(hrefs: &[&str]) -> Vec<String> {
    let page: String =
        hrefs.iter().map(|href| format!("<a href=\"{href}\">text..&gt;</a>")).collect();
    listed(&read("text/html", page.as_bytes()))
}

#[test]
fn an_index_says_that_it_is_one() {
    for (page, is_index) in [
        ("<TITLE>Index of /pub</TITLE>", true),
        ("<h1>Index of <a href=/>/</a>pub</h1>", true),
        ("<title>Mirror: index of /pub</title>", true),
        ("<h2>Directory\n listing for /pub/</h2>", true),
        ("<title>h - /pub/</title>", true),
        ("<table aria-describedby=summary>", true),
        ("<h1>Index of pub</h1>", true),
        ("<h2>Index of terms</h2>", false),
        ("<title>Index of Economic Freedom</title>", false),
        ("<title>About</title><p>Index of /pub</p><a href=a>a</a>", false),
        ("<script>'<h1>Index of /</h1>'</script>", false),
    ] {
        assert_eq!(read("text/html", page.as_bytes()).is_index(), is_index, "{page}");
    }
}

#[test]
fn a_page_of_nothing_but_its_childrens_names_is_an_index() {
    for (page, is_index) in [
        ("<pre>\n<a href=a%20b>a b</a>\n<a href=d/>d/</a>\n</pre>", true),
        ("<!doctype html>\n<meta name=viewport content=x>\n<pre>\n</pre>", true),
        (
            "<title>/pub/</title><ul><li><a href=../>..</a><li><a href=a&amp;b>a&amp;b</a></ul>",
            true,
        ),
        ("<pre><a href=a&amp;b>a&amp;amp;b</a><a href=c&copy.txt>c&amp;copy.txt</a></pre>", true),
        ("", false),
        ("<div id=app></div>", false),
        ("<pre>A poem</pre>", false),
        ("<title>Home</title><a href=a>a</a>", false),
        ("<a href=about>About us</a>", false),
        ("<a href=a>a</a><a href=//other/a>a</a>", false),
        ("<a href=a>a</a><script src=app.js></script>", false),
    ] {
        assert_eq!(read("text/html", page.as_bytes()).is_index(), is_index, "{page}");
    }
}

#[test]
fn a_link_without_a_slash_is_a_file_only_where_its_name_or_its_server_says_so() {
    use LinkKind::{Directory, File, Unmarked};
    let page =
        b"<a href=README></a><a href=a.txt></a><a href=b>b/</a><a href=c></a><a href=z.zarr>";
    for (content_type, doubtful) in [
        ("text/html", Unmarked),
        ("text/html\nserver: nginx/1.22", File),
        ("text/html\nserver: nginx/1.22\netag: \"1\"", Unmarked),
    ] {
        let kinds = Vec::from_iter(read(content_type, page).links.iter().map(|link| link.kind));
        assert_eq!(kinds, [File, File, Directory, doubtful, doubtful]);
    }
}

#[test]
fn xml_is_an_index_only_in_the_shape_of_nginx() {
    let xml = |text: &str| text.replace('@', r#"mtime="1970-01-01T00:01:00Z""#).into_bytes();
    let page = xml(r#"<list><directory @>d</directory><file @ size="7"> a&amp;b?</file></list>"#);
    let page = read("text/xml", &page);
    assert!(page.is_index());
    assert_eq!(listed(&page), [" a&b?=%20a&b%3F", "d=d/"]);
    assert_eq!(page.links[0].details.unwrap().size, 7);
    assert!(read("text/xml\nserver: nginx", b"<list></list>").is_index());
    for other in
        ["<list/>", "<rss/>", "<list><file>a</file></list>", "<list><other @>a</other><b/></list>"]
    {
        assert!(!read("text/xml", &xml(other)).is_index(), "{other}");
    }
    let (url, cut) = (Url::parse("https://h/").unwrap(), xml("<list><other @>a</other>"));
    assert!(read_page(&url, &Headers::of("content-type: text/xml"), &cut).is_err());
}

#[test]
fn only_direct_children_are_listed_and_each_once() {
    let children = ["a", "./a", "%61", "/pub/b/", "b/?C=N", "https://h/pub/c#top", "//h/pu%62/d"];
    assert_eq!(links(&children), ["a=a", "b=b/", "c=c", "d=d"]);
    let others = [
        "?C=N;O=D",
        "../",
        "..",
        ".",
        "%2e%2e",
        "%2E%2E/x",
        "a%2Fb",
        "a%00",
        "x/y",
        "/x",
        "#top",
        "a?x",
        "https://other/pub/x",
        "https://h:8/pub/x",
        "mailto:x",
        "ftp://h/pub/x",
        ".//",
    ];
    assert_eq!(links(&others), [""; 0]);
    let based = b"<base href=/><a href=pub/a></a><a href=b></a><!-- <a href=pub/c> -->";
    assert_eq!(listed(&read("text/html", based)), ["a=a"]);
}

#[test]
fn awkward_names_keep_their_targets() {
    assert_eq!(
        links(&["100%25%20x", "a%253ab", "why%3F", "a&amp;b", "./ext:/", ".index"]),
        [
            "%2Eindex=.index",
            "100% x=100%25%20x",
            "a%3ab=a%253ab",
            "a&b=a&b",
            "ext:=ext:/",
            "why?=why%3F"
        ]
    );
}

#[test]
fn names_are_read_in_the_pages_character_set() {
    let latin = b"<a href='a\xf1o'></a><a href='caf%E9'></a><a href='%C3%BC'></a>";
    let expected = ["año=a%C3%B1o", "café=caf%E9", "ü=%C3%BC"];
    assert_eq!(listed(&read("text/html; Charset=\"ISO-8859-1\"", latin)), expected);
    assert_eq!(
        listed(&read("text/html", &[b"<meta charset=latin1>", &latin[..]].concat())),
        expected
    );
    assert_eq!(listed(&read("text/html; charset=shift_jis", b"<a href=%93%FA>")), ["日=%93%FA"]);
    let utf16: Vec<u8> = "\u{feff}<a href=ü>".encode_utf16().flat_map(u16::to_le_bytes).collect();
    assert_eq!(listed(&read("text/html; charset=utf-8", &utf16)), ["ü=%C3%BC"]);
    assert_eq!(
        listed(&read("text/html", b"<a href=\xe9><a href=\xe8>")),
        ["\u{fffd}=%E8", "\u{fffd}=%E9"]
    );
    assert_eq!(&*read("text/html", b"<a href=caf%E9>").links[0].name, b"caf\xe9");
}

#[test]
fn json_is_an_index_only_in_the_exact_shape_of_nginx() {
    let read = |json: &str| {
        read(
            "application/json",
            json.replace('@', r#""mtime":"Wed, 01 Jan 2020 12:00:00 GMT""#).as_bytes(),
        )
    };
    let page =
        read(r#"[{"name":"d","type":"directory",@},{"name":"a%41?","type":"file",@,"size":1}]"#);
    assert!(page.is_index());
    assert_eq!(listed(&page), ["a%41?=a%2541%3F", "d=d/"]);
    for other in [
        "[]",
        "{}",
        "[1]",
        r#"[{"name":"a","type":"file",@}]"#,
        r#"[{"name":"a","type":"file","size":1}]"#,
        r#"[{"name":"a","type":"file",@,"size":1,"sha":"0"}]"#,
        r#"[{"name":"d","type":"directory",@}] trailing"#,
    ] {
        assert!(!read(other).is_index(), "{other}");
    }
}

proptest! {
    #![proptest_config(crate::seeded(256))]

    #[test]
    fn every_legal_name_is_listed_as_itself(
        names in prop::collection::btree_set(prop::collection::vec(1..=255u8, 3..9), 0..9),
    ) {
        let href = |name: &Vec<u8>| format!("<a href={}>", percent_encode(name, NON_ALPHANUMERIC));
        let page = read("text/html", names.iter().map(href).collect::<String>().as_bytes());
        let legal: Vec<&[u8]> = names.iter().map(|n| &n[..]).filter(|n| !n.contains(&b'/')).collect();
        prop_assert_eq!(page.links.iter().map(|link| &*link.name).collect::<Vec<_>>(), legal);
    }

    #[test]
    fn no_link_leaves_the_directory(
        page in "(<(a|base) href=\"(\\.|/|%2e|%2F|%00|\\\\|\\?|pub|h|é|https:|&#0;){0,6}\">|\\PC){0,12}",
    ) {
        for link in read("text/html", page.as_bytes()).links {
            let url = Url::parse(&format!("https://h/pub/{}", link.target)).unwrap();
            prop_assert_eq!(url.path(), format!("/pub/{}", link.target));
            prop_assert!(!link.target.contains('/') && !link.name.contains(&b'/'));
            prop_assert!(!matches!(&*link.name, b"" | b"." | b".."));
        }
    }
}
