//! A reader whose origin stalls can be stopped, and holds up nobody else.

use std::io::Read;
use std::os::unix::process::ExitStatusExt;
use std::process::{Child, Stdio};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::support::*;

/// It stalls until the gate opens, in the way that the path's first word names.
fn stalling(gate: &Gate) -> Origin {
    let gate = gate.clone();
    Origin::new(move |request| match request.target.split(['-', '.']).next().unwrap() {
        "/headers" => {
            gate.wait();
            Response::pattern(1, MIB)
        }
        "/body" => Response::pattern(1, MIB).stall_after(1000, &gate),
        "/large" => {
            Response::pattern(1, 20 * MIB).etag(1).part(request.range()).stall_after(1000, &gate)
        }
        "/midway" => Response::pattern(1, MIB).stall_after(500_000, &gate),
        "/unranged" => Response::pattern(1, 20 * MIB)
            .header("Accept-Ranges", "none")
            .stall_after(500_000, &gate),
        "/chunked" => Response::pattern(1, MIB).chunked().stall_after(1000, &gate),
        _ => Response::ok("prompt"),
    })
}

fn start(command: &[&str], mount: &Mount, origin: &Origin, name: &str) -> Child {
    let before = origin.count();
    let mut child = isolated(command[0]);
    child.args(&command[1..]).arg(mount.path(&origin.at(name))).stdout(Stdio::null());
    let child = child.spawn().unwrap();
    wait_until("the request has arrived", || origin.count() > before);
    child
}

fn signal(child: &Child, signal: Signal) {
    kill(Pid::from_raw(child.id() as i32), signal).unwrap();
}

fn end_of(mut child: Child) -> std::process::ExitStatus {
    wait_until("the reader has ended", || child.try_wait().unwrap().is_some());
    child.wait().unwrap()
}

#[test]
fn a_stalled_reader_can_be_stopped_and_the_fetch_goes_on_for_others() {
    let gate = Gate::default();
    let (origin, mount) = (stalling(&gate), Mount::new(&["--timeout", "1h"]));
    let mut others = vec![];
    for stall in ["headers", "body", "large", "chunked"] {
        for stop in [Signal::SIGKILL, Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP] {
            let name = format!("{stall}-{stop}.bin");
            let reader = start(&["env", "--default-signal", "cat"], &mount, &origin, &name);
            let path = mount.path(&origin.at(&name));
            others.push(std::thread::spawn(move || std::fs::read(path).unwrap()));
            sleep_ms(100);
            signal(&reader, stop);
            assert_eq!(end_of(reader).signal(), Some(stop as i32), "{name}");
        }
    }
    let statting = start(&["stat"], &mount, &origin, "headers-stat");
    signal(&statting, Signal::SIGKILL);
    end_of(statting);

    gate.open();
    for bytes in others.into_iter().map(|other| other.join().unwrap()) {
        assert!(bytes.len() >= MIB && bytes == pattern(1, 0, bytes.len()));
    }
}

#[test]
fn a_handler_for_ctrl_c_gets_to_run() {
    let (origin, mount) = (stalling(&Gate::default()), Mount::new(&["--timeout", "1h"]));
    let program = "import os, signal, sys; signal.signal(2, lambda *_: os._exit(7)); open(sys.argv[1], 'rb').read()";
    for name in ["headers", "body", "midway", "large"] {
        let reader = start(&["/usr/bin/python3", "-c", program], &mount, &origin, name);
        sleep_ms(200);
        signal(&reader, Signal::SIGINT);
        assert_eq!(end_of(reader).code(), Some(7), "{name}");
    }
}

/// Starts Python on a name that stalls. It handles `handled`, and then does `action` with `path`.
fn python(mount: &Mount, origin: &Origin, name: &str, handled: &[Signal], action: &str) -> Child {
    let numbers: Vec<i32> = handled.iter().map(|&it| it as i32).collect();
    let program = format!(
        "import ctypes, mmap, os, resource, signal, sys
resource.setrlimit(resource.RLIMIT_CORE, (0, 0)); libc = ctypes.CDLL(None); path = sys.argv[1].encode()
for number in {numbers:?}: signal.signal(number, lambda *_: None)
def mapped(): return mmap.mmap(os.open(path, 0), 0, prot=mmap.PROT_READ)
{action}"
    );
    let command = ["env", "--default-signal", "/usr/bin/python3", "-c", &program];
    let child = start(&command, mount, origin, name);
    // It must stay asleep, so that a wait for some other reply is not taken for the stall.
    let (stat, mut looks) = (format!("/proc/{}/stat", child.id()), 0);
    wait_until("it is stuck", || {
        looks =
            if std::fs::read_to_string(&stat).unwrap().contains(") R ") { 0 } else { looks + 1 };
        looks > 10
    });
    child
}

/// These go through libc, because Python itself would repeat a call that failed with EINTR.
const CALLS: [(&str, &str); 3] = [
    ("headers", "assert libc.open(path, 0) >= 0"),
    ("headers", "assert libc.stat(path, ctypes.create_string_buffer(999)) == 0"),
    ("body", "assert libc.read(os.open(path, 0), ctypes.create_string_buffer(9999), 9999) == 9999"),
];
const FAULTS: [(&str, &str); 3] = [
    ("body", "mapped()[-1]"),
    ("large", "it = mapped(); it.madvise(mmap.MADV_RANDOM); it[9999]"),
    // The kernel meets this fault itself, and would answer EFAULT.
    ("body", "assert os.write(os.pipe()[1], memoryview(mapped())[-99:]) == 99"),
];

#[test]
fn a_handled_signal_fails_no_page_fault_and_only_a_request_to_stop_fails_a_call() {
    use Signal::*;
    let gate = Gate::default();
    let (origin, mount) = (stalling(&gate), Mount::new(&["--timeout", "1h"]));
    let all = [SIGHUP, SIGQUIT, SIGUSR1, SIGINT, SIGTERM];
    let cases =
        (CALLS.map(|it| (it, &all[..3])).into_iter()).chain(FAULTS.map(|it| (it, &all[..])));
    let mut readers = vec![];
    for (number, ((stall, action), handled)) in cases.enumerate() {
        let reader = python(&mount, &origin, &format!("{stall}-{number}.bin"), handled, action);
        handled.iter().for_each(|&it| signal(&reader, it));
        readers.push((reader, action));
    }
    // Python ignores SIGPIPE, and the others end no program.
    for harmless in [SIGPIPE, SIGWINCH, SIGTSTP, SIGCONT] {
        sleep_ms(300);
        readers.iter().for_each(|(reader, _)| signal(reader, harmless));
    }
    gate.open();
    let ends = readers.into_iter().map(|(reader, action)| (end_of(reader), action));
    assert_eq!(ends.filter(|(end, _)| !end.success()).collect::<Vec<_>>(), []);
}

#[test]
fn any_fatal_signal_ends_a_stuck_reader_even_behind_a_handled_one() {
    use Signal::*;
    let (origin, mount) = (stalling(&Gate::default()), Mount::new(&["--timeout", "1h"]));
    for (number, (stall, action)) in CALLS.into_iter().chain(FAULTS).enumerate() {
        for fatal in [SIGTERM, SIGQUIT, SIGALRM, SIGABRT, SIGKILL] {
            let name = format!("{stall}-{number}-{fatal}.bin");
            let reader = python(&mount, &origin, &name, &[SIGUSR1], action);
            [SIGUSR1, fatal].into_iter().for_each(|it| signal(&reader, it));
            assert_eq!(end_of(reader).signal(), Some(fatal as i32), "{action}");
        }
    }
}

#[test]
fn timers_and_blocked_signals_do_not_fail_a_read() {
    let gate = Gate::default();
    let (origin, mount) = (stalling(&gate), Mount::new(&[]));
    // Through libc, because Python itself would repeat a call that failed with EINTR.
    let program = "import ctypes, signal as s, sys
s.signal(s.SIGALRM, lambda *_: None); s.setitimer(s.ITIMER_REAL, 0.01, 0.01)
s.pthread_sigmask(s.SIG_BLOCK, [s.SIGTERM])
opened = ctypes.CDLL(None).open(sys.argv[1].encode(), 0); s.setitimer(s.ITIMER_REAL, 0)
sys.exit(opened < 0)";
    let reader = start(&["/usr/bin/python3", "-c", program], &mount, &origin, "headers");
    signal(&reader, Signal::SIGTERM);
    sleep_ms(500);
    gate.open();
    assert!(end_of(reader).success());
}

#[test]
fn many_stalled_readers_delay_no_other_read_even_from_that_host() {
    let (origin, mount) = (stalling(&Gate::default()), Mount::new(&["--timeout", "1h"]));
    let stalls = ["headers", "body", "large"].iter().cycle().take(3 * 64).enumerate();
    let readers: Vec<Child> = stalls
        .map(|(number, stall)| start(&["cat"], &mount, &origin, &format!("{stall}-{number}.bin")))
        .collect();
    assert_eq!(mount.text(&origin.at("other.txt")), "prompt");
    assert_eq!(mount.text(&origin.at("api")), "prompt");
    mount.control("purge", "all").unwrap();
    readers.iter().for_each(|reader| signal(reader, Signal::SIGKILL));
    readers.into_iter().for_each(|reader| _ = end_of(reader));
}

#[test]
fn an_endless_download_stops_with_its_last_reader() {
    let origin = Origin::new(|_| Response::pattern(1, 1 << 50).chunked());
    let mount = Mount::new(&["--max-unsized", "1T"]);
    let reader = start(&["cat"], &mount, &origin, "stream");
    signal(&reader, Signal::SIGKILL);
    end_of(reader);
    wait_until("we have hung up", || origin.open_connections() == 0);
}

/// Smaller ones are finished for the cache. The blocking client cannot hang up in the middle of a read.
#[test]
fn a_stalled_download_without_readers_ends_at_the_timeout_and_the_next_reader_starts_anew() {
    let gate = Gate::default();
    let origin = stalling(&gate);
    let read_the_start = |mount: &Mount| {
        let mut start = [0; 4096];
        mount.open(&origin.at("unranged.bin")).read_exact(&mut start).unwrap();
        assert_eq!(start[..], pattern(1, 0, 4096));
    };
    let hasty = Mount::new(&["--timeout", "2s"]);
    read_the_start(&hasty);
    wait_until("we have hung up", || origin.connections_in_use() == 0);
    assert_eq!(origin.count(), 1);

    let mount = Mount::new(&["--timeout", "1h"]);
    wait_until("a reader finds no download to join", || {
        read_the_start(&mount);
        origin.count() > 2
    });
    gate.open();
    assert!(mount.read(&origin.at("unranged.bin")).unwrap() == pattern(1, 0, 20 * MIB));
}
