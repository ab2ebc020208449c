"""Runs the cases whose origin is far away, and prints their tables."""

import statistics
from collections.abc import Callable

import rig

from . import jobs, peers, politeness
from .jobs import Job
from .report import US, print_row, print_versions, size, spread
from .stage import Setup, Stage, Turn, Work, staged

JOBS = jobs.EVERYDAY | jobs.OTHER_ORDERS


def titled(title: str, work: Work, setup: Setup) -> str:
    return title.format(size=size(work.data.scaled(setup.scale)).replace(".0 ", " "))


def traffic(turns: list[Turn]) -> str:
    requests = statistics.median_low(len(turn.requests) for turn in turns)
    return f"{requests:,} for {size(statistics.median(turn.bytes_sent() for turn in turns))}"


def peer_of(stage: Stage, name: str, job: Job) -> tuple[str, Callable[[], Turn]]:
    setup, label, steps = stage.setup, f"{name}.peer", job.peer_steps
    if steps is not None:
        return job.peer, lambda: stage.by_peer(label, job.work, steps)
    if (baseline := setup.baseline) is not None:
        return "the baseline", lambda: stage.on_mount(label, job.work, [baseline])
    command = [str(setup.program), *setup.flags, "--look-ahead", "off"]
    return "`--look-ahead off`", lambda: stage.on_mount(label, job.work, command)


def race(stage: Stage, name: str, rounds: int, is_alone: bool) -> None:
    job, setup = JOBS[name], stage.setup
    peer, peers_turn = peer_of(stage, name, job)
    ours: list[Turn] = []
    theirs: list[Turn] = []
    sides: list[tuple[list[Turn], Callable[[], Turn]]] = [
        (ours, lambda: stage.on_mount(name, job.work, [setup.program, *setup.flags]))
    ]
    sides += [] if is_alone else [(theirs, peers_turn)]
    for _ in range(rounds):
        for turns, take_turn in sides:
            turns.append(take_turn())
        sides.reverse()

    our_times, their_times = ([turn.seconds for turn in turns] for turns in (ours, theirs))
    cells = [titled(job.title, job.work, setup), spread(our_times)]
    if is_alone:
        print_row([*cells, traffic(ours)])
    else:
        ratio = statistics.median(their_times) / statistics.median(our_times)
        cells += [peer, spread(their_times), f"{ratio:.2f}", job.target]
        print_row([*cells, traffic(ours), traffic(theirs)])


def count(stage: Stage, name: str) -> None:
    case, setup = politeness.CASES[name], stage.setup
    # What the mount fetches after the reader has gone counts too.
    linger = 1 + setup.link.rtt_ms / 100
    turn = stage.on_mount(name, case.work, [setup.program, *setup.flags], linger)
    print_row(
        [
            titled(case.title, case.work, setup),
            f"{len(turn.requests):,}",
            f"{politeness.files_fetched(turn):,}",
            size(turn.bytes_sent()),
            size(turn.output_bytes),
            case.limit,
            "yes" if case.is_kept(turn) else "NO",
        ]
    )


def run(names: list[str], setup: Setup, rounds: int, is_alone: bool) -> None:
    rig.need("fuse3", "nginx", "curl", "openssl", "iproute2", "util-linux", "sqlite3", "rsync")
    programs = peers.install(peers.RCLONE, *peers.LIBRARIES)
    print(f"{setup.link}; {', '.join(peers.LIBRARIES).replace('==', ' ')}")
    print_versions([programs / "rclone", "version"])
    with staged(setup) as stage:
        if timed := [name for name in names if name in JOBS]:
            beside = ["Beside", "Its time", "Ratio", "Target", "Our requests", "Its requests"]
            print(rig.table(["Work", US, *(["Requests"] if is_alone else beside)]), flush=True)
            for name in timed:
                race(stage, name, rounds, is_alone)
            print()
        if counted := [name for name in names if name in politeness.CASES]:
            header = ["Work", "Requests", "Files fetched", "Sent", "Used", "Limit", "Kept"]
            print(rig.table(header), flush=True)
            for name in counted:
                count(stage, name)
