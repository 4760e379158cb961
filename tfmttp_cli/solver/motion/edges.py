"""The directions of edges, which pictures of one kind of thing share, and the places where a batch agrees."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import cv2
import numpy as np

from ..geometry.groups import Size
from ..geometry.pyramid import gradients
from ..geometry.warp import sample
from ..statistics import median, thinned

_FADE = 9  # pixels across which trust returns beside a border or a hole
# Blurs, in pixels. A batch's statistics are pooled over more than one edge, or they would learn its chance.
_VARIANCE_POOL, _PLACE_POOL = 3, 6
_HALF_WEIGHT = 0.4  # of the best place's agreement. Without a ceiling, the one best place takes over.
_VARIANCE_FLOOR = 3  # times the mean
_CORNER = 0.055  # of a side: about the radius of an eye
UNSIGNED = slice(2, 4)
"""The planes that ignore which side of an edge is the brighter."""


def blurred(image: np.ndarray, sigma: float) -> np.ndarray:
    side = 2 * int(2.5 * sigma + 0.5) + 1
    return cv2.GaussianBlur(image, (side, side), sigma)


def squares(planes: np.ndarray) -> np.ndarray:
    """Summed over the planes."""
    return np.square(planes) @ np.ones(planes.shape[-1], np.float32)


@dataclass(frozen=True)
class Edges:
    """Of some frames, on one grid."""

    planes: np.ndarray
    """(frames, height, width, 4): the strength of the edges times cos θ, sin θ, cos 2θ and sin 2θ."""
    trust: np.ndarray
    """(frames, height, width)."""

    @classmethod
    def of(cls, views: Sequence[tuple[np.ndarray, np.ndarray]], sigma: float, corners: bool) -> Edges:
        """Of pictures and their trust, pooled over `sigma` pixels. With `corners`, lone edges fade."""
        faded = [2 * cv2.blur(seen, (_FADE, _FADE), borderType=cv2.BORDER_CONSTANT) - 1 for _, seen in views]
        return cls(np.array([_planes(grey, sigma, corners) for grey, _ in views]), np.clip(faded, 0, 1))

    @property
    def size(self) -> Size:
        return self.trust.shape[2], self.trust.shape[1]

    def warped(self, poses: np.ndarray) -> Edges:
        """By poses that turn too little for the directions to change."""
        result = Edges(np.empty_like(self.planes), np.empty_like(self.trust))
        for at, pose in enumerate(poses):
            sample(self.planes[at], pose, self.size, out=result.planes[at])
            sample(self.trust[at], pose, self.size, out=result.trust[at])
        return result


def _planes(grey: np.ndarray, sigma: float, corners: bool) -> np.ndarray:
    """The pair in 2θ ignores which side of an edge is the brighter. Contrast is levelled, place by place."""
    across, down = gradients(blurred(grey, 0.7))
    gains = _cornerness(across, down)[..., None] if corners else 1
    length = np.hypot(across, down) + np.float32(1e-9)
    cosine, sine, strength = across / length, down / length, length ** np.float32(0.6)
    across, down = strength * cosine, strength * sine
    planes = cv2.merge([across, down, 0.8 * (across * cosine - down * sine), 1.6 * across * sine])
    planes = blurred(planes, sigma)
    energy = blurred(squares(planes), 2 * sigma)
    floor = 0.05 * median(thinned(energy)) + 1e-3 * energy.mean() + 1e-12
    planes /= np.sqrt(energy + np.float32(floor))[..., None]
    return (planes - blurred(planes, 3 * sigma)) * gains


def _cornerness(across: np.ndarray, down: np.ndarray) -> np.ndarray:
    """From 1 where edges run in several directions, to near 0 along a lone one, by the structure tensor."""
    tensor = blurred(cv2.merge([across * across, across * down, down * down]), _CORNER * across.size**0.5)
    xx, xy, yy = cv2.split(tensor)
    coherence = np.hypot(xx - yy, 2 * xy) / (xx + yy + np.float32(1e-9))
    return np.clip(2 * (1 - coherence), 0.05, 1)


def turned(planes: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """One frame's planes after a similarity, with their directions turned too."""
    angle, mix = np.arctan2(matrix[1, 0], matrix[0, 0]), np.zeros((4, 4), np.float32)
    for at, times in ((0, 1), (2, 2)):
        cosine, sine = np.cos(times * angle), np.sin(times * angle)
        mix[at : at + 2, at : at + 2] = [[cosine, sine], [-sine, cosine]]
    return sample(planes, np.linalg.inv(matrix), (planes.shape[1], planes.shape[0])) @ mix


@dataclass(frozen=True)
class MeanEdges:
    """What a batch's edges have in common."""

    mean: np.ndarray
    variance: np.ndarray
    shared: np.ndarray
    """In each place, the energy that the frames share, over their variance."""

    @classmethod
    def of(cls, edges: Edges) -> MeanEdges:
        count = edges.trust.sum(axis=0) + np.float32(1e-3)
        mean = np.einsum("nhw,nhwp->hwp", edges.trust, edges.planes) / count[..., None]
        between = count * squares(mean)
        within = np.einsum("nhw,nhw->hw", edges.trust, squares(edges.planes)) - between
        freedom = blurred(np.maximum(count - 1, 0), _VARIANCE_POOL) + np.float32(1e-3)
        variance = np.abs(blurred(within, _VARIANCE_POOL)) / freedom + np.float32(1e-6)
        shared = np.maximum(blurred(between, _VARIANCE_POOL) - variance, 0) / (freedom + 1)
        return cls(mean, variance, blurred(shared / variance, _PLACE_POOL))

    @cached_property
    def places(self) -> np.ndarray:
        """How much each place steers, from 0 to 1."""
        half = np.float32(_HALF_WEIGHT * self.shared.max() + 1e-9)
        return (1 + _HALF_WEIGHT) * self.shared / (self.shared + half)

    @cached_property
    def precision(self) -> np.ndarray:
        return 1 / (self.variance + _VARIANCE_FLOOR * self.variance.mean())

    @cached_property
    def strength(self) -> np.ndarray:
        """The energy of the mean, up to 1 in its boldest twentieth."""
        energy = blurred(squares(self.mean), 2)
        return np.minimum(energy / (np.sort(energy, axis=None)[-1 - energy.size // 20] + 1e-20), 1)

    def unshared(self, places: np.ndarray) -> float:
        """The share of the edges' energy in which the frames differ."""
        variance = np.vdot(self.variance, places)
        return float(variance / (variance + np.vdot(squares(self.mean), places) + 1e-20))

    def of_others(self, edges: Edges, included: bool) -> np.ndarray:
        """The mean for each frame: without it, if the frames are `included` in the mean."""
        if not included:
            return self.mean[None]
        count, own = edges.trust.sum(axis=0)[..., None], edges.trust[..., None]
        return (self.mean * count - edges.planes * own) / np.maximum(count - own, 0.5)

    def correlations(self, edges: Edges, included: bool, planes: slice = slice(None)) -> np.ndarray:
        """Of each frame with the mean of the others, in the places that steer."""
        weight = (edges.trust * self.places * self.precision)[..., None]
        own, others = edges.planes[..., planes], self.of_others(edges, included)[..., planes]
        cross, one, other = (
            (weight * a * b).sum(axis=(1, 2, 3)) for a, b in ((own, others), (own, own), (others, others))
        )
        return cross / (np.sqrt(one * other) + 1e-12)
