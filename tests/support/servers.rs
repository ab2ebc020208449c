//! Real servers from Debian, on loopback.

use std::fs;
use std::net::{TcpListener, TcpStream};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Stdio};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::{DEADLINE, bash, isolated, scratch, stdout_of, wait_until};

/// A port that nothing listens on. It is below those that the kernel hands out, and each is given
/// only once, so no other test takes it meanwhile.
pub fn free_port() -> u16 {
    static NEXT: std::sync::atomic::AtomicU32 = std::sync::atomic::AtomicU32::new(0);
    let next = || NEXT.fetch_add(1, std::sync::atomic::Ordering::SeqCst) + std::process::id() * 101;
    let ports = std::iter::repeat_with(|| (12_000 + next() % 20_000) as u16);
    ports.take(1000).find(|&port| TcpListener::bind(("127.0.0.1", port)).is_ok()).unwrap()
}

/// A test CA, with `server.pem` for localhost and `client.pem`, each with its `.key`.
pub struct Certificates(tempfile::TempDir);

impl Certificates {
    pub fn new() -> Self {
        let directory = scratch();
        stdout_of(bash(
            r#"new() { openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 \
                 -subj "/CN=$1" -keyout "$1.key" -out "$1.pem" "${@:2}"; }
               new ca
               for name in server client; do
                 new $name -CA ca.pem -CAkey ca.key -addext basicConstraints=CA:FALSE \
                   -addext subjectAltName=DNS:localhost,IP:127.0.0.1
               done"#,
        ).current_dir(&directory));
        Self(directory)
    }

    pub fn file(&self, name: &str) -> String {
        self.0.path().join(name).display().to_string()
    }
}

pub struct Server {
    pub port: u16,
    process: Child,
    directory: tempfile::TempDir,
}

impl Server {
    /// In `config` and `command`, `@PORT`, `@ROOT` and `@DIR` are filled in. The file is `@DIR/conf`.
    pub fn start(root: &Path, config: &str, command: &str) -> Self {
        let (port, directory) = (free_port(), scratch());
        let fill = |text: &str| {
            let text =
                text.replace("@PORT", &port.to_string()).replace("@ROOT", root.to_str().unwrap());
            text.replace("@DIR", directory.path().to_str().unwrap())
        };
        fs::write(directory.path().join("conf"), fill(config)).unwrap();
        // Squid opens it as an unprivileged user.
        let log = fs::File::create(directory.path().join("access")).unwrap();
        log.set_permissions(PermissionsExt::from_mode(0o666)).unwrap();
        let output = directory.path().join("output");
        let mut launch = isolated("timeout");
        launch
            .arg(DEADLINE.as_secs().to_string())
            .args(fill(command).split(' '))
            .env("HOME", directory.path());
        let process = launch
            .stdout(Stdio::null())
            .stderr(fs::File::create(&output).unwrap())
            .spawn()
            .unwrap();
        let mut server = Self { port, process, directory };
        wait_until("the server listens", || {
            let output = fs::read_to_string(&output).unwrap();
            assert!(
                server.process.try_wait().unwrap().is_none(),
                "{command} (see scripts/test): {output}"
            );
            TcpStream::connect(("127.0.0.1", port)).is_ok()
        });
        server
    }

    pub fn nginx(root: &Path, directives: &str) -> Self {
        Self::nginx_with(root, "", directives)
    }

    /// `outer` is for the `http` block, where zones, maps and upstreams belong.
    pub fn nginx_with(root: &Path, outer: &str, directives: &str) -> Self {
        Self::nginx_listening(root, "", outer, directives)
    }

    pub fn nginx_tls(root: &Path, certificates: &Certificates, directives: &str) -> Self {
        let [certificate, key] = ["server.pem", "server.key"].map(|name| certificates.file(name));
        let tls = format!("ssl_certificate {certificate}; ssl_certificate_key {key}; {directives}");
        Self::nginx_listening(root, "ssl http2", "", &tls)
    }

    fn nginx_listening(root: &Path, options: &str, outer: &str, directives: &str) -> Self {
        let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"];
        let temporary = temporary.map(|kind| format!("{kind}_temp_path @DIR/{kind};")).concat();
        let config = format!(
            "daemon off; master_process off; pid @DIR/pid; events {{}}
             http {{
               include /etc/nginx/mime.types; default_type application/octet-stream; sendfile on; {temporary}
               log_format short '$body_bytes_sent $connection $server_protocol $request_method $request_uri';
               {outer}
               server {{ listen 127.0.0.1:@PORT {options}; root @ROOT; access_log @DIR/access short; {directives} }}
             }}"
        );
        Self::start(root, &config, "nginx -e stderr -c @DIR/conf")
    }

    pub fn apache(root: &Path, index_options: &str) -> Self {
        let modules = ["mpm_event", "authz_core", "dir", "mime", "autoindex"];
        let modules = modules
            .map(|it| format!("LoadModule {it}_module /usr/lib/apache2/modules/mod_{it}.so\n"));
        let config = format!(
            "{}ServerName 127.0.0.1\nListen 127.0.0.1:@PORT\nPidFile @DIR/pid\nErrorLog @DIR/errors\nUser nobody
             Group nogroup\nTypesConfig /dev/null\nDocumentRoot @ROOT\nDefaultIcon /icon.gif\nIndexOptions {index_options}
             <Directory @ROOT>\nOptions Indexes\n</Directory>",
            modules.concat()
        );
        Self::start(root, &config, "apache2 -DFOREGROUND -d @DIR -f @DIR/conf")
    }

    /// A share with no index pages. `more_modules` decide what it says to the GET of a folder.
    pub fn apache_dav(root: &Path, more_modules: &[&str]) -> Self {
        let modules = ["mpm_event", "authz_core", "dav", "dav_fs"].iter().chain(more_modules);
        let modules = modules
            .map(|it| format!("LoadModule {it}_module /usr/lib/apache2/modules/mod_{it}.so\n"));
        let config = format!(
            "{}ServerName 127.0.0.1\nListen 127.0.0.1:@PORT\nPidFile @DIR/pid\nErrorLog @DIR/errors\nUser nobody
             Group nogroup\nDocumentRoot @ROOT\n<Directory @ROOT>\nDav On\nOptions None\n</Directory>",
            String::from_iter(modules)
        );
        Self::start(root, &config, "apache2 -DFOREGROUND -d @DIR -f @DIR/conf")
    }

    /// Each folder in `root` is a bucket.
    pub fn rclone_s3(root: &Path) -> Self {
        Self::rclone(root, "s3")
    }

    pub fn rclone_webdav(root: &Path) -> Self {
        Self::rclone(root, "webdav")
    }

    /// The one that `scripts/need-rclone` has installed, or else the one on PATH.
    fn rclone(root: &Path, protocol: &str) -> Self {
        let cache = std::env::var_os("XDG_CACHE_HOME").map(PathBuf::from);
        let cache =
            cache.or_else(|| Some(std::env::home_dir()?.join(".cache"))).unwrap_or_default();
        let installed = cache.join("webcachefs-tests/rclone/bin/rclone");
        let rclone = if installed.exists() { installed.to_str().unwrap() } else { "rclone" };
        Self::start(root, "", &format!("{rclone} serve {protocol} @ROOT --addr 127.0.0.1:@PORT"))
    }

    /// The FileServer of Go's standard library.
    pub fn go(root: &Path) -> Self {
        let build = scratch();
        let program = r#"package main; import ("net/http"; "os")
            func main() { panic(http.ListenAndServe(os.Args[1], http.FileServer(http.Dir(os.Args[2])))) }"#;
        fs::write(build.path().join("serve.go"), program).unwrap();
        let script = "GOCACHE=$PWD/cache GOPATH=$PWD/path GOPROXY=off go build serve.go";
        stdout_of(bash(script).current_dir(&build));
        Self::start(root, "", &format!("{}/serve 127.0.0.1:@PORT @ROOT", build.path().display()))
    }

    pub fn lighttpd(root: &Path) -> Self {
        let config =
            "server.bind = \"127.0.0.1\"\nserver.port = @PORT\nserver.document-root = \"@ROOT\"
            mimetype.assign = (\"\" => \"text/plain\")\ndir-listing.activate = \"enable\"\ndir-listing.hide-dotfiles = \"disable\"";
        Self::start(root, config, "lighttpd -D -f @DIR/conf")
    }

    pub fn caddy(root: &Path) -> Self {
        Self::start(root, "", "caddy file-server --browse --root @ROOT --listen 127.0.0.1:@PORT")
    }

    pub fn python(root: &Path) -> Self {
        Self::start(
            root,
            "",
            "/usr/bin/python3 -m http.server --bind 127.0.0.1 --directory @ROOT @PORT",
        )
    }

    /// A proxy that talks to nothing but what it is asked for.
    pub fn squid() -> Self {
        let config = "http_port 127.0.0.1:@PORT\nhttp_access allow all\naccess_log stdio:@DIR/access\ncache_log /dev/null
            pid_filename none\nvisible_hostname localhost\ndns_nameservers 127.0.0.1\npinger_enable off
            netdb_filename none\nshutdown_lifetime 0 seconds";
        Self::start(Path::new("/"), config, "squid -N -n test@PORT -f @DIR/conf")
    }

    pub fn access_log(&self) -> PathBuf {
        self.directory.path().join("access")
    }

    pub fn host(&self) -> String {
        format!("127.0.0.1:{}", self.port)
    }

    /// Stops nginx, so that its log is whole, and returns the fields of each line: bytes of body,
    /// connection, protocol, method and target.
    pub fn finish(mut self) -> Vec<Vec<String>> {
        // It logs a request that its client gave up on once it notices.
        super::sleep_ms(300);
        self.stop();
        let log = fs::read_to_string(self.access_log()).unwrap();
        log.lines().map(|line| line.split(' ').map(str::to_owned).collect()).collect()
    }

    pub fn bytes_moved(self) -> usize {
        self.finish().iter().map(|fields| fields[0].parse::<usize>().unwrap()).sum()
    }

    fn stop(&mut self) {
        if self.process.try_wait().unwrap().is_none() {
            _ = kill(Pid::from_raw(self.process.id() as i32), Signal::SIGTERM);
            _ = self.process.wait();
        }
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.stop();
    }
}
