"""The files that the far origin serves. Each set is made when a case first needs it."""

import os
import shutil
import sqlite3
import string
import subprocess
import tempfile
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from random import Random

from rig import KIB, MIB

from . import peers

LIBRARIES = Path(__file__).with_name("libraries.py")

# Raise it when a set changes, so that the copies which --data has kept are not used.
EDITION = 1


@dataclass(frozen=True)
class Dataset:
    name: str
    # Fills a folder, given seeded numbers and the size.
    fill: Callable[[Path, Random, int], None]
    # The bytes of its one large file. --scale leaves a set without one as it is.
    size: int = 0

    def scaled(self, scale: float) -> int:
        return int(self.size * scale)

    def made(self, root: Path, scale: float) -> Path:
        folder = root / f"{self.name}-{self.scaled(scale) // KIB}k-v{EDITION}"
        if not folder.exists():
            # A run that is stopped must not leave half a set under the name of a whole one.
            draft = Path(tempfile.mkdtemp(prefix=".draft-", dir=root))
            try:
                self.fill(draft, Random(self.name), self.scaled(scale))
                # A date within the present second would be no validator.
                for path in [draft, *draft.rglob("*")]:
                    os.utime(path, (1e9, 1e9))
                draft.chmod(0o755)
                draft.rename(folder)
            finally:
                shutil.rmtree(draft, ignore_errors=True)
        return folder


def word(numbers: Random) -> str:
    """It has no digits, so only a listing tells what comes next."""
    return "".join(numbers.choices(string.ascii_lowercase, k=8))


def write(path: Path, numbers: Random, size: int) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("wb") as file:
        file.writelines(numbers.randbytes(min(MIB, size - at)) for at in range(0, size, MIB))


def tree(branches: int, leaves: int, files: int) -> Callable[[Path, Random, int], None]:
    """Two levels of folders, with files of 1 to 31 KiB in the lower."""

    def fill(folder: Path, numbers: Random, _: int) -> None:
        for branch in [folder / word(numbers) for _ in range(branches)]:
            for leaf in [branch / word(numbers) for _ in range(leaves)]:
                for _ in range(files):
                    name = f"{word(numbers)}.{numbers.choice(['txt', 'jpg', 'json', 'csv'])}"
                    write(leaf / name, numbers, numbers.randrange(KIB, 31 * KIB))

    return fill


def flat(count: int, size: int, pattern: str) -> Callable[[Path, Random, int], None]:
    def fill(folder: Path, numbers: Random, _: int) -> None:
        for number in range(count):
            write(folder / pattern.format(number=number, word=word(numbers)), numbers, size)

    return fill


def one_file(folder: Path, numbers: Random, size: int) -> None:
    write(folder / "data.bin", numbers, size)


def huge_files(folder: Path, numbers: Random, size: int) -> None:
    flat(20, 64 * KIB, "{word}.bin")(folder, numbers, size)
    for path in folder.iterdir():
        os.truncate(path, 1024 * MIB)


def database(folder: Path, numbers: Random, size: int) -> None:
    rows = ((number, numbers.randbytes(200)) for number in range(size // 215))
    with closing(sqlite3.connect(folder / "data.db")) as connection, connection:
        connection.execute("create table items(id integer primary key, payload)")
        connection.executemany("insert into items values (?, ?)", rows)
    keys = numbers.choices(range(size // 215), k=300)
    queries = (f"select id, hex(payload) from items where id = {key};\n" for key in keys)
    (folder / "queries.sql").write_text("".join(queries))


def by_library(task: str, name: str) -> Callable[[Path, Random, int], None]:
    def fill(folder: Path, _: Random, size: int) -> None:
        subprocess.run([peers.PYTHON, "-I", LIBRARIES, task, folder / name, str(size)], check=True)

    return fill


TREE = Dataset("tree", tree(5, 6, 20))
FOLDERS = Dataset("folders", tree(10, 20, 3))
BIG_FOLDER = Dataset("crowd", flat(1000, 64 * KIB, "{word}.jpg"))
HUGE_FILES = Dataset("huge", huge_files)

# The origin has no index pages for these two.
SHARDS = Dataset("shards", flat(200, 64 * KIB, "part-{number:05}.tar"))
USERS = Dataset("users", flat(100, 2 * KIB, "{number}"))

LARGE_FILE = Dataset("large", one_file, 256 * MIB)
MEDIUM_FILE = Dataset("medium", one_file, 24 * MIB)
TABLE = Dataset("table", by_library("write-table", "data.parquet"), 128 * MIB)
ARRAY = Dataset("array", by_library("write-array", "data.npy"), 128 * MIB)
DATABASE = Dataset("database", database, 128 * MIB)
