"""How files are ordered, named in messages and JSON, and named in a layer."""

from __future__ import annotations

import os
import re
import sys
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path, PurePosixPath

# File systems take 255 bytes a name; the rest is room for a page number and a suffix.
_LONGEST_STEM = 235


def spelt(name: str) -> str:
    r"""The name with each byte that is not UTF-8 written as `\xe9`."""
    return name.encode("utf-8", "surrogateescape").decode("utf-8", "backslashreplace")


def portable(name: str) -> str:
    """The same text for a file's name under every locale. `native` undoes it."""
    return os.fsencode(name).decode("utf-8", sys.getfilesystemencodeerrors())


def native(name: str) -> str:
    """A name from a UTF-8 file as this locale has it: an ASCII one cannot open `café.png` by its letters."""
    return os.fsdecode(name.encode("utf-8", sys.getfilesystemencodeerrors()))


def composed(name: str) -> str:
    """macOS may store é as an e and an accent, and other systems as one letter."""
    return unicodedata.normalize("NFC", name)


def printable(name: str | os.PathLike[str]) -> str:
    """The name as text that cannot steer a terminal."""
    return "".join(
        char if char.isprintable() or unicodedata.category(char) == "Zs" else ascii(char)[1:-1]
        for char in spelt(os.fspath(name))
    )


def locate(folder: Path, output: str) -> Path:
    """The file in `folder` whose name is spelt `output`."""
    raw = re.sub(r"\\x([89a-f][0-9a-f])", lambda match: chr(0xDC00 + int(match[1], 16)), output)
    as_spelt = folder / native(output)
    return as_spelt if raw == output or os.path.lexists(as_spelt) else folder / native(raw)


def natural_key(name: str) -> tuple[list[list[str | int]], str]:
    """Sorts f2 before f10 in any letter case, and a name before those that extend its stem."""
    path = PurePosixPath(name.casefold())
    parts = [re.split(r"(\d+)", part) for part in (*path.parent.parts, path.stem, path.suffix)]
    return [[int(run) if i % 2 else run for i, run in enumerate(part)] for part in parts], name


def numbered(stem: str, page: int) -> str:
    return f"{stem}_{page:05d}"


def output_stems(names: Sequence[str], counts: Sequence[int]) -> list[str]:
    """A distinct stem for each input. `counts` is how many numbered files it gives, or 0 for one file."""
    paths = [PurePosixPath(name) for name in names]
    namesakes = defaultdict(list)
    for path in paths:
        namesakes[_folded(path.stem)].append(path)
    wanted: dict[PurePosixPath, str] = {}
    for group in namesakes.values():
        wanted.update(zip(group, _told_apart(group), strict=True))

    stems: list[str] = []
    taken: set[str] = set()
    for path, count in zip(paths, counts, strict=True):
        base = stem = _shortened(wanted[path])
        copy = 1
        while not taken.isdisjoint(keys := _keys(stem, count)):
            copy += 1
            stem = f"{base}~{copy}"
        taken.update(keys)
        stems.append(stem)
    return stems


def _told_apart(paths: list[PurePosixPath]) -> list[str]:
    for stems in (
        [path.stem for path in paths],
        [str(path.parent / path.stem) for path in paths],
        [path.name for path in paths],
    ):
        if len({_folded(stem) for stem in stems}) == len(paths):
            return stems
    return [str(path) for path in paths]


def _keys(stem: str, count: int) -> list[str]:
    key = _folded(stem)
    return [numbered(key, page) for page in range(count)] or [key]


def _folded(name: str) -> str:
    """Equal for names that macOS or Windows would take for one file."""
    return unicodedata.normalize("NFD", spelt(name)).casefold()


def _shortened(stem: str) -> str:
    while len(os.fsencode(stem.rpartition("/")[2])) > _LONGEST_STEM:
        stem = stem[:-1]
    return stem
