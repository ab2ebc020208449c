//! `--exec`: programs, scripts and shared libraries that run from the mount.

use crate::support::*;

const BUILD: &str = r#"
    mkdir bin; printf '#!/bin/sh\necho script\n' >bin/script
    echo 'int puts(const char *); int main() { return puts("program") < 0; }' | gcc -xc - -o bin/program
    echo 'int answer() { return 42; }' | gcc -xc -shared -fPIC - -o answer.so"#;

const LOAD: &str =
    r#"/usr/bin/python3 -c 'import ctypes, sys; print(ctypes.CDLL(sys.argv[1]).answer())'"#;

fn site() -> Origin {
    let directory = scratch();
    sh_in(&directory, BUILD);
    Origin::new(move |request| match std::fs::read(directory.path().join(&request.target[1..])) {
        Ok(bytes) => Response::typed("application/octet-stream", bytes),
        Err(_) if request.target == "/bin" => Response::typed("application/json", "[]"),
        Err(_) => Response::status(404),
    })
}

#[test]
fn programs_scripts_and_libraries_run_with_exec() {
    let (origin, mount) = (site(), Mount::new(&["--exec"]));
    let script = format!(
        r#"realpath "$SITE/bin/program" >/dev/null; "$SITE/bin/program"; PATH=${{SITE//:/%3A}}/bin /usr/bin/env script
        "$($BIN path {})"; {LOAD} "$SITE/answer.so"; stat -c %a "$SITE/answer.so"; cat "$SITE/bin"; echo
        findmnt -no OPTIONS "$WEB" | grep -oE 'no(suid|dev|exec)' | xargs"#,
        origin.url("bin/program")
    );
    assert_eq!(
        mount.sh(&origin.at(""), &script),
        "program\nscript\nprogram\n42\n755\n[]\nnosuid nodev\n"
    );
    let requests = origin.count();
    assert_eq!(errno(mount.read(&origin.at("a/b/c.txt"))), libc::ENOENT);
    // Where callers cannot be traced, each of the three names gets a HEAD and a GET as well.
    let may_trace = bash("cat /proc/$PPID/syscall").output().unwrap().status.success();
    assert!(origin.count() - requests <= if may_trace { 1 } else { 11 }, "{:?}", origin.log());
}

#[test]
fn nothing_runs_without_exec() {
    let (origin, mount) = (site(), Mount::new(&[]));
    let script = format!(
        r#"for file in "$SITE/bin/script" "$($BIN path {})"; do
            cat "$file" >/dev/null; env "$file" 2>/dev/null || echo $?; stat -c %a "$file"; done
        {LOAD} "$SITE/answer.so" 2>&1 | grep -o 'failed to map segment' || true"#,
        origin.url("bin/program")
    );
    assert_eq!(mount.sh(&origin.at(""), &script), "126\n644\n126\n644\nfailed to map segment\n");
}

/// The last daemon cannot see its callers, which are outside its PID namespace.
#[test]
fn exec_comes_from_the_settings_file_and_from_fstab_too() {
    let origin = site();
    let script = format!(
        r#"try() {{ env web/{} 2>/dev/null || echo refused; findmnt -no OPTIONS web | grep -c nosuid,nodev; umount web; }}
        mkdir web sbin; ln -s $BIN sbin/mount.fuse.webcachefs; echo 'exec = true' >settings
        $BIN mount web --config settings; try
        $BIN mount web --config settings -o noexec; try
        mount -t overlay -o lowerdir=sbin:/usr/sbin sbin /usr/sbin
        for options in exec defaults; do
            echo "web $DIR/web fuse.webcachefs $options 0 0" >fstab; mount -T fstab $DIR/web; try
        done
        echo "web $DIR/web fuse.webcachefs exec 0 0" >fstab; mount --bind fstab /etc/fstab
        mount -t fuse.webcachefs web $DIR/web; try
        mount -t fuse.webcachefs web web -o nofail,exec; try
        unshare --pid --fork $BIN mount --foreground --exec web 2>log &
        until mountpoint -q web; do sleep 0.05; done; try"#,
        origin.at("bin/program")
    );
    let expected = ["program", "refused", "program", "refused", "refused", "program", "program"];
    let expected = expected.map(|it| format!("{it}\n1\n")).concat();
    assert_eq!(in_namespaces(&[], &script), expected);
}
