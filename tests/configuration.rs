//! `--config FILE`.

use crate::support::*;

const SAMPLE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/mount/webcachefs.toml");

fn mounted_with(config: impl AsRef<[u8]>, flags: &[&str]) -> Mount {
    let directory = scratch();
    let path = directory.path().join("config.toml");
    write_file(&path, config);
    Mount::new(&[&["--config", path.to_str().unwrap()], flags].concat())
}

#[test]
fn a_limit_outside_its_bounds_is_refused_as_a_flag_and_in_a_section() {
    let folder = scratch();
    for (key, values) in [
        ("host-concurrency", "0 -1 1.5 4294967296"),
        ("host-rate", "0 -1 nan inf 1e-300 1e300"),
        ("max-bandwidth", "0 fast"),
    ] {
        let script = format!(
            r#"for value in {values}; do echo "hosts.a.{key} = '$value'" >config
              for way in --{key}=$value --config=config; do
                if $BIN run $way -- true 2>error; then exit 1; fi; grep -q {key} error
              done
            done"#
        );
        sh_in(&folder, &script);
    }
}

#[test]
fn the_sample_works_as_it_is_and_with_its_examples_switched_on() {
    let mount = Mount::new(&["--config", SAMPLE]);
    assert_eq!(
        mount.text(".ctl/stats"),
        Mount::new(&[]).text(".ctl/stats"),
        "it shows the defaults"
    );

    let certificates = Certificates::new();
    let script = format!(
        r#"sed -E 's/^# ([a-z-]+ = |\[hosts)/\1/; s/company-ca/ca/' {SAMPLE} >config.toml; touch cookies.txt; grep -c '^\[hosts' config.toml"#
    );
    assert_eq!(stdout_of(bash(&script).current_dir(certificates.file(""))), "3\n");
    // A kill could come before the first line of the log.
    Mount::with_env(
        &["--config", &certificates.file("config.toml")],
        &[("EXAMPLE_TOKEN", "t"), ("HOME", &certificates.file(""))],
    )
    .stop();
    assert!(
        std::fs::read_to_string(certificates.file("webcachefs.log")).unwrap().starts_with("20")
    );
}

#[test]
fn the_command_line_wins_and_lists_add_up() {
    let config = "policy = 'fifo'\ncapacity = 500_000\nhyb_wn = 1.5\ndeny-host = ['127.0.0.2']\nallow-other = false";
    let mount = mounted_with(config, &["--policy", "lfu", "--deny-host", "127.0.0.3"]);
    assert_eq!([mount.text(".ctl/policy"), mount.text(".ctl/capacity")], ["lfu\n", "500000\n"]);
    assert_eq!(
        ["127.0.0.2:1/a", "127.0.0.3:1/a"].map(|path| errno(mount.read(path))),
        [libc::EACCES; 2]
    );
}

#[test]
fn a_file_saved_on_windows_is_read() {
    let text = "\u{feff}# año\r\npolicy = 'LRU_min'\r\n";
    for bytes in
        [text.as_bytes().to_vec(), text.encode_utf16().flat_map(u16::to_le_bytes).collect()]
    {
        assert_eq!(mounted_with(bytes, &[]).text(".ctl/policy"), "lru-min\n");
    }
}

#[test]
fn each_host_has_its_own_lifetimes() {
    let [kept, brief, plain] = [true, false, false].map(|forbids| {
        Origin::new(move |request| {
            Response::ok(request.nth.to_string()).cache(if forbids { "no-store" } else { "public" })
        })
    });
    let config = format!(
        "[hosts.'{}']\nmin-ttl = '1h'\n[hosts.'{}']\ndefault-ttl = 0",
        kept.address,
        brief.url("")
    );
    let mount = mounted_with(config, &[]);
    let read = || [&kept, &brief, &plain].map(|origin| mount.text(&origin.at("a")));
    assert_eq!([read(), read()], [["0", "0", "0"], ["0", "1", "0"]]);
}

#[test]
fn a_mistake_is_refused_by_name_and_line_with_no_secret() {
    for (config, message) in [
        ("policy = 'lru'\n\ncapacty = '1G'", "line 3: unknown key \"capacty\""),
        ("[hosts.'a']\nheader = { X = 'hunter2' }", "line 2: unknown key \"header\""),
        ("[hosts.example.com]", "line 1: unknown key \"com\"; a host's name goes in quotes"),
        ("\ncapacity = 'lots'", "line 2: \"capacity\": \"lots\" is not a size"),
        ("capacity = [1, 2]", "line 1: \"capacity\": expected a string or a number"),
        ("allow-other = 'yes'", "line 1: \"allow-other\": expected true or false"),
        ("help = true", "line 1: unknown key \"help\""),
        ("[hosts.'https://me:hunter2@a']", "line 1: expected a host"),
        ("[hosts.a]\n[hosts.'A:443']", "https://a/ has two sections"),
        (
            "[hosts.a.headers]\nX = 'hunter2 ${UNSET}'",
            "line 2: \"X\": the environment variable UNSET is not set",
        ),
        (
            "[hosts.a.headers]\nX = \"hunter2\\nY: 1\"",
            "line 2: \"X\": the value has a control character",
        ),
        (
            "[hosts.a.headers]\nRange = 'bytes=0-1'",
            "line 2: \"Range\": this header cannot be configured",
        ),
        ("[hosts.a.headers]\nX = Bearer hunter2", "config, line 2: "),
    ] {
        let directory = scratch();
        write_file(directory.path().join("config"), config);
        // It could not mount there even if it took the file.
        let output = bash("$BIN mount /dev/null/web --config config")
            .current_dir(&directory)
            .output()
            .unwrap();
        let error = String::from_utf8(output.stderr).unwrap();
        assert!(
            output.status.code() == Some(1)
                && error.contains(message)
                && !error.contains("hunter2"),
            "{error}"
        );
    }
}
