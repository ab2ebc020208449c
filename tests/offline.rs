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

#[test]
fn neither_a_stat_nor_a_refusal_takes_a_stored_body_away() {
    let origin = Origin::new(|request| match (request.target.as_str(), request.nth) {
        ("/signed", nth) => Response::redirect(&format!("/blob?sig={nth}")),
        ("/refused.txt", 1..) => Response::status(403),
        ("/changed.txt", 1..) => Response::ok("a longer one"),
        _ => Response::ok("old"),
    });
    let cache = scratch();
    let mount = Mount::on_disk(&cache, &["--default-ttl", "1s"]);
    let names = ["signed", "refused.txt", "changed.txt"].map(|name| origin.at(name));
    names.iter().for_each(|name| _ = mount.text(name));
    sleep_ms(1050);
    names.iter().for_each(|name| _ = mount.stat(name));
    assert_eq!(errno(mount.read(&names[1])), libc::EACCES);
    mount.control("offline", "on").unwrap();
    assert_eq!(names.map(|name| mount.text(&name)), ["old"; 3]);
}

#[test]
fn an_answer_that_may_not_be_stored_ends_the_one_before_it() {
    let is_late = std::sync::Arc::new(std::sync::atomic::AtomicBool::new(false));
    let late = std::sync::Arc::clone(&is_late);
    let origin = Origin::new(move |request| {
        let late = late.load(std::sync::atomic::Ordering::SeqCst);
        let large = |seed: u64| Response::pattern(seed, 10 * MIB).etag(seed).part(request.range());
        match (request.target.as_str(), late) {
            ("/same.bin", _) => large(1),
            ("/changed.bin", _) => large(late.into()),
            ("/moved.txt", false) => Response::redirect("/target").with_status(301),
            ("/missing.txt", false) => Response::status(404),
            _ => Response::ok("text"),
        }
        .cache(if late { "no-store" } else { "max-age=0" })
    });
    let cache = scratch();
    let mount = Mount::on_disk(&cache, &[]);
    let names = ["same.bin", "changed.bin", "moved.txt", "missing.txt"].map(|name| origin.at(name));
    names.iter().for_each(|name| {
        _ = std::fs::File::open(mount.path(name)).map(|it| it.read_at(&mut [0], 0))
    });
    is_late.store(true, std::sync::atomic::Ordering::SeqCst);
    names.iter().for_each(|name| _ = mount.read(name).unwrap());
    mount.stop();
    let mount = Mount::on_disk(&cache, &["--offline"]);
    assert_eq!(names.map(|name| errno(mount.read(&name))), [libc::ENETDOWN; 4]);
    assert_eq!(mount.count("disk_entries"), 1, "the redirect's target");
}

#[test]
fn record_replays_every_part_of_a_large_file_that_was_read() {
    let origin = Origin::new(|request| match request.target.as_str() {
        "/ranged" => Response::pattern(1, 50 * MIB).etag(1).part(request.range()).cache("no-store"),
        _ => Response::pattern(1, 50 * MIB),
    });
    let cache = scratch();
    for flag in ["--record", "--offline"] {
        let mount = Mount::on_disk(&cache, &[flag]);
        for (name, offset) in
            [("ranged", 20 * MIB as u64), ("ranged", 40 * MIB as u64), ("unranged", 0)]
        {
            let mut bytes = [0; 100];
            mount.open(&origin.at(name)).read_exact_at(&mut bytes, offset).unwrap();
            assert!(bytes[..] == pattern(1, offset, 100));
        }
        mount.stop();
    }
}
