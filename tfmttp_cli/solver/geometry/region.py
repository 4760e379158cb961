"""A rectangle of the output: what tiles and blocks have in common."""

from __future__ import annotations

from dataclasses import dataclass

from .groups import Size


@dataclass(frozen=True)
class Region:
    left: int
    top: int
    size: Size
    whole: Size
    """The size of the output."""

    @property
    def window(self) -> tuple[slice, slice]:
        return slice(self.top, self.top + self.size[1]), slice(self.left, self.left + self.size[0])
