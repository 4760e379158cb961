"""D: one block of the aligned frames, with all that is known of it before it is split."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import cv2
import numpy as np

from ..geometry.pyramid import tall
from .backdrop import Backdrop
from .noise import Noise

FULL_TRUST = 255
"""How much of a pixel a frame really saw is kept in a byte."""
# Trust is the cube root of the share that no impulse hit, and 0 where a pixel is missing.
_GUESSED = np.r_[0, FULL_TRUST * (1 - np.linspace(0, 1, FULL_TRUST + 1)[1:] ** 3)].round().astype(np.uint8)


@dataclass(frozen=True)
class Channel:
    values: np.ndarray
    """(frames, height, width) float32, with the impulses filled in from around. The split uses it up."""
    impulses: np.ndarray
    """The rising flat indices of the pixels that they touch."""
    heights: np.ndarray
    """What they had added there."""
    noise: Noise
    backdrop: Backdrop

    def only(self, kept: np.ndarray) -> Channel:
        """With those of its frames that are `kept`."""
        size, backdrop = self.values[0].size, self.backdrop
        frames, places = np.divmod(self.impulses, size)
        impulses = (np.cumsum(kept) - 1)[frames] * size + places
        backdrop = replace(
            backdrop,
            coefficients=backdrop.coefficients[kept],
            patterns=backdrop.patterns[kept],
            levels=backdrop.levels[kept],
        )
        return Channel(
            self.values[kept], impulses[kept[frames]], self.heights[kept[frames]], self.noise, backdrop
        )


@dataclass(frozen=True)
class Observed:
    """Its masks are (frames, height, width)."""

    channels: Sequence[Channel]
    trust: np.ndarray
    """Up to FULL_TRUST. It is 0 where a pixel is missing, and between where impulses are dense."""
    objects: np.ndarray | None
    """Those that the reduced frames propose."""
    fresh: np.ndarray
    """(frames,): which are no repeats."""
    mirrored: np.ndarray
    """For each tile, the factor by which mirroring at the border raises its noise."""
    related: bool
    """Whether the frames were aligned. If not, they share nothing."""
    poses: np.ndarray | None
    """(frames, 3, 3), from its pixels to the sensor's. None if there is salt or pepper, which is no scene."""

    @cached_property
    def guessed(self) -> np.ndarray | None:
        """How much of each pixel dense impulses hit, up to FULL_TRUST; None if they hit none."""
        guessed = cv2.LUT(tall(self.trust), _GUESSED)
        return guessed.reshape(self.trust.shape) if cv2.countNonZero(guessed) else None
