use proptest::prelude::*;

use super::{Item, UrlList};

/// The URLs, and the messages of the lines that failed.
fn read(list: impl AsRef<[u8]>) -> (Vec<String>, Vec<String>) {
    let (mut urls, mut failures) = (vec![], vec![]);
    for item in UrlList::new(Box::new(list.as_ref())).unwrap() {
        match item {
            Item::Url(url) => urls.push(url.into()),
            Item::Unreadable(message) => failures.push(message),
            Item::Remark(_) => {}
        }
    }
    (urls, failures)
}

#[test]
fn lists_are_read_as_people_save_them() {
    let urls = ["http://localhost/a.txt", "http://localhost/b"];
    for list in [
        "@A\r@B\r",
        "\u{feff}URL\r\n \u{a0}@A\u{200b} \r\n\r\n@B\r\nURL\r\n",
        "Files to fetch\n\"@A\"\n“@B”",
        "# two\n@A  # first\n<@B> # second",
        "[\n  \"@A\",\n  '@B'\n]",
        "- @A\n0a1b2c  @B",
        "@A @B",
        "@A,@B",
        "@A,100\n@B,200",
        "@A;\n@B;",
        "@A\ta, b\n@B",
        "1|@A|x\n2|@B|y",
        "a.zip,@A\nb.zip,@B",
        "Adresse;Größe\n@A;1,5\n@B;2",
        "sep=;\nAll URLs, 2024;;\n;;\nreferrer;Download URL;notes\nhttp://localhost/r;@A;\"x\nhttp://localhost/n\"\n;@B;\n;;total",
        "#,url\n1,localhost/a.txt\n2,localhost/b",
    ] {
        let list = list.replace("@A", urls[0]).replace("@B", urls[1]);
        let utf16 = Vec::from_iter(list.encode_utf16().flat_map(u16::to_le_bytes));
        for file in [list.as_bytes(), &utf16] {
            assert_eq!(read(file), (urls.map(String::from).into(), vec![]), "{list}");
        }
    }
}

#[test]
fn a_delimiter_or_a_space_within_a_url_stays() {
    for path in [
        "map?box=1,2,3",
        "100,100/0/a.jpg",
        "a.js,b.js",
        "a.jsp;id=1",
        "my file.txt",
        "it's",
        "a?u=b,http://c/",
    ] {
        let url = format!("http://localhost/{path}");
        assert_eq!(read(format!("url\n{url}\n{url}")).0, [(); 2].map(|()| url.replace(' ', "%20")));
    }
    assert_eq!(read(b"http://localhost/caf\xe9").0, ["http://localhost/caf%C3%A9"]);
}

#[test]
fn a_word_is_never_a_host_and_a_password_is_never_shown() {
    for word in [
        "total",
        "N/A",
        "README.md",
        "notes.txt",
        "docs/a",
        "1.5",
        "12:30",
        "ftp://h/",
        "http://me:hunter2@h/",
    ] {
        let (urls, failures) = read(format!("localhost/a\n{word}"));
        assert!(urls.len() == 1 && failures.len() == 1, "{word}: {urls:?}");
        assert!(failures[0].starts_with("line 2: ") && !failures[0].contains("hunter2"));
        let (urls, failures) = read(word);
        assert_eq!((urls.len(), failures.len()), (0, 1), "{word}");
    }
}

proptest! {
    #![proptest_config(crate::seeded(200))]

    #[test]
    fn a_quoted_url_survives_any_table(path in "[a-z,;=]{0,9}", other in "[ -~]{0,9}", delimiter in "[,;\t|]") {
        let (url, other) = (format!("http://localhost/{path}"), other.replace('"', "\"\""));
        let list = format!("name{delimiter}url\n\"{other}\"{delimiter}\"{url}\"\n");
        prop_assert_eq!(read(list), (vec![url], vec![]));
    }

    #[test]
    fn words_alone_give_no_url(list in "[a-km-zé ,;\"'#\n\t“”]{0,40}") {
        prop_assert_eq!(read(list).0, [""; 0]);
    }
}
