"""How well `denoised` keeps real change, beside a blur and a patch-wise SVD. The movies stand still."""

import time
from collections.abc import Callable, Iterator, Mapping

import numpy as np
from scipy import ndimage
from skimage import data, transform

from tfmttp_cli import align

from .markdown import heading, row

Movie = Callable[[np.random.Generator], np.ndarray]
"""Gives the clean frames, in photons."""

_PATCH = 16


def _tissue(side: int) -> np.ndarray:
    return 0.3 + 0.7 * transform.resize(1 - data.immunohistochemistry()[..., 2] / 255, (side, side))


def _blobs(centres: np.ndarray, side: int, deviation: float) -> np.ndarray:
    profiles = np.exp(-0.5 * ((np.arange(side) - centres[..., None]) / deviation) ** 2)
    return profiles[:, 0, :, None] * profiles[:, 1, None, :]


def flashing(frames: int, side: int, cells: int, flashes: float) -> Movie:
    """Each cell flashes that many times on average, and fades over five frames."""

    def movie(random: np.random.Generator) -> np.ndarray:
        heights = (random.random((frames, cells)) < flashes / frames) * random.uniform(1, 3, (frames, cells))
        for index in range(1, frames):
            heights[index] = np.maximum(heights[index], np.exp(-1 / 5) * heights[index - 1])
        shapes = _blobs(random.uniform(0, side, (cells, 2)), side, 2.8)
        return 10 * (_tissue(side) + np.tensordot(heights, shapes, 1))

    return movie


def _vesicles(random: np.random.Generator) -> np.ndarray:
    paths = random.uniform(0, 160, (40, 2)) + random.normal(0, 0.8, (80, 40, 2)).cumsum(axis=0)
    return np.array([20 * (_tissue(160) + 1.5 * _blobs(now, 160, 2.4).sum(axis=0)) for now in paths])


def _wave(random: np.random.Generator) -> np.ndarray:
    distance = np.hypot(*(np.mgrid[:128, :128] - random.uniform(32, 96, (2, 1, 1))))
    return np.array(
        [15 * _tissue(128) * (1 + 2 * np.exp(-(((distance - at) / 6) ** 2))) for at in range(120)]
    )


MOVIES: dict[str, Movie] = {
    "many-flashes": flashing(500, 128, 120, 3),
    "few-flashes": flashing(2500, 64, 25, 1.2),
    "vesicles": _vesicles,
    "wave": _wave,
}


def _tfmttp(photons: np.ndarray) -> np.ndarray:
    return align(photons, transform="none", outputs=("denoised",), jobs=1).denoised


def _blur(photons: np.ndarray) -> np.ndarray:
    return ndimage.gaussian_filter(photons, (0.7, 1.2, 1.2))


def _patch_svd(photons: np.ndarray) -> np.ndarray:
    """Anscombe's root, then Gavish and Donoho's shrinkage in overlapping patches. It is told the noise."""
    roots = 2 * np.sqrt(photons + 3 / 8)
    mean = roots.mean(axis=0)
    total, mass = np.zeros_like(roots), np.zeros_like(mean)
    fade = np.sin(np.pi * (np.arange(_PATCH) + 0.5) / _PATCH) ** 2
    tops, lefts = (range(0, side - _PATCH + 1, _PATCH // 2) for side in mean.shape)
    edges = np.square(np.sqrt(len(roots)) + np.array([_PATCH, -_PATCH]))
    for window in (np.s_[top : top + _PATCH, left : left + _PATCH] for top in tops for left in lefts):
        patch = (roots[:, *window] - mean[window]).reshape(len(roots), -1)
        energies, basis = np.linalg.eigh(patch.T @ patch)
        energies, basis = energies[energies > edges[0]], basis[:, energies > edges[0]]
        gains = np.sqrt(np.prod(1 - edges[:, None] / energies, axis=0))
        total[:, *window] += ((patch @ basis * gains) @ basis.T).reshape(-1, _PATCH, _PATCH) * np.outer(
            fade, fade
        )
        mass[window] += np.outer(fade, fade)
    return np.square(total / mass + mean) / 4 - 1 / 8


TOOLS = {"tfmttp": _tfmttp, "blur": _blur, "patch SVD": _patch_svd}


def denoising(movies: Mapping[str, Movie], seed: int) -> Iterator[str]:
    yield "## Denoising\n"
    yield (
        "The error is over the size of the real change, so a movie that never changed would score 1. "
        "Peaks is what is kept of the strongest thousandth of the change.\n"
    )
    yield heading("movie", "tool", "error", "peaks", "CPU seconds")
    for name, movie in movies.items():
        random = np.random.default_rng(seed)
        clean = movie(random)
        photons, rest = random.poisson(clean).astype(np.float32), np.median(clean, axis=0)
        change = clean - rest
        peaks = change > np.quantile(change, 0.999)
        for tool, denoise in TOOLS.items():
            start = time.process_time()
            found = denoise(photons)
            seconds = time.process_time() - start
            error = np.linalg.norm(found - clean) / np.linalg.norm(change)
            kept = (found - rest)[peaks].sum() / change[peaks].sum()
            yield row(name, tool, f"{error:.2f}", f"{kept:.0%}", f"{seconds:.1f}")
