"""Robust statistics and filters for stacks of frames."""

from __future__ import annotations

import cv2
import numpy as np

_SOME = 2000  # pixels: enough for a median, or a fit of a few dozen terms


def masked_quantile(values: np.ndarray, seen: np.ndarray, axis: int, share: float = 0.5) -> np.ndarray:
    """A quantile of what is seen along `axis`, or 0 where nothing is."""
    ordered = np.ascontiguousarray(np.moveaxis(np.where(seen, values, np.float32(np.inf)), axis, -1))
    ordered.sort()
    count = np.broadcast_to(seen, values.shape).sum(axis=axis)
    places = (share * np.maximum(count - 1, 0)).astype(int), (share * count).astype(int)
    low, high = (np.take_along_axis(ordered, place[..., None], -1) for place in places)
    return np.where(count > 0, (low + high)[..., 0] / 2, 0)


def pooled(stack: np.ndarray, side: int = 3) -> np.ndarray:
    """The mean of a square around each pixel of (n, height, width) frames."""
    result = np.empty(stack.shape, np.float32)
    for frame, out in zip(stack, result, strict=True):
        cv2.blur(frame, (side, side), out)
    return result


def pooled_energy(residual: np.ndarray, trust: np.ndarray, side: int = 3) -> np.ndarray:
    """The local mean square of (n, channels, height, width) residuals, as (n, height, width)."""
    squares = pooled(np.einsum("nchw,nchw->nhw", residual, residual) * trust, side)
    return np.abs(squares, out=squares) / (residual.shape[1] * pooled(trust, side) + np.float32(1e-3))


def usual_energies(energy: np.ndarray, trust: np.ndarray) -> np.ndarray:
    """Each frame's median of `energy` where it is seen."""
    return masked_quantile(some_pixels(energy), some_pixels(trust) > 0.5, 1)


def some_pixels(images: np.ndarray, shift: int = 0) -> np.ndarray:
    """Evenly spread pixels of (..., height, width) images, as (..., pixels); or those `shift` further on."""
    height, width = images.shape[-2:]
    stride = max(height * width // _SOME, 1)
    while np.gcd(stride, width) > 1:  # or they would line up in a few columns
        stride += 1
    places = np.arange(shift, height * width + shift, stride)
    return images.reshape(*images.shape[:-2], height * width).take(places, axis=-1, mode="clip")
