"""The shift in depth to within a slice, once the volumes agree in the plane."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..running import evenly
from .templates import Placed

_LEAST_OVERLAP = 3  # slices
_MEMORY = 4  # volumes
_RIVAL = 0.85  # of the best peak's evidence


@dataclass(frozen=True)
class Peak:
    shift: float
    ambiguous: bool
    """Another shift matches nearly as well."""


def find_peak(volume: Placed, others: Sequence[Placed]) -> Peak:
    """The further shift that best lays a volume on the others."""
    rows = _rows(volume)
    lags = [np.add.outer(-np.arange(len(rows)), np.arange(len(each.values)) + each.first) for each in others]
    low, high = min(int(each.min()) for each in lags), max(int(each.max()) for each in lags)
    sums = np.zeros((4, high - low + 1))
    for other, lag in zip(others, lags, strict=True):
        products = 4 * (rows @ _rows(other).T)  # the rows hold every fourth voxel
        pairs = (
            (volume.energies_within(other), other.present),
            (volume.present, other.energies_within(volume)),
        )
        terms = [products, *(np.outer(*pair) for pair in (*pairs, (volume.present, other.present)))]
        sums += [np.bincount((lag - low).ravel(), term.ravel(), sums.shape[1]) for term in terms]
    product, own, theirs, overlap = sums
    enough = overlap >= min(_LEAST_OVERLAP * len(others), overlap.max())
    profile = np.pad(np.where(enough, product / np.sqrt(own * theirs + 1e-30), -1), 1, constant_values=-1)
    peaks = np.flatnonzero((profile[1:-1] >= profile[:-2]) & (profile[1:-1] >= profile[2:]) & enough)
    # A few slices, or empty ones, match by chance more easily than many.
    evidence = profile[peaks + 1] * np.sqrt(np.minimum(own, theirs)[peaks])
    best, *rest = (peaks[np.argsort(-evidence, kind="stable")] + 1).tolist()
    before, top, after = profile[best - 1 : best + 2]
    fraction = (after - before) / (4 * top - 2 * before - 2 * after + 1e-9) if min(before, after) > -1 else 0
    ambiguous = bool(rest) and np.sort(evidence)[-2] > _RIVAL * evidence.max()
    return Peak(float(best - 1 + low - volume.first + fraction), bool(ambiguous))


def follow(volumes: Sequence[Placed]) -> list[float]:
    """The shifts, each against the few before it and a few of all the earlier ones.

    So the scene may change or drift out of the stack, and a run of bad volumes does not lose the thread.
    """
    shifts = [0.0]
    for index, volume in enumerate(volumes[1:], 1):
        earlier = sorted({*range(max(index - _MEMORY, 0), index), *evenly(range(index), _MEMORY)})
        peak = find_peak(volume, [volumes[at].lowered(round(shifts[at])) for at in earlier])
        shifts.append(peak.shift + sum(shifts[at] - round(shifts[at]) for at in earlier) / len(earlier))
    return shifts


def _rows(volume: Placed) -> np.ndarray:
    return volume.values[:, ::2, ::2].reshape(len(volume.values), -1)
