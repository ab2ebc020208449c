"""The work that needs polars, pyarrow or numpy. It runs as a program, in the peers' environment.

    libraries.py TASK PATH-OR-URL [SIZE]

A task that reads prints a digest of what it got. It puts its time in the file `seconds`, because
importing a library can take longer than the read.
"""

import hashlib
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

COLUMNS, ROW_GROUPS = [f"c{number}" for number in range(10)], 4
TWO_COLUMNS = ["c2", "c7"]


@contextmanager
def timed() -> Iterator[None]:
    started = time.perf_counter()
    yield
    Path("seconds").write_text(str(time.perf_counter() - started))


def print_digest(table: Any, columns: list[str]) -> None:
    for name in columns:
        print(name, hashlib.sha256(table[name].to_numpy().tobytes()).hexdigest())


def write_table(path: str, size: int) -> None:
    import numpy
    import pyarrow.parquet

    rows, numbers = size // 8 // len(COLUMNS), numpy.random.default_rng(1)
    table = pyarrow.table({name: numbers.random(rows) for name in COLUMNS})
    pyarrow.parquet.write_table(
        table, path, row_group_size=-(-rows // ROW_GROUPS), use_dictionary=False
    )


def write_array(path: str, size: int) -> None:
    import numpy

    numpy.save(path, numpy.random.default_rng(1).integers(1 << 32, size=size // 8))


def read_with_polars(source: str) -> None:
    import polars

    with timed():
        table = polars.scan_parquet(source).select(TWO_COLUMNS).collect()
    print_digest(table, TWO_COLUMNS)


def read_with_pyarrow(source: str, columns: list[str]) -> None:
    import fsspec.implementations.http

    # read_table would import this within its time.
    import pyarrow.dataset
    import pyarrow.parquet

    is_url = source.startswith("https://")
    filesystem = fsspec.implementations.http.HTTPFileSystem() if is_url else None
    with timed():
        table = pyarrow.parquet.read_table(source, columns=columns, filesystem=filesystem)
    print_digest(table, columns)


def sum_mapped(path: str) -> None:
    import numpy

    with timed():
        array = numpy.load(path, mmap_mode="r")
        total = array.sum()
    print(total, hashlib.sha256(array).hexdigest())


def main() -> None:
    match sys.argv[1:]:
        case ["write-table", path, size]:
            write_table(path, int(size))
        case ["write-array", path, size]:
            write_array(path, int(size))
        case ["polars", source]:
            read_with_polars(source)
        case ["pyarrow", source]:
            read_with_pyarrow(source, TWO_COLUMNS)
        case ["pyarrow-whole", source]:
            read_with_pyarrow(source, COLUMNS)
        case ["sum-mapped", path]:
            sum_mapped(path)
        case _:
            sys.exit(__doc__)


if __name__ == "__main__":
    main()
