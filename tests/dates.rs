//! The dates of files, as servers really write them.

use std::os::unix::fs::MetadataExt;

use crate::support::*;

const DATES: [&str; 20] = [
    "Thu, 04 Mar 2021 05:06:07 GMT",
    "Thu, 4 Mar 2021 05:06:07 GMT",
    "Thu, 04 Mar 2021 05:06:07 +0000",
    "Thu, 04 Mar 2021 05:06:07 -0730",
    "Thu, 04 Mar 2021 05:06:07 +1400",
    "Thu, 04 Mar 2021 05:06:07",
    "Thu, 04 Mar 2021 5:06 GMT",
    "Mon, 04 Mar 2021 05:06:07 GMT",
    "04 Mar 2021 05:06:07 GMT",
    "thu,04 MAR 2021 05:06:07 gmt",
    "Thu, 04-Mar-2021 05:06:07 GMT",
    "Thursday, 4-Mar-99 05:06:07 GMT",
    "Thu, 04 Mar 21 05:06:07 GMT",
    "Thu Mar 4 05:06:07 PST 2021",
    "Thu, 04 Mar 2021 05:06:07 GMT; length=1",
    "Wed, 31 Feb 2021 23:59:60 GMT",
    "2021 Mar 4 05:06:07",
    "20210304 05:06:07 +0200",
    "4 Mar 2021",
    "Thu, 04 Mar 2100 05:06:07 UTC",
];

const ZONES: &str = "UT UTC WET BST WAT AST ADT EST EDT CST CDT MST MDT PST PDT YST YDT HST HDT CAT \
    AHST NT IDLW CET MET MEWT MEST CEST MESZ FWT FST EET WAST WADT CCT JST EAST EADT GST NZT NZST \
    NZDT IDLE A I K M N Y Z";

#[test]
fn a_file_has_the_time_that_curl_gives_it() {
    let zoned = ZONES.split(' ').map(|zone| format!("Thu, 04 Mar 2021 05:06:07 {zone}"));
    let dates = Vec::from_iter(DATES.map(String::from).into_iter().chain(zoned));
    let served = dates.clone();
    let origin = Origin::new(move |request| {
        match request.target[1..].parse().ok().and_then(|index: usize| served.get(index)) {
            Some(date) => Response::ok("x").header("Last-Modified", date),
            None => Response::status(404),
        }
    });
    let (mount, folder) = (Mount::new(&[]), scratch());
    sh_in(&folder, &format!("curl -sfR -o '#1' '{}[0-{}]'", origin.url(""), dates.len() - 1));
    for (index, date) in dates.iter().enumerate() {
        let of_curl = folder.path().join(index.to_string()).metadata().unwrap().mtime();
        assert_eq!(mount.stat(&origin.at(&index.to_string())).unwrap().mtime(), of_curl, "{date}");
    }
}

#[test]
fn an_exact_date_validates_and_is_sent_back_as_it_came() {
    const DATE: &str = "Thu, 4 Mar 2021 06:06:07 +0100";
    let origin = Origin::new(|request| {
        let date = if request.target == "/exact" { DATE } else { "4 Mar 2021" };
        let is_current = request.header("if-modified-since") == Some(date);
        let response = if is_current { Response::status(304) } else { Response::ok("x") };
        response.header("Last-Modified", date).cache("max-age=0")
    });
    let mount = Mount::new(&[]);
    for name in ["exact", "exact", "vague", "vague"] {
        assert_eq!(mount.text(&origin.at(name)), "x");
    }
    let requests = origin.requests();
    let conditions = Vec::from_iter(requests.iter().map(|it| it.header("if-modified-since")));
    assert_eq!(conditions, [None, Some(DATE), None, None]);
}

#[test]
fn the_proxy_reads_such_dates_too_but_not_in_expires() {
    const DATE: &str = "Thu, 4 Mar 2021 05:06:07 UTC";
    let origin = Origin::new(|request| match request.target.as_str() {
        "/old" => Response::ok("body").header("Last-Modified", DATE),
        _ => Response::ok("body").header("Expires", "Thu, 4 Mar 2100 05:06:07 UTC"),
    });
    let (daemon, url) = (Daemon::serve(&["--proxy", "0"]), origin.url("old"));
    daemon.get(&url, &[]).assert_is(200, "body");
    assert_eq!(daemon.get(&url, &[&format!("If-Modified-Since: {DATE}")]).status, 304);
    daemon.get(&url, &["Range: bytes=1-2", &format!("If-Range: {DATE}")]).assert_is(206, "od");
    assert_eq!(origin.count(), 1);
    (0..2).for_each(|_| _ = daemon.get(&origin.url("expires"), &[]).assert_is(200, "body"));
    assert_eq!(origin.count(), 3);
}

#[test]
fn a_webdav_listing_may_have_iso_dates() {
    let origin = Origin::new(|request| {
        let members = r#"<multistatus xmlns="DAV:">
            <response><href>/d/</href><propstat><prop><resourcetype><collection/></resourcetype>
            </prop></propstat></response>
            <response><href>/d/a.txt</href><propstat><prop><getcontentlength>1</getcontentlength>
            <getlastmodified>2021-03-04T06:06:07+01:00</getlastmodified></prop></propstat></response>
            </multistatus>"#;
        match (request.method.as_str(), request.target.as_str()) {
            ("PROPFIND", _) => Response::typed("application/xml", members).with_status(207),
            (_, "/d/a.txt") => Response::ok("x"),
            _ => Response::status(405),
        }
    });
    let mount = Mount::new(&[]);
    assert_eq!(mount.list(&origin.at("d")).unwrap(), ["a.txt"]);
    assert_eq!(mount.stat(&origin.at("d/a.txt")).unwrap().mtime(), 1_614_834_367);
}
