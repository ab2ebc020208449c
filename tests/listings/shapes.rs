//! Index pages that do not say what they are, and ordinary pages that must stay files.

use super::*;

/// A repository whose pages have its own name for a title. With `adds_slash`, a folder's name redirects.
fn repository(adds_slash: bool) -> Origin {
    let files = Files::of(["d/1.0/a.jar", "d/meta.xml"]);
    Origin::new(move |request| {
        let path = parts_of(request).0;
        let folder = format!("{}/", path.trim_end_matches('/'));
        let rows = files
            .below(&folder)
            .into_iter()
            .map(|(it, _)| (format!("/{it}"), it[folder.len()..].to_owned()));
        match files.response(&path, request) {
            Some(file) => file,
            None if files.below(&folder).is_empty() => Response::status(404),
            None if adds_slash && path != folder => Response::redirect(&format!("/{folder}")),
            None => html(table("Our repository", rows)),
        }
    })
}

#[test]
fn a_page_in_the_shape_of_an_index_is_a_folder_to_every_tool_that_walks() {
    for origin in [true, false].map(repository) {
        assert_copies(&origin.at("d"), "1.0/a.jar=d/1.0/a.jar\nmeta.xml=d/meta.xml\n");
        for script in [r#"find "$SITE" -type f | wc -l"#, r#"grep -rx 'd/.*' "$SITE" | wc -l"#] {
            assert_eq!(Mount::new(&[]).sh(&origin.at("d"), script), "2\n", "{script}");
        }
    }
}

#[test]
fn cat_of_such_a_page_gives_the_page_before_and_after_a_walk() {
    for origin in [true, false].map(repository) {
        let script = r#"read_both() { cat "$SITE" "$SITE/1.0" | grep -c '<title>Our repository'; }
            read_both; find "$SITE" -type f | wc -l; read_both"#;
        assert_eq!(Mount::new(&[]).sh(&origin.at("d"), script), "2\n2\n2\n");
    }
}

#[test]
fn a_program_that_opens_the_folders_of_a_listing_as_it_would_files_gets_folders() {
    let script = r#"/usr/bin/python3 -c 'import os
site = os.environ["SITE"]
print(sorted(os.listdir(site)), os.listdir(os.open(site + "/1.0", os.O_RDONLY)))'"#;
    let origin = repository(true);
    assert_eq!(Mount::new(&[]).sh(&origin.at("d"), script), "['1.0', 'meta.xml'] ['a.jar']\n");
}

#[test]
fn an_ordinary_page_with_links_to_files_stays_a_file() {
    let menu =
        ["", "news/", "docs/", "team/", "contact/"].map(|it| format!("<li><a href=/{it}>Go</a>"));
    let page = format!(
        "<title>Get Quux</title><ul>{}</ul><p>{}{}",
        menu.concat(),
        "Quux runs on every system that we know of, and is free to use. ".repeat(9),
        table("", [("quux-1.tgz", "quux-1.tgz"), ("quux-2.tgz", "quux-2.tgz")])
    );
    let origin = Origin::new(move |request| match request.target.as_str() {
        "/get" => Response::redirect("/get/"),
        _ => html(page.clone()),
    });
    let script = r#"cp "$SITE" page; grep -c '<title>Get Quux' page"#;
    assert_eq!(Mount::new(&[]).sh(&origin.at("get"), script), "1\n");
}

#[test]
fn apache_with_a_header_of_its_own_and_no_title() {
    let site = scratch();
    let header = "<html><title>Quux 24.04</title><nav><a href=/>Home</a> <a href=/help/>Help</a></nav>
        <p>Choose the image that suits your machine. <a href=quux.iso>The desktop image</a> suits most.";
    for (name, content) in
        [("HEADER.html", header), ("quux.iso", "iso"), ("more/HEADER.html", header)]
    {
        write_file(site.path().join("pub").join(name), content);
    }
    let options =
        "FancyIndexing SuppressHTMLPreamble\nHeaderName HEADER.html\nAddType text/html .html";
    let server = Server::apache(site.path(), options);
    let script = r#"grep -c 'Index of' "$SITE/.index" || true; cp -r "$SITE" copy; cd copy; find . -type f | sort"#;
    let copied = Mount::new(&[]).sh(&format!("{}/pub", server.host()), script);
    assert_eq!(copied, "0\n./HEADER.html\n./more/HEADER.html\n./quux.iso\n");
}
