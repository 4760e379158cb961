"""L, tile by tile. Each tile has its own U, and keeps whatever stands above its noise.

Nothing here is smoothed or averaged outright. A cube is turned into orthogonal parts, and a part is shrunk
only as far as noise explains it, so what is taken away is never much more than the noise.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import product

import cv2
import numpy as np

from ..paper.rank import noise_edge
from .cosines import (
    BAND_MEANS,
    BAND_SIZES,
    BANDS,
    FREQUENCY,
    OVERLAP,
    SIDE,
    STRIDE,
    add_tiles,
    slice_ranks,
    to_tiles,
)
from .courses import shrink_courses
from .noise import ROUNDING, Noise

Window = tuple[slice, slice]

_COARSE = np.flatnonzero(FREQUENCY < 7.5)
"""The cosines that a tile's U is learnt from. Most of a change lies in them, and a fifth of the noise."""
_DETAIL = (FREQUENCY >= 2).astype(np.float32)
_BATCH_VALUES = 130_000  # a batch of tiles stays in the processor's cache
LEAST_BATCH = 3  # tiles side by side: a lone one uses little of each line of memory that it reads

_EDGE = 1.07  # the noise is measured to within a few percent, and on the low side
_LEAST_FRAMES = 16  # fewer have no room for an event and a silence
_SLICE_SIGMAS = 0.5  # a slice is known to hold signal, so its bands need little proof
_FRAME_SIGMAS = 4.0  # what no slice holds is mostly noise, which passes this in one band of 30,000


def denoise(
    cube: np.ndarray, light: np.ndarray, noise: Noise, repeats: np.ndarray, prior: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """L of a (frames, height, width) cube, which is used up; and each slice's most rank in any tile.

    `light` holds the orthonormal rows of U that all tiles share, the constant first. `repeats`
    multiplies each tile's noise. What is lost in the noise becomes `prior`, if there is one.
    """
    count = len(cube)
    mean = np.tensordot(np.full(count, 1 / count, np.float32), cube, 1)
    floor = (ROUNDING * float(np.abs(mean).max() or np.abs(cube).max())) ** 2 or 1.0
    deviation = np.sqrt(noise.variance(cv2.GaussianBlur(mean, (0, 0), 1)) + floor).astype(np.float32)
    variance = _relative_variance(cube, noise, floor) * repeats[..., None]
    prior = noise.levels[:1].astype(np.float32) if prior is None else prior
    cube -= prior
    cube /= deviation
    light = _refined(light, cube)

    result, kept = np.zeros_like(cube), np.zeros((len(light) + len(_COARSE), len(BANDS)), bool)
    for tiles, pixels in _batches(repeats.shape, count):
        cosines = to_tiles(cube[:, *pixels])
        bands = _shrink(cosines, light, variance[tiles].reshape(-1, 1, count), noise.spectrum)
        add_tiles(cosines, result[:, *pixels])
        kept[: len(bands)] |= bands
    result *= deviation
    result += prior
    return result, slice_ranks(kept)


def _refined(light: np.ndarray, cube: np.ndarray) -> np.ndarray:
    """The light was found on reduced frames. One step of the power method fits it to these."""
    if len(light) < 2:
        return light
    rows = cube.reshape(len(cube), -1)
    moved = (rows @ (light[1:] @ rows).T).astype(float)
    return np.linalg.qr(np.column_stack([light[0], moved]))[0].T.astype(np.float32, order="C")


def _batches(grid: tuple[int, ...], count: int) -> Iterator[tuple[Window, Window]]:
    """Rectangles of a `grid` of tiles, and the pixels that each covers."""
    across = min(max(_BATCH_VALUES // (SIDE**2 * count), LEAST_BATCH), grid[1])
    down = max(_BATCH_VALUES // (SIDE**2 * count * across), 1)
    for top, left in product(range(0, grid[0], down), range(0, grid[1], across)):
        yield (
            np.s_[top : top + down, left : left + across],
            np.s_[
                top * STRIDE : (top + down) * STRIDE + OVERLAP,
                left * STRIDE : (left + across) * STRIDE + OVERLAP,
            ],
        )


def _relative_variance(cube: np.ndarray, noise: Noise, floor: float) -> np.ndarray:
    """The noise of each tile in each frame, over that of the tile's mean: a bright frame has more."""

    def means(length: int) -> np.ndarray:
        within = np.arange(length) - STRIDE * np.c_[: length // STRIDE]
        return ((within >= 0) & (within < SIDE)) / np.float32(SIDE)

    levels = means(cube.shape[1]) @ cube @ means(cube.shape[2]).T
    variance = (noise.variance(levels) + floor) / (noise.variance(levels.mean(axis=0)) + floor)
    return np.moveaxis(variance, 0, -1).astype(np.float32, order="C")


def _shrink(tiles: np.ndarray, light: np.ndarray, variance: np.ndarray, spectrum: np.ndarray) -> np.ndarray:
    """Denoise (tiles, frames, cosines) in place, given the (tiles, 1, frames) `variance` of their noise.

    Returns which bands of each slice were kept in any tile.
    """
    coarse = tiles.take(_COARSE, axis=2) / np.sqrt(spectrum[_COARSE])
    coarse -= light.T @ (light @ coarse)
    shared = np.broadcast_to(light, (len(tiles), *light.shape))
    rows = np.concatenate([shared, _own_rows(coarse, variance, light)], axis=1)
    slices = rows @ tiles
    tiles -= _spread(slices, rows)

    variance, whitened_means = variance.swapaxes(1, 2), BAND_MEANS / spectrum[:, None]
    spread = np.square(rows) @ variance
    scene, changes = np.split(slices, [min(len(light), 1)], axis=1)
    gains = [_shrink_slices(scene, whitened_means, spread[:, : scene.shape[1]])]
    lit = slices[:, 1 : len(light)]
    shading = _shading(lit, scene) if len(light) else 0
    lit -= shading
    gains.append(_shrink_slices(changes, whitened_means, spread[:, scene.shape[1] :]))
    lit += shading
    # What happens in one frame only, or is too fine for U to have seen it, stays if it stands out there.
    rest = 1 - np.square(_noise_share(tiles, whitened_means, variance, _FRAME_SIGMAS))
    tiles *= (rest @ BANDS).reshape(tiles.shape)
    tiles += _spread(slices, rows)
    return np.concatenate(gains, axis=1).max(axis=0) > 0


def _shrink_slices(slices: np.ndarray, means: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Wiener's gain for each band, in place. Returns the gains."""
    gains = 1 - _noise_share(slices, means, variance, _SLICE_SIGMAS)
    slices *= (gains @ BANDS).reshape(slices.shape)
    return gains.reshape(*slices.shape[:2], len(BANDS))


def _shading(slices: np.ndarray, scene: np.ndarray) -> np.ndarray:
    """The multiple of the `scene` in each slice: light scales the detail that the mean already shows."""
    detail = scene * _DETAIL
    energy = np.square(detail).sum(axis=2, keepdims=True) + np.float32(SIDE)  # a blank scene explains nothing
    return slices @ detail.swapaxes(1, 2) / energy * scene


def _spread(slices: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Uᵀ[slices]. NumPy's product of matrices is slow when there is just one row."""
    return rows.swapaxes(1, 2) * slices if rows.shape[1] == 1 else rows.swapaxes(1, 2) @ slices


def _noise_share(values: np.ndarray, means: np.ndarray, variance: np.ndarray, sigmas: float) -> np.ndarray:
    """How much of each band's energy may be noise, by Wilson and Hilferty's quantile of χ²."""
    spread = 2 / (9 * BAND_SIZES)
    limit = variance.reshape(-1, 1) + np.float32(1e-9)
    energy = np.square(values).reshape(-1, SIDE**2) @ (means / (1 - spread + sigmas * np.sqrt(spread)) ** 3)
    energy /= limit
    return np.reciprocal(np.maximum(energy, 1, out=energy), out=energy)


def _own_rows(coarse: np.ndarray, variance: np.ndarray, light: np.ndarray) -> np.ndarray:
    """Each tile's further rows of U: its time courses above the noise edge, silent where nothing happens.

    Tiles with fewer than the others get rows of zeros.
    """
    count, cosines = coarse.shape[1:]
    turned = np.ascontiguousarray(coarse.swapaxes(1, 2))
    gram = coarse @ turned if count < cosines else turned @ coarse
    edge = noise_edge(_EDGE, (cosines, count)) ** 2 * variance.mean(axis=2)
    active = _may_exceed(gram, edge)
    if not active.any():
        return turned[:, :0]
    energies, vectors = np.linalg.eigh(gram[active])
    above = energies > edge[active]
    rank = max(above.sum(axis=1).max(), 1)
    leading = (vectors * above[:, None])[..., : -rank - 1 : -1].swapaxes(1, 2).copy()
    rows = np.zeros((len(coarse), rank, count), np.float32)
    if count < _LEAST_FRAMES:
        rows[active] = leading
        return rows
    if count < cosines:
        courses = leading * np.sqrt(np.abs(energies[:, : -rank - 1 : -1, None]))
    else:
        courses = leading @ turned[active]

    courses = shrink_courses(courses, variance[active])
    courses -= courses @ light.T @ light

    # Gram-Schmidt by a Cholesky factor. The ridge lets a course that has fallen silent fade away.
    wide = courses.astype(float)
    products = wide @ wide.swapaxes(1, 2)
    products += np.eye(rank) * (1e-2 + 1e-9 * products.max(axis=(1, 2), keepdims=True))
    rows[active] = np.linalg.inv(np.linalg.cholesky(products)) @ wide
    return rows


def _may_exceed(gram: np.ndarray, edge: np.ndarray) -> np.ndarray:
    """Which Gram matrices may have an eigenvalue above `edge`. A high power tells far sooner than `eigh`."""
    power = np.clip(gram / edge[..., None], -2, 2)  # a clipped diagonal still exceeds 1, and cannot overflow
    for _ in range(3):
        power = power @ power
    return np.einsum("tij,tij->t", power, power, dtype=float) > 1
