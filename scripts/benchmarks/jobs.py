"""What is timed from far away, and beside whom. `stage.py` says what the scripts may use."""

from dataclasses import dataclass, replace

from . import datasets
from .stage import Work


@dataclass(frozen=True)
class Job:
    # `{size}` is that of the large file.
    title: str
    work: Work
    peer: str
    # With none, the peer is another mount, which does the same work.
    peer_steps: list[str] | None
    # For the ratio at 40 ms and 1 Gbit/s.
    target: str = ""


SAME_TREE = "cd out; find . -type f -print0 | sort -z | xargs -0 sha256sum; find . -type d | sort"
SAME_LINES = "sort out"


def rclone(command: str, destination: str = "") -> str:
    return f'rclone {command} --http-url "$URL/" :http: {destination}'


def library(task: str, source: str) -> str:
    return f'python -I "$LIBRARIES" {task} "{source}" >out'


def download(title: str, data: datasets.Dataset, target: str) -> Job:
    work = Work(data, 'cat "$DATA/data.bin" >out', 'cmp out "$LOCAL/data.bin"')
    return Job(title, work, "curl", ['curl -sSf "$URL/data.bin" >out'], target)


def parquet(title: str, task: str, peer: str, target: str) -> Job:
    work = Work(datasets.TABLE, library(task, "$DATA/data.parquet"))
    return Job(title, work, peer, [library(task, "$URL/data.parquet")], target)


def beside_curl_first(title: str, work: Work, name: str, target: str = "") -> Job:
    fetch = f'curl -sSf --create-dirs -o copy/{name} "$URL/{name}"'
    return Job(title, work, "curl first", [fetch, work.step], target)


def beside_rclone_first(title: str, step: str, check: str) -> Job:
    work = Work(datasets.TREE, step, check)
    return Job(title, work, "`rclone copy` first", [rclone("copy", "copy"), step])


def walk(is_reversed: bool) -> str:
    return f"""python -I - "$DATA" >out <<END
import os, sys
for folder, folders, files in os.walk(sys.argv[1]):
    folders.sort(reverse={is_reversed})
    for name in sorted(files, reverse={is_reversed}):
        with open(os.path.join(folder, name), "rb") as file:
            sys.stdout.buffer.write(file.read())
END"""


BACKWARDS = """python -I - "$DATA/data.bin" >out <<END
import os, sys
file = os.open(sys.argv[1], os.O_RDONLY)
for offset in reversed(range(0, os.fstat(file).st_size, 65536)):
    sys.stdout.buffer.write(os.pread(file, 65536, offset))
END"""

COPY = Work(datasets.TREE, 'cp -r "$DATA" out', SAME_TREE)

EVERYDAY = {
    "cp": Job("`cp -r` of 600 small files", COPY, "`rclone copy`", [rclone("copy", "out")], "3"),
    "find": Job(
        "`find` over 210 folders",
        # rclone ends the name of a folder with a slash.
        Work(
            datasets.FOLDERS,
            r"""find "$DATA" -mindepth 1 -type d -printf '%P/\n' -o -printf '%P\n' >out""",
            SAME_LINES,
        ),
        "`rclone lsf -R`",
        [rclone("lsf -R") + ">out"],
        "1.5",
    ),
    "shards": Job(
        "200 numbered shards of 64 KiB, with no index page",
        Work(datasets.SHARDS, 'cat "$DATA"/part-{00000..00199}.tar >out'),
        "one curl",
        ['curl -sSf "$URL"/part-{00000..00199}.tar >out'],
        "5",
    ),
    "file256": download("One file of {size}", datasets.LARGE_FILE, "1.35"),
    "file24": download("One file of {size}", datasets.MEDIUM_FILE, "0.9"),
    "polars": parquet("polars, 2 of 10 columns of {size}", "polars", "polars on the URL", "0.9"),
    "pyarrow": parquet("pyarrow, 2 of 10 columns of {size}", "pyarrow", "with fsspec", "1.5"),
    "pyarrow-whole": parquet("pyarrow, all of {size}", "pyarrow-whole", "with fsspec", "1"),
    "mmap": beside_curl_first(
        "A pass over a memory-mapped array of {size}",
        Work(datasets.ARRAY, library("sum-mapped", "$DATA/data.npy")),
        "data.npy",
        "1",
    ),
    "sqlite": beside_curl_first(
        "300 scattered rows from {size} of SQLite",
        Work(datasets.DATABASE, 'sqlite3 -readonly "$DATA/data.db" <"$LOCAL/queries.sql" >out'),
        "data.db",
        "0.7",
    ),
    "expired": Job(
        "The 600 files again, after they have expired", replace(COPY, is_repeat=True), "", None, "5"
    ),
}

# These have no targets. They show whether a gain holds for other programs of the same kind.
OTHER_ORDERS = {
    "tar": beside_rclone_first(
        "`tar c` of 600 small files",
        'tar -cf all.tar -C "$DATA" .',
        f"mkdir out; tar -xf all.tar -C out; {SAME_TREE}",
    ),
    "walk": beside_rclone_first("`os.walk` over them, sorted", walk(False), "sha256sum out"),
    "walk-back": beside_rclone_first("`os.walk` over them, reversed", walk(True), "sha256sum out"),
    # With -c every file is read to its end, and has a line.
    "grep": beside_rclone_first(
        "`grep -r` in them", '(cd "$DATA"; grep -rac e .) >out', SAME_LINES
    ),
    "rsync": Job(
        "`rsync -r` of them",
        Work(datasets.TREE, 'rsync -r "$DATA/" out', SAME_TREE),
        "`rclone copy`",
        [rclone("copy", "out")],
    ),
    "sizes": Job(
        "`find` with sizes over 210 folders",
        Work(datasets.FOLDERS, r"""find "$DATA" -type f -printf '%s;%P\n' >out""", SAME_LINES),
        "`rclone lsf -R`",
        [rclone("lsf -R --files-only --format sp") + ">out"],
    ),
    "backwards": beside_curl_first(
        "One file of {size}, from its end to its start",
        Work(datasets.MEDIUM_FILE, BACKWARDS),
        "data.bin",
    ),
}
