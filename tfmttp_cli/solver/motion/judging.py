"""How well frames agree with a model: the scores that choose between starts and give the verdicts."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..geometry.pyramid import Grid, Layer, pooled, warp_all
from ..running import Run, blocks
from .subspace import Subspace

CHANCE = 6.0
"""Over the root of the pixel count, this is the correlation that a search finds in unrelated frames."""


def equalised(frames: np.ndarray, trust: np.ndarray) -> np.ndarray:
    """Frames of about even local contrast, so that area decides a match and not one bright speck."""
    frames = frames * trust
    energy = np.abs(pooled(frames * frames, 7))  # a running sum can dip under 0
    floor = 0.1 * energy.sum(axis=(1, 2), keepdims=True) / (trust.sum(axis=(1, 2), keepdims=True) + 1e-6)
    return frames / np.sqrt(energy + floor + np.float32(1e-12))


def correlations(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    cross, one, other = (
        np.einsum("nhw,nhw->n", a, b) for a, b in ((first, second), (first, first), (second, second))
    )
    return cross / (np.sqrt(one) * np.sqrt(other) + 1e-12)


def _agreement(frames: np.ndarray, predicted: np.ndarray, trust: np.ndarray) -> np.ndarray:
    found = correlations(equalised(frames, trust), equalised(predicted, trust))
    return found - CHANCE / np.sqrt(trust.sum(axis=(1, 2)) + 1)


def against_model(layers: Sequence[Layer], poses: np.ndarray, subspace: Subspace, run: Run) -> np.ndarray:
    """Each frame's correlation with the model's best likeness of it, less what chance gives."""

    def score(block: slice) -> np.ndarray:
        frames, trust = warp_all(layers[block], poses[block], subspace.grid)
        trust *= subspace.seen
        return _agreement(frames, subspace.predict(subspace.regress(frames, trust)), trust)

    return np.concatenate(list(run(score, blocks(len(layers), subspace.grid.area))))


def against_the_rest(
    layers: Sequence[Layer], poses: np.ndarray, coefficients: np.ndarray, run: Run
) -> np.ndarray:
    """The same for frames that made the model, each compared with a likeness made of the others alone."""
    grid = Grid.around(layers, poses)
    frames, trust = warp_all(layers, poses, grid)
    frames *= trust
    shares = np.linalg.norm(coefficients, axis=0) + 1e-12
    mix = ((coefficients / shares) @ coefficients.T).astype(np.float32)
    np.fill_diagonal(mix, 0)
    cover = trust.sum(axis=0)

    def score(block: slice) -> np.ndarray:
        others = cover - trust[block]
        predicted = np.tensordot(mix[block], frames, 1) / np.maximum(others, np.float32(0.5))
        return _agreement(frames[block], predicted, np.minimum(others, 1) * (trust[block] > 0.05))

    return np.concatenate(list(run(score, blocks(len(layers), grid.area))))


def disorder(layers: Sequence[Layer], poses: np.ndarray) -> float:
    """The log-determinant of the frames' correlations: the lower, the nearer they are to low rank."""
    frames, trust = warp_all(layers, poses, Grid.around(layers, poses, seen_by=1))
    rows = equalised(frames, trust).reshape(len(frames), -1)
    rows /= np.linalg.norm(rows, axis=1, keepdims=True) + np.float32(1e-12)
    energies = np.linalg.eigvalsh((rows @ rows.T).astype(float))
    return float(np.log(np.maximum(energies, 0) + 0.5).mean())


def qualities(
    layers: Sequence[Layer], poses: np.ndarray, subspace: Subspace, coefficients: np.ndarray, run: Run
) -> np.ndarray:
    """The plain correlation of each frame's detail with L, from 0 to 1."""

    def score(block: slice) -> np.ndarray:
        frames, trust = warp_all(layers[block], poses[block], subspace.grid)
        trust *= subspace.seen
        return correlations(frames * trust, subspace.predict(coefficients[block]) * trust)

    return np.concatenate(list(run(score, blocks(len(layers), subspace.grid.area)))).clip(0, 1)
