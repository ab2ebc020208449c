//! `--offline`, `.ctl/offline` and `--record`.

use std::os::unix::fs::FileExt;

use crate::disk::{read_everything, site};
use crate::support::*;

#[test]
fn a_copied_folder_serves_all_that_was_seen_however_old_with_no_request() {
    let origin = Origin::new(|request| {
        site(request).without("Cache-Control").cache("max-age=0, must-revalidate")
    });
    let directory = scratch();
    let mount = Mount::on_disk(directory.path().join("cache"), &[]);
    read_everything(&mount, &origin);
    mount.text(&origin.at("api/v1/users"));
    mount.stop();
    sh_in(&directory, "cp -r cache copy");

    let (mount, fetches) =
        (Mount::on_disk(directory.path().join("copy"), &["--offline"]), origin.count());
    let found = mount.sh(
        &origin.at(""),
        r#"cd "$SITE"; find | sort | xargs; stat -c %F pub api api/v1/users; ls -l pub | wc -l"#,
    );
    let names = ". ./api ./api/v1 ./api/v1/users ./empty ./large.bin ./moved ./pub ./pub/a.txt ./pub/sized.txt ./unranged ./unsized";
    assert_eq!(found, format!("{names}\ndirectory\ndirectory\nregular file\n3\n"));
    assert_eq!(mount.list("").unwrap(), [".ctl".to_owned(), origin.address.to_string()]);
    read_everything(&mount, &origin);

    for name in ["never", "never.txt", "pub/sized.txt"] {
        assert_eq!(errno(mount.read(&origin.at(name))), libc::ENETDOWN, "{name}");
    }
    assert_eq!(errno(mount.list(&origin.at("never"))), libc::ENETDOWN);
    assert_eq!(
        errno(mount.open(&origin.at("large.bin")).read_at(&mut [0], 20 * MIB as u64)),
        libc::ENETDOWN
    );
    mount.assert_explains("/never\toffline, and it is not stored");
    assert_eq!((origin.count(), mount.count("origin_requests")), (fetches, 0));
}

#[test]
fn it_is_switched_live_with_or_without_a_disk() {
    let origin = Origin::new(|request| Response::ok(request.nth.to_string()).cache("no-cache"));
    let mount = Mount::new(&[]);
    assert_eq!([mount.text(".ctl/offline"), mount.text(&origin.at("a"))], ["off\n", "0"]);
    mount.control("offline", "ON\r\n").unwrap();
    assert_eq!([mount.text(".ctl/offline"), mount.text(&origin.at("a"))], ["on\n", "0"]);
    assert_eq!(errno(mount.read(&origin.at("b"))), libc::ENETDOWN);
    assert_eq!(errno(mount.control("offline", "maybe")), libc::EINVAL);
    mount.control("offline", "off").unwrap();
    assert_eq!(mount.text(&origin.at("a")), "1");
}

#[test]
fn record_keeps_what_may_not_be_stored_for_offline_use_only() {
    let mut origin = Origin::new(|request| match request.target.as_str() {
        "/latest" => Response::redirect("/api"),
        "/denied.txt" => Response::status(403),
        _ => Response::ok(format!("answer {}", request.nth)).cache("no-store"),
    });
    let cache = scratch();
    let mount = Mount::on_disk(&cache, &["--record"]);
    assert_eq!(
        ["api", "latest"].map(|name| mount.text(&origin.at(name))),
        ["answer 0", "answer 1"]
    );
    mount.stat(&origin.at("api")).unwrap();
    assert_eq!(errno(mount.read(&origin.at("denied.txt"))), libc::EACCES);
    origin.stop();
    assert_eq!(errno(mount.read(&origin.at("api"))), libc::ECONNREFUSED);
    mount.stop();

    let mount = Mount::on_disk(&cache, &["--offline", "--min-ttl", "1h"]);
    assert_eq!(["api", "latest"].map(|name| mount.text(&origin.at(name))), ["answer 1"; 2]);
    assert_eq!(errno(mount.read(&origin.at("denied.txt"))), libc::EACCES);
    mount.control("offline", "off").unwrap();
    assert_eq!(errno(mount.read(&origin.at("api"))), libc::ECONNREFUSED);
}
