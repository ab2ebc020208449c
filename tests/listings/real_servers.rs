//! Tools that walk trees, on rclone, Apache's mod_dav, Go's FileServer and nginx's index in XML.

use std::path::Path;

use super::*;
use crate::mirrors::walk;

#[test]
fn rclone_as_s3() {
    walk(Server::rclone_s3, &[b".hidden"]);
}

#[test]
fn rclone_as_webdav() {
    walk(Server::rclone_webdav, &[b".hidden"]);
}

#[test]
fn apache_as_webdav() {
    walk(|root| Server::apache_dav(root, &["dir"]), &[b".hidden", b"caf\xe9.txt"]);
}

#[test]
fn nginx_xml() {
    let start = |root: &Path| Server::nginx(root, "autoindex on; autoindex_format xml;");
    walk(start, &[b"caf\xe9.txt", b"new\nline"]);
}

#[test]
fn go_file_server() {
    walk(Server::go, &[b".hidden", b"back\\slash"]);
}

#[test]
fn go_lists_a_link_to_a_folder_without_a_slash() {
    let site = scratch();
    sh_in(&site, "mkdir empty real; touch real/a.txt; ln -s real linked; ln -s . real/again");
    let server = Server::go(site.path());
    let script = r#"test -d "$SITE/empty"; { find "$SITE/." -type f -printf '%P ' || true; } 2>errors; grep -c 'Too many' errors"#;
    let found =
        ["linked", "real"].map(|it| format!("{it}/a.txt {it}/again/a.txt {it}/again/again/a.txt "));
    assert_eq!(Mount::new(&[]).sh(&server.host(), script), found.concat() + "2\n");
}

#[test]
fn ls_l_of_2500_names_takes_sizes_and_dates_from_the_listing() {
    let site = scratch();
    (0..2500)
        .for_each(|size| write_file(site.path().join(format!("pub/many/{size}")), vec![0; size]));
    sh_in(&site, "mkdir pub/empty; touch -d '2020-01-01 UTC' pub/many/*");
    let servers: [fn(&Path) -> Server; 4] = [
        Server::rclone_s3,
        Server::rclone_webdav,
        |root| Server::apache_dav(root, &[]),
        |root| Server::apache_dav(root, &["dir", "autoindex"]),
    ];
    for start in servers {
        let (server, mount) = (start(site.path()), Mount::new(&["--default-ttl", "1h"]));
        let script =
            r#"ls -l --time-style=+%s "$SITE/many" | awk '$5 == $7 && $6 == 1577836800' | wc -l"#;
        assert_eq!(mount.sh(&format!("{}/pub", server.host()), script), "2500\n");
        let requests = mount.count("origin_requests");
        println!("`ls -l` of 2,500 names: {requests} requests");
        assert!(requests <= 15, "{requests}");
        assert_eq!(
            mount.sh(&server.host(), r#"ls "$SITE/pub"; ls "$SITE/pub/empty""#),
            "empty\nmany\n"
        );
    }
}
