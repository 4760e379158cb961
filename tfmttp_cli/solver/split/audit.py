"""A check of the finished layers that trusts nothing which the split assumed."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, fields

import cv2
import numpy as np

_MOST_PIXELS = 30_000  # of a frame; they are taken in bands of rows
_BAND = 16
_SQUARE = 5
_SIGMAS = 3  # of the grain: white noise, averaged over a square, has a fifth of one
_VISIBLE = 0.01  # of the picture's contrast


@dataclass(frozen=True)
class Audit:
    """Sums over some frames, on the same sample of each one's pixels."""

    counts: np.ndarray
    """How many frames saw each pixel."""
    sums: np.ndarray
    squares: np.ndarray
    """Of `denoised`, at each pixel."""
    sparse_energy: np.ndarray
    structured: np.ndarray
    """How many pixels of the residual hold structure."""

    @classmethod
    def total(cls, audits: Iterable[Audit]) -> Audit:
        parts = iter(audits)
        sums = {name: array.astype(float) for name, array in vars(next(parts)).items()}
        for audit in parts:
            for name, array in vars(audit).items():
                sums[name] += array
        return cls(**sums)

    def to_arrays(self) -> dict[str, np.ndarray]:
        return vars(self)

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray]) -> Audit:
        return cls(*(arrays[field.name] for field in fields(cls)))

    @property
    def sparse_share(self) -> float:
        """Of the energy by which the frames differ from their mean, noise aside."""
        kept = max(float((self.squares - self.sums**2 / np.maximum(self.counts, 1)).sum()), 0)
        return float(self.sparse_energy) / (float(self.sparse_energy) + kept or 1)

    @property
    def structure(self) -> float:
        """The share of the pixels."""
        return float(self.structured / max(self.counts.sum(), 1))


def audit_frame(denoised: np.ndarray, sparse: np.ndarray, residual: np.ndarray, real: np.ndarray) -> Audit:
    """The layers are (height, width, channels). Structure is a local mean that outweighs the grain."""
    bands = np.arange(len(real)) // _BAND
    rows = np.flatnonzero(bands % max(real.size // _MOST_PIXELS, 1) == 0)
    clean, errors, rest = (_grey(layer[rows]) for layer in (denoised, sparse, residual))
    real = real[rows]
    local = cv2.blur(rest, (_SQUARE, _SQUARE))
    counted = (real & (errors == 0)).view(np.uint8)
    grain = 1.25 * cv2.mean(np.abs(rest - local), counted)[0]  # a Gaussian's deviation, from its mean size
    contrast = cv2.meanStdDev(clean, mask=counted)[1].item()
    structured = np.count_nonzero(np.abs(local) > _SIGMAS * max(grain, _VISIBLE * contrast))
    seen, values = real[:, ::2], (clean * real)[:, ::2].astype(float)
    return Audit(
        seen,
        values,
        np.square(values),
        np.square(errors[:, ::2], dtype=float).sum(),
        np.array(structured * seen.size / real.size),
    )


def _grey(image: np.ndarray) -> np.ndarray:
    channels = image.shape[2]
    return (
        image[..., 0].astype(np.float32)
        if channels == 1
        else image @ np.full(channels, 1 / channels, np.float32)
    )
