//! File or directory: the second walk, pinning, and the kernel's caches.

use std::io::Read;
use std::os::unix::fs::{FileExt, MetadataExt};

use crate::support::*;

/// Every name is a document that holds its own path.
fn api(request: &Request) -> Response {
    Response::typed("application/json", request.target.clone())
}

#[test]
fn a_name_is_both_a_document_and_a_prefix_in_either_order() {
    let (origin, mount) = (Origin::new(api), Mount::new(&[]));
    let names =
        ["repos/x", "repos/x/issues", "users/y/repos", "users/y", "repos/x", "users/y/repos"];
    for name in names {
        assert_eq!(mount.text(&origin.at(name)), format!("/{name}"));
    }
    assert_eq!(
        origin.log(),
        names[..4].iter().map(|name| format!("GET /{name}")).collect::<Vec<_>>()
    );
    assert_eq!((mount.count("misses"), mount.count("hits")), (4, 2));
}

const RACE: &str = r#"
import os, random, stat, sys
random.seed(sys.argv[2])
for _ in range(1500):
    name = random.choice(["/a", "/a/b", "/a/b/c"])
    path, action = sys.argv[1] + name, random.random()
    if action < 0.5:
        assert open(path).read() == name
    elif action < 0.95:
        found = os.stat(path)
        assert stat.S_ISREG(found.st_mode) and found.st_size == len(name), (name, found)
    else:
        os.listdir(path)
print("right")
"#;

#[test]
fn processes_race_over_nested_documents() {
    let (origin, mount) = (Origin::new(api), Mount::new(&[]));
    write_file(mount.scratch.path().join("race.py"), RACE);
    let output =
        mount.sh(&origin.at(""), r#"seq 8 | xargs -P8 -n1 /usr/bin/python3 race.py "$SITE""#);
    assert_eq!(output, "right\n".repeat(8));
}

#[test]
fn a_pin_blocks_the_walk_until_it_expires() {
    let (origin, mount) = (Origin::new(|request| api(request).cache("max-age=2")), Mount::new(&[]));
    mount.text(&origin.at("a.json"));
    assert_eq!(errno(mount.read(&origin.at("a.json/history"))), libc::ENOTDIR);
    sleep_ms(2100);
    assert_eq!(mount.text(&origin.at("a.json/history")), "/a.json/history");
}

#[test]
fn nothing_is_pinned_on_its_looks_with_a_query_or_as_a_known_prefix() {
    let (origin, mount) = (Origin::new(api), Mount::new(&[]));
    mount.text(&origin.at("b.json/first"));
    for name in ["vue.js", "v1.2", "find?name=a.json", "b.json"] {
        mount.text(&origin.at(name));
        assert_eq!(mount.text(&origin.at(&format!("{name}/more"))), format!("/{name}/more"));
    }
}

#[test]
fn the_last_name_is_what_the_origin_says_it_is() {
    let origin = Origin::new(|request| match request.target.as_str() {
        "/about" => Response::redirect("/about/"),
        "/about/" | "/slashed/" => Response::typed("text/html", "<h1>Hello</h1>"),
        "/api/" => Response::typed("application/json", "[]"),
        "/pub/" => Response::index(["a"]),
        "/secret" | "/secret.txt" => Response::status(403),
        "/login" => Response::status(401),
        "/unknown/deep/a.txt" => Response::ok("a"),
        _ => Response::status(404),
    });
    let mount = Mount::new(&[]);
    for (name, text) in [("about", "<h1>Hello</h1>"), ("slashed", "<h1>Hello</h1>"), ("api", "[]")]
    {
        assert!(mount.stat(&origin.at(name)).unwrap().is_file(), "{name}");
        assert_eq!(mount.text(&origin.at(name)), text);
    }
    assert!(mount.stat(&origin.at("pub")).unwrap().is_dir());
    assert_eq!(errno(mount.read(&origin.at("pub"))), libc::EISDIR);
    assert!(mount.text(&origin.at("pub/.index")).contains("Index of"));

    for name in ["secret", "login"] {
        assert!(mount.stat(&origin.at(name)).unwrap().is_dir());
        assert_eq!(errno(mount.read(&origin.at(name))), libc::EACCES);
    }
    assert_eq!(errno(mount.stat(&origin.at("secret.txt"))), libc::EACCES);

    assert_eq!(errno(mount.stat(&origin.at("unknown"))), libc::ENOENT);
    assert_eq!(errno(mount.list(&origin.at("unknown"))), libc::ENOENT);
    mount.text(&origin.at("unknown/deep/a.txt"));
    assert!(mount.stat(&origin.at("unknown")).unwrap().is_dir());

    let before = origin.count();
    assert_eq!(errno(mount.read(&origin.at("bare"))), libc::ENOENT);
    assert_eq!(errno(mount.read(&origin.at("named.txt"))), libc::ENOENT);
    assert_eq!(origin.log()[before..], ["GET /bare", "GET /bare/", "GET /named.txt"]);
}

#[test]
fn a_directory_lists_what_has_been_read_below_it() {
    let mut origin = Origin::new(|request| match request.target.as_str() {
        "/d" | "/d/" | "/" | "/d/gone.txt" => Response::status(404),
        _ => api(request),
    });
    let mount = Mount::new(&[]);
    for name in ["d/año 1.txt", "d/e/f", "d/a%2541", "d/q?x=1", "d/e/.index", "d/gone.txt", "g/h"]
    {
        _ = mount.read(&origin.at(name));
    }
    assert_eq!(mount.list("").unwrap(), [".ctl".to_owned(), origin.address.to_string()]);
    assert_eq!(mount.list(&origin.at("")).unwrap(), ["d", "g"]);
    assert_eq!(mount.list(&origin.at("d/e")).unwrap(), ["f"]);
    assert_eq!(mount.list(&origin.at("d")).unwrap(), ["a%2541", "año 1.txt", "e"]);

    origin.stop();
    assert_eq!(mount.list(&origin.at("d")).unwrap().len(), 3, "it is known to have no index");
    let partial =
        mount.sh(&origin.at("g"), r#"! ls "$SITE" 2>error; grep -o 'Connection refused' error"#);
    assert_eq!(partial, "h\nConnection refused\n", "a part must not pass for the whole");
}

#[test]
fn shell_tools_see_the_right_kind() {
    let origin = Origin::new(|request| match request.target.as_str() {
        "/missing" | "/missing/" => Response::status(404),
        _ => api(request),
    });
    let script = r#"
        test -f "$SITE/doc" && test -r "$SITE/doc" && ! test -d "$SITE/doc" && echo file
        ! test -r "$SITE/missing" && ! test -e "$SITE/missing" && echo missing
        cp "$SITE/doc" copy; diff copy "$SITE/doc"; tar -C "$SITE" -c doc | tar -xO; echo
        cat /dev/stdin <"$SITE/again"; echo
        cd "$SITE/doc"; stat -c %F .; cat child; echo; ls
        cd "$SITE/missing"; stat -c %F ."#;
    let output = Mount::new(&[]).sh(&origin.at(""), script);
    assert_eq!(output, "file\nmissing\n/doc\n/again\ndirectory\n/doc/child\nchild\ndirectory\n");
}

#[test]
fn the_limits_of_the_second_walk_are_as_documented() {
    use nix::fcntl::{OFlag, open};
    use nix::sys::stat::{Mode, fstat};
    let (origin, mount) = (Origin::new(api), Mount::new(&[]));
    assert_eq!(errno(mount.stat(&origin.at("doc/"))), libc::ENOTDIR);
    assert_eq!(mount.text(&origin.at("doc/child")), "/doc/child", "the same thread walks on");

    let as_directory =
        open(&mount.path(&origin.at("doc")), OFlag::O_DIRECTORY | OFlag::O_CLOEXEC, Mode::empty())
            .unwrap();
    assert_eq!(fstat(&as_directory).unwrap().st_mode & libc::S_IFMT, libc::S_IFDIR);
    assert_eq!(mount.sh(&origin.at("doc"), r#"stat -c %F "$SITE""#), "regular file\n");

    let by_path =
        open(&mount.path(&origin.at("other")), OFlag::O_PATH | OFlag::O_CLOEXEC, Mode::empty())
            .unwrap();
    assert_eq!(fstat(&by_path).unwrap_err(), nix::Error::ESTALE);
}

#[test]
fn one_open_sees_one_version_under_one_inode_number() {
    let origin = Origin::new(|request| {
        Response::pattern(request.nth as u64, 5000 + request.nth).cache("no-store")
    });
    let mount = Mount::new(&[]);
    for name in ["a.bin", "api"] {
        let files = [(); 3].map(|()| mount.open(&origin.at(name)));
        for (version, mut file) in files.iter().enumerate() {
            let mut bytes = Vec::new();
            file.read_to_end(&mut bytes).unwrap();
            assert!(bytes == pattern(version as u64, 0, 5000 + version));
            let metadata = file.metadata().unwrap();
            assert_eq!(
                (metadata.len(), metadata.ino()),
                (bytes.len() as u64, files[0].metadata().unwrap().ino())
            );
        }
        let sizes = mount
            .sh(&origin.at(name), r#"cp "$SITE" copy; wc -c <copy; wc -c /dev/stdin <"$SITE""#);
        assert_eq!(sizes, "5003\n5004 /dev/stdin\n");
    }
}

#[test]
fn warm_data_comes_from_the_page_cache_and_each_open_still_counts() {
    let (origin, mount) = (Origin::new(|_| Response::pattern(1, MIB)), Mount::new(&[]));
    mount.read(&origin.at("a.bin")).unwrap();
    let file = mount.open(&origin.at("a.bin"));
    assert_eq!(mount.count("hits"), 1);

    let daemon = nix::unistd::Pid::from_raw(mount.daemon.id() as i32);
    nix::sys::signal::kill(daemon, nix::sys::signal::SIGSTOP).unwrap();
    let mut bytes = vec![0; MIB];
    file.read_exact_at(&mut bytes, 0).unwrap();
    nix::sys::signal::kill(daemon, nix::sys::signal::SIGCONT).unwrap();
    assert!(bytes == pattern(1, 0, MIB), "read while the daemon was stopped");
}

#[test]
fn callers_outside_the_daemons_pid_namespace_are_served() {
    let origin = Origin::new(api);
    let script = format!(
        r#"unshare --pid --kill-child $BIN mount --foreground web 2>log &
           until mountpoint -q web; do sleep 0.05; done
           for name in a a/b a.json a; do cat web/{0}$name; stat -c ' %s' web/{0}$name; done"#,
        origin.at("")
    );
    assert_eq!(in_namespaces(&[], &script), "/a 2\n/a/b 4\n/a.json 7\n/a 2\n");
}

#[test]
fn the_kernel_is_made_to_drop_names_past_the_bound() {
    let (origin, mount) = (Origin::new(api), Mount::new(&[]));
    let by_path = |name: &str| {
        let flags = nix::fcntl::OFlag::O_PATH | nix::fcntl::OFlag::O_CLOEXEC;
        nix::fcntl::open(&mount.path(&origin.at(name)), flags, nix::sys::stat::Mode::empty())
            .unwrap()
    };
    let first = by_path("first");
    (0..70_000).for_each(|number| drop(by_path(&number.to_string())));
    let link = format!("/proc/self/fd/{}", std::os::fd::AsRawFd::as_raw_fd(&first));
    wait_until("the oldest name is dropped", || {
        std::fs::read_link(&link).unwrap().to_string_lossy().ends_with("(deleted)")
    });
    assert_eq!(mount.text(&origin.at("first")), "/first");
    assert_eq!(origin.count(), 1);
}

#[test]
fn a_descriptor_is_reopened_at_its_own_version_even_after_a_304() {
    let origin = Origin::new(|request| match request.nth {
        1 => Response::status(304),
        version => Response::ok(version.to_string()).etag(version).cache("no-cache"),
    });
    let script = r#"exec 6<"$SITE" 7<"$SITE" 6<&-; sleep 0.1; cat /dev/fd/7 "$SITE""#;
    assert_eq!(Mount::new(&[]).sh(&origin.at("a.txt"), script), "03");
}
