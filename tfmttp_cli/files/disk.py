"""Small operations on files that must not go wrong halfway."""

from __future__ import annotations

import errno
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A path to write to, which becomes `path` only if the block ends well. It may be made a folder."""
    partial = path.with_name(f".{os.urandom(6).hex()}.partial")
    try:
        yield partial
        partial.replace(path)
    finally:
        if partial.is_dir():
            shutil.rmtree(partial, ignore_errors=True)
        else:
            partial.unlink(missing_ok=True)


def is_partial(path: Path) -> bool:
    """Whether a process that was killed inside `replacing` left this file."""
    return path.name.startswith(".") and path.suffix == ".partial"


def is_full(error: OSError) -> bool:
    # NumPy reports a write that fell short without an error number.
    return error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, None)


def contents(path: Path) -> list[os.stat_result]:
    """The status of a file, or of each file of a Zarr store."""
    if not path.is_dir():
        return [path.stat()]
    return [Path(folder, name).stat() for folder, _, names in os.walk(path) for name in names]


def total_bytes(path: Path) -> int:
    return sum(status.st_size for status in contents(path))


def file_version(path: Path) -> tuple[Path, int, int, int]:
    """Changes when the file does."""
    status = path.stat()
    return path, status.st_ino, status.st_size, status.st_mtime_ns
