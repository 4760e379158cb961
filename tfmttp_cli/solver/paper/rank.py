"""The rules that set the multi-rank."""

from __future__ import annotations

import numpy as np

from .factors import Factors
from .tensor import adjoint

_GAP = 10
_KEPT_SHARE = 0.95
_TIE = 1e-4  # conjugate DFT slices differ by rounding alone, and must stay or go together


def noise_edge(noise: float, shape: tuple[int, ...]) -> float:
    """The largest singular value of a slice that holds only white noise: σ(√n₁ + √n₂)."""
    return noise * float(np.sqrt(shape).sum())


def cut_at_gap(factors: Factors) -> Factors:
    """The paper's rule: where the spectrum of all X̂ᵀX̂ drops sharply, keep 95% of its sum."""
    spectra = [np.linalg.eigvalsh(adjoint(left) @ left).astype(float) for left in factors.left]
    if sum(map(len, spectra)) < 3:
        return factors
    values = np.sort(np.concatenate(spectra))[::-1]
    values = np.maximum(values, 1e-12 * values[0] + 1e-30)
    quotients = values[:-1] / values[1:]
    drop = int(quotients.argmax())
    if drop * quotients[drop] < _GAP * (quotients.sum() - quotients[drop]):
        return factors
    least = values[np.searchsorted(np.cumsum(values), _KEPT_SHARE * values.sum())]
    return factors.cut([int((spectrum >= least * (1 - _TIE)).sum()) for spectrum in spectra])


def strongest_rows(tensor: np.ndarray, unitary: np.ndarray, most: int | None) -> list[int]:
    """The rows of U, `most` of them at the most, whose slices hold the most energy."""
    if most is None or most >= len(unitary):
        return list(range(len(unitary)))
    flat = tensor.reshape(len(tensor), -1)
    energies = ((unitary @ (flat @ flat.T)) * unitary.conj()).real.sum(axis=1)
    order = np.argsort(-energies, kind="stable")
    rows = order[:most]
    if np.iscomplexobj(unitary):
        rows = rows[np.isin(-rows % len(unitary), rows)]
    return sorted(rows.tolist())
