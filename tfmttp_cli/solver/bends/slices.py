"""Slices of the model that are a bend in disguise, which would hide it from the frames that share it."""

from __future__ import annotations

from dataclasses import replace

import cv2
import numpy as np

from ..geometry.pyramid import gradients
from ..motion.subspace import Subspace

_TILE = 8  # grid pixels. A shift of so many explains about a fifth of any other change by chance.


def without_motion(subspace: Subspace, coefficients: np.ndarray) -> tuple[Subspace, np.ndarray]:
    """The model and the frames' coefficients, less each mix of slices that is mostly the first one moved."""
    if len(subspace.slices) == 1:
        return subspace, coefficients
    others = subspace.slices[1:] * subspace.seen
    across, down = (part * subspace.seen for part in gradients(subspace.slices[0]))
    tiles = max(subspace.grid.size[0] // _TILE, 1), max(subspace.grid.size[1] // _TILE, 1)

    def pooled(*images: np.ndarray) -> np.ndarray:
        return np.array([cv2.resize(each, tiles, interpolation=cv2.INTER_AREA).ravel() for each in images])

    # Lucas and Kanade's fit in each tile, through the Cholesky factor of its structure tensor.
    xx, xy, yy = pooled(across * across, across * down, down * down).astype(float)
    ridge = 1e-3 * (xx + yy).mean() + 1e-20
    x, y = pooled(*(across * others)), pooled(*(down * others))
    lean = xy / (xx + ridge)
    explained = np.hstack([x / np.sqrt(xx + ridge), (y - lean * x) / np.sqrt(yy + ridge - lean * xy)])
    norms = np.sqrt(np.square(others).mean(axis=(1, 2))) + 1e-20
    explained /= norms[:, None] * np.sqrt(len(xx))
    shares, mixes = np.linalg.eigh(explained @ explained.T)
    if shares[-1] < 0.5:
        return subspace, coefficients
    # The frames' coefficients stay as they are, but for their part along those of the motion.
    motion = mixes[:, shares >= 0.5] / norms[:, None]
    rest = np.linalg.svd(motion)[0][:, motion.shape[1] :]
    rest = rest @ np.linalg.eigh(rest.T @ (norms[:, None] ** 2 * rest))[1][:, ::-1]
    turn = np.zeros((len(rest) + 1, rest.shape[1] + 1))
    turn[0, 0], turn[1:, 1:] = 1, rest
    slices = np.tensordot(turn.T.astype(np.float32), subspace.slices, 1)
    return replace(subspace, slices=slices, kept=subspace.kept @ np.square(turn)), coefficients @ turn
