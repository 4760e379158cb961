"""Errors as patches: which residuals are occluders, and which are a real change that recurs in place."""

from __future__ import annotations

import cv2
import numpy as np

from .knobs import K
from .pyramid import pooled, tall

_PATCH_ENERGY = K("PE", 3.5)  # times the usual energy, pooled over 5 × 5 pixels
_SAME_SHAPE = K("SAME", 0.8)  # a sliding square scores 0.6, and a sliding Gaussian blob 0.71


def pooled_energy(residual: np.ndarray, trust: np.ndarray) -> np.ndarray:
    """The local mean square of (n, channels, height, width) residuals, as (n, height, width)."""
    squares = np.einsum("nchw,nchw->nhw", residual, residual) * trust
    return pooled(squares) / (residual.shape[1] * pooled(trust) + np.float32(1e-3))


def usual_energies(energy: np.ndarray, trust: np.ndarray) -> np.ndarray:
    """Each frame's median of `energy` where it is seen."""
    stride = (energy[0].size // 2000) | 1
    seen = trust.reshape(len(trust), -1)[:, ::stride] > 0.3
    values = np.sort(np.where(seen, energy.reshape(len(energy), -1)[:, ::stride], np.inf), axis=1)
    return np.where(seen.any(axis=1), values[np.arange(len(values)), seen.sum(axis=1) // 2], 0)


def find_patches(energy: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """Where the pooled energy stands out, with the gaps closed at which an occluder happens to match."""
    found = tall(energy > np.float32(_PATCH_ENERGY) * usual).view(np.uint8)
    found = cv2.morphologyEx(found, cv2.MORPH_CLOSE, np.ones((K("CLOSE", 5),) * 2, np.uint8))
    return found.reshape(energy.shape).view(bool)


def recurring(patches: np.ndarray, residual: np.ndarray, noise_energy: np.ndarray) -> np.ndarray:
    """The patches whose shape other frames repeat in the same place, as a flashing cell's does.

    Each frame's residual around a patch is compared with the patch's own. Something that passes by
    matches many frames in part; something that comes and goes matches them wholly or not at all.
    """
    found = np.zeros_like(patches)
    count, channels = residual.shape[:2]
    blobs = []
    for index in np.flatnonzero(patches.any(axis=(1, 2))):
        boxes = cv2.connectedComponentsWithStats(patches[index].view(np.uint8))[2][1:]
        blobs += [(area, index, left, top, width, height) for left, top, width, height, area in boxes.tolist() if area > 30]
    for _, index, left, top, width, height in sorted(blobs, reverse=True)[: 40 * count]:
        box = np.s_[top : top + height, left : left + width]
        if found[index][box].mean() > 0.5 * patches[index][box].mean():
            continue
        margin = min(width, height) // 4
        around = residual[..., max(top - margin, 0) : top + height + margin, max(left - margin, 0) : left + width + margin]
        views = around.reshape(count, -1)
        own_noise = noise_energy * views.shape[1]
        energies = np.maximum(np.einsum("np,np->n", views, views) - own_noise, 0.3 * own_noise) + 1e-30
        shared = (views @ views[index]).astype(float) ** 2 / energies[index]
        shared[index] = 0
        likeness = np.minimum(shared / energies, 1)
        if shared.sum() > 0.3 * energies[index] and shared @ likeness > _SAME_SHAPE * shared.sum():
            for frame in [index, *np.flatnonzero(likeness > 0.5)]:
                found[frame][box] |= patches[index][box] | (patches[frame][box] & (likeness[frame] > _SAME_SHAPE))
    return found
