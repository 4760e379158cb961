"""The concave penalty of NQLSD and NCALTS."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class LogPenalty:
    """g(x) = (t²/c)·log(1 + c|x|/t), with threshold t and concavity c. It tends to t|x| as c tends to 0."""

    threshold: float
    concavity: float

    def total(self, values: np.ndarray) -> float:
        sizes = np.abs(values) / self.threshold
        terms = np.log1p(self.concavity * sizes) / self.concavity if self.concavity > 1e-6 else sizes
        return self.threshold**2 * float(terms.sum(dtype=np.float64))

    def slope(self, values: np.ndarray) -> np.ndarray:
        """g′(|x|): the weight of the ℓ1 term that touches g at x."""
        return self.threshold / (1 + np.abs(values) * (self.concavity / self.threshold))

    def prox(self, values: np.ndarray) -> np.ndarray:
        """argmin over s of ½(s − value)² + g(s), which for c ≤ 1 is the positive root of a quadratic."""
        result = np.zeros(values.shape, values.dtype)
        above = np.flatnonzero(np.abs(values) > self.threshold)
        signed = values.ravel()[above]
        size = np.abs(signed) / self.threshold
        # Solved for the amount taken off, in the form that does not cancel when c is small.
        half = (1 + self.concavity * size) / 2
        taken = 1 / (half + np.sqrt(np.maximum(half**2 - self.concavity, 0)))
        result.ravel()[above] = np.copysign(self.threshold * (size - taken), signed)
        return result
