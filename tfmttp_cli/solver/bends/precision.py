"""How much each place of the model may say about a bend.

A matrix pools the whole frame, so its poor places average out. A bend is decided place by place.
"""

from __future__ import annotations

import cv2
import numpy as np

from ..motion.joint import JointStep
from ..running import evenly

_DERIVATIVE = np.array([[1, -8, 0, 8, -1]], np.float32) / 12  # central differences understate fine detail
_FRAMES = 24  # that the noise of each place is measured on
_LEAST_NOISE = 0.05  # of the usual variance, so that no clipped or noiseless place decides alone
_STRETCHES = 4
_POOLING = 3.0  # grid pixels
# In the mean, detail that passes by has as much variance as energy, and seldom under this share of it.
_PASSING = 0.6


def slopes_of(image: np.ndarray) -> np.ndarray:
    """(2, height, width): across and down."""
    return np.array([cv2.filter2D(image, -1, kernel) for kernel in (_DERIVATIVE, _DERIVATIVE.T)])


def precision_of(step: JointStep) -> np.ndarray:
    """For frames that `step` has just swept: high where the noise is low and the model's detail lasts."""
    others = np.clip(step.weight.sum(axis=0) - 1, 0, 1)  # a frame that is alone only matches itself
    return others * _lasting(step) / (_noise_variance(step) + np.float32(_LEAST_NOISE))


def _noise_variance(step: JointStep) -> np.ndarray:
    """Over the usual one. Bright places have more photon noise, and sharp edges more aliasing."""
    energy, cover = np.full((2, *step.grid.shape), 0.1, np.float32)  # 1 where no frame sees
    for index in evenly(range(len(step.layers)), _FRAMES):
        residual = step.cleaned[index] - step.subspace.predict(step.coefficients[index : index + 1])[0]
        energy += residual * residual * np.float32(1 / step.noise_variance[index])
        cover += np.square(step.weight[index])
    return _pooled(energy, _POOLING / 2) / _pooled(cover, _POOLING / 2)


def _lasting(step: JointStep) -> np.ndarray:
    """1 where every stretch of the batch shows the first slice's detail; 0 on the trails of what moves.

    The slice is a mean, and its variance follows from how the stretches differ (a cluster sandwich).
    """
    first, gains = step.subspace.slices[0], step.coefficients[:, 0].astype(np.float32)
    count = min(len(gains), _STRETCHES)
    members = (np.arange(len(gains)) * count // len(gains) == np.arange(count)[:, None]) * gains
    pulls = np.tensordot(members, step.cleaned, 1) - (members @ gains)[:, None, None] * first
    pulls /= np.tensordot(gains * gains, step.weight, 1) + np.float32(1e-3 * (gains @ gains) + 1e-20)
    variance, energy = (
        _pooled(np.sum([np.square(slopes_of(image)).sum(axis=0) for image in images], axis=0), _POOLING)
        for images in (pulls, [first])
    )
    share = variance * (count / (count - 1) / _PASSING) / (energy + np.float32(1e-9))
    return 1 - np.square(np.minimum(share, 1))


def _pooled(image: np.ndarray, sigma: float) -> np.ndarray:
    return cv2.GaussianBlur(image, (0, 0), sigma)
