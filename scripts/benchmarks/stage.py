"""Runs one turn of a far case, on a new mount or by a peer, and checks what it read.

Each step is a Bash script. The steps of a turn run in a new folder, and have these variables:

    DATA    the set of files: on the mount, or else in the folder `copy`, which a peer may fill
    URL     the same set at the origin
    LOCAL   the origin's own files, for a list of names or queries

The same work on the origin's own files gives the right result.
"""

import shutil
import subprocess
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import rig

from . import origin, peers
from .datasets import LIBRARIES, Dataset
from .link import SERVER, Link, connected
from .origin import EXPIRING, Origin, Request

STEP_DEADLINE = "1800s"


@dataclass(frozen=True)
class Setup:
    link: Link
    scale: float
    program: Path
    flags: list[str]
    baseline: Path | None
    # Where the sets of files, and the logs, are kept after the run.
    data: Path | None
    logs: Path | None


@dataclass(frozen=True)
class Work:
    """`step` is timed. `check` is not, and prints what tells a right result from a wrong one."""

    data: Dataset
    step: str
    check: str = "sha256sum out"
    # The mount has read all the files before, and they have expired since.
    is_repeat: bool = False


@dataclass
class Turn:
    seconds: float
    result: str
    # The size of the file `out`, if the work left one.
    output_bytes: int
    requests: list[Request] = field(default_factory=list)

    def bytes_sent(self) -> int:
        return sum(request.sent for request in self.requests)


@dataclass
class Stage:
    setup: Setup
    root: Path
    origin: Origin
    right_results: dict[Work, str] = field(default_factory=dict)

    def local(self, work: Work) -> Path:
        return work.data.made(self.root, self.setup.scale)

    def on_mount(self, label: str, work: Work, command: rig.Command, linger: float = 0) -> Turn:
        """`command` is a binary and its flags. The mount stays for `linger` seconds after the work."""
        program, *flags = map(str, command)
        local = self.local(work)
        with rig.webcachefs(
            Path(program), "--ca-file", str(self.origin.authority), *flags
        ) as mount:
            data = mount.root / SERVER / (EXPIRING if work.is_repeat else "") / local.name
            if work.is_repeat:
                with self.origin.expiring_soon():
                    read_quickly(data, local)
            self.origin.clear_log()
            turn = self.perform(work, [work.step], data)
            time.sleep(linger)
            for name in ["stats", "errors"]:
                self.keep(f"{label}.{name}", mount.root / ".ctl" / name)
            self.keep(f"{label}.log", mount.process.log)
        return self.checked(label, work, turn)

    def by_peer(self, label: str, work: Work, steps: Sequence[str]) -> Turn:
        self.origin.clear_log()
        return self.checked(label, work, self.perform(work, steps, Path("copy")))

    def checked(self, label: str, work: Work, turn: Turn) -> Turn:
        turn.requests = self.origin.requests()
        self.keep(f"{label}.requests", self.origin.log)
        if work not in self.right_results:
            self.right_results[work] = self.perform(work, [work.step], self.local(work)).result
        if turn.result != self.right_results[work]:
            raise SystemExit(f"{label} read the wrong bytes")
        return turn

    def keep(self, name: str, path: Path) -> None:
        if self.setup.logs is not None:
            self.setup.logs.mkdir(parents=True, exist_ok=True)
            (self.setup.logs / name).write_bytes(path.read_bytes())

    def perform(self, work: Work, steps: Sequence[str], data: Path) -> Turn:
        local, authority = self.local(work), str(self.origin.authority)
        environment = rig.ENVIRONMENT | {
            "PATH": f"{peers.FOLDER}/bin:{rig.ENVIRONMENT['PATH']}",
            "DATA": str(data),
            "URL": f"https://{SERVER}/{local.name}",
            "LOCAL": str(local),
            "LIBRARIES": str(LIBRARIES),
            "CURL_CA_BUNDLE": authority,
            "SSL_CERT_FILE": authority,
            "RCLONE_CONFIG": "/dev/null",
        }
        # On tmpfs, so that no disk is measured.
        with rig.scratch("/dev/shm") as folder:
            seconds = sum(run_script(step, folder, environment)[0] for step in steps)
            result = run_script(work.check, folder, environment)[1]
            output = folder / "out"
            return Turn(seconds, result, output.stat().st_size if output.is_file() else 0)


def run_script(script: str, folder: Path, environment: dict[str, str]) -> tuple[float, str]:
    """Returns its time, or that which it left in the file `seconds`, and what it printed."""
    command = ["timeout", STEP_DEADLINE, "bash", "-euo", "pipefail", "-c", script]
    started = time.perf_counter()
    with subprocess.Popen(
        command,
        cwd=folder,
        env=environment,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        text=True,
    ) as process:
        try:
            printed = process.communicate()[0]
        finally:
            # Ctrl-C does not reach the group that `timeout` leads, but `timeout` passes this on.
            process.terminate()
    seconds = time.perf_counter() - started
    if process.returncode != 0:
        raise SystemExit(f"status {process.returncode} from: {script}")
    if (own_time := folder / "seconds").exists():
        seconds = float(own_time.read_text())
        own_time.unlink()
    return seconds, printed


def read_quickly(data: Path, local: Path) -> None:
    """Leaves in the cache what a walk of the tree would, in a fraction of its time."""

    def visit(path: Path) -> None:
        there = data / path.relative_to(local)
        if path.is_dir():
            list(there.iterdir())
        else:
            there.read_bytes()

    with ThreadPoolExecutor(24) as pool:
        list(pool.map(visit, [local, *local.rglob("*")]))


@contextmanager
def staged(setup: Setup) -> Iterator[Stage]:
    if shutil.disk_usage("/dev/shm").free < 1024 * rig.MIB * setup.scale:
        raise SystemExit("/dev/shm has too little room for the files; --scale makes them smaller")
    with rig.scratch("/dev/shm") as scratch, connected(setup.link) as prefix:
        root = setup.data or scratch
        root.mkdir(parents=True, exist_ok=True)
        with origin.nginx(prefix, root) as server:
            yield Stage(setup, root, server)
