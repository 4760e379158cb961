"""The background of a batch, against which every frame is held.

Frames are (n, channels, height, width), and `trust` is the share of each pixel that a frame really saw.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .courses import shrink_courses
from .light import Light
from .objects import Tolerance, find_objects
from .stacks import pooled, pooled_energy, some_pixels

_BRIGHT = 0.6  # of the ceiling
_ROBUST = 3  # times the variance of a mean: what a robust fit of the light leaves, with a margin


@dataclass(frozen=True)
class Sighting:
    """Some frames, held against the background."""

    coefficients: np.ndarray
    objects: np.ndarray
    residual: np.ndarray
    """(n, height, width), in the background's units: the mean of the channels, and 0 where not seen."""

    @cached_property
    def energy(self) -> np.ndarray:
        return pooled(np.square(self.residual))


@dataclass(frozen=True)
class Background:
    offset: float
    scale: float
    """It works on (frames − `offset`) / `scale`, whatever their units."""
    light: Light
    tolerance: Tolerance
    clipped: np.ndarray
    """(height, width): where most frames are saturated, and so hide what a darker frame should show."""
    ceiling: float
    unrest: float
    """The energy by which even the calmest frames differ from it, over that of its own detail."""
    mixing: np.ndarray
    """(channels, k, m): from coefficients, less the typical ones, to the m ways the light changes."""

    def sight(self, frames: np.ndarray, trust: np.ndarray) -> Sighting:
        frames = (frames - np.float32(self.offset)) / np.float32(self.scale)
        coefficients = np.tile(self.light.typical, (len(frames), 1, 1))
        objects = np.zeros(trust.shape, bool)
        for steps in (4, 1):
            coefficients = self.light.regress(frames, trust * ~objects, coefficients, steps)
            residual = frames - (scene := self.light.render(coefficients))
            energy = pooled_energy(residual, trust)
            objects = find_objects(energy, self.tolerance.of_frames(residual, energy, trust), self.tolerance)
            if not objects.any():
                break
        if self.clipped.any():  # a darker frame shows what clipping hid, but nothing dark on a bright ground
            level = scene.max(axis=1)
            hidden = (level > _BRIGHT * self.ceiling) & (residual.mean(axis=1) < 0)
            objects &= ~(self.clipped & (level < self.ceiling) & ~hidden)
        return Sighting(coefficients, objects, residual.mean(axis=1) * trust)

    def stricter(self, share: float) -> Background:
        """It proposes objects at this `share` of its usual cut-offs. A higher one is left to L."""
        return replace(self, tolerance=replace(self.tolerance, share=min(share, 1)))

    def in_input_units(self, coefficients: np.ndarray) -> np.ndarray:
        """Coefficients that give the background in the frames' own units. The second term is flat."""
        return self.scale * coefficients + self.offset * np.eye(1, coefficients.shape[-1], 1, np.float32)

    def levels(self, coefficients: np.ndarray, channel: int) -> np.ndarray:
        """(n,): how much brighter than usual each frame is as a whole, in its units, less its noise."""
        means = coefficients[:, channel] @ self.light.terms[channel].mean(axis=(1, 2))
        noise = some_pixels(self.tolerance.noise)
        variance = np.full((1, 1, len(means)), _ROBUST * noise.mean() / noise.size + 1e-20)
        return self.scale * shrink_courses(means[None, None].astype(float), variance)[0, 0]

    def patterns(self, coefficients: np.ndarray, channel: int) -> np.ndarray:
        """(n, 1 + m): a constant, and each way in which the light changes across the frames."""
        changes = (coefficients[:, channel] - self.light.typical[channel]) @ self.mixing[channel]
        return np.column_stack([np.ones(len(changes), np.float32), changes])

    def to_arrays(self) -> dict[str, np.ndarray]:
        parts = vars(self) | vars(self.light) | vars(self.tolerance)
        return {
            name: np.asarray(part)
            for name, part in parts.items()
            if name not in ("light", "tolerance", "share")
        }

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray]) -> Background:
        offset, scale, ceiling, unrest, usual, least = (
            arrays[name].item() for name in ("offset", "scale", "ceiling", "unrest", "usual", "least")
        )
        light = Light(arrays["terms"], arrays["typical"], arrays["variance"])
        tolerance = Tolerance(usual, least, arrays["noise"], arrays["roughness"], arrays["shading"])
        return cls(offset, scale, light, tolerance, arrays["clipped"], ceiling, unrest, arrays["mixing"])
