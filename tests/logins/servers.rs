//! Servers that a script starts.

use std::net::TcpStream;
use std::process::{Child, Stdio};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::support::*;

pub struct Scripted {
    pub port: u16,
    process: Child,
    pub folder: tempfile::TempDir,
}

impl Scripted {
    /// The script runs in a folder of its own, and ends by executing a server that listens on `$PORT`.
    pub fn new(script: &str) -> Self {
        let (port, folder) = (free_port(), scratch());
        let output = folder.path().join("output");
        let mut command = bash(script);
        command.env("PORT", port.to_string()).current_dir(&folder).stdout(Stdio::null());
        let mut process = command.stderr(std::fs::File::create(&output).unwrap()).spawn().unwrap();
        wait_until("the server listens", || {
            let output = std::fs::read_to_string(&output).unwrap();
            assert!(process.try_wait().unwrap().is_none(), "{output}");
            TcpStream::connect(("127.0.0.1", port)).is_ok()
        });
        Self { port, process, folder }
    }

    /// Apache, after `setup` has filled `site/`. Its file `access` has the protocol and status of each request.
    pub fn apache(setup: &str, modules: &str, directives: &str) -> Self {
        Self::new(&format!(
            r#"mkdir site; {setup}
            for it in mpm_event authz_core {modules}; do
              echo "LoadModule ${{it}}_module /usr/lib/apache2/modules/mod_$it.so"
            done >conf
            cat >>conf <<END
ServerName 127.0.0.1
Listen 127.0.0.1:$PORT
PidFile pid
ErrorLog /dev/stderr
CustomLog access "%H %>s"
User nobody
Group nogroup
DocumentRoot $PWD/site
{directives}
END
            exec apache2 -DFOREGROUND -d $PWD -f $PWD/conf"#
        ))
    }

    /// Apache with the user `me` and the password `hunter2`: by Basic below `/basic`, and by Digest elsewhere.
    pub fn apache_with_digest(setup: &str, directives: &str) -> Self {
        let users = r#"echo "me:files:$(printf me:files:hunter2 | md5sum | cut -c -32)" >digest
            echo "me:$(openssl passwd -apr1 hunter2)" >basic"#;
        let places = format!(
            "<Location />\nAuthType Digest\nAuthName files\nAuthUserFile digest\nRequire valid-user\n{directives}
             </Location>\n<Location /basic>\nAuthType Basic\nAuthUserFile basic\n</Location>"
        );
        let modules = "authn_core authn_file authz_user auth_digest auth_basic";
        Self::apache(&format!("{users}; {setup}"), modules, &places)
    }

    pub fn host(&self) -> String {
        format!("127.0.0.1:{}", self.port)
    }

    pub fn file(&self, name: &str) -> Vec<u8> {
        std::fs::read(self.folder.path().join(name)).unwrap()
    }

    /// Stops Apache, so that its log is whole, and returns the lines of that.
    pub fn finish(mut self) -> Vec<String> {
        // It logs a request after it has answered.
        sleep_ms(300);
        self.stop();
        String::from_utf8(self.file("access")).unwrap().lines().map(str::to_owned).collect()
    }

    fn stop(&mut self) {
        if self.process.try_wait().unwrap().is_none() {
            _ = kill(Pid::from_raw(self.process.id() as i32), Signal::SIGTERM);
            _ = self.process.wait();
        }
    }
}

impl Drop for Scripted {
    fn drop(&mut self) {
        self.stop();
    }
}

/// A mount whose settings are in a folder that is also its `HOME`.
pub struct Configured {
    pub mount: Mount,
    pub home: tempfile::TempDir,
}

impl Configured {
    pub fn new(netrc: &str, config: &str) -> Self {
        let home = scratch();
        let path = home.path().join("config");
        write_file(&path, config);
        if !netrc.is_empty() {
            write_file(home.path().join(".netrc"), netrc);
        }
        let env = [("HOME", home.path().to_str().unwrap())];
        Self { mount: Mount::with_env(&["--config", path.to_str().unwrap()], &env), home }
    }

    pub fn write(&self, name: &str, text: &str) {
        write_file(self.home.path().join(name), text);
    }

    pub fn reload(&self, config: &str) -> std::io::Result<()> {
        self.write("config", config);
        self.mount.control("reload", "\n")
    }

    #[track_caller]
    pub fn assert_keeps_secret(&self, secret: &str) {
        let written = self.mount.sh(".ctl", r#"cat "$SITE"/* log"#);
        assert!(!written.contains(secret), "{written}");
    }
}
