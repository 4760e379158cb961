"""The ℓp penalty λ Σ|s|^p, its proximal map, and the cut-off that it implies."""

from __future__ import annotations

import numpy as np

_NEWTON_STEPS = {np.dtype(np.float32): 4, np.dtype(np.float64): 7}


def lp_penalty(values: np.ndarray, weight: float, p: float) -> float:
    return weight * float(np.sum(np.abs(values[values != 0]) ** p, dtype=np.float64))


def lp_cutoff(weight: float, p: float) -> float:
    """μ* = b + λp·b^(p−1) with b = (2λ(1−p))^(1/(2−p)): smaller entries go to zero."""
    if p == 1:
        return weight
    return (2 * weight * (1 - p)) ** (1 / (2 - p)) * (2 - p) / (2 - 2 * p)


def lp_weight(cutoff: float, p: float) -> float:
    """The λ whose cut-off is `cutoff`."""
    return (cutoff / lp_cutoff(1.0, p)) ** (2 - p)


def lp_prox(values: np.ndarray, weight: float, p: float) -> np.ndarray:
    """argmin over s of ½(s − value)² + λ|s|^p, entry by entry, for 0 < p ≤ 1.

    Above the cut-off |s| is the larger root of s + λp·s^(p−1) = |value|. The left side is convex
    there, so Newton's method falls to the root from |value| without overshooting.
    """
    result = np.zeros(values.shape, values.dtype)
    above = np.flatnonzero(np.abs(values) > lp_cutoff(weight, p))
    signed = values.ravel()[above]
    size = root = np.abs(signed)
    for _ in range(_NEWTON_STEPS[values.dtype]):
        pull = weight * p * root ** (p - 1)
        root = root - (root + pull - size) / (1 + (p - 1) * pull / root)
        if p == 1:
            break
    result.ravel()[above] = np.copysign(root, signed)
    return result
