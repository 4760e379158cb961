"""Small operations on files that must not go wrong halfway."""

from __future__ import annotations

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A path to write to, which becomes `path` only if the block ends well."""
    partial = path.with_name(f".{os.urandom(6).hex()}.partial")
    try:
        yield partial
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def is_partial(path: Path) -> bool:
    """Whether a process that was killed inside `replacing` left this file."""
    return path.name.startswith(".") and path.suffix == ".partial"


def is_full(error: OSError) -> bool:
    # NumPy reports a write that fell short without an error number.
    return error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, None)


def write_atomically(path: Path, data: bytes) -> None:
    with replacing(path) as partial:
        partial.write_bytes(data)


def file_version(path: Path) -> tuple[Path, int, int, int]:
    """Changes when the file does."""
    status = path.stat()
    return path, status.st_ino, status.st_size, status.st_mtime_ns
