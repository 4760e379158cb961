"""The choices of U, the unitary matrix that acts across frames."""

from __future__ import annotations

import numpy as np


def dct_matrix(count: int) -> np.ndarray:
    index = np.arange(count)
    matrix = np.cos(np.pi * np.outer(index, index + 0.5) / count) * np.sqrt(2 / count)
    matrix[0] /= np.sqrt(2)
    return matrix


def dft_matrix(count: int) -> np.ndarray:
    index = np.arange(count)
    return np.exp(-2j * np.pi * np.outer(index, index) / count) / np.sqrt(count)


def data_unitary(frames: np.ndarray) -> np.ndarray:
    """The left singular vectors of the mode-3 unfolding as rows, strongest first, from its Gram matrix."""
    rows = frames.reshape(len(frames), -1)
    return np.linalg.eigh((rows @ rows.T).astype(np.float64))[1].T[::-1]


def fixed_unitary(name: object, given: np.ndarray | None, count: int) -> np.ndarray | None:
    """U for `count` frames by its name or from a file; None if it is to come from the data."""
    if given is not None:
        if len(given) == count:
            return given
        raise ValueError(f"U has {len(given)} rows for {count} frames")
    makers = {"dct": dct_matrix, "dft": dft_matrix}
    return makers[name](count) if name in makers else None


def without_frames(unitary: np.ndarray, kept: list[int]) -> np.ndarray:
    """An orthogonal matrix for the `kept` frames whose leading rows span what those of `unitary` do."""
    if len(kept) == len(unitary):
        return unitary
    return np.linalg.qr(unitary[:, kept].T)[0].T
