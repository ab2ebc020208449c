"""What the origin pays for a reader who wants little. These cases count, and time nothing."""

from collections.abc import Callable
from dataclasses import dataclass

from rig import MIB

from . import datasets
from .stage import Turn, Work


@dataclass(frozen=True)
class Case:
    title: str
    # It writes all that it reads to `out`.
    work: Work
    limit: str
    is_kept: Callable[[Turn], bool]


def files_fetched(turn: Turn) -> int:
    # nginx answers the name of a folder with a 301 that adds the slash.
    targets = {it.target for it in turn.requests if it.method == "GET" and it.status != 301}
    return sum(not target.endswith("/") for target in targets)


def first_files(count: int) -> str:
    return f'cd "$DATA"; cat $(ls | sed -n 1,{count}p) >"$OLDPWD/out"'


def wasting_little(title: str, work: Work) -> Case:
    limit = "waste of 4 times the use"
    return Case(title, work, limit, lambda turn: turn.bytes_sent() <= 5 * turn.output_bytes)


def guessing_nothing(title: str, work: Work) -> Case:
    return Case(title, work, "no other URL", lambda it: len({r.target for r in it.requests}) <= 10)


# The origin ignores a query, but the local files of the check have none.
PAGES = """for page in {1..10}; do
      name="part-00000.tar?page=$page"; [ "$DATA" != "$LOCAL" ] || name=part-00000.tar
      cat "$DATA/$name"
    done >out"""

CASES = {
    "ls-then-one": Case(
        "`ls -l` of 1,000 files, and then one",
        Work(datasets.BIG_FOLDER, f'ls -l "$DATA" >listing; {first_files(1)}'),
        "no other file",
        lambda turn: files_fetched(turn) == 1,
    ),
    "four": Case(
        "The first 4 of 1,000 files",
        Work(datasets.BIG_FOLDER, first_files(4)),
        "20 requests",
        lambda turn: len(turn.requests) <= 20,
    ),
    "heads": Case(
        "The first 4 KiB of 20 files of 1 GiB",
        Work(datasets.HUGE_FILES, 'head -qc 4096 "$DATA"/* >out'),
        "2 MiB for each",
        lambda turn: turn.bytes_sent() <= 20 * 2 * MIB,
    ),
    "some-files": wasting_little(
        "The first 20 of 1,000 files", Work(datasets.BIG_FOLDER, first_files(20))
    ),
    "some-shards": wasting_little(
        "The first 10 of 200 shards",
        Work(datasets.SHARDS, 'cat "$DATA"/part-{00000..00009}.tar >out'),
    ),
    "some-bytes": wasting_little(
        "The first 8 MiB of a file of {size}",
        Work(datasets.LARGE_FILE, 'head -c 8M "$DATA/data.bin" >out'),
    ),
    "queries": guessing_nothing("10 URLs with `?page=N`", Work(datasets.SHARDS, PAGES)),
    "users": guessing_nothing(
        "10 documents like `/users/17`", Work(datasets.USERS, 'cat "$DATA"/{11..20} >out')
    ),
}
