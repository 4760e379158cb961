"""Wiener filtering in small overlapping squares."""

from __future__ import annotations

import itertools

import numpy as np

from ..paper.unitary import dct_matrix

_SIDE = 8
_COSINES = np.kron(dct_matrix(_SIDE), dct_matrix(_SIDE)).astype(np.float32)


def wiener(noisy: np.ndarray, estimate: np.ndarray, noise: float) -> np.ndarray:
    """`noisy`, with each local cosine kept as far as it stands above the `noise` in `estimate`.

    A low rank leaves noise along whole rows and columns, and drops slanted edges. This mends both.
    """
    height, width = noisy.shape
    rows, columns = height // _SIDE + 2, width // _SIDE + 2
    margins = (0, 0), (_SIDE, 2 * _SIDE), (_SIDE, 2 * _SIDE)
    both = np.pad(np.array([noisy, estimate], np.float32) / np.float32(noise), margins, "symmetric")
    total, mass = np.zeros_like(both)
    for top, left in itertools.product((0, _SIDE // 2), repeat=2):
        window = np.s_[..., top : top + rows * _SIDE, left : left + columns * _SIDE]
        squares = both[window].reshape(2, rows, _SIDE, columns, _SIDE).swapaxes(2, 3).reshape(-1, _SIDE**2)
        cosines, gain = (squares @ _COSINES.T).reshape(2, -1, _SIDE**2)
        gain *= gain
        gain /= gain + 1
        weight = 1 / (1 + np.einsum("nk,nk->n", gain, gain))  # a square that lets less noise by counts more
        squares = ((cosines * gain * weight[:, None]) @ _COSINES).reshape(rows, columns, _SIDE, _SIDE)
        total[window] += squares.swapaxes(1, 2).reshape(rows * _SIDE, -1)
        mass[window] += weight.reshape(rows, columns).repeat(_SIDE, 0).repeat(_SIDE, 1)
    inside = np.s_[_SIDE : _SIDE + height, _SIDE : _SIDE + width]
    return total[inside] / mass[inside] * np.float32(noise)
