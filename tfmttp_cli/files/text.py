"""Reading a small text file, however an editor saved it."""

from __future__ import annotations

import json
import stat
from pathlib import Path

from ..errors import TfmttpError


def read_text(path: Path, what: str, most_bytes: int, errors: str = "strict") -> str:
    """The text of `path`, which messages call `what`."""
    try:
        status = path.stat()
        too_large = stat.S_ISREG(status.st_mode) and status.st_size > most_bytes
        data = bytearray()
        with path.open("rb") as file:
            # In pieces, since a pipe does not tell its size.
            while not too_large and (piece := file.read(2**20)):
                data += piece
                too_large = len(data) > most_bytes
    except OSError as error:
        raise TfmttpError(f"Cannot read the {what} {path}: {error.strerror}. Check its path.") from None
    if too_large:
        raise TfmttpError(
            f"{path} is larger than the limit of {most_bytes // 2**20} MB for a {what}. "
            "Check that it is the right file."
        )
    # JSON and YAML mark UTF-16 and UTF-32 alike: by a byte-order mark, or by where the zeros fall.
    try:
        return data.decode(json.detect_encoding(data), errors).lstrip("\ufeff")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise TfmttpError(f"{path}, line {line}: this is not UTF-8 text. Save the file as UTF-8.") from None
