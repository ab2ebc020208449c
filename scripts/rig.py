"""What the measuring scripts share: processes that end with their `with`, all on loopback."""

import json
import os
import re
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

PROJECT = Path(__file__).resolve().parent.parent
TARGET = PROJECT / os.environ.get("CARGO_TARGET_DIR", "target")
KIB, MIB = 1 << 10, 1 << 20

# No proxy or login of whoever runs the script.
ENVIRONMENT = {"PATH": os.environ["PATH"] + ":/usr/sbin:/sbin", "HOME": "/nonexistent"}

Command = Sequence[str | Path]


def need(*packages: str) -> None:
    subprocess.run([PROJECT / "scripts/need", *packages], check=True)


def binary(given: str | None) -> Path:
    """With none given, a release is built."""
    if given is None:
        subprocess.run(["cargo", "build", "--release", "--locked"], cwd=PROJECT, check=True)
    return Path(given or TARGET / "release/webcachefs").resolve()


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return int(probe.getsockname()[1])


def is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def is_mounted(folder: Path) -> bool:
    return f" {folder} " in Path("/proc/self/mounts").read_text()


@contextmanager
def scratch(parent: str | None = None) -> Iterator[Path]:
    """The servers' unprivileged workers can read it."""
    with tempfile.TemporaryDirectory(prefix="webcachefs-", dir=parent) as name:
        os.chmod(name, 0o755)
        yield Path(name)


@dataclass
class Process:
    handle: subprocess.Popen[bytes]
    log: Path

    def wait_until(self, is_done: Callable[[], bool]) -> None:
        deadline = time.monotonic() + 60
        while not is_done():
            if self.handle.poll() is not None or time.monotonic() > deadline:
                raise SystemExit(f"{self.handle.args!r} did not get there:\n{self.log.read_text()}")
            time.sleep(0.01)

    def status(self, field: str) -> int:
        """A number of /proc/PID/status. Memory is in KiB."""
        lines = Path(f"/proc/{self.handle.pid}/status").read_text().splitlines()
        return next(int(line.split()[1]) for line in lines if line.startswith(f"{field}:"))

    def address(self, flag: str) -> str:
        """Of a front of webcachefs."""
        return str(re.findall(rf"{flag} listens on (\S+)", self.log.read_text())[0])


@contextmanager
def running(command: Command) -> Iterator[Process]:
    with scratch() as folder, (folder / "log").open("w") as log:
        handle = subprocess.Popen(
            command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, cwd=folder, env=ENVIRONMENT
        )
        try:
            yield Process(handle, folder / "log")
        finally:
            handle.terminate()
            try:
                handle.wait(10)
            except subprocess.TimeoutExpired:
                handle.kill()
                handle.wait()


@dataclass
class Mount:
    root: Path
    process: Process

    def stats(self) -> dict[str, float]:
        stats: dict[str, float] = json.loads((self.root / ".ctl/stats.json").read_text())
        return stats

    def policies(self) -> list[str]:
        return [line.split()[0] for line in (self.root / ".ctl/policies").read_text().splitlines()]


@contextmanager
def mounting(command: Callable[[Path], Command]) -> Iterator[Mount]:
    """`command` mounts on the folder that it is given, and stays in the foreground."""
    with scratch() as folder:
        root = folder / "mount"
        root.mkdir()
        try:
            with running(command(root)) as process:
                process.wait_until(lambda: is_mounted(root))
                yield Mount(root, process)
        finally:
            if is_mounted(root):
                subprocess.run(["fusermount3", "-uz", root], check=False)


@contextmanager
def webcachefs(program: Path, *flags: str) -> Iterator[Mount]:
    with mounting(lambda root: [program, "mount", "--foreground", root, *flags]) as mount:
        yield mount


@contextmanager
def serving(program: Path, *flags: str) -> Iterator[Process]:
    with running([program, "serve", *flags]) as process:
        process.wait_until(lambda: "serving (process" in process.log.read_text())
        yield process


@contextmanager
def server(command: str, configuration: str) -> Iterator[str]:
    """Gives HOST:PORT. In both texts `@PORT` and `@DIR` are filled in, and the file is `@DIR/conf`."""
    with scratch() as folder:
        port = free_port()

        def filled(text: str) -> str:
            return text.replace("@PORT", str(port)).replace("@DIR", str(folder))

        (folder / "conf").write_text(filled(configuration))
        with running(filled(command).split()) as process:
            process.wait_until(lambda: is_listening(port))
            yield f"127.0.0.1:{port}"


@contextmanager
def nginx(root: Path, directives: str = "") -> Iterator[str]:
    kinds = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
    configuration = f"""
        load_module /usr/lib/nginx/modules/ngx_http_echo_module.so;
        daemon off; master_process off; pid @DIR/pid; events {{ worker_connections 4096; }}
        http {{
          include /etc/nginx/mime.types; default_type application/octet-stream;
          sendfile on; access_log off; log_not_found off; keepalive_requests 1000000;
          {"".join(f"{kind}_temp_path @DIR/{kind};" for kind in kinds)}
          server {{
            listen 127.0.0.1:@PORT backlog=4096; root {root}; autoindex on; expires 1h; {directives}
          }}
        }}"""
    with server("nginx -e stderr -c @DIR/conf", configuration) as address:
        yield address


def table(*rows: Sequence[str]) -> str:
    """In Markdown. The first row is the header."""
    lines = [f"| {' | '.join(row)} |" for row in rows]
    return "\n".join([lines[0], "|" + "---|" * len(rows[0]), *lines[1:]])
