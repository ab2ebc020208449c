//! Cookies along redirects, single sign-on, and the cookie file.

use std::collections::HashSet;
use std::os::unix::fs::FileExt;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex};

use crate::rpc::wire::{Style, Wire};
use crate::support::*;

const NETRC: &str = "machine 127.0.0.2 login me password hunter2";
const BASIC: &str = "Basic bWU6aHVudGVyMg==";

fn cookie<'a>(request: &'a Request, name: &str) -> Option<&'a str> {
    let mut pairs = request.header("cookie")?.split("; ");
    pairs.find_map(|pair| pair.strip_prefix(name)?.strip_prefix('='))
}

fn show_cookies(request: &Request) -> Response {
    Response::ok(request.header("cookie").unwrap_or("-"))
}

fn size_of(name: &str) -> usize {
    if name.contains("large") { 24 * MIB } else { 40 * KIB }
}

fn content(name: &str) -> Vec<u8> {
    pattern(name.len() as u64, 0, size_of(name))
}

/// A data host that sends strangers to a login host, which sends them back with a code. The code works
/// once, and only with the cookie that the data host set on the way out.
pub struct SignOn {
    pub data: Origin,
    pub login: Origin,
    /// Only the sessions with this number are valid.
    session: Arc<AtomicU64>,
    home: tempfile::TempDir,
}

impl SignOn {
    /// `cache` is for the redirects.
    pub fn new(cache: &'static str) -> Self {
        let login = Origin::on("127.0.0.2:0", move |request| {
            assert_eq!(request.header("cookie"), None);
            let back = request.target.strip_prefix("/authorize?").unwrap();
            match request.header("authorization") {
                Some(BASIC) => Response::redirect(&format!("{back}&code={}", fastrand::u64(..))),
                _ => Response::status(401),
            }
            .cache(cache)
        });
        let (session, authorize) = (Arc::new(AtomicU64::new(0)), login.url("authorize"));
        let (valid, used) = (Arc::clone(&session), Mutex::new(HashSet::new()));
        let data = Origin::new(move |request| {
            assert_eq!(request.header("authorization"), None);
            let (name, session) = (&request.target[1..], format!("hunter2-{}", valid.load(SeqCst)));
            if let Some(query) = name.strip_prefix("back?") {
                let [state, name, _] = query.split('&').collect::<Vec<_>>()[..] else { panic!() };
                let is_own = cookie(request, "state") == Some(state);
                if !is_own || !used.lock().unwrap().insert(query.to_owned()) {
                    return Response::status(400);
                }
                let set = format!("session={session}; Path=/; HttpOnly");
                return Response::redirect(&format!("/{name}"))
                    .header("Set-Cookie", set)
                    .cache(cache);
            }
            if cookie(request, "session") != Some(&session) {
                let (state, host) = (fastrand::u32(..), request.header("host").unwrap());
                let away =
                    Response::redirect(&format!("{authorize}?http://{host}/back?{state}&{name}"));
                return away.header("Set-Cookie", format!("state={state}; Path=/")).cache(cache);
            }
            let file = Response::pattern(name.len() as u64, size_of(name)).part(request.range());
            let file = file.header("X-Echo", session);
            let is_cut = name == "cut" && request.range().is_none();
            if is_cut { file.cut_after(10 * KIB) } else { file }.etag(1).cache("max-age=3600")
        });
        let home = scratch();
        write_file(home.path().join(".netrc"), NETRC);
        Self { data, login, session, home }
    }

    fn mount(&self, flags: &[&str]) -> Mount {
        Mount::with_env(flags, &[("HOME", self.home.path().to_str().unwrap())])
    }

    #[track_caller]
    fn assert_reads(&self, mount: &Mount, name: &str) {
        let read = mount.read(&self.data.at(name));
        assert!(read.is_ok_and(|it| it == content(name)), "{name}: {}", mount.log());
    }
}

#[test]
fn single_sign_on_works_as_for_curl_and_takes_one_login_for_a_file() {
    for cache in ["no-store", "max-age=3600"] {
        let it = SignOn::new(cache);
        let script = format!("curl -fsSL -n -b '' {} | wc -c", it.data.url("small"));
        assert_eq!(stdout_of(bash(&script).env("HOME", it.home.path())), "40960\n");
        let mount = it.mount(&[]);
        for name in ["small", "large", "cut"] {
            let before = it.login.requests().iter().filter(|it| it.method == "GET").count();
            assert_eq!(mount.stat(&it.data.at(name)).unwrap().len(), size_of(name) as u64);
            it.assert_reads(&mount, name);
            let logins = it.login.requests().iter().filter(|it| it.method == "GET").count();
            assert_eq!(logins - before, 1, "{name}, {cache}");
        }
        let requests = it.data.count();
        it.assert_reads(&mount, "small");
        assert_eq!(it.data.count(), requests, "it is a hit");
    }
}

#[test]
fn a_session_that_ends_in_the_middle_of_a_file_is_renewed() {
    let it = SignOn::new("no-store");
    let mount = it.mount(&[]);
    let (file, whole) = (mount.open(&it.data.at("large")), content("large"));
    for offset in [0, 20 * MIB, 10 * MIB] {
        let mut bytes = vec![0; KIB];
        file.read_exact_at(&mut bytes, offset as u64).unwrap();
        assert!(bytes == whole[offset..][..KIB]);
        it.session.fetch_add(1, SeqCst);
    }
    it.assert_reads(&mount, "large");
}

#[test]
fn many_readers_sign_on_at_once() {
    for cache in ["no-store", "max-age=3600"].repeat(setting("SIGN_ON_ROUNDS", 2) as usize) {
        let it = SignOn::new(cache);
        let mount = it.mount(&[]);
        std::thread::scope(|scope| {
            for reader in 0..48 {
                let (it, mount) = (&it, &mount);
                scope.spawn(move || it.assert_reads(mount, &"f".repeat(1 + reader % 12)));
            }
        });
    }
}

#[test]
fn what_a_cookie_brought_is_private_and_no_cookie_is_written_anywhere() {
    let (it, disk) = (SignOn::new("max-age=3600"), scratch());
    let cache = ["--disk", disk.path().to_str().unwrap(), "--log-level", "trace"];
    let mount = it.mount(&[&cache[..], &["--rpc", "0", "--proxy", "0"]].concat());
    it.assert_reads(&mount, "small");
    it.assert_reads(&mount, "large");
    for name in ["small", "large"] {
        let page = Wire::new(&mount.daemon, Style::Onc).get(it.data.url(name));
        assert_eq!((page.status, page.body.len()), (401, 0));
        let reply = mount.daemon.get(&it.data.url(name), &[]);
        assert!(reply.status == 302 && reply.header("set-cookie").unwrap().starts_with("state="));
    }
    let written = mount.sh(".ctl", r#"cat "$SITE"/* log"#);
    assert!(!written.contains("hunter2") && !written.contains(&BASIC[6..]), "{written}");
    mount.stop();
    assert_eq!(sh_in(&disk, "grep -rl hunter2 . || true"), "");

    let (requests, mount) = (it.data.count(), it.mount(&cache));
    it.assert_reads(&mount, "small");
    assert_eq!(it.data.count(), requests, "the disk's copy outlasts the cookie");
}

/// `/get/NAME` sets a cookie, and `/download` gives what that names.
fn download_by_cookie(request: &Request) -> Response {
    match request.target.strip_prefix("/get/") {
        Some(name) => {
            Response::redirect("/download").header("Set-Cookie", format!("file={name}; Path=/"))
        }
        None => Response::ok(cookie(request, "file").unwrap_or("nothing")),
    }
    .cache("max-age=3600")
}

#[test]
fn one_url_gives_each_chain_the_file_of_its_own_cookie() {
    let (origin, disk) = (Origin::new(download_by_cookie), scratch());
    for _restart in 0..2 {
        let mount = Mount::on_disk(&disk, &["--rpc", "0", "--proxy", "0"]);
        // What the proxy has fetched must not cost the mount its cookie.
        assert_eq!(mount.daemon.get(&origin.url("get/a"), &[]).status, 302);
        for name in ["a", "b", "a", "c"] {
            let guest =
                |path: &str| Wire::new(&mount.daemon, Style::Onc).get(origin.url(path)).body;
            assert_eq!(mount.text(&origin.at(&format!("get/{name}"))), name);
            assert_eq!(guest("download"), b"nothing");
            assert_eq!(guest("get/guest"), b"guest");
            assert_eq!(mount.text(&origin.at("download")), "nothing");
        }
        std::thread::scope(|scope| {
            for name in (0..32).map(|number| (number % 8).to_string()) {
                let (origin, mount) = (&origin, &mount);
                scope.spawn(move || {
                    assert_eq!(mount.text(&origin.at(&format!("get/{name}"))), name)
                });
            }
        });
        mount.stop();
    }
}

#[test]
fn a_stored_redirect_keeps_its_cookie_and_replays_offline() {
    let (origin, disk) = (Origin::new(download_by_cookie), scratch());
    let (mount, path) = (Mount::on_disk(&disk, &[]), origin.at("get/a"));
    assert_eq!(mount.stat(&path).unwrap().len(), 1);
    assert_eq!(mount.text(&path), "a");
    let requests = origin.count();
    assert_eq!((mount.text(&path), origin.count()), ("a".into(), requests));
    mount.stop();
    assert_eq!(Mount::on_disk(&disk, &["--offline"]).text(&path), "a");
}

#[test]
fn a_cookie_that_the_target_does_not_get_leaves_its_file_public() {
    let store = Origin::on("127.0.0.2:0", |request| show_cookies(request).cache("max-age=3600"));
    let target = store.url("a");
    let site = Origin::new(move |_| Response::redirect(&target).header("Set-Cookie", "seen=1"));
    let mount = Mount::new(&["--proxy", "0"]);
    assert_eq!(mount.text(&site.at("a")), "-");
    mount.daemon.get(&store.url("a"), &[]).assert_is(200, "-");
    assert_eq!(store.count(), 1);
}

#[test]
fn a_cookie_that_works_once_is_not_held_against_the_next_open() {
    let used = Mutex::new(HashSet::new());
    let origin = Origin::new(move |request| match cookie(request, "once") {
        None => Response::redirect("/a").header("Set-Cookie", format!("once={}", request.nth)),
        Some(it) if used.lock().unwrap().insert(it.to_owned()) => {
            Response::ok("file").cache("no-cache")
        }
        Some(_) => Response::status(403),
    });
    let mount = Mount::new(&[]);
    (0..3).for_each(|_| assert_eq!(mount.text(&origin.at("a")), "file"));
}

#[test]
fn a_server_that_never_takes_its_cookie_ends_in_an_error() {
    let origin = Origin::new(|request| {
        Response::redirect("/a")
            .header("Set-Cookie", format!("k{}={}", request.nth, "v".repeat(4000)))
    });
    assert_eq!(errno(Mount::new(&[]).read(&origin.at("a"))), libc::ELOOP);
}

#[test]
fn the_cookie_file_means_what_it_means_to_curl() {
    let (proxy, folder) = (Origin::new(show_cookies), scratch());
    let lines = [
        "# Netscape HTTP Cookie File",
        "",
        "site.test\tFALSE\t/\tFALSE\t0\town\t1",
        ".site.test\tTRUE\t/\tFALSE\t4102444800\tall\t\"a b\"=%41",
        "#HttpOnly_www.site.test\tFALSE\t/deep\tFALSE\t0\thidden\t3",
        "SITE.test\tTRUE\t/deep/\tFALSE\t0\tempty\t",
        "site.test\tTRUE\t/\tTRUE\t0\tsecure\t5",
        "site.test\tTRUE\t/\tFALSE\t1000\texpired\t6",
        "#site.test\tTRUE\t/\tFALSE\t0\tcomment\t7",
        "other.test\tFALSE\t/\tFALSE\t0\ttwice\t8",
        "other.test\tFALSE\t/\tFALSE\t0\ttwice\t9",
    ];
    let (file, env) = (folder.path().join("cookies"), [("http_proxy", &*proxy.url(""))]);
    let sorted = |text: String| {
        text.split("; ").map(str::to_owned).collect::<std::collections::BTreeSet<_>>()
    };
    for (start, end) in [("", "\n"), ("\u{feff}", "\r\n")] {
        write_file(&file, start.to_owned() + &lines.join(end));
        let mount = Mount::with_env(&["--cookies", file.to_str().unwrap()], &env);
        for host in ["site.test", "www.site.test", "website.test", "other.test:81"] {
            for url in ["a", "deep/a", "deeper"].map(|path| format!("http://{host}/{path}")) {
                let by_curl = stdout_of(isolated("curl").envs(env).arg("-b").arg(&file).arg(&url));
                assert_eq!(sorted(mount.text(&url)), sorted(by_curl), "{url}");
            }
        }
    }
}

#[test]
fn the_cookie_file_is_the_owners_and_is_read_again() {
    let own = Origin::new(|request| show_cookies(request).cache("max-age=3600"));
    let target = own.url("led");
    let other = Origin::on("127.0.0.2:0", move |request| {
        assert_eq!(request.header("cookie"), None);
        Response::redirect(&target)
    });
    let folder = scratch();
    let file = folder.path().join("cookies");
    let save = |value| write_file(&file, format!("127.0.0.1\tFALSE\t/\tFALSE\t0\tk\t{value}\n"));
    save(1);
    let mount = Mount::new(&["--cookies", file.to_str().unwrap(), "--rpc", "0", "--proxy", "0"]);
    assert_eq!([own.at("a"), other.at("a")].map(|path| mount.text(&path)), ["k=1", "k=1"]);
    assert_eq!(Wire::new(&mount.daemon, Style::Onc).get(other.url("a")).body, b"-");
    mount.daemon.get(&own.url("a"), &[]).assert_is(200, "-");
    save(2);
    assert_eq!([own.at("a"), own.at("b")].map(|path| mount.text(&path)), ["k=1", "k=2"]);
}

#[test]
fn a_file_that_holds_no_cookies_stops_the_start() {
    let script = r#"echo '[{"name": "k", "value": "hunter2"}]' >cookies
        timeout 20 $BIN serve --proxy 0 --cookies cookies 2>&1 || echo failed with $?"#;
    let folder = scratch();
    let printed = sh_in(&folder, script);
    assert!(printed.contains("line 1 is not in the Netscape format"), "{printed}");
    assert!(printed.ends_with("failed with 1\n") && !printed.contains("hunter2"), "{printed}");
    let script = r"printf '\na.test\tFALSE\t/\tFALSE\t0\tk\tv' >>cookies; $BIN run --cookies cookies -- true 2>&1";
    assert!(sh_in(&folder, script).contains("--cookies: line 1 is ignored"));
}
