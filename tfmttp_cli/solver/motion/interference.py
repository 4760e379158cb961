"""Electrical interference: whole rows or columns that rise and fall together."""

from __future__ import annotations

from collections.abc import Sequence

import cv2
import numpy as np

from ..statistics import median, thinned

_BAND_LIKENESS = 0.25  # a correlation that the lines of a scene seldom keep up across a frame


def banded(images: Sequence[tuple[np.ndarray, np.ndarray]], axis: int) -> bool:
    """Whether the thirds of each line go up and down together, in these images with their trust."""

    def likeness(image: np.ndarray, trust: np.ndarray) -> float:
        reach = 2 * median(thinned(np.abs(image))[thinned(trust) > 0.5])  # so that no one edge decides
        parts = (
            np.array_split(each, 3, axis=axis) for each in (np.clip(image, -reach, reach) * trust, trust)
        )
        thirds = np.array(
            [
                part.sum(axis=axis) / np.sqrt(seen.sum(axis=axis) + 1)
                for part, seen in zip(*parts, strict=True)
            ]
        )
        # Interference reaches most lines, and a straight edge only a few, so each line has one vote.
        thirds = np.sign(cv2.blur(thirds - np.sort(thirds)[:, [thirds.shape[1] // 2]], (3, 1)))
        products = thirds @ thirds.T
        return float((products.sum() - np.trace(products)) / (2 * np.trace(products) + 1e-20))

    return median(np.array([likeness(*each) for each in images])) > _BAND_LIKENESS


def band_energy(images: Sequence[tuple[np.ndarray, np.ndarray]], axis: int) -> float:
    means = ((image * trust).sum(axis=axis) / (trust.sum(axis=axis) + 1) for image, trust in images)
    return median(np.array([np.square(each).mean() for each in means]))


def levelled(grey: np.ndarray, trust: np.ndarray | None) -> np.ndarray:
    """Less each row's own level: the mean of its pixels' departures from their columns.

    Each counts by the inverse variance of those around it, or a bold object would leave bands of its own.
    """
    seen = np.ones_like(grey) if trust is None else trust
    column = 1, 2 * (len(grey) // 8) + 1
    cover = cv2.blur(seen, column) + np.float32(1e-3)
    # A column's mean still holds a fifth of the bands, and each round takes four fifths of what is left.
    for _ in range(4):
        departure = grey - cv2.blur(grey * seen, column) / cover
        energy = np.abs(cv2.blur(departure * departure * seen, column) / cover)
        usual = median(thinned(energy)[thinned(seen) > 0.5])
        weight = seen / (1 + energy / np.float32(usual + 1e-20))
        grey = grey - (departure * weight).sum(axis=1, keepdims=True) / (
            weight.sum(axis=1, keepdims=True) + np.float32(1e-3)
        )
    return grey
