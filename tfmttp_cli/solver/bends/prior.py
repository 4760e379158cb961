"""What a batch's bends are like: a variance for each band of wavelengths, and a few modes that frames share.

Both are learnt by maximising the evidence, so a batch that does not bend learns a prior of nothing.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..geometry.groups import Size
from .basis import resized

_BANDS_AN_OCTAVE = 3
_SERIES = 64  # more bands than any box has
_SIGNIFICANCE = 4.0  # standard errors. Among fifty bands, noise passes about once in a thousand batches.
_DORMANT = 0.02  # of the noise's variance: moves nothing, and lets the band show that it is wanted after all
_MOST_CHANGE = 10.0  # in a step: a band also feels the bends of its neighbours, until those are fitted
_LEAST_BAND = 0.015  # pixels RMS: interpolation and aliasing move detail by as much
_STEEPEST_FALL = 0.1  # of the variance, from one band to the next
_TAIL_DOF = 4  # of Student's t, which the sizes of the frames' bends are taken to follow
_MOST_MODES = 8
_FRAMES_A_MODE = 8  # with fewer, a mode is mostly those frames' noise


@dataclass(frozen=True)
class Prior:
    variances: np.ndarray
    """(2, down, across), in pixels²; 0 where there is no evidence of a bend."""
    modes: np.ndarray
    """(k, 2, down, across), each as large as its deviation."""

    @classmethod
    def vague(cls, counts: tuple[int, int], pixels: float) -> Prior:
        """A thin plate that bends by about `pixels`."""
        order = np.hypot(*np.indices(counts)).clip(1)
        variances = np.array([pixels**2 / order**4] * 2, np.float32)
        return cls(variances, np.zeros((0, *variances.shape), np.float32))

    @property
    def power(self) -> np.ndarray:
        """(down, across): the mean square that each cosine adds to a bend."""
        return (self.variances + np.square(self.modes).sum(axis=0)).sum(axis=0)

    @property
    def kind(self) -> str:
        """none; rows, if what differs along a row is under a fifth of a bend; or else smooth."""
        if not self.power.any():
            return "none"
        return "rows" if self.power[:, 1:].sum() < self.power.sum() / 5**2 else "smooth"

    def extent(self, trace: float = 0.0) -> tuple[int, int]:
        """How many cosines down and across hold all but a `trace` of the bend, in pixels."""
        tails = (np.cumsum(self.power.sum(axis=axis)[::-1]) for axis in (1, 0))
        down, across = (max(int((tail > max(trace, _LEAST_BAND / 2) ** 2).sum()), 1) for tail in tails)
        return down, across

    def resized(self, counts: tuple[int, int]) -> Prior:
        return Prior(resized(self.variances, counts), resized(self.modes, counts))

    def awake(self, information: np.ndarray) -> np.ndarray:
        """The variances to solve with, given the usual frame's `information` on each cosine."""
        return np.maximum(self.variances, np.float32(_DORMANT) / information)


def bands(counts: tuple[int, int], box: Size, rows_apart: bool) -> np.ndarray:
    """(2, down, across) labels of the cosines that share a variance, as series × _SERIES + band.

    x and y each have a series, and whole rows may have series of their own.
    """
    down, across = np.indices(counts) * (max(box) / np.array(box[::-1]))[:, None, None]
    labels = np.rint(_BANDS_AN_OCTAVE * np.log2(np.hypot(down, across).clip(1))).astype(int)
    labels[:, 0] += _SERIES * rows_apart
    return np.array([labels, labels + 2 * _SERIES])


def learnt_variances(
    used: np.ndarray,
    labels: np.ndarray,
    energy: np.ndarray,
    resolved: np.ndarray,
    squared: np.ndarray,
    count: int,
) -> np.ndarray:
    """A step of Fisher scoring from the variances `used`, given `count` frames' mean u², Γ and Γ²."""

    def total(values: np.ndarray) -> np.ndarray:
        return np.bincount(labels.ravel(), values.ravel(), 4 * _SERIES) + 1e-20

    members, fisher, power = total(np.ones_like(used)), total(squared), total(used)
    ratio = 1 + (total(energy) - total(resolved)) / fisher
    # Were the band not there, noise alone would scatter the ratio by this much.
    scatter = np.sqrt(2 / (count * fisher)) * (1 - fisher / members)
    real = (ratio > _SIGNIFICANCE * scatter) & (power * ratio > _LEAST_BAND**2)
    real |= fisher > members / 4  # it was wanted a step ago, and a step may overshoot
    variances = real * power / members * ratio.clip(1 / _MOST_CHANGE, _MOST_CHANGE)
    # A long wave is at least as free as a shorter one, though few of them are there to prove it.
    variances = np.maximum.accumulate((variances * (members > 0.5)).reshape(4, -1)[:, ::-1], axis=1)[:, ::-1]
    # No spectrum ends abruptly. Misfit in waves that had no variance would pass for errors, and never show.
    for band in range(1, _SERIES):
        variances[:, band] = np.maximum(variances[:, band], _STEEPEST_FALL * variances[:, band - 1])
    result = variances.ravel()[labels].astype(np.float32)
    result[:, 0, 0] = 0  # a shift is the matrix's
    return result


def learnt_scales(scales: np.ndarray, own: np.ndarray, shares: np.ndarray, live: np.ndarray) -> np.ndarray:
    """Each frame's own deviation, from its u and Γ: a rare jerk is followed, and a calm frame left still."""
    energy, resolved = (part[:, live].sum(axis=1) for part in (np.square(own), shares))
    return np.sqrt((_TAIL_DOF + scales * scales * energy) / (_TAIL_DOF + resolved))


def learnt_modes(bends: np.ndarray, used: np.ndarray, information: np.ndarray) -> np.ndarray:
    """The principal components of the frames' bends that stand clear of what the variances `used` explain."""
    count, spread = len(bends), used + 1 / information
    whitened = (bends / np.sqrt(spread)).reshape(count, -1)
    energies, vectors = np.linalg.eigh((whitened @ whitened.T).astype(float))
    edge = (np.sqrt(count) + np.sqrt(np.square(used / spread).sum())) ** 2  # Marchenko and Pastur's
    kept = min(int((energies > 2 * edge).sum()), _MOST_MODES, count // _FRAMES_A_MODE)
    return np.tensordot(vectors[:, count - kept :].T.astype(np.float32), bends, 1) / np.float32(
        np.sqrt(count)
    )
