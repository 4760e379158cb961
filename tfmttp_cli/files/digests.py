"""The SHA-256 of each file that steered a run, such as its mask, kept in a hidden file among its outputs."""

from __future__ import annotations

import hashlib
import json
from pathlib import Path

NAME = ".tfmttp-digests.json"

_HEADER = {"format": "tfmttp-digests", "version": 1}


def digest(path: Path) -> str:
    """Empty for a file that is gone, or is a pipe."""
    if not path.is_file():
        return ""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def write_digests(folder: Path, digests: dict[str, str]) -> None:
    (folder / NAME).write_text(json.dumps(_HEADER | {"sha256": digests}, indent=2) + "\n")


def read_digests(folder: Path) -> dict[str, str]:
    """Empty if the file is absent or damaged, so that no file passes for unchanged."""
    try:
        noted = json.loads((folder / NAME).read_bytes())
        return dict(noted["sha256"]) if _HEADER.items() <= noted.items() else {}
    except (OSError, ValueError, LookupError, TypeError, AttributeError):
        return {}
