"""Finished runs on disk, so that an interrupted experiment goes on where it stopped."""

import hashlib
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np

from tfmttp_cli import __version__
from tfmttp_cli.files.disk import replacing

from .columns import Column

Record = dict[str, Any]
_FORMAT = 1


@dataclass(frozen=True)
class Journal:
    """One folder for each column and one file for each run, named by a hash of all that went into it."""

    folder: Path

    def recall(
        self, column: Column, task: str, images: Sequence[np.ndarray], run: Callable[[], Record]
    ) -> Record:
        """What `run` returns, from the file if this column has done `task` on these images before."""
        digest = hashlib.sha256(repr((_FORMAT, __version__, task, sorted(column.keys.items()))).encode())
        for image in images:
            digest.update(image.tobytes())
        path = self.folder / column.name / f"{digest.hexdigest()[:20]}.npz"
        try:
            return _load(path)
        except (FileNotFoundError, BadZipFile, EOFError, ValueError):
            print(f"{column.name}: {task}", file=sys.stderr)
        record = run()
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as partial, partial.open("wb") as file:
            np.savez(file, **record)
        return _load(path)


def _load(path: Path) -> Record:
    with path.open("rb") as file, np.load(file) as stored:
        return {name: stored[name][()] for name in stored}
