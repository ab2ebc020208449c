use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use proptest::prelude::*;
use url::Url;

use crate::http::Headers;
use crate::http::index::{Coverage, Link, Location, Page, Progress, read_page};

fn read_at(path: &str, lines: &str, body: &str) -> (Progress, Page) {
    let url = Url::parse(&format!("https://h{path}")).unwrap();
    let headers = Headers::of(&format!("content-type: text/html\n{lines}"));
    // `@` stands for the date and the size of a row.
    read_page(&url, &headers, body.replace('@', " 2024-01-31 12:00 1.2K ").as_bytes()).unwrap()
}

fn read(body: &str) -> Page {
    read_at("/pub/d/", "", body).1
}

/// As `name`, `name/`, `name=URL` or `name/(names)`, with commas between.
fn listed(page: &Page) -> String {
    let describe = |link: &Link| {
        let location = match link.location.as_deref() {
            Some(Location::Url(url)) => format!("={}", url.trim_start_matches("https://h")),
            Some(Location::Inline { page, .. }) => format!("({})", listed(page)),
            None => String::new(),
        };
        let slash = if link.is_directory() { "/" } else { "" };
        format!("{}{slash}{location}", String::from_utf8_lossy(&link.name))
    };
    Vec::from_iter(page.links.iter().map(describe)).join(",")
}

/// The menu and the text of a site around its content.
fn in_site(content: &str) -> String {
    let menu = ["news", "docs", "team", "jobs", "shop", "help"];
    let menu = menu.map(|it| format!("<li><a href=/{it}/>{it}</a>")).concat();
    format!("<ul>{menu}</ul><p>{}</p>{content}", "We make tools that people like. ".repeat(20))
}

#[test]
fn an_index_is_known_by_its_shape() {
    let columns = "<tr><th>Name<th>Last modified<th>Size";
    for (page, names) in [
        (
            "<h1>pub/d</h1><pre><a href=../>../</a>\n<a href=1.0/>1.0/</a>  -  -\n</pre>".into(),
            "1.0/",
        ),
        (
            "<h2>Revision 7: /pub/d</h2><ul><li><a href=t/>t/</a></ul><i>Run by <a href=//o/>O</a>"
                .into(),
            "t/",
        ),
        (
            "<div><a href=a.tgz>a.tgz</a><div>1,024</div><div>2024-01-31T12:00:00Z</div>".into(),
            "a.tgz",
        ),
        ("<ul><li><a href=a><i>a</i><i>31-Jan-2024 12:00</i><i>6.4M</i></a></ul>".into(), "a"),
        (
            "<h1>Links for d</h1><a href=//o/1/d.whl#sha256=0>d.whl</a><br>".into(),
            "d.whl=https://o/1/d.whl",
        ),
        (
            in_site(&format!(
                "<table>{columns}<tr><td><a href=a.zip/download>a.zip</a><td>@</table>"
            )),
            "a.zip=/pub/d/a.zip/download",
        ),
        ("<div><a href=a>a</a><a href=//o/#Qm1234>Qm…34</a><div>25 kB</div>".into(), "a"),
        ("<title>/pub/d/</title><a href=..>..</a><img src=logo.png>".into(), ""),
        (
            in_site(&format!("<table>{columns}<tr><td><a href=a.iso>a.iso</a><td>@</table>")),
            "a.iso",
        ),
        (
            in_site(
                "<pre><a href=/pub/>Parent Directory</a>\n<a href=a-long-name.iso>a-long..&gt;</a>@",
            ),
            "a-long-name.iso",
        ),
        (in_site(&format!("<table>{columns}<tr><td><a href=..>Parent Directory</a></table>")), ""),
    ] {
        let read = read(&page);
        assert_eq!((&read.coverage, read.is_also_file), (&Coverage::Complete, true), "{page}");
        assert_eq!(listed(&read), names, "{page}");
    }
}

#[test]
fn an_ordinary_page_is_not() {
    for page in [
        in_site(
            "<table><tr><th>File<th>Size<th>Date<tr><td><a href=q-1.tgz>q-1.tgz</a><td>@</table>",
        ),
        in_site("<ul><li><a href=rust/>rust</a> (12)<li><a href=web/>web</a> (3)</ul>"),
        "<h1>Me</h1><a href=about/>about</a> <a href=blog/>blog</a>".into(),
        "<a href=../>..</a><ul><li>2024-01-31 <a href=hello/>Hello, world</a></ul>".into(),
        "<ul><li><a href=hello/>hello</a> 31 January 2024<li><a href=bye/>bye</a> 1 May 2024"
            .into(),
        "<h1>Welcome</h1><p>Here is <a href=cv.pdf>cv.pdf</a> and also <a href=a.pdf>a.pdf</a>"
            .into(),
        "<a href=../>Up</a><a rel=next href=2/>Next</a><ul><li><a href=1/>Setting up</a></ul>"
            .into(),
        "<title>Not found: /pub/d/</title><h1>Sorry</h1>".into(),
        "<title>Directory Listing Denied</title><p>It is not allowed".into(),
        "<p>All the tests of this build have passed.<li><a href=/7/b.log>b.log</a> (2 KB)".into(),
        "<li><a href=/t/node.js>node.js</a><li><a href=/t/vue.js>vue.js</a><li><a href=/t/c>c</a>"
            .into(),
        "<table><tr><td><a href=//o/tz>tz</a><td>2024.2.2</table><a href=a.json>a.json</a>".into(),
        "<h1>About</h1><p>This site is written in Oslo.</p><a href=../>..</a>".into(),
    ] {
        assert_eq!(read(&page).coverage, Coverage::NotAFolder, "{page}");
    }
}

#[test]
fn each_row_gives_one_entry_wherever_it_links() {
    for (row, entry) in [
        ("<a href=/r/a.jar>a.jar</a>", "a.jar=/r/a.jar"),
        ("<a href=a.txt?dl=1><img></a><a href=a.txt?dl=1>a.txt</a>", "a.txt=/pub/d/a.txt?dl=1"),
        (
            "<a href=a.txt?view>view</a><a href=a.txt>a.txt</a><a href=/sum?of=a.txt>md5</a>@",
            "a.txt",
        ),
        ("<a href=a.txt>a.txt</a><a href=/id/Qm123456789?filename=a.txt>Qm12…789</a>@", "a.txt"),
        ("<a href=/share/9>Share</a><a href=a.txt>a.txt</a>@", "a.txt"),
        ("<a href=l>l</a> -&gt; <a href=/x/b.txt>b.txt</a>@", "l"),
        ("<a href=?dir=d/s>📁 s</a>", "s/=/pub/d/?dir=d/s"),
        ("<a href=?dir=2>2</a>", "2/=/pub/d/?dir=2"),
        ("<a href=s/index.html>s</a>@", "s/=/pub/d/s/index.html"),
        ("<a href=/r/a-long-name.jar>a-long..&gt;</a>@", "a-long-name.jar=/r/a-long-name.jar"),
        ("@<a href=/get?id=1>b c.csv</a>", "b c.csv=/get?id=1"),
        ("<a href=s/t/a.txt>s/t/a.txt</a>", "s/(t/(a.txt))"),
        ("<a href=//o/k/s/a.txt>s/a.txt</a>", "s/(a.txt=https://o/k/s/a.txt)"),
        ("<a href=/pub/d/C#.txt>C#.txt</a>", "C#.txt"),
        ("<a href=next>next</a>", "next"),
        ("<a href=b.zip>b.zip</a> (<a href=b.zip/>View contents</a>)@", "b.zip"),
        ("<a href=NOTES>NOTES</a><a href=/f/NOTES?download>(download)</a>@", "NOTES"),
        ("<a href=/get?id=1>r.fits</a>@", "r.fits=/get?id=1"),
        ("<a href=/get?id=1>a.txt</a>", "a.txt=/get?id=1"),
        ("<a href=/r/linux-amd64>linux-amd64</a>", "linux-amd64=/r/linux-amd64"),
        ("<a href=/r/a.txt>a.txt</a></ul><a href=/r/b>b</a>", "a.txt=/r/a.txt,b=/r/b"),
        ("<nav><a href=b?dl=1>b</a></nav>", "b=/pub/d/b?dl=1"),
        ("<a href=?path=s>s</a>", "s=/pub/d/?path=s"),
        ("<i>description</i> <a href=/r/a.txt>a.txt</a>", "a.txt=/r/a.txt"),
        ("<b>a.txt</b>@<a href=/r/a.txt>Download</a>", "a.txt=/r/a.txt"),
        ("<a href=x/a.txt>a.txt</a><li><a href=y/b.txt>b.txt</a>", "x/(a.txt),y/(b.txt)"),
        ("<a href=x/a.txt>a.txt</a>", "a.txt=/pub/d/x/a.txt"),
        ("<a href=s/>s</a><li><a href=s/t/>t</a><li><a href=s/t/c>c</a>", "s/(t/(c))"),
        ("<a href=?sort=name>name</a><a href=/pub/>pub</a><a href=mailto:a>mailto:a</a>", ""),
        ("Made with <a href=//o/tool.js>tool.js</a> on 2024-01-31", ""),
    ] {
        let page = read(&format!("<title>Index of /pub/d</title><ul><li>{row}</ul>"));
        assert_eq!((listed(&page).as_str(), &page.coverage), (entry, &Coverage::Complete), "{row}");
    }
}

#[test]
fn a_file_of_thredds_is_taken_from_its_file_server() {
    let rows = "<table><tr><td><a href=catalog.html?dataset=d>d</a><tr><td><a href=catalog.html?dataset=x/a.nc>a.nc</a><td>@</table>";
    let page = read_at("/thredds/catalog/d/catalog.html", "", rows).1;
    assert_eq!(listed(&page), "a.nc=/thredds/fileServer/d/a.nc");
}

#[test]
fn the_surest_link_to_a_next_page_is_taken() {
    for (pager, next) in [
        ("<a href=?p=9>»</a><a href=?p=2>2</a><a href=?p=3>3</a>", Some("?p=2")),
        ("<a href=?p=2>2</a><a href=page/2/>Next</a>", Some("page/2/")),
        ("<a href=?p=2>Next</a><link rel=next href=?c=x>", Some("?c=x")),
        ("<a href=?page=3>»</a><a href=?page=2>Weiter</a>", Some("?page=2")),
        ("<a href=?c=x aria-label=Next><svg></svg></a>", Some("?c=x")),
        ("<a href=?c=x><img alt=Next></a>", Some("?c=x")),
        (
            "<a href=?start=0>1-9</a><a href=?start=9>10-18</a><a href=?start=18>19-20</a>",
            Some("?start=9"),
        ),
        ("<a href=?all>Show all 20 files</a>", Some("?all")),
        ("<a href=page/2/>Next</a> Made on 2024-01-31", Some("page/2/")),
        ("<a href=?page=1&sort=size>Size</a>", None),
        ("<a href=#>Next</a><a href=/news/>More</a>", None),
        ("<a rel=next href=../e/>e</a>", None),
    ] {
        let body = format!("<title>Index of /</title><a href=a.txt>a.txt</a><p>{pager}");
        let (progress, page) = read_at("/d/", "", &body);
        let next = next.map(|it| Progress::Link(format!("https://h/d/{it}").parse().unwrap()));
        assert_eq!((progress, listed(&page)), (next.unwrap_or(Progress::Last), "a.txt".into()));
    }
}

#[test]
fn an_index_that_may_lack_names_says_why() {
    let many = |count| String::from_iter((0..count).map(|it| format!("<a href={it}>{it}</a>")));
    for (lines, body, cause) in [
        ("", "<div id=list></div><script src=l.js></script>".into(), Some("script")),
        ("", "<a href={{name}}>{{name}}</a><script src=l.js></script>".into(), Some("script")),
        ("", "<table id=indexlist></table><script src=theme.js></script>".into(), None),
        ("", "<a href=?C=N>Name</a><script>x.innerHTML = 1</script>".into(), None),
        ("", "<a href=a>a</a><p>Only the first 1,000 are shown.".into(), Some("only some")),
        (
            "",
            "<li><a href=/1/a.txt>a.txt</a><li><a href=/2/a.txt>a.txt</a>".into(),
            Some("two entries"),
        ),
        ("", "<a rel=next href=javascript:more()>More</a>".into(), Some("next page")),
        ("", "<li><a href=javascript:cd(1)>s</a>@".into(), Some("gives no name")),
        ("", "<li><a href=#/s/>s</a>@".into(), Some("gives no name")),
        ("", "<li><a href=/get?id=1>a-long-na..&gt;</a>@".into(), Some("gives no name")),
        ("", "<a href=a>a</a><button name=p value=2>Next</button>".into(), Some("button")),
        ("", "<a href=a>a</a><button disabled>Next</button>".into(), None),
        ("", "<a href=a>a</a><p>Showing 1 to 50 of 1,200".into(), Some("only some")),
        ("", "<a href=a>a</a><p>Showing 1 to 1 of 1".into(), None),
        ("", "<a href=a>a</a><p><b>Fatal error</b>: out of time".into(), Some("only some")),
        (
            "",
            "<a href=a>a</a><h3>There may be additional items to display.".into(),
            Some("only some"),
        ),
        ("", "<pre><a href=../>../</a></pre><script src=a.js></script>".into(), None),
        ("", "<p>Permission denied".into(), Some("an error")),
        ("server: Caddy", many(10_000), Some("10,000")),
        ("server: Caddy", many(10_001), None),
        ("server: nginx", many(10_000), None),
    ] {
        let page = read_at("/d/", lines, &format!("<title>Index of /d</title>{body}")).1;
        match (&page.coverage, cause) {
            (Coverage::Partial(gap), Some(cause)) => assert!(gap.cause.contains(cause), "{gap:?}"),
            other => assert_eq!(other, (&Coverage::Complete, None), "{body:.80}"),
        }
    }
    let named = "<title>Index of /too many files, error</title>";
    assert_eq!(read_at("/too%20many%20files,%20error/", "", named).1.coverage, Coverage::Complete);
    let untitled = read("<div id=listing></div><script>var S3BL_SORT = 'A2Z'</script>");
    assert!(matches!(untitled.coverage, Coverage::Partial(_)));
}

proptest! {
    #![proptest_config(crate::seeded(256))]

    #[test]
    fn no_name_is_lost_in_any_layout_or_style_of_link(
        names in prop::collection::btree_set("[a-zé0-9][a-zé0-9 +&%#?:=,()-]{0,9}[a-z0-9](\\.txt|/)?", 1..7),
        layout in prop::sample::select(vec![
            ("<table>", "<tr><td>LINK<td>@"),
            ("<pre>", "LINK@\n"),
            ("<pre>", "@LINK<br>"),
            ("<ul>", "<li>LINK<span>@</span>"),
            ("<div>", "<div>LINK</div><div>@</div>"),
        ]),
        style in prop::sample::select(vec!["./NAME", "/store/NAME", "//o/NAME", "get?path=d/NAME"]),
        title in "Index of /pub/d|Files",
    ) {
        let plain = |name: &String| name.trim_end_matches('/').to_owned();
        prop_assume!(names.iter().all(|it| it.ends_with('/') || !names.contains(&format!("{it}/"))));
        let row = |name: &String| {
            let target = utf8_percent_encode(name, NON_ALPHANUMERIC).to_string();
            let href = style.replace("NAME", &target.replace("%2F", "/").replace("%2E", "."));
            layout.1.replace("LINK", &format!("<a href=\"{href}\">{}</a>", name.replace('&', "&amp;")))
        };
        let page = read(&format!("<title>{title}</title>{}{}", layout.0, String::from_iter(names.iter().map(row))));
        let mut expected = Vec::from_iter(names.iter().map(|it| (plain(it).into_bytes(), it.ends_with('/'))));
        expected.sort();
        prop_assert_eq!(&page.coverage, &Coverage::Complete);
        prop_assert_eq!(Vec::from_iter(page.links.iter().map(|it| (it.name.to_vec(), it.is_directory()))), expected);
    }
}
