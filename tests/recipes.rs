//! The recipes of docs/recipes.md, as they stand there, against nginx.

use crate::support::*;

const SITE: &str = r#"
    mkdir -p repos/x pub/sub
    echo '[{"title": "a", "state": "open"}, {"title": "b", "state": "closed"}]' >repos/x/issues1
    echo '[{"title": "c", "state": "open"}]' >repos/x/issues2
    sqlite3 cities.db "pragma journal_mode = wal; create table cities (id integer primary key, name, rest);
        insert into cities select value, 'city ' || value, zeroblob(300) from generate_series(1, 100000)"
    /usr/bin/python3 -c 'import zipfile
with zipfile.ZipFile("release.zip", "w") as archive:
    archive.writestr("notes.txt", "the notes\n"); archive.writestr("bulk", bytes(40 << 20))'
    seq 1000 >pub/numbers.txt; echo hello >'pub/sub/a b'; find . -type f -exec touch -d 2020-01-01 {} +
"#;

const API: &str = "autoindex on; location /repos/ {
    default_type application/json; add_header Cache-Control no-store; try_files $uri$arg_page =404; }";

#[test]
fn each_recipe_does_what_it_says() {
    let site = scratch();
    sh_in(&site, SITE);
    let (nginx, mount) = (Server::nginx(site.path(), API), Mount::new(&[]));
    let page = ["api", "data", "mirror"]
        .iter()
        .fold(include_str!("../docs/recipes.md").to_owned(), |page, name| {
            page.replace(&format!("{name}.example.com"), &nginx.host())
        });
    let blocks = page.split("```sh\n").skip(1).map(|rest| rest.split_once("```").unwrap().0);
    let [jq, sqlite, zip, rsync, script, record, replay] = blocks.collect::<Vec<_>>()[..] else {
        panic!("a recipe has no test");
    };
    assert!(!page.contains("example."), "a recipe would leave loopback");
    let run = |recipe: &str| mount.sh("", &format!("PATH=$(dirname $BIN):$PATH\n{recipe}"));

    assert_eq!([run(jq), run(sqlite), run(zip)], ["a\nc\n", "city 70000\n", "the notes\n"]);
    assert!(mount.count("origin_bytes") < 4 * MIB as u64);
    run(&format!("{rsync} diff -r pub {}/pub", site.path().display()));
    mount.control("purge", "all").unwrap();
    let opens = mount.count("requests");
    run(rsync);
    assert_eq!(mount.count("requests"), opens);

    assert_eq!(run(&format!("{script}{record}")), "2\n");
    drop(nginx);
    assert_eq!(run(replay), "2\n");
}
