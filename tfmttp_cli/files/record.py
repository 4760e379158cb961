"""The list of what a run wrote. It is all that tells its files from anyone else's."""

from __future__ import annotations

import json
from collections.abc import Sequence
from pathlib import Path, PurePath

from ..errors import TfmttpError
from .names import native, portable, printable

RECORD = ".tfmttp-files.json"

_FORMAT, _VERSION = "tfmttp-files", 1
_LARGEST_RECORD = 1 << 30


def encode_record(names: Sequence[str]) -> bytes:
    """`names` are in the order of their arrival, so the one that marks a run as finished is the last."""
    record = {"format": _FORMAT, "version": _VERSION, "files": list(map(portable, names))}
    return json.dumps(record, indent=0).encode() + b"\n"


def recorded_files(folder: Path) -> list[str]:
    """What a run wrote in `folder`; nothing if none did."""
    path = folder / RECORD
    try:
        if not path.is_file():
            return []
        if path.stat().st_size > _LARGEST_RECORD:
            raise ValueError("too large")
        record = json.loads(path.read_bytes())
        names = record["files"]
        if (record["format"], record["version"]) != (_FORMAT, _VERSION) or not isinstance(names, list):
            raise ValueError("another format")
        if not all(map(_stays_inside, names)):
            raise ValueError("a file outside the folder")
        return list(map(native, names))
    except OSError as error:
        raise TfmttpError(
            f"Cannot open {printable(folder)}: {error.strerror}. Check its permissions."
        ) from error
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        raise TfmttpError(
            f"{printable(path)}, the list of an earlier run's files, is damaged or from a newer tfmttp. "
            "Remove it and that run's files, or use another folder."
        ) from error


def stores_above(name: str) -> list[str]:
    """The Zarr store that a recorded file is part of, and the folders between the two."""
    folders = [folder.as_posix() for folder in PurePath(name).parents] if ".zarr/" in name.lower() else []
    return [folder for folder in folders if ".zarr/" in f"{folder.lower()}/"]


def _stays_inside(name: str) -> bool:
    path = PurePath(name)
    return bool(path.parts) and not path.anchor and ".." not in path.parts and "\0" not in name
