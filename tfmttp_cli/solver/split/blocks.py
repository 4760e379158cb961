"""Blocks: rectangles of the output that are split one at a time, through many frames."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..geometry.groups import Size, translation
from ..geometry.region import Region
from .cosines import OVERLAP, SIDE, STRIDE
from .wiener import TILE_STRIDE

_MARGINS = OVERLAP, 2 * STRIDE


@dataclass(frozen=True)
class Block(Region):
    """Blocks share one grid of tiles, and each sees all tiles that touch it, so they have no seams."""

    @property
    def shape(self) -> tuple[int, int]:
        """The height and width of its cube, which has a halo."""
        width, height = (-(-side // STRIDE) * STRIDE + SIDE for side in self.size)
        return height, width

    @property
    def core(self) -> tuple[slice, slice]:
        """Where its window lies in its cube."""
        return slice(OVERLAP, OVERLAP + self.size[1]), slice(OVERLAP, OVERLAP + self.size[0])

    @property
    def to_output(self) -> np.ndarray:
        """From its cube's pixels."""
        return translation(self.left - OVERLAP, self.top - OVERLAP)

    def cut(self, mirrored_image: np.ndarray) -> np.ndarray:
        height, width = self.shape
        return mirrored_image[..., self.top : self.top + height, self.left : self.left + width]

    def repeats(self) -> np.ndarray:
        """For each tile, the most by which the pixels that it holds twice raise the variance of a cosine."""
        tiles = (sliding_window_view(places, SIDE)[::STRIDE] for places in self._places)
        down, across = (1 + 2 * (SIDE - 1 - np.ptp(places, axis=1)) / SIDE for places in tiles)
        return np.outer(down, across).astype(np.float32)

    def reduced_window(self, shrink: int, shape: tuple[int, ...]) -> tuple[slice, slice]:
        """What its cube needs of an image that was reduced `shrink` times, to `shape`."""
        (rows, _), (columns, _) = self._interpolations(shrink, shape)
        return rows, columns

    def enlarged(self, part: np.ndarray, shrink: int, shape: tuple[int, ...]) -> np.ndarray:
        """Its cube as (n, pixels), from the `reduced_window` of (n, height, width) images."""
        (_, down), (_, across) = self._interpolations(shrink, shape)
        return (down @ (part.astype(np.float32, order="C") @ across.T)).reshape(len(part), -1)

    def _interpolations(self, shrink: int, shape: tuple[int, ...]) -> list[tuple[slice, np.ndarray]]:
        pairs = zip(self._places, shape, strict=True)
        return [_interpolation(places, shrink, length) for places, length in pairs]

    @cached_property
    def _places(self) -> list[np.ndarray]:
        """The output's row for each row of the cube, and its column for each column."""
        return [
            np.pad(np.arange(whole), _MARGINS, "symmetric")[start : start + length]
            for whole, start, length in zip(self.whole[::-1], (self.top, self.left), self.shape, strict=True)
        ]


def mirrored(images: np.ndarray) -> np.ndarray:
    """(..., height, width) images with the margins from which blocks are cut."""
    return np.pad(images, [(0, 0)] * (images.ndim - 2) + [_MARGINS] * 2, "symmetric")


def cover(size: Size, longest: int) -> list[Block]:
    """Nearly equal blocks whose sides are at most `longest`."""

    def spans(length: int) -> list[tuple[int, int]]:
        cells = math.ceil(length / TILE_STRIDE)
        count = math.ceil(cells / max(longest // TILE_STRIDE, 1))
        ends = [min(index * cells // count * TILE_STRIDE, length) for index in range(count + 1)]
        return [(start, stop - start) for start, stop in pairwise(ends)]

    return [Block(left, top, (w, h), size) for top, h in spans(size[1]) for left, w in spans(size[0])]


def _interpolation(places: np.ndarray, shrink: int, length: int) -> tuple[slice, np.ndarray]:
    """The stretch of a reduced axis that `places` lie in, and the matrix of linear interpolation from it."""
    at = np.clip((places + 0.5) / shrink - 0.5, 0, length - 1)
    first, last = math.floor(at.min()), math.ceil(at.max())
    weights = np.maximum(1 - np.abs(at[:, None] - np.arange(first, last + 1)), 0)
    return slice(first, last + 1), weights.astype(np.float32)
