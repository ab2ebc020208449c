//! Private certificates, old ciphers, and servers that refuse HTTP/2.

use super::servers::Scripted;
use crate::support::*;

/// `own NAME SUBJECT` is self-signed. `signed NAME SUBJECT CA [EXTENSIONS]` is of version 1 if it has none.
const TOOLS: &str = r#"
    key="-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes"
    own() { openssl req -x509 $key -subj "/CN=$2" -keyout $1.key -out $1.pem "${@:3}"; }
    request() { openssl req $key -subj "/CN=$2" -keyout $1.key; }
    signed() {
      echo -e "${4:-}" >extensions
      request $1 "$2" | openssl x509 -req -CA $3.pem -CAkey $3.key -out $1.pem -days ${days:-2} ${4:+-extfile extensions}
    }
    between() { signed middle middle ca "basicConstraints=CA:TRUE\n${1:-}"; }
    pin() { cp server.pem ca.pem; }
    leaf=basicConstraints=CA:FALSE
"#;

/// `setup` makes `server.pem` and `server.key`, and `ca.pem` for the client to trust.
fn openssl(setup: &str, flags: &str) -> Scripted {
    Scripted::new(&format!(
        "{TOOLS}\n{setup}\necho file >a
         exec openssl s_server -accept 127.0.0.1:$PORT -WWW -cert server.pem -key server.key {flags}"
    ))
}

fn ca_of(server: &Scripted) -> String {
    server.folder.path().join("ca.pem").display().to_string()
}

fn url_of(server: &Scripted) -> String {
    format!("https://localhost:{}/a", server.port)
}

fn curl_gets(server: &Scripted) -> bool {
    let output =
        isolated("curl").args(["-m", "60", "--cacert", &ca_of(server), &url_of(server)]).output();
    output.unwrap().stdout == b"file\n"
}

#[test]
fn what_curl_takes_from_a_private_ca_is_taken() {
    for (setup, flags) in [
        (
            "openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=localhost -keyout server.key -out server.pem; pin",
            "",
        ),
        ("own server LocalHost; pin", "-tls1_2"),
        ("own server other -addext subjectAltName=DNS:localhost; pin", ""),
        (
            "request server localhost >csr; openssl x509 -req -in csr -key server.key -out server.pem; pin",
            "",
        ),
        ("own ca ca; signed server localhost ca", "-tls1_3"),
        ("own ca ca; signed server localhost ca", "-tls1_2"),
        ("key='-newkey rsa:2048 -nodes'; own ca ca; signed server localhost ca", "-tls1_2"),
        ("own ca ca; own server localhost -CA ca.pem -CAkey ca.key", ""),
        ("own ca ca; signed server localhost ca $leaf", ""),
        ("own ca ca; signed server localhost ca $leaf; pin", ""),
        ("own ca ca; between; signed server localhost middle $leaf", "-cert_chain middle.pem"),
    ] {
        let server = openssl(setup, flags);
        assert!(curl_gets(&server), "{setup}");
        let mount = Mount::new(&["--ca-file", &ca_of(&server)]);
        assert_eq!(
            mount.read(&url_of(&server)).ok(),
            Some(b"file\n".into()),
            "{setup}: {}",
            mount.log()
        );
    }
}

#[test]
fn name_dates_purpose_and_signature_are_still_checked() {
    let (name, issuer) =
        ("not valid for name", "UnknownIssuer; to trust a private CA, use --ca-file");
    for (setup, flags, cause) in [
        ("own server other; pin", "", name),
        ("own server localhost -addext subjectAltName=DNS:other; pin", "", name),
        ("own server localhost -addext subjectAltName=IP:127.0.0.9; pin", "", name),
        ("own server localhost -addext extendedKeyUsage=clientAuth; pin", "", "InvalidPurpose"),
        (
            "own server localhost -addext 1.2.3.4=critical,DER:0500; pin",
            "",
            "UnsupportedCriticalExtension",
        ),
        (
            "own old old; days=-1 signed server localhost old basicConstraints=CA:TRUE; pin",
            "",
            "expired",
        ),
        ("own server localhost; own ca localhost", "", issuer),
        ("own ca ca; signed server other ca", "", name),
        ("own ca ca; days=-1 signed server localhost ca", "", "expired"),
        ("own ca ca; signed server localhost ca; own ca ca", "", issuer),
        ("own root root; signed ca ca root $leaf; signed server localhost ca", "", issuer),
        (
            "own ca ca -addext 'nameConstraints=permitted;DNS:a.test'; signed server localhost ca",
            "",
            issuer,
        ),
        (
            "own ca ca; between 'nameConstraints=permitted;DNS:a.test'; signed server localhost middle $leaf",
            "-cert_chain middle.pem",
            name,
        ),
    ] {
        // OpenSSL holds a name with no dot against no constraint, so curl is no oracle for those.
        let (is_constrained, server) = (setup.contains("nameConstraints"), openssl(setup, flags));
        assert!(is_constrained || !curl_gets(&server), "{setup}");
        let mount = Mount::new(&["--ca-file", &ca_of(&server)]);
        assert_eq!(errno(mount.read(&url_of(&server))), libc::EIO, "{setup}");
        assert!(mount.text(".ctl/errors").contains(cause), "{setup}: {}", mount.log());
    }
}

#[test]
fn curl_ca_bundle_counts_unless_there_is_a_ca_file() {
    let (server, other) = (openssl("own server localhost; pin", ""), Certificates::new());
    let env = [("CURL_CA_BUNDLE", &*ca_of(&server))];
    assert_eq!(Mount::with_env(&[], &env).text(&url_of(&server)), "file\n");
    for mount in [
        Mount::with_env(&["--ca-file", &other.file("ca.pem")], &env),
        Mount::with_env(&[], &[("CURL_CA_BUNDLE", "")]),
    ] {
        assert_eq!(errno(mount.read(&url_of(&server))), libc::EIO);
    }
    let script = "CURL_CA_BUNDLE=/absent timeout 20 $BIN serve --proxy 0 2>&1 || true";
    assert!(
        stdout_of(&mut bash(script)).contains("cannot use CURL_CA_BUNDLE: cannot read /absent")
    );
}

#[test]
fn a_client_certificate_of_version_1_is_shown_and_a_wrong_key_is_named() {
    let server = openssl(
        "own ca ca; signed server localhost ca; signed me me ca",
        "-Verify 1 -CAfile ca.pem",
    );
    let file = |name: &str| server.folder.path().join(name).display().to_string();
    let flags = [
        "--ca-file",
        &ca_of(&server),
        "--client-cert",
        &file("me.pem"),
        "--client-key",
        &file("me.key"),
    ];
    assert_eq!(Mount::new(&flags).text(&url_of(&server)), "file\n");
    let script =
        "timeout 20 $BIN serve --proxy 0 --client-cert ca.pem --client-key me.key 2>&1 || true";
    assert!(
        sh_in(&server.folder, script).contains("ca.pem and its client-key do not belong together")
    );
}

#[test]
fn a_server_with_only_cbc_ciphers_is_refused_by_name() {
    for flags in ["-tls1_2 -cipher ECDHE-ECDSA-AES128-SHA", "-tls1 -cipher DEFAULT@SECLEVEL=0"] {
        let server = openssl("own server localhost; pin", flags);
        let mount = Mount::new(&["--ca-file", &ca_of(&server)]);
        assert_eq!(errno(mount.read(&url_of(&server))), libc::EIO);
        mount.assert_explains("CBC ciphers");
    }
}

/// It answers HTTP/2 with a GOAWAY that says `HTTP_1_1_REQUIRED`, and closes with no `close_notify`.
const ABRUPT: &str = r#"own server localhost; pin; exec /usr/bin/python3 -c '
import os, socketserver, ssl
context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
context.load_cert_chain("server.pem", "server.key")
context.set_alpn_protocols(["h2", "http/1.1"])
class Handler(socketserver.BaseRequestHandler):
    def handle(self):
        with context.wrap_socket(self.request, server_side=True) as tls:
            request = tls.recv(65536)
            if tls.selected_alpn_protocol() == "h2":
                tls.sendall(bytes.fromhex("000000 04 00 00000000  000008 07 00 00000000 00000000 0000000d"))
                while tls.recv(65536): pass
            else:
                length = b"" if b"/unsized" in request else b"Content-Length: 5\r\n"
                tls.sendall(b"HTTP/1.1 200 OK\r\nConnection: close\r\n" + length + b"\r\nfile\n")
socketserver.ThreadingTCPServer.daemon_threads = True
socketserver.ThreadingTCPServer(("127.0.0.1", int(os.environ["PORT"])), Handler).serve_forever()'"#;

#[test]
fn without_close_notify_only_a_body_with_a_length_is_taken() {
    let server = Scripted::new(&format!("{TOOLS}\n{ABRUPT}"));
    let mount = Mount::new(&["--ca-file", &ca_of(&server)]);
    assert_eq!(mount.text(&url_of(&server)), "file\n");
    assert_eq!(errno(mount.read(&url_of(&server).replace("/a", "/unsized"))), libc::EIO);
    mount.assert_explains("without TLS close_notify, so a body with no length");
}

/// Apache asks for HTTP/1.1 wherever a folder has TLS settings of its own.
#[test]
fn a_server_that_requires_http_1_is_asked_that_way_from_then_on() {
    let start = || {
        Scripted::apache(
            &format!("{TOOLS}\nown server localhost; pin; echo file | tee site/a >site/b"),
            "ssl http2",
            "Protocols h2 http/1.1\nSSLEngine on\nSSLProtocol TLSv1.2\nSSLCertificateFile server.pem
             SSLCertificateKeyFile server.key\n<Location />\nSSLOptions +OptRenegotiate\nSSLCipherSuite AESGCM:CHACHA20\n</Location>",
        )
    };
    for is_proxied in [false, true] {
        let apache = start();
        let mount = Mount::new(&["--ca-file", &ca_of(&apache), "--proxy", "0"]);
        for url in [url_of(&apache), url_of(&apache).replace("/a", "/b")] {
            let text =
                if is_proxied { mount.daemon.get(&url, &[]).text() } else { mount.text(&url) };
            assert_eq!(text, "file\n");
        }
        assert!(mount.text(".ctl/hosts").contains(&format!(":{}\t3\t", apache.port)));
        assert_eq!(apache.finish().iter().filter(|it| *it == "HTTP/1.1 200").count(), 2);
    }
}
