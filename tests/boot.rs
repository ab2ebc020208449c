//! mount(8), fstab, the units of `mount/`, and where the log goes.

use crate::support::*;

const SHIPPED: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/mount");

/// Puts the binary where `mount.fuse` finds it.
const INSTALLED: &str = "mount -t tmpfs bin /usr/local/bin; cp $BIN /usr/local/bin/; mkdir web";

/// What the package adds, which mount(8) then calls in place of `mount.fuse`.
const HELPER: &str = r#"sbin=$(realpath /sbin); mkdir upper work
    mount -t overlay overlay -o lowerdir=$sbin,upperdir=$DIR/upper,workdir=$DIR/work $sbin
    ln -sf /usr/local/bin/webcachefs /sbin/mount.fuse.webcachefs"#;

#[test]
fn mount_8_and_fstab_work_with_and_without_the_helper() {
    let origin = Origin::new(|_| Response::ok("hello\n"));
    for helper in ["", HELPER] {
        let script = format!(
            r#"{INSTALLED}
            {helper}
            env -C / mount -t fuse.webcachefs web $DIR/web -o policy=lru-min,capacity=1G
            cat web/{0} web/.ctl/policy web/.ctl/capacity; findmnt -no SOURCE,FSTYPE web | xargs; umount web

            echo "web $DIR/web fuse.webcachefs noauto,x-systemd.automount,policy=fifo,nofail,_netdev,min_ttl=5m,defaults,x-systemd.idle-timeout=60 0 0" >fstab
            mount -T fstab $DIR/web; cat web/.ctl/policy; umount web

            sed "s|/mnt/web|$DIR/web|" {SHIPPED}/fstab >fstab
            mount -T fstab -a; mount -T fstab -a; grep -c "$DIR/web .*allow_other" /proc/self/mounts; umount web

            mount -t fuse.webcachefs web web -o 'ro,deny_host="a.invalid,127.0.0.1"'
            ! cat web/{0} 2>&1 | cut -d: -f4; ! tee web/.ctl/policy <<<lru 2>&1 >/dev/null | cut -d: -f3; umount web
            for options in capacty=1G policy=lur foreground; do
              if mount -t fuse.webcachefs web web -o $options 2>errors; then exit 1; fi
              grep -o '(did you mean.*?)\|would never return' errors
            done"#,
            origin.at("a")
        );
        let expected = "hello\nlru-min\n1073741824\nweb fuse.webcachefs\nfifo\n1\n Permission denied\n \
            Read-only file system\n(did you mean capacity?)\n(did you mean lru?)\nwould never return\n";
        assert_eq!(in_namespaces(&[], &script), expected, "{helper}");
    }
}

#[test]
fn the_helper_can_fake_and_be_sloppy_and_a_user_can_mount_a_line_of_fstab() {
    let script = format!(
        r#"{ORDINARY_USER} {INSTALLED}; {HELPER}
        mount -f -t fuse.webcachefs web web -o capacity=1G; ls -A web
        mount -s -t fuse.webcachefs web web -o unheard-of,offline; cat web/.ctl/offline; umount web
        user mkdir home/web; echo "web $DIR/home/web fuse.webcachefs user,noauto,policy=sieve 0 0" >fstab
        mount --bind fstab /etc/fstab
        user mount $DIR/home/web; user cat home/web/.ctl/policy; user $BIN unmount home/web"#
    );
    assert_eq!(in_namespaces(&[], &script), "on\nsieve\n");
}

/// autofs lets through only the process group that it waits for, and holds any other until the mount
/// is made. Not every kernel has autofs, so this checks the order of the calls.
#[test]
fn the_daemon_stays_in_the_automounters_process_group_until_it_has_mounted() {
    let script = r#"strace -f -o calls -e trace=setsid,setpgid,mount sh -c '$BIN mount web; umount web'
        grep -oE ' (setsid|setpgid|mount)\(' calls | xargs"#;
    assert_eq!(in_namespaces(&[], script), "mount( setsid(\n");
}

#[test]
fn the_helper_mounts_in_another_namespace() {
    let script = format!(
        r#"{INSTALLED}; {HELPER}
        mkfifo ready; unshare --mount sh -c 'echo >ready; exec sleep inf' & cat ready >/dev/null
        mount -N $! -nv -t fuse.webcachefs web $DIR/web -o policy=fifo >/dev/null
        ls -A web; cat /proc/$!/root$DIR/web/.ctl/policy
        ! mount.fuse.webcachefs web web -N absent 2>&1
        unshare --pid --fork --mount-proc sh -c 'echo >ready; exec sleep inf' & cat ready >/dev/null
        ! mount -N $! -t fuse.webcachefs web $DIR/web 2>&1 | grep -o 'use nsenter'"#
    );
    let expected = "fifo\nwebcachefs: cannot enter the mount namespace absent: \
        No such file or directory (os error 2)\nuse nsenter\n";
    assert_eq!(in_namespaces(&[], &script), expected);
}

#[test]
fn selinux_labels_go_to_the_kernel_only_where_selinux_is_on() {
    let script = format!(
        r#"{INSTALLED}; {HELPER}; mount -t tmpfs none /sys/fs
        for name in context fscontext defcontext rootcontext; do
          mount.fuse.webcachefs web web -o "$name=\"u:r:t:s0:c1,c2\",seclabel,policy=fifo"; cat web/.ctl/policy; umount web
        done | uniq
        mkdir /sys/fs/selinux; touch /sys/fs/selinux/enforce
        strace -f -s 999 -o calls -e trace=mount sh -c 'mount.fuse.webcachefs web web -o context=u:r:t:s0; umount web' 2>errors || true
        grep -o ',context=[a-z0-9:]*' calls"#
    );
    assert_eq!(in_namespaces(&[], &script), "fifo\n,context=u:r:t:s0\n");
}

#[test]
fn a_mount_right_after_umount_waits_for_the_old_daemons_disk() {
    let gate = Gate::default();
    let origin = Origin::new(move |_| Response::pattern(1, MIB).stall_after(MIB / 2, &gate));
    let script = format!(
        "$BIN mount web -o disk=~/kept; head -c 1 web/{} >/dev/null; umount web; $BIN mount web --disk kept; cat web/.ctl/policy",
        origin.at("a")
    );
    assert_eq!(in_namespaces(&[], &format!("HOME=$DIR; {script}; [ ! -e '~' ]")), "auto\n");
}

#[test]
fn mounting_needs_no_network_even_for_peers_and_redis() {
    let script = format!(
        "{INSTALLED}; $BIN keygen key 2>/dev/null
        mount -t fuse.webcachefs web web 2>/dev/null \
          -o disk=$DIR/disk,shared=redis://127.0.0.1:1,peer_listen=0.0.0.0:7946,cluster_key=$DIR/key,join=127.0.0.2:1
        cat web/.ctl/policy"
    );
    assert_eq!(in_namespaces(&["--net"], &script), "auto\n");
}

#[test]
fn each_unit_is_valid_and_its_command_reports_readiness() {
    for (unit, manager) in
        [("webcachefs.service", "--system"), ("user/webcachefs.service", "--user")]
    {
        let script = format!(
            r#"{INSTALLED}; XDG_RUNTIME_DIR=$DIR systemd-analyze {manager} verify {SHIPPED}/{unit} >verdict 2>&1
            if grep webcachefs verdict; then exit 1; fi
            sed "s|/mnt/web|$DIR/web|; s|%h|$DIR|" {SHIPPED}/{unit} >unit
            /usr/bin/python3 - <<'END'
import os, re, socket, subprocess
systemd = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
systemd.bind("notify")
journal, stream = socket.socketpair()
seen = os.fstat(stream.fileno())
settings = dict(NOTIFY_SOCKET=os.path.abspath("notify"), JOURNAL_STREAM="%d:%d" % (seen.st_dev, seen.st_ino))
command = re.search("\nExecStart=(.*)", open("unit").read())[1].split()
daemon = subprocess.Popen(command, env=dict(settings, PATH="/usr/local/bin:/usr/bin"), stderr=stream)
print(systemd.recv(99).decode().strip(), open("web/.ctl/policy").read().strip(), journal.recv(10))
daemon.terminate()
print(daemon.wait(), os.listdir("web"))
END"#
        );
        assert_eq!(in_namespaces(&[], &script), "READY=1 auto b'<6>mounted'\n0 []\n");
    }
}

#[test]
fn in_the_background_it_logs_to_syslog_and_never_waits_for_it() {
    let origin = Origin::new(|_| Response::status(404));
    let script = format!(
        r#"mkdir dev; mount -t tmpfs dev dev; mknod -m 666 dev/fuse c 10 229; mknod -m 666 dev/null c 1 3
        mount --bind dev /dev
        /usr/bin/python3 - <<'END'
import os, re, socket, subprocess
syslog = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
syslog.bind("/dev/log")
subprocess.run([os.environ["BIN"], "mount", "web"], check=True)
print(re.sub(r"\[\d+\]", "[]", syslog.recv(999).decode()).split()[:2])
for number in range(1000):
    assert not os.path.exists("web/{}%d.txt?token=secret" % number)
print(re.sub(r"\[\d+\]|:\d+", "", syslog.recv(999).decode()))
END"#,
        origin.at("")
    );
    let expected = "['<30>webcachefs[]:', 'mounted']\n<28>webcachefs: http://127.0.0.1/0.txt?token=***: HTTP 404 Not Found\n";
    assert_eq!(in_namespaces(&[], &script), expected);
}
