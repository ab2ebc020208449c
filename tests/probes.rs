//! Programs that look around in the mount's root cause no traffic.

use crate::support::*;

/// Runs a script beside the mount `web`, with no network but loopback. `traffic` prints a line for each
/// DNS query that the daemon has made, and the number of its requests.
fn unconnected(flags: &str, script: &str) -> String {
    let script = format!(
        r#"ip link set lo up; echo 'nameserver 127.0.0.1' >resolv.conf; mount --bind resolv.conf /etc/resolv.conf
        echo '[hosts."wiki.prod"]' >settings.toml
        mkfifo ready; /usr/bin/python3 - >queries <<'END' &
import socket
server = socket.socket(type=socket.SOCK_DGRAM)
server.bind(("127.0.0.1", 53))
open("ready", "w").close()
while True:
    query, client = server.recvfrom(512)
    print(query[12:-5], flush=True)
    server.sendto(query[:2] + b"\x81\x83" + query[4:], client)
END
        cat ready; $BIN mount web {flags}
        traffic() {{ sort -u $DIR/queries; grep origin_requests $DIR/web/.ctl/stats; }}
        {script}"#
    );
    in_namespaces(&["--net"], &script)
}

#[test]
fn names_of_files_do_not_exist_at_the_root_and_names_of_hosts_do() {
    let files = "HEAD Makefile GNUmakefile node_modules __pycache__ Cargo.toml package.json autorun.inf \
        pyproject.toml go.mod yarn.lock vite.config.ts libc.so.6 README.md CLAUDE.local.md Makefile.in \
        Makefile.PL setup.py __init__.py desktop.ini Thumbs.db cargo.toml?q";
    let hosts = "localhost head build-01 bücher a.example b.internal db.corp nas.lan pi.local a.b.svc c:8080 \
        My_Host:443 10.0.0.1 [::1] docs.rs obsidian.md a.com.py A.Example Heise.de my_bucket.a.com пример.рф \
        a.unusual. wiki.prod db.stage https:/HEAD https:/setup.py http:/node_modules";
    let script = format!(
        r#"set -f; cd web; for name in {files}; do if [ -e $name ]; then echo $name exists; fi; done
        for name in {hosts}; do [ -d $name ] || echo $name is missing; done; traffic"#
    );
    let flags = "--config settings.toml --allow-host '*.stage,*'";
    assert_eq!(unconnected(flags, &script), "origin_requests 0\n");
}

#[test]
fn tools_that_run_in_the_root_ask_nobody() {
    let script = r#"cd web; quietly() { "$@" >/dev/null 2>&1 || [ $? -ne 127 ]; }
        quietly git status; quietly make; quietly make all; quietly /usr/bin/python3 -c 'import absent'
        quietly ls -lR; quietly cat tags makefile readme.md build.rs go.work a.example
        traffic; quietly cat head/a; traffic | grep -o head"#;
    assert_eq!(unconnected("", script), "origin_requests 0\nhead\n");
}

/// Go and `tar` open a directory as they would a file.
#[test]
fn a_host_that_was_opened_like_a_file_can_still_be_listed() {
    let origin = Origin::new(|_| Response::typed("text/html", "<a href=a.txt>a.txt</a>"));
    let script = r#"/usr/bin/python3 -c 'import os
host = os.open(os.environ["SITE"], os.O_RDONLY)
print(*[line for line in open(os.environ["WEB"] + "/.ctl/stats") if "origin_requests" in line], os.listdir(host))'"#;
    assert_eq!(Mount::new(&[]).sh(&origin.at(""), script), "origin_requests 0\n ['a.txt']\n");
}

#[test]
fn a_host_that_needs_its_scheme_is_listed_and_explained_below_it() {
    let script = r#"$BIN explain --mount web https://my_host/a | grep -o 'web/.*'
        openssl req -x509 -newkey ed25519 -nodes -subj /CN=my_host -addext subjectAltName=DNS:my_host \
          -addext basicConstraints=CA:FALSE -keyout key -out certificate 2>/dev/null
        echo '127.0.0.1 my_host' >hosts; mount --bind hosts /etc/hosts; echo hello >a
        openssl s_server -quiet -accept 127.0.0.1:443 -key key -cert certificate -WWW &
        $BIN mount tls --ca-file certificate; until ss -ltn | grep -q :443; do sleep 0.05; done
        cat tls/https:/my_host/a; ls tls; ls tls/https:"#;
    assert_eq!(unconnected("", script), "web/https:/my_host/a\nhello\nhttps:\nmy_host\n");
}

#[test]
fn updatedb_finds_no_site_to_crawl() {
    let origin = Origin::new(|_| Response::typed("text/html", "<a href=b.txt>b.txt</a>"));
    // Debian's configuration passes over /tmp and tmpfs, so the folder is on a ramfs elsewhere.
    let script = format!(
        r#"mount -t ramfs test /mnt; $BIN mount /mnt/web; cat /mnt/web/{0} >/dev/null
        updatedb.plocate -U /mnt -o plocate.db; plocate -d plocate.db /mnt/web/.ctl/policy
        updatedb.findutils --localpaths=/mnt --output=$DIR/locate.db; locate.findutils -d locate.db .ctl/policy
        ls /mnt/web"#,
        origin.at("a.txt")
    );
    let output = in_namespaces(&[], &script);
    assert_eq!(origin.log(), ["GET /a.txt"]);
    assert_eq!(output, format!("{0}{0}{1}\n", "/mnt/web/.ctl/policy\n", origin.address));
}
