"""How figures are printed."""

import os
import statistics
import subprocess
from collections.abc import Sequence
from pathlib import Path

import rig
from rig import KIB, MIB

US = "webcachefs"


def spread(seconds: list[float]) -> str:
    least, median, most = (
        it * 1000 for it in (min(seconds), statistics.median(seconds), max(seconds))
    )
    digits = 1 if median < 100 else 0
    return f"{median:,.{digits}f} ms ({least:,.{digits}f}–{most:,.{digits}f})"


def size(count: float) -> str:
    return f"{count / MIB:,.1f} MiB" if count >= MIB else f"{count / KIB:,.0f} KiB"


def print_row(cells: Sequence[str]) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def first_line(*command: str | Path) -> str:
    ran = subprocess.run(command, check=True, capture_output=True, text=True, env=rig.ENVIRONMENT)
    return " ".join((ran.stdout or ran.stderr).splitlines()[0].split()[:4])


def print_versions(*commands: rig.Command) -> None:
    commands += (["nginx", "-v"], ["curl", "-V"], ["uname", "-sr"])
    print(f"{os.cpu_count()} cores;", "; ".join(first_line(*it) for it in commands), end="\n\n")
