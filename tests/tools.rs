//! Ordinary tools on real files from nginx, over HTTP and HTTPS.

use crate::support::*;

const EVERY_TOOL: &str = r#"
cat "$SITE/data.bin" | cmp - "$REAL/data.bin"
cp "$SITE/copied.bin" copy; cmp copy "$REAL/copied.bin"
grep -c 7 "$SITE/docs/lines.txt"
jq -r '.[1].name' "$SITE/api/items.json"
tar -xzOf "$SITE/archive.tar.gz" data.bin | cmp - "$REAL/data.bin"
/usr/bin/python3 - <<'END'
import mmap, os
def opened(root, name):
    return open(os.path.join(os.environ[root], name), "rb")
print(opened("SITE", "año 1.txt").read().decode())
for name in "mapped.bin", "large.bin":
    with mmap.mmap((file := opened("SITE", name)).fileno(), 0, prot=mmap.PROT_READ) as mapped:
        print(mapped[:] == opened("REAL", name).read())
END
"#;

#[test]
fn tools_read_from_nginx_and_again_once_it_is_stopped() {
    let (site, certificates) = (scratch(), Certificates::new());
    for (seed, name) in ["data.bin", "copied.bin", "mapped.bin"].into_iter().enumerate() {
        write_file(site.path().join(name), pattern(seed as u64, 0, 3 * MIB + 17));
    }
    write_file(site.path().join("large.bin"), pattern(9, 0, 20 * MIB + 17));
    write_file(site.path().join("año 1.txt"), "hola");
    write_file(site.path().join("api/items.json"), r#"[{"name": "a"}, {"name": "b"}]"#);
    let prepare = "mkdir docs; seq 1000 >docs/lines.txt; tar -czf archive.tar.gz data.bin";
    stdout_of(bash(prepare).current_dir(&site));

    for (scheme, protocol) in [("http", "HTTP/1.1"), ("https", "HTTP/2.0")] {
        let nginx = match scheme {
            "http" => Server::nginx(site.path(), "expires 1h;"),
            _ => Server::nginx_tls(site.path(), &certificates, "expires 1h;"),
        };
        let mount = Mount::new(&["--ca-file", &certificates.file("ca.pem")]);
        let root = format!("{scheme}://localhost:{}", nginx.port);
        let pass =
            || mount.sh(&root, &format!("export REAL={}{EVERY_TOOL}", site.path().display()));
        assert_eq!(pass(), "271\nb\nhola\nTrue\nTrue\n");
        assert_eq!(nginx.finish()[0][2], protocol);
        assert_eq!(pass(), "271\nb\nhola\nTrue\nTrue\n");
        assert_eq!((mount.count("misses"), mount.count("hits")), (8, 8));
    }
}
