"""Errors as patches: which residuals are occluders, and which are a real change that recurs in place."""

from __future__ import annotations

import cv2
import numpy as np

from ..geometry.pyramid import pooled, tall
from ..running import Run

_PATCH_ENERGY = 4.0  # times the usual energy, pooled over 5 × 5 pixels
_LEAST_AREA = 30  # pooling alone spreads a lone pixel over 25
_LARGE_AREA = 600  # two large occluders that overlap would pass for one thing recurring
_SAME_SHAPE = 0.8  # a sliding square scores 0.6, and a sliding Gaussian blob 0.71


def pooled_energy(residual: np.ndarray, trust: np.ndarray, cover: np.ndarray) -> np.ndarray:
    """The local mean square of (n, channels, height, width) residuals, as (n, height, width)."""
    squares = np.einsum("nchw,nchw->nhw", residual, residual) * trust
    return pooled(squares) / cover


def pooled_cover(trust: np.ndarray, channels: int) -> np.ndarray:
    """The divisor of `pooled_energy`, which stays the same while the residual changes."""
    return channels * pooled(trust) + np.float32(1e-3)


def usual_energies(energy: np.ndarray, trust: np.ndarray) -> np.ndarray:
    """Each frame's median of `energy` where it is seen."""
    stride = (energy[0].size // 2000) | 1
    seen = trust.reshape(len(trust), -1)[:, ::stride] > 0.3
    values = np.sort(np.where(seen, energy.reshape(len(energy), -1)[:, ::stride], np.inf), axis=1)
    return np.where(seen.any(axis=1), values[np.arange(len(values)), seen.sum(axis=1) // 2], 0)


def find_patches(energy: np.ndarray, usual: np.ndarray | float) -> np.ndarray:
    """Where the pooled energy stands out, and the fainter parts and the gaps beside that."""
    clear = tall(energy > _PATCH_ENERGY * usual).view(np.uint8)
    beside = cv2.dilate(clear, np.ones((7, 7), np.uint8))
    found = clear | (beside & tall(energy > _PATCH_ENERGY / 2 * usual))
    found = cv2.morphologyEx(found, cv2.MORPH_CLOSE, np.ones((5, 5), np.uint8))
    return found.reshape(energy.shape).view(bool)


def recurring(
    patches: np.ndarray, residual: np.ndarray, noise_energy: np.ndarray, scene: np.ndarray, run: Run
) -> np.ndarray:
    """The patches whose shape other frames repeat in the same place, as a flashing cell's does.

    Each frame's residual around a patch is compared with the patch's own. Something that passes by
    matches many frames in part; something that comes and goes matches them wholly or not at all.
    `residual` is (n, height, width) and is smoothed in place; `scene` is the usual frame.
    """
    found = np.zeros_like(patches)
    count = len(residual)
    detail = scene - cv2.blur(scene, (5, 5))
    largest = max(_LARGE_AREA, scene.size / 100)

    def blobs_in(index: int) -> list[tuple[int, ...]]:
        blobs: list[tuple[int, ...]] = []
        boxes = (
            cv2.connectedComponentsWithStats(patches[index].view(np.uint8))[2][1:].tolist()
            if patches[index].any()
            else []
        )
        for left, top, width, height, area in boxes:
            box = np.s_[top : top + height, left : left + width]
            if _LEAST_AREA < area < largest and not _hides(
                residual[index][box], detail[box] * patches[index][box], noise_energy[index]
            ):
                blobs.append((area, index, left, top, width, height))
        residual[index] = cv2.blur(residual[index], (3, 3))
        return blobs

    blobs = [blob for some in run(blobs_in, range(count)) for blob in some]
    budget = 8 * patches[0].size  # bounds the time on batches that are full of patches
    for _, index, left, top, width, height in sorted(blobs, reverse=True):
        box = np.s_[top : top + height, left : left + width]
        if budget < 0 or np.count_nonzero(found[index][box]) > 0.5 * np.count_nonzero(patches[index][box]):
            continue
        margin = min(width, height) // 8
        around = residual[
            :, max(top - margin, 0) : top + height + margin, max(left - margin, 0) : left + width + margin
        ]
        views = around.reshape(count, -1)
        budget -= views.shape[1]
        own_noise = noise_energy * views.shape[1] / 7
        energies = np.maximum(np.einsum("np,np->n", views, views) - own_noise, own_noise) + 1e-30
        # Only the same sign counts: an occluder that leaked into L leaves its negative in other frames.
        shared = np.maximum(views @ views[index], 0).astype(float) ** 2 / energies[index]
        shared[index] = 0
        likeness = np.minimum(shared / energies, 1)
        echoed = shared.sum() > 1.5 * energies[index] and np.count_nonzero(likeness > _SAME_SHAPE) >= 3
        if echoed and shared @ likeness > _SAME_SHAPE * shared.sum():
            found[index][box] |= patches[index][box]
            for frame in np.flatnonzero(likeness > 0.6):
                found[frame][box] |= patches[index][box]
    return found & patches


def _hides(residual: np.ndarray, detail: np.ndarray, noise_energy: float) -> bool:
    """Whether the scene's `detail` has gone from a patch. Light changes a thing but leaves its texture."""
    energy = float(np.vdot(detail, detail))
    lost = -float(np.vdot(residual - cv2.blur(residual, (5, 5)), detail))
    return lost > 0.4 * energy + 2 * (noise_energy * energy) ** 0.5
