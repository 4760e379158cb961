"""What a file's reader needs to know of the run: the user's choices, and the other inputs."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from pathlib import Path

from .names import printable

_MOST_NAMED = 8


class Survey:
    def __init__(
        self, inputs: Iterable[Path] = (), series: str | None = None, axes: str | None = None
    ) -> None:
        self.series = series
        self.axes = axes and axes.replace("P", "R")  # users say P for positions, and tifffile R
        self.inputs = tuple(inputs)
        self._by_target: dict[str, Path] | None = None
        self.taken: set[Path] = set()
        """The files that were found to be parts of a recording, and need no look of their own."""
        self.channels: dict[str, tuple[int, ...]] = {}
        """For each data set that lacks some of its files, the channels that were found."""

    def input_at(self, path: str | Path) -> Path | None:
        """The input that is this file, by whatever link."""
        if self._by_target is None:
            self._by_target = {os.path.realpath(each): each for each in self.inputs}
        return self._by_target.get(os.path.realpath(path))

    def choose(self, names: Sequence[str], default: int | None = None) -> int:
        """The place of --series among the names of a file's series."""
        wanted = self.series
        if wanted is None and (len(names) == 1 or default is not None):
            return default or 0
        if wanted is not None:
            named = [at for at, name in enumerate(names) if name.strip("/") == wanted.strip("/")]
            if len(named) == 1:
                return named[0]
            if wanted.isdecimal() and int(wanted) < len(names):
                return int(wanted)
        listed = [f"{at} {printable(name)}".strip() for at, name in enumerate(names[:_MOST_NAMED])]
        listed += ["..."] * (len(names) > _MOST_NAMED)
        held = f"{len(names)} series ({', '.join(listed).replace(';', ',')})"
        lacking = "" if wanted is None else f", and none is {printable(wanted)}"
        raise ValueError(f"it holds {held}{lacking}; give --series the name or number of one")
