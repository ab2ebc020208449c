//! The recipes of docs/recipes.md, as they stand there, against nginx and rclone.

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
    /usr/bin/python3 -c 'import numpy, zarr
heights = numpy.arange(1000000).reshape(1000, 1000)
zarr.open("grid.zarr", mode="w").array("heights", heights, chunks=(100, 100), compressor=None)'
    mkdir -p lib/greetings; touch lib/greetings/__init__.py; echo 'HELLO = "hello"' >lib/greetings/words.py
    seq 1000 >pub/numbers.txt; echo hello >'pub/sub/a b'; find . -type f -exec touch -d 2020-01-01 {} +
"#;

const API: &str = "autoindex on; location /grid.zarr { autoindex off; } location /repos/ {
    default_type application/json; add_header Cache-Control no-store; try_files $uri$arg_page =404; }";

#[test]
fn each_recipe_does_what_it_says() {
    let site = scratch();
    sh_in(&site, SITE);
    let store = scratch();
    sh_in(&store, &format!("mkdir my-bucket; cp -r {}/pub my-bucket", site.path().display()));
    let (s3, dav) = (Server::rclone_s3(store.path()), Server::rclone_webdav(site.path()));
    let nginx = Server::nginx(site.path(), API);
    let mount = Mount::with_env(&[], &[("AWS_ENDPOINT_URL", &format!("http://{}", s3.host()))]);
    let page = ["api", "data", "mirror"]
        .iter()
        .fold(include_str!("../docs/recipes.md").to_owned(), |page, name| {
            page.replace(&format!("{name}.example.com"), &nginx.host())
        })
        .replace("dav.example.com", &dav.host())
        .replace("code.example.com", &nginx.host().replace(':', "%3A"));
    let blocks = page.split("```sh\n").skip(1).map(|rest| rest.split_once("```").unwrap().0);
    let [jq, sqlite, zip, rsync, bucket, share, zarr, import, script, record, replay] =
        blocks.collect::<Vec<_>>()[..]
    else {
        panic!("a recipe has no test");
    };
    assert!(!page.contains("example."), "a recipe would leave loopback");
    let run =
        |recipe: &str| mount.sh("", &format!("PATH=$(dirname $BIN):/usr/bin:$PATH\n{recipe}"));

    assert_eq!([run(jq), run(sqlite), run(zip)], ["a\nc\n", "city 70000\n", "the notes\n"]);
    assert!(mount.count("origin_bytes") < 4 * MIB as u64);
    run(&format!("{rsync} diff -r pub {}/pub", site.path().display()));
    mount.control("purge", "all").unwrap();
    let opens = mount.count("requests");
    run(rsync);
    assert_eq!(mount.count("requests"), opens);

    assert_eq!(run(&format!("{bucket} diff -r pub from-bucket")), "3899\n");
    assert_eq!([run(share), run(import)], ["numbers.txt 3893\n", "hello\n"]);
    let before = mount.count("origin_bytes");
    assert_eq!(run(zarr), "[500010 500011 500012]\n");
    assert!(mount.count("origin_bytes") - before < MIB as u64, "the store has 8 MB");

    assert_eq!(run(&format!("{script}{record}")), "2\n");
    drop(nginx);
    assert_eq!(run(replay), "2\n");
}
