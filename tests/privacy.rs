//! The owner's logins, files and links stay the owner's, on every front.

use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use crate::rpc::wire::{Style, Wire};
use crate::support::*;

const FRONTS: [&str; 6] = ["--rpc", "0", "--proxy", "0", "--admin", "0"];
const LOGIN: &str = "machine 127.0.0.1 login me password hunter2";
const PRIVATE: u64 = 7;
const PUBLIC: u64 = 8;
const NAMES: [&str; 6] = ["large", "large", "large-gone", "large-stale", "small", "small-stale"];

fn size_of(name: &str) -> usize {
    if name.contains("large") { 9 * MIB } else { 5 * KIB }
}

fn file(request: &Request, seed: u64, cache: &str) -> Response {
    let response = match request.header("if-none-match") {
        Some(_) => Response::status(304),
        None => Response::pattern(seed, size_of(&request.target)).part(request.range()),
    };
    response.etag(seed).cache(cache)
}

/// A site that wants a login and redirects to signed URLs, and the store that those are on.
struct Site {
    site: Origin,
    store: Origin,
    /// Only the URLs that were signed with this number are valid.
    signature: Arc<AtomicU64>,
    mount: Mount,
    _home: tempfile::TempDir,
}

impl Site {
    /// The names of files say how they are cached, and with which status their signatures expire.
    fn new(flags: &[&str]) -> Self {
        let cache = |name: &str| if name.contains("stale") { "max-age=0" } else { "max-age=3600" };
        let signature = Arc::new(AtomicU64::new(0));
        let valid = Arc::clone(&signature);
        let store = Origin::on("127.0.0.2:0", move |request| {
            let name = &request.target;
            match name.split_once("?sig=") {
                None => file(request, PUBLIC, cache(name)),
                Some((_, it)) if it == valid.load(SeqCst).to_string() => {
                    file(request, PRIVATE, cache(name))
                }
                Some(_) => Response::status(if name.contains("gone") { 410 } else { 403 }),
            }
        });
        let (valid, store_url) = (Arc::clone(&signature), store.url(""));
        let site = Origin::new(move |request| {
            let (kind, name) = request.target[1..].split_once('/').unwrap();
            match (kind, request.header("authorization")) {
                ("open", _) => Response::redirect(&format!("{store_url}{name}")),
                (_, None) => Response::status(401),
                ("direct", _) => return file(request, PRIVATE, cache(name)),
                _ => Response::redirect(&format!("{store_url}{name}?sig={}", valid.load(SeqCst))),
            }
            .cache(cache(name))
        });
        let home = scratch();
        write_file(home.path().join(".netrc"), LOGIN);
        let mount =
            Mount::with_env(&[&FRONTS, flags].concat(), &[("HOME", home.path().to_str().unwrap())]);
        Self { site, store, signature, mount, _home: home }
    }

    fn logins(&self) -> usize {
        let requests = self.site.requests().into_iter().chain(self.store.requests());
        requests.filter(|it| it.header("authorization").is_some()).count()
    }

    fn signed(&self, name: &str, signature: u64) -> String {
        self.store.url(&format!("{name}?sig={signature}"))
    }
}

#[track_caller]
fn assert_reads(file: &std::fs::File, seed: u64, offset: usize) {
    let mut bytes = vec![0; KIB];
    file.read_exact_at(&mut bytes, offset as u64).unwrap();
    assert!(bytes == pattern(seed, offset as u64, KIB));
}

#[test]
fn a_guest_with_an_expired_signature_gets_nothing_and_the_owner_reads_on() {
    for (name, refusal) in [("large", 403), ("large-gone", 410), ("small", 403)] {
        let it = Site::new(&[]);
        let file = it.mount.open(&it.site.at(&format!("link/{name}")));
        assert_reads(&file, PRIVATE, 0);
        it.signature.store(1, SeqCst);

        let (logins, url) = (it.logins(), it.signed(name, 0));
        let page = Wire::new(&it.mount.daemon, Style::Onc).get(&url);
        assert_eq!((page.status, page.body.len()), (refusal, 0), "{name}");
        it.mount.daemon.get(&url, &[]).assert_is(refusal as u16, "");
        assert_eq!(it.logins(), logins);

        assert_reads(&file, PRIVATE, size_of(name) - KIB);
        assert!(
            it.mount.read(&it.site.at(&format!("link/{name}"))).unwrap()
                == pattern(PRIVATE, 0, size_of(name))
        );
    }
}

#[test]
fn what_the_disk_has_from_behind_a_login_is_for_the_owner_alone() {
    let disk = scratch();
    let it = Site::new(&["--disk", disk.path().to_str().unwrap(), "--capacity", "0"]);
    let path = it.site.at("link/small");
    assert_eq!(it.mount.read(&path).unwrap().len(), 5 * KIB);
    wait_until("both are on disk", || it.mount.count("disk_entries") == 2);
    it.mount.control("offline", "on").unwrap();
    Wire::new(&it.mount.daemon, Style::Onc).get(it.signed("small", 0)).assert_failed("offline");
    assert_eq!(it.mount.read(&path).unwrap(), pattern(PRIVATE, 0, 5 * KIB));
}

/// Runs `script` beside a mount at `web` that has no logins, and a copy of `disk`. `user` is another user.
fn as_other_user(disk: &tempfile::TempDir, flags: &str, script: &str) -> String {
    let disk = disk.path().display();
    let mount = format!("cp -a {disk} disk; $BIN mount web --disk disk --allow-other {flags}");
    in_namespaces(&[], &format!("{ORDINARY_USER} {mount}\n{script}"))
}

/// A site whose every answer to the owner has the word `secret` in it, whatever kind of login it takes.
fn site_of_secrets() -> (Origin, Origin) {
    let back = Arc::new(std::sync::OnceLock::<String>::new());
    let site_url = Arc::clone(&back);
    let sign_on = Origin::on("127.0.0.1:0", move |request| match request.header("authorization") {
        Some(_) => Response::redirect(&format!("{}callback", site_url.get().unwrap())),
        None => Response::status(401),
    });
    let sign_on_url = sign_on.url("");
    let site = Origin::on("127.0.0.2:0", move |request| {
        let has_login = request.header("x-key").or(request.header("cookie")).is_some();
        let secret = Response::typed("text/x-secret", "secret\n").etag("secret");
        let response = match (request.target.as_str(), has_login) {
            ("/public.txt", _) => Response::ok("public\n"),
            ("/callback", _) => Response::redirect("/session.txt").header("Set-Cookie", "id=1"),
            ("/session.txt", false) => return Response::redirect(&sign_on_url).cache("no-store"),
            ("/share?token=1", _) => Response::redirect("/shared.txt").header("Set-Cookie", "id=2"),
            (_, false) => return Response::status(404).cache("no-store"),
            ("/folder", _) => Response::redirect("/folder/"),
            ("/folder/", _) => Response::index(["secret.txt"]),
            ("/moved", _) => Response::redirect("/folder/secret.txt"),
            ("/recorded.txt", _) => return secret.cache("no-store"),
            ("/stale.txt", _) => return secret.cache("max-age=0, stale-if-error=3600"),
            _ => secret,
        };
        response.cache("max-age=3600")
    });
    back.set(site.url("")).unwrap();
    (site, sign_on)
}

#[test]
fn other_users_get_nothing_that_a_login_has_stored() {
    let ((mut site, _sign_on), disk, home) = (site_of_secrets(), scratch(), scratch());
    let names = "folder/secret.txt moved recorded.txt stale.txt session.txt";
    let (netrc, config) = (home.path().join("netrc"), home.path().join("config"));
    write_file(&netrc, LOGIN);
    write_file(&config, format!("[hosts.'{}']\nheaders = {{ X-Key = '1' }}", site.url("")));
    for (flag, file, script) in [
        ("--netrc", &netrc, "cat public.txt session.txt"),
        (
            "--config",
            &config,
            "ls folder; cat folder/* moved recorded.txt stale.txt; stat size.txt",
        ),
    ] {
        let mount = Mount::on_disk(&disk, &["--record", flag, file.to_str().unwrap()]);
        mount.sh(&site.at(""), &format!("cd $SITE; {script}"));
        mount.stop();
    }
    let (at, url) = (site.at(""), site.url(""));
    // The owner goes first, so that whatever the kernel keeps is there for the other user.
    let look = format!(
        r#"for who in command user; do
          $who cat web/{at}public.txt; $who ls web/{at}folder/ 2>/dev/null || true
          for name in {names} size.txt folder; do for file in web/{at}$name $($BIN path --mount web --file {url}$name); do
            for tool in cat 'stat -c %s' 'getfattr -n user.etag'; do $who $tool $file 2>/dev/null || true; done
          done; done
        done"#
    );
    let nothing = "public\npublic\n";
    let explain = "grep -m1 -o 'that needs --share-credentials' web/.ctl/errors";
    let explained = format!("{nothing}that needs --share-credentials\n");
    assert_eq!(as_other_user(&disk, "--offline", &format!("{look}; {explain}")), explained);
    let sync =
        format!("mkdir old; touch old/kept; rsync -r --delete web/{at} old >&2 || ls old/kept");
    assert_eq!(as_other_user(&disk, "--offline", &sync), "old/kept\n");
    let switched = format!("echo on >web/.ctl/offline; echo >web/.ctl/reload; {look}; {explain}");
    assert_eq!(as_other_user(&disk, "", &switched), explained);
    assert_eq!(as_other_user(&disk, "", &look), nothing);

    // What the cookie of a secret link has brought does not open by its own URL, even from memory.
    let by_link = format!(
        "cat web/{at}share?token=1; echo on >web/.ctl/offline
         user cat web/{at}shared.txt 2>/dev/null || echo refused"
    );
    assert_eq!(as_other_user(&disk, "", &by_link), "secret\nrefused\n");

    site.stop();
    let stale = format!("user cat web/{at}{{stale,session}}.txt 2>/dev/null || echo refused");
    assert_eq!(as_other_user(&disk, "", &stale), "refused\n");
    let read_all = format!("cd web/{at}; user ls folder; user cat {names}");
    let all = format!("secret.txt\n{}", "secret\n".repeat(5));
    assert_eq!(as_other_user(&disk, "--offline --share-credentials", &read_all), all);
    let own = Mount::on_disk(&disk, &["--offline"]);
    assert_eq!(own.sh(&at, &format!("cd $SITE; ls folder; cat {names}")), all);
}

/// The owner and another user read at random from the disk that `it` has filled, online and offline. The
/// URLs that a guest was `granted` are no secret.
fn assert_others_get_only_public_bytes(
    it: Site,
    disk: &tempfile::TempDir,
    granted: &[String],
    seed: u64,
) {
    let (mut random, signature) = (fastrand::Rng::with_seed(seed), it.signature.load(SeqCst));
    let mut urls = Vec::new();
    for name in NAMES {
        urls.extend(["link", "direct", "open"].map(|kind| it.site.url(&format!("{kind}/{name}"))));
        urls.push(it.signed(name, signature));
    }
    urls.retain(|url| !granted.contains(url));
    it.signature.fetch_add(1, SeqCst);
    it.mount.stop();
    let mut script = String::new();
    for _ in 0..40 {
        let url = random.choice(&urls).unwrap();
        let (who, offline) = (random.choice(["command", "user"]), random.choice(["on", "off"]));
        let (who, offline) = (who.unwrap(), offline.unwrap());
        script += &format!(
            "echo {offline} >web/.ctl/offline; file=$($BIN path --mount web '{url}')
             echo '{url}' $({who} head -c 8 $file 2>/dev/null | od -An -tu8)\n"
        );
    }
    let public = u64::from_ne_bytes(pattern(PUBLIC, 0, 8).try_into().unwrap()).to_string();
    for line in as_other_user(disk, "", &script).lines() {
        if let Some((url, bytes)) = line.split_once(' ') {
            assert!(url.contains("/open/") && bytes == public, "seed {seed}: {line}");
        }
    }
}

/// A guest may have a private file only from a URL whose signature was valid when a guest asked for it.
#[test]
fn no_mix_of_owner_and_guests_lends_a_login_or_a_private_byte() {
    for seed in 0..setting("PRIVACY_SEEDS", 4) {
        let (mut random, disk) = (fastrand::Rng::with_seed(seed), scratch());
        let on_disk = ["--disk", disk.path().to_str().unwrap(), "--capacity", "2M"];
        let it = Site::new(if seed % 2 == 0 { &[] } else { &on_disk });
        let (mut handles, mut granted) = (Vec::new(), Vec::new());
        for step in 0..120 {
            let name = random.choice(NAMES).unwrap();
            let kind = random.choice(["link", "link", "link", "direct", "open"]).unwrap();
            let (path, signature) = (format!("{kind}/{name}"), it.signature.load(SeqCst));
            let content = if kind == "open" { PUBLIC } else { PRIVATE };
            match random.u8(..10) {
                0 => _ = it.signature.fetch_add(1, SeqCst),
                1..4 => handles.push((it.mount.open(&it.site.at(&path)), content, size_of(name))),
                4 | 5 => {}
                _ => {
                    let age = random.u64(..=signature.min(2));
                    let url = if kind == "link" && random.u8(..4) > 0 {
                        it.signed(name, signature - age)
                    } else {
                        it.site.url(&path)
                    };
                    granted.extend((url == it.signed(name, signature)).then(|| url.clone()));
                    let start = random.usize(..size_of(name) - KIB);
                    let range = format!("Range: bytes={start}-{}", start + KIB - 1);
                    // The owner's read-ahead must be over, so that every later request is the guest's.
                    let mut logins = usize::MAX;
                    wait_until("the owner is quiet", || {
                        sleep_ms(10);
                        std::mem::replace(&mut logins, it.logins()) == logins
                    });
                    let (start, body) = match random.u8(..3) {
                        0 => (0, Wire::new(&it.mount.daemon, Style::Onc).get(&url).body),
                        _ => {
                            let reply = it.mount.daemon.get(&url, &[&range]);
                            (start, if reply.status == 206 { reply.body } else { Vec::new() })
                        }
                    };
                    let place = format!("seed {seed}, step {step}, {url}");
                    assert_eq!(it.logins(), logins, "{place}");
                    assert!(
                        body.is_empty() || content == PUBLIC || granted.contains(&url),
                        "{place}"
                    );
                    assert!(body == pattern(content, start as u64, body.len()), "{place}");
                    continue;
                }
            }
            // The owner's reads never fail, whatever the guests have done.
            if let Some((file, content, size)) = random.choice(&handles) {
                assert_reads(file, *content, random.usize(..size - KIB));
            }
        }
        assert!(it.store.requests().iter().all(|it| it.header("authorization").is_none()));
        drop(handles);
        if seed % 2 == 1 {
            assert_others_get_only_public_bytes(it, &disk, &granted, seed);
        }
    }
}

#[test]
fn admin_on_tcp_shows_none_of_the_owners_private_links() {
    let it = Site::new(&[]);
    let other = Origin::on("127.0.0.3:0", |request| match request.target.as_str() {
        "/secret-private" => Response::ok("a").cache("private, max-age=60"),
        "/secret-missing" | "/secret-missing/" => Response::status(404),
        "/s/secret-redirect" => Response::redirect("ftp://secret/"),
        _ => Response::ok("a").cache("max-age=60"),
    });
    for path in ["direct/secret-small", "link/secret-small", "link/secret-large"] {
        assert_reads(&it.mount.open(&it.site.at(path)), PRIVATE, 0);
    }
    for path in ["secret-private", "s/secret0123456789abc/a.txt", "for-all"] {
        it.mount.text(&other.at(path));
    }
    for path in ["secret-missing", "s/secret-redirect"] {
        assert!(it.mount.read(&other.at(path)).is_err());
    }
    assert!(it.mount.control("prefetch", "ftp://h/a secret\n").is_err());
    let refused = format!("http://127.0.0.1:{}/by-guest", free_port());
    assert_eq!(it.mount.daemon.get(&refused, &[]).status, 502);

    let daemon = &it.mount.daemon;
    for name in it.mount.list(".ctl").unwrap().iter().filter(|name| *name != "help") {
        let text = daemon.report(name);
        assert!(!text.contains("secret") && !text.contains(&it.site.at("")), "{name}: {text}");
    }
    let (entries, errors) = (daemon.report("entries"), daemon.report("errors"));
    assert!(
        entries.contains(&other.url("for-all\t1\t")) && entries.contains("(private)\t5120\t"),
        "{entries}"
    );
    assert!(errors.contains(&refused) && errors.contains("(private)\tHTTP 404"), "{errors}");
    assert!(!daemon.report("hosts").contains(&it.site.address.to_string()));
    assert!(it.mount.text(".ctl/entries").contains(&it.site.url("direct/secret-small")));
    it.mount.assert_explains("secret-missing");
}

#[test]
fn admin_on_a_unix_socket_is_the_owners_and_shows_everything() {
    let origin = Origin::new(|request| {
        Response::ok(request.header("authorization").unwrap_or("-")).cache("private, max-age=60")
    });
    let url = origin.url("secret");
    let script = format!(
        r#"{ORDINARY_USER}
        echo '{LOGIN}' >netrc; mkdir -m 755 etc; echo 'admin = "unix:admin.sock"' >etc/config; umask 0
        ask() {{ curl -fsS --unix-socket etc/admin.sock "http://any/$1" "${{@:2}}"; }}
        start() {{ $BIN serve --netrc netrc --config etc/config 2>log & until ask health 2>/dev/null; do sleep 0.02; done; }}
        start; stat -c %A etc/admin.sock
        ask prefetch -d {url}; until ask prefetch | grep -q 'done 1'; do sleep 0.02; done
        ask entries | cut -f 1
        user curl -s --unix-socket etc/admin.sock http://any/health || echo refused $?
        $BIN serve --admin unix:etc/admin.sock 2>&1 | grep -o 'stop what listens there' || true
        kill -9 $!; wait $! || true; start
        kill $!; wait $!; ls etc
        $BIN serve --admin unix:netrc 2>&1 | grep -o 'cannot listen on unix:netrc' || true; wc -l <netrc"#
    );
    assert_eq!(
        in_namespaces(&[], &script),
        format!(
            "ok\nsrw-------\nok\nurl\n{url}\nrefused 7\nstop what listens there\nok\nconfig\ncannot listen on unix:netrc\n1\n"
        )
    );
    assert!(origin.requests()[0].header("authorization").is_some());
}
