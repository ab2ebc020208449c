//! The files that `sim` and `prefetch` read, as real servers and tools write them.

use std::fs;

use crate::support::*;

const SIM: &str = "sim() { $BIN sim --policy lru --output csv \"$@\" 2>&1; }";

#[test]
fn the_logs_of_real_servers_keep_two_hosts_apart() {
    let site = scratch();
    write_file(site.path().join("a.txt"), [b'a'; 5000]);
    let json = r#"log_format json escape=json '{"time":"$time_iso8601","host":"$host",'
        '"request":"$request","status":"$status","body_bytes_sent":"$body_bytes_sent"}';"#;
    let nginx_log = site.path().join("nginx.json");
    let nginx =
        Server::nginx_with(site.path(), json, &format!("access_log {} json;", nginx_log.display()));
    let apache = r#"LoadModule mpm_event_module /usr/lib/apache2/modules/mod_mpm_event.so
        LoadModule authz_core_module /usr/lib/apache2/modules/mod_authz_core.so
        ServerName 127.0.0.1
        Listen 127.0.0.1:@PORT
        PidFile @DIR/pid
        ErrorLog @DIR/errors
        User nobody
        Group nogroup
        DocumentRoot @ROOT
        CustomLog @DIR/access "%V:%p %h %l %u %t \"%r\" %>s %b \"%{Referer}i\" \"%{User-Agent}i\"""#;
    let lighttpd = r#"server.bind = "127.0.0.1"
        server.port = @PORT
        server.document-root = "@ROOT"
        server.modules = ("mod_accesslog")
        accesslog.filename = "@DIR/access""#;
    let caddy = |format: &str| {
        format!(
            "{{\nadmin off\n}}\nhttp://:@PORT {{\nbind 127.0.0.1\nroot * @ROOT\nfile_server
             log {{\noutput file @DIR/access\nformat {format}\n}}\n}}"
        )
    };
    let run_caddy = "caddy run --adapter caddyfile --config @DIR/conf";
    let servers = [
        (apache.to_owned(), "apache2 -DFOREGROUND -d @DIR -f @DIR/conf"),
        (lighttpd.to_owned(), "lighttpd -D -f @DIR/conf"),
        (caddy("json"), run_caddy),
        (caddy("console"), run_caddy),
    ];
    let servers = servers.map(|(config, command)| Server::start(site.path(), &config, command));
    let logs =
        Vec::from_iter(servers.iter().map(|it| (it, it.access_log())).chain([(&nginx, nginx_log)]));
    for (server, _) in &logs {
        let get = format!(
            "get() {{ curl -sf -H \"Host: $1\" ${{2:-}} http://{}/a.txt; }}",
            server.host()
        );
        sh_in(
            &site,
            &format!("{get}; get a.test -I; get a.test -r0-9; get a.test; get b.test; get a.test"),
        );
    }
    for (_, log) in &logs {
        wait_until("the log is written", || {
            fs::read_to_string(log).unwrap().matches('\n').count() == 5
        });
        let output = sh_in(&site, &format!("{SIM}; sim --trace {} --capacity 1M", log.display()));
        let parts = ["used 3 of 5 lines", "2 objects of 9.77 KiB", "\nlru,1048576,3,2,"];
        assert!(parts.iter().all(|part| output.contains(part)), "{}: {output}", log.display());
    }
}

#[test]
fn rotated_logs_in_the_shells_order_are_replayed_oldest_first() {
    // Each file ends with the object that the next begins with, and the cache holds one object.
    let script = format!(
        r#"{SIM}
        log() {{ printf '::1 - - [%02d/Mar/2024:10:00:00 +0000] "GET /%d HTTP/1.1" 200 5000\n' $1 $1 $1 $(($1 + 1)); }}
        log 1 | xz >access.log.10.xz; log 2 | zstd >access.log.3.zst; log 3 | gzip >access.log.2.gz
        log 4 >access.log.1; log 5 >access.log; : >empty.log
        sim --capacity 5000 --trace access.log* empty.log
        {{ log 5; log 1; log 4; }} | sim --capacity 5000 --trace - --trace access.log.[23]*
        sim --capacity 5000 --trace access.log* --order file | tail -1
        sim --trace access.log ./access.log || sim --trace access.log /etc/passwd || true"#
    );
    let directory = scratch();
    let output = sh_in(&directory, &script);
    assert_eq!(output.matches("\nlru,5000,10,6,").count(), 2, "{output}");
    for part in
        ["6 files: used 10 of 10 lines", "\nlru,5000,10,10,", "named twice", "passwd: no usable"]
    {
        assert!(output.contains(part), "{part}: {output}");
    }
}

#[test]
fn a_log_with_few_sizes_names_no_winner_by_bytes() {
    let script =
        r"printf 'key,size\na,5000\nb,-\nb,-\n' | $BIN sim --trace - --optimize bytes 2>&1";
    let directory = scratch();
    let output = sh_in(&directory, script);
    assert!(output.contains("No winner by bytes") && !output.contains("Winner:"), "{output}");
}

#[test]
fn prefetch_takes_the_urls_of_a_spreadsheet_and_no_other_word() {
    let origin = Origin::new(|_| Response::ok("x").cache("max-age=3600"));
    let script = format!(
        r#"fetch() {{ $BIN prefetch --disk cache --allow-host 127.0.0.1 "$@" 2>&1 || echo failed; }}
        printf 'Name;URL\r\na;"{0}a"\r\nb; {0}b \r\n' | iconv -t UTF-16 >list; fetch --input list
        printf '{0}c\ntotal\n' | fetch"#,
        origin.url("")
    );
    let directory = scratch();
    let output = sh_in(&directory, &script);
    assert!(output.starts_with("webcachefs: 2 URLs of 2 B are on disk\n"), "{output}");
    assert!(output.contains("line 2: \"total\": not a URL"), "{output}");
    assert!(output.ends_with("1 of 2 URLs did not arrive\nfailed\n"), "{output}");
}

/// `log DAY` writes two requests. Each day ends with the object that the next begins with.
const LOG: &str = r#"log() { printf '::1 - - [] "GET /%d HTTP/1.1" 200 5000\n' $1 $(($1 + 1)); }"#;

#[test]
fn a_zip_gives_the_logs_in_it_oldest_first() {
    let script = format!(
        r#"{SIM}; {LOG}
        mkdir -p logs/empty __MACOSX/logs
        log 1 | gzip >logs/a.log.10.gz; log 2 >logs/a.log.2; log 3 >logs/a.log; ln -s a.log logs/latest
        log 8 >__MACOSX/logs/._a.log; log 9 >logs/.DS_Store
        zip -qry deflated.zip logs __MACOSX; zip -qry0 stored.zip logs; zip -qry -fz large.zip logs
        for it in deflated stored large; do sim --capacity 5000 --trace $it.zip; done
        zip -q -n .none - logs/a.log* | cat | sim --capacity 5000 --trace -
        echo Our logs. >logs/README; echo %PDF-1.7 >logs/report.pdf; zip -qry mixed.zip logs
        sim --capacity 5000 --trace mixed.zip"#
    );
    let directory = scratch();
    let output = sh_in(&directory, &script);
    for part in ["3 files: used 6 of 6 lines", "\nlru,5000,6,4,"] {
        assert_eq!(output.matches(part).count(), 5, "{output}");
    }
    assert_eq!(output.matches("left out").count(), 1, "{output}");
    assert!(
        output.contains("left out 2 of the files in mixed.zip, first logs/README: "),
        "{output}"
    );
}

#[test]
fn a_zip_that_cannot_be_read_whole_is_refused() {
    let directory = scratch();
    sh_in(
        &directory,
        &format!("{LOG}; for it in $(seq 500); do log $it; done >a.log; cp a.log b.log"),
    );
    for (make, cause) in [
        ("zip -q -P secret z.zip a.log", "z.zip: a.log: it is encrypted"),
        ("zip -q -Z bzip2 z.zip a.log", "z.zip: a.log: it is packed by another method"),
        ("zip -q z.zip ?.log; truncate -s -100 z.zip", "z.zip: its zip data is damaged"),
        ("zip -q0 z.zip ?.log; sed -i 's,GET /77 ,GET /78 ,' z.zip", "zip data is damaged"),
        ("zip -q0 z.zip ?.log; sed -i 's/::1 -/%PDF-/' z.zip", "a.log: its zip data is damaged"),
        ("zip -q z.zip ?.log; sed -i s/b.log/a.log/g z.zip", "two files of one name"),
        ("echo Hello >README; zip -q z.zip README", "z.zip: README: no usable request"),
        ("mkdir d; zip -q z.zip d", "z.zip: no usable request: it holds no files"),
        ("echo >mimetype; zip -q z.zip mimetype a.log", "save it as CSV"),
    ] {
        let script = format!("{SIM}; export LC_ALL=C; rm -f z.zip; {make}; ! sim --trace z.zip");
        let output = sh_in(&directory, &script);
        assert!(output.contains(cause), "{make}: {output}");
    }
}
