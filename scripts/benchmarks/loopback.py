"""The cases on loopback, beside rclone, curl, Squid, tmpfs and the lru crate."""

import os
import random
import re
import shutil
import statistics
import subprocess
import sys
import time
import zlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

import rig
from rig import KIB, MIB

from . import peers
from .report import US, print_row, print_versions, spread

SMALL = [f"small/{number:04}.bin" for number in range(1000)]
API = [f"api/items/{number}" for number in range(200)]
LARGE = "large/data.bin"
PROXY_REQUESTS = 100_000

DELAY = (
    "auth_request /delay; location = /delay { internal; auth_request off; echo_sleep 0.02; echo; }"
)
SQUID = """http_port 127.0.0.1:@PORT
http_access allow all
access_log none
cache_log /dev/null
pid_filename none
visible_hostname localhost
dns_nameservers 127.0.0.1
pinger_enable off
netdb_filename none
shutdown_lifetime 0 seconds
"""

# Does the work once, and returns the seconds that it took.
Trial = Callable[[], float]
Opener = Callable[[], AbstractContextManager[Path]]


@dataclass
class Bench:
    program: Path
    rclone: Path
    # On tmpfs, so that no disk is measured.
    site: Path
    rounds: int

    def ours(self, origin: str) -> Opener:
        @contextmanager
        def opened() -> Iterator[Path]:
            with rig.webcachefs(self.program, "--capacity", "512M") as mount:
                yield mount.root / origin

        return opened

    def theirs(self, origin: str) -> Opener:
        @contextmanager
        def opened() -> Iterator[Path]:
            flags = ["--http-url", f"http://{origin}/", "--vfs-cache-mode", "full", "--config", ""]
            with (
                rig.scratch() as cache,
                rig.mounting(
                    lambda root: [
                        self.rclone,
                        "mount",
                        ":http:",
                        root,
                        *flags,
                        "--cache-dir",
                        cache,
                    ]
                ) as mount,
            ):
                yield mount.root

        return opened

    def race(self, work: str, ours: Trial, others: dict[str, tuple[Trial, str]]) -> None:
        """Each peer comes with the target for the ratio."""
        trials = {US: ours} | {name: trial for name, (trial, _) in others.items()}
        times: dict[str, list[float]] = {name: [] for name in trials}
        for turn in range(self.rounds):
            for name in list(trials)[:: -1 if turn % 2 else 1]:
                times[name].append(trials[name]())
        for name, (_, target) in others.items():
            ratio = statistics.median(times[name]) / statistics.median(times[US])
            cells = [work, spread(times[US]), name, spread(times[name]), f"{ratio:.2f}", target]
            print_row(cells)

    def check(self, root: Path, names: list[str]) -> None:
        for name in names:
            if zlib.crc32((root / name).read_bytes()) != zlib.crc32(
                (self.site / name).read_bytes()
            ):
                raise SystemExit(f"{root / name} is wrong")

    def cold(self, opener: Opener, work: Callable[[Path], float], names: list[str]) -> Trial:
        """On a new mount each time."""

        def trial() -> float:
            with opener() as root:
                took = work(root)
                self.check(root, names)
                return took

        return trial

    def warm(
        self, stack: ExitStack, opener: Opener, work: Callable[[Path], float], names: list[str]
    ) -> Trial:
        root = stack.enter_context(opener())
        self.check(root, names)
        work(root)
        return lambda: work(root)


def read_small(root: Path) -> float:
    paths = [os.fsencode(root / name) for name in SMALL]
    started = time.perf_counter()
    for path in paths:
        file = os.open(path, os.O_RDONLY)
        while os.read(file, 64 * KIB):
            pass
        os.close(file)
    return time.perf_counter() - started


def read_large(root: Path) -> float:
    buffer = bytearray(128 * KIB)
    started = time.perf_counter()
    with open(root / LARGE, "rb", buffering=0) as file:
        while file.readinto(buffer):
            pass
    return time.perf_counter() - started


def shell(script: str) -> float:
    started = time.perf_counter()
    subprocess.run(
        ["bash", "-ec", script], check=True, stdout=subprocess.DEVNULL, env=rig.ENVIRONMENT
    )
    return time.perf_counter() - started


def small_files(bench: Bench, stack: ExitStack) -> None:
    origin = stack.enter_context(rig.nginx(bench.site))
    mounts = [bench.ours(origin), bench.theirs(origin)]
    ours, theirs = (bench.cold(it, read_small, SMALL) for it in mounts)
    bench.race("1,000 files of 16 KiB, cold", ours, {"rclone": (theirs, "1.25")})
    ours, theirs = (bench.warm(stack, it, read_small, SMALL) for it in mounts)
    others = {"rclone": (theirs, "4"), "tmpfs": (lambda: read_small(bench.site), "")}
    bench.race("1,000 files of 16 KiB, warm", ours, others)


def large_file(bench: Bench, stack: ExitStack) -> None:
    origin = stack.enter_context(rig.nginx(bench.site))
    mounts = [bench.ours(origin), bench.theirs(origin)]
    ours, theirs = (bench.cold(it, read_large, [LARGE]) for it in mounts)
    others = {"rclone": (theirs, "2"), "curl": (lambda: shell(f"curl -sf {origin}/{LARGE}"), "0.5")}
    bench.race("256 MiB in order, cold", ours, others)
    ours, theirs = (bench.warm(stack, it, read_large, [LARGE]) for it in mounts)
    others = {"rclone": (theirs, "8"), "tmpfs": (lambda: read_large(bench.site), "0.9")}
    bench.race("256 MiB in order, warm", ours, others)


def limited_file(bench: Bench, stack: ExitStack) -> None:
    origin = stack.enter_context(rig.nginx(bench.site, "limit_rate 10000000;"))
    ours = bench.cold(bench.ours(origin), read_large, [LARGE])
    others = {"curl": (lambda: shell(f"curl -sf {origin}/{LARGE}"), "4")}
    bench.race("256 MiB, 10 MB/s for each connection", ours, others)


def api_paths(bench: Bench, stack: ExitStack) -> None:
    directives = DELAY + "location /api/ { default_type application/json; }"
    origin = stack.enter_context(rig.nginx(bench.site, directives))

    def each(command: str) -> float:
        return shell(f"for n in {{0..{len(API) - 1}}}; do {command}/api/items/$n; done")

    def cat(root: Path) -> float:
        return each(f"cat {root}")

    def curl() -> float:
        return each(f"curl -sf {origin}")

    work = "200 API paths, 20 ms away"
    bench.race(f"{work}, cold", bench.cold(bench.ours(origin), cat, API), {"curl": (curl, "1")})
    warm = bench.warm(stack, bench.ours(origin), cat, API)
    bench.race(f"{work}, warm", warm, {"curl": (curl, "10")})


def listings(bench: Bench, stack: ExitStack) -> None:
    origin = stack.enter_context(rig.nginx(bench.site, DELAY))
    for command, target in [("ls -l", "1"), ("ls", "10")]:

        def list_all(root: Path, command: str = command) -> float:
            return shell(f"[ $({command} {root}/small | grep -c bin) = {len(SMALL)} ]")

        ours, theirs = (bench.cold(it(origin), list_all, []) for it in (bench.ours, bench.theirs))
        bench.race(f"`{command}` of 1,000 files, 20 ms away", ours, {"rclone": (theirs, target)})


def proxy_hits(bench: Bench, stack: ExitStack) -> None:
    folder = stack.enter_context(rig.scratch())
    ours = stack.enter_context(rig.serving(bench.program, "--proxy", "0")).address("--proxy")
    squid = stack.enter_context(rig.server("squid -N -n bench@PORT -f @DIR/conf", SQUID))
    # The origin is gone before the race, so whatever succeeds in it is a hit.
    with rig.nginx(bench.site) as origin:
        for proxy in [ours, squid]:
            shell(f"curl -sf -x {proxy} '{origin}/small/[0000-0999].bin'")
    (folder / "lua").write_text(f"""
        local requests, n = {{}}, 0
        init = function()
          for i = 0, 999 do
            local url = string.format("http://{origin}/small/%04d.bin", i)
            requests[i] = wrk.format("GET", url, {{Host = "{origin}"}})
          end
        end
        request = function() n = (n + 1) % 1000; return requests[n] end""")

    def load(proxy: str) -> Trial:
        def trial() -> float:
            command = f"wrk -t1 -c32 -d3s -s {folder}/lua http://{proxy}".split()
            report = subprocess.run(command, check=True, capture_output=True, text=True).stdout
            if "Non-2xx" in report or "errors" in report:
                raise SystemExit(report)
            return PROXY_REQUESTS / float(re.findall(r"Requests/sec:\s+(\S+)", report)[0])

        return trial

    work = "100,000 proxy hits of 16 KiB, 32 connections"
    bench.race(work, load(ours), {"Squid": (load(squid), "1.5")})


def cache_operations(bench: Bench, _: ExitStack) -> None:
    command = ["cargo", "bench", "--locked", "--quiet", "--bench", "cache", "--", str(bench.rounds)]
    with rig.webcachefs(bench.program) as mount:
        command += [name for name in mount.policies() if name not in ("none", "auto")]
    subprocess.run(command, cwd=rig.PROJECT, check=True)
    # The simulator takes the same steps as a mount does. With room for all, nearly all are hits.
    requests = 3_000_000
    workload = f"--workload zipf --objects 10000 --requests {requests} --capacity 100%"

    def replay(policy: str) -> float:
        return shell(f"{bench.program} sim {workload} --policy {policy}")

    added = [(replay("auto") - replay("decay")) / requests for _ in range(bench.rounds)]
    least, median, most = (it * 1e9 for it in (min(added), statistics.median(added), max(added)))
    print(f"\nThe shadows of `auto` add {median:.0f} ns ({least:.0f}–{most:.0f}) to a hit.")


CASES = {
    "small": small_files,
    "large": large_file,
    "limited": limited_file,
    "api": api_paths,
    "ls": listings,
    "proxy": proxy_hits,
    "cache": cache_operations,
}


def fill(site: Path) -> None:
    numbers = random.Random(1)
    for names, size in [(SMALL, 16 * KIB), (API, 2 * KIB), ([LARGE], 256 * MIB)]:
        for name in names:
            (site / name).parent.mkdir(parents=True, exist_ok=True)
            with (site / name).open("wb") as file:
                file.writelines(numbers.randbytes(min(size, MIB)) for _ in range(0, size, MIB))
            os.utime(site / name, (1e9, 1e9))


def run(names: list[str], program: Path, rounds: int) -> None:
    rig.need("fuse3", "nginx", "libnginx-mod-http-echo", "squid", "wrk", "curl")
    rclone = peers.install(peers.RCLONE) / "rclone"
    if shutil.disk_usage("/dev/shm").free < 300 * MIB:
        sys.exit("/dev/shm needs 300 MiB free, for the files")

    print_versions([rclone, "version"], ["squid", "-v"])
    print(rig.table(["Work", US, "Beside", "Its time", "Ratio", "Target"]), flush=True)
    with rig.scratch("/dev/shm") as site:
        fill(site)
        for name in names:
            with ExitStack() as stack:
                CASES[name](Bench(program, rclone, site, rounds), stack)
