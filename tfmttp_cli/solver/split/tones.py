"""Tone curves. Bracketed exposures differ by more than a gain, and are too few for slices to learn that."""

from __future__ import annotations

import numpy as np

from ..impulses import thinned
from .consensus import masked_median, median_model

_MOST_FRAMES = 9
_KNOTS = 48
_LEAST_SAMPLES = 10  # for each knot
_CLIPPED = 0.97  # of a frame's highest level


def tone_changes(frames: np.ndarray, trust: np.ndarray) -> np.ndarray | None:
    """What each frame's curve adds to a gain on the common scene; None unless that halves the residual.

    `frames` and the result are (n, channels, height, width).
    """
    count, channels = frames.shape[:2]
    places = thinned(np.flatnonzero((trust > 0.5).all(axis=0))) if count <= _MOST_FRAMES else ()
    if len(places) < _KNOTS * _LEAST_SAMPLES:
        return None
    planes = frames.reshape(count, channels, -1)
    samples = planes[..., places]
    curves = [_Curves(samples[:, channel]) for channel in range(channels)]
    scene = np.array([each.sampled_scene for each in curves])
    toned = np.stack([each.toned(plane) for each, plane in zip(curves, scene, strict=True)], axis=1)
    gains = (toned * scene).sum(axis=(1, 2), keepdims=True) / ((scene * scene).sum() + 1e-30)
    # Bold occluders mislead the curves and these gains alike, so the rival to beat is the robust one.
    plain = np.multiply(*median_model(samples[:, :, None], np.ones((count, 1, len(places)), np.float32), map))
    misses = [
        np.median(np.abs(samples - each.reshape(samples.shape))) for each in (toned, plain, gains * scene)
    ]
    if 2 * misses[0] >= min(misses[1:]):
        return None
    changes, seen = np.empty_like(planes), trust.reshape(count, -1) > 0.3
    for channel, each in enumerate(curves):
        plane = each.scene(planes[:, channel], seen)
        changes[:, channel] = each.toned(plane) - gains[:, 0] * plane
    return changes.reshape(frames.shape)


class _Curves:
    """One channel's curves between each frame and the scene, from (n, pixels) samples."""

    def __init__(self, samples: np.ndarray) -> None:
        self.quantiles = np.quantile(samples, np.linspace(0, 1, 4 * _KNOTS), axis=1).T
        # An occluder bends a frame's quantiles, but not its median at each level of the scene.
        scene = self.sampled_scene = self.scene(samples, True)
        ordered = np.vstack([scene, samples])[:, np.argsort(scene)]
        ends = np.linspace(-1, 1, _KNOTS + 1)[1:-1]
        cuts = np.clip((np.sin(ends * np.pi / 2) + 1) / 2 * len(scene), 1, len(scene) - 1).astype(int)
        parts = np.split(ordered, np.unique(cuts), axis=1)  # short at the ends, where levels lie far apart
        self.knots = np.transpose([np.median(part, axis=1) for part in parts])

    def scene(self, planes: np.ndarray, seen: np.ndarray | bool) -> np.ndarray:
        """The frames' median, each given the mean histogram. A clipped pixel counts only if all are."""
        common = self.quantiles.mean(axis=0)
        levelled = np.array(
            [np.interp(plane, own, common) for plane, own in zip(planes, self.quantiles, strict=True)],
            np.float32,
        )
        unclipped = seen & (planes < _CLIPPED * self.quantiles[:, -2:-1])
        return masked_median(levelled, unclipped | (seen & ~unclipped.any(axis=0)), 0)

    def toned(self, scene: np.ndarray) -> np.ndarray:
        return np.array([np.interp(scene, self.knots[0], own) for own in self.knots[1:]], np.float32)
