"""Shading that was taken for an error.

L fills a patch, so the slices cannot learn a deep shadow once it is marked. But shading follows the
frames' coefficients and an occluder does not, so the other frames foretell the one and not the other.
"""

from __future__ import annotations

import cv2
import numpy as np

from ..running import Run, blocks

_CELL = 3  # pixels a side
_MOST_PATTERNS = 5
_MISS = 0.35  # of a residual
_MANY = 6
_HARM = 0.02  # of the energy that many frames have in common


def foretold(patches: np.ndarray, residual: np.ndarray, coefficients: np.ndarray, run: Run) -> np.ndarray:
    """The patches that the other frames' `residual` predicts. Both are (n, height, width)."""
    count, height, width = patches.shape
    size = max(width // _CELL, 1), max(height // _CELL, 1)

    def in_cells(stack: np.ndarray) -> np.ndarray:
        small = run(lambda image: cv2.resize(image, size, interpolation=cv2.INTER_AREA).ravel(), stack)
        return np.array(list(small)).T

    marked = in_cells(patches.view(np.uint8)) > 0
    cells = np.flatnonzero(marked.sum(axis=1) >= 2)
    if not cells.size:
        return np.zeros_like(patches)
    values, patterns = in_cells(residual), coefficients[:, :_MOST_PATTERNS]
    found = np.zeros((count, len(values)), np.uint8)

    def judge(block: slice) -> None:
        some = cells[block]
        found[:, some] = _explained(values[some], marked[some], patterns).T

    list(run(judge, blocks(len(cells), count)))
    whole = [
        cv2.resize(each.reshape(size[::-1]), (width, height), interpolation=cv2.INTER_NEAREST)
        for each in found
    ]
    return patches & np.array(whole).view(bool)


def _explained(values: np.ndarray, marked: np.ndarray, patterns: np.ndarray) -> np.ndarray:
    """Which of the `marked` among (cells, n) `values` follow the (n, k) `patterns`."""

    def mean_square(of: np.ndarray, where: np.ndarray) -> np.ndarray:
        return (of * of * where).sum(axis=1) / np.maximum(where.sum(axis=1), 1)

    missed = _left_out_errors(values, patterns)
    explained = marked & (np.abs(missed) < _MISS * np.abs(values))
    votes = explained.sum(axis=1)
    # A fit that takes in occluders also foretells some of them, but it spoils the unmarked frames.
    unanimous = votes >= np.maximum(0.8 * marked.sum(axis=1), _MANY)
    allowed = mean_square(values, ~marked) + _HARM * unanimous * mean_square(values, explained)
    return explained & ((mean_square(missed, ~marked) < allowed) & (votes >= 2))[:, None]


def _left_out_errors(values: np.ndarray, patterns: np.ndarray) -> np.ndarray:
    """By how much a robust fit to the other frames misses each value."""
    count, terms = patterns.shape
    pairs = (patterns[:, :, None] * patterns[:, None]).reshape(count, -1)
    weight, ridge = np.ones_like(values), 1e-3 * np.eye(terms, dtype=np.float32)
    for _ in range(3):
        inverse = np.linalg.inv((weight @ pairs).reshape(-1, terms, terms) + ridge)
        fitted = np.einsum("ckl,cl->ck", inverse, (weight * values) @ patterns) @ patterns.T
        leverage = weight * (inverse.reshape(len(values), -1) @ pairs.T)
        errors = (values - fitted) / np.maximum(1 - leverage, np.float32(0.01))
        squares = errors * errors
        scale = 9 * np.sort(squares, axis=1)[:, count // 2, None] + np.float32(1e-20)
        weight = scale / (scale + squares)
    return errors
