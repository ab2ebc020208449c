"""A slow link between two network namespaces, which have no other way out.

Each has a TUN device, and a process carries packets from one to the other, late. So the kernel's own
TCP pays for handshakes, slow start and windows. netem would do the same, but many kernels lack it.
"""

import ctypes
import fcntl
import math
import os
import select
import struct
import subprocess
import sys
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import rig

# From the block that RFC 2544 sets aside for benchmarks.
CLIENT, SERVER = "198.19.0.1", "198.19.0.2"

# From linux/sched.h and linux/if_tun.h.
CLONE_NEWNET = 0x4000_0000
TUNSETIFF, TUNSETOFFLOAD = 0x4004_54CA, 0x4004_54D0
IFF_TUN, IFF_NO_PI, IFF_VNET_HDR = 0x1, 0x1000, 0x4000
TUN_F_CSUM, TUN_F_TSO4 = 0x1, 0x2

LARGEST_PACKET = 65536 + 64

# A packet that would wait longer than this for the wire is dropped, as a router would drop it.
BUFFER_SECONDS = 0.25


@dataclass(frozen=True)
class Link:
    rtt_ms: float
    mbit: float

    def __str__(self) -> str:
        return f"{self.rtt_ms:g} ms round trip, {self.mbit:g} Mbit/s"


def enter_namespace(own: str, other: str) -> int:
    """Moves this process to a new network namespace, and returns its end of the link."""
    if ctypes.CDLL(None, use_errno=True).unshare(CLONE_NEWNET) != 0:
        raise SystemExit(f"cannot make a network namespace: {os.strerror(ctypes.get_errno())}")
    device = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
    request = struct.pack("16sH22x", b"wire", IFF_TUN | IFF_NO_PI | IFF_VNET_HDR)
    fcntl.ioctl(device, TUNSETIFF, request)
    # The kernel then hands over 64 KiB at a time and computes no checksums, which keeps this cheap.
    fcntl.ioctl(device, TUNSETOFFLOAD, TUN_F_CSUM | TUN_F_TSO4)
    # Cubic is named because it is the usual choice, and the machine's own may be another.
    commands = f"""link set lo up
        link set wire txqueuelen 8192 up
        address add {own}/32 dev wire
        route add {other}/32 dev wire congctl cubic"""
    subprocess.run(["ip", "-batch", "-"], input=commands.encode(), check=True, env=rig.ENVIRONMENT)
    # No turn may gain from what TCP learnt in the one before.
    Path("/proc/sys/net/ipv4/tcp_no_metrics_save").write_text("1")
    return device


class Lane:
    """One direction of the link."""

    def __init__(self, link: Link, source: int, sink: int) -> None:
        self.source, self.sink = source, sink
        self.delay, self.seconds_a_byte = link.rtt_ms / 2000, 8 / (link.mbit * 1e6)
        self.wire_is_free_at = 0.0
        # Each with the time of its arrival.
        self.packets: deque[tuple[float, bytes]] = deque()

    def take(self, now: float) -> None:
        with suppress(BlockingIOError):
            while packet := os.read(self.source, LARGEST_PACKET):
                start = max(now, self.wire_is_free_at)
                if start - now <= BUFFER_SECONDS:
                    self.wire_is_free_at = start + len(packet) * self.seconds_a_byte
                    self.packets.append((self.wire_is_free_at + self.delay, packet))

    def next_arrival(self) -> float:
        return self.packets[0][0] if self.packets else math.inf

    def deliver(self, now: float) -> None:
        while self.next_arrival() <= now:
            os.write(self.sink, self.packets.popleft()[1])


def carry(link: Link, client: int, server: int) -> None:
    """Runs until its standard input closes, so that it cannot outlive the benchmark."""
    lanes = [Lane(link, client, server), Lane(link, server, client)]
    # Waking up costs more than copying, so packets that are due this close together go together.
    tick = min(0.001, link.rtt_ms / 40_000)
    ready: list[int] = []
    while 0 not in ready:
        now = time.monotonic()
        for lane in lanes:
            lane.deliver(now)
        for lane in lanes:
            lane.take(now)
        wake = max(now + tick, min(lane.next_arrival() for lane in lanes))
        # A packet for a wire that is busy until then leaves no sooner for being seen at once.
        watched = [lane.source for lane in lanes if lane.wire_is_free_at < wake]
        timeout = None if wake == math.inf else max(0, wake - time.monotonic())
        ready = select.select([0, *watched], [], [], timeout)[0]


@contextmanager
def connected(link: Link) -> Iterator[list[str]]:
    """Puts this process at the client's end for good. Gives a prefix for commands at the other."""
    device = enter_namespace(CLIENT, SERVER)
    command = [sys.executable, "-m", __name__, str(link.rtt_ms), str(link.mbit), str(device)]
    with subprocess.Popen(
        command,
        cwd=rig.PROJECT / "scripts",
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        pass_fds=[device],
        # Ctrl-C must leave the link up while the mounts close their connections.
        start_new_session=True,
    ) as carrier:
        os.close(device)
        if carrier.stdout is None or not carrier.stdout.readline():
            raise SystemExit("the link did not come up")
        yield ["nsenter", f"--net=/proc/{carrier.pid}/ns/net"]


def main() -> None:
    rtt_ms, mbit, client = sys.argv[1:]
    server = enter_namespace(SERVER, CLIENT)
    # A real link does not slow down when the programs at its ends are busy.
    with suppress(PermissionError):
        os.nice(-15)
    print("up", flush=True)
    carry(Link(float(rtt_ms), float(mbit)), int(client), server)


if __name__ == "__main__":
    main()
