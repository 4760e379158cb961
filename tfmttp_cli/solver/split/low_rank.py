"""The first fit of L, tile by tile. Each tile has its own U, and keeps whatever stands above its noise.

Nothing here is smoothed or averaged outright. A cube is turned into orthogonal parts, and a part is shrunk
only as far as noise explains it, so what is taken away is never much more than the noise.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import product

import numpy as np

from .cosines import (
    BAND_MEANS,
    BAND_SIZES,
    BANDS,
    FREQUENCY,
    MIDDLE,
    OVERLAP,
    SIDE,
    STRIDE,
    add_tiles,
    slice_ranks,
    to_tiles,
    unfade_rim,
)
from .courses import shrink_courses

Window = tuple[slice, slice]

_COARSE = np.flatnonzero(FREQUENCY < 7.5)
"""The cosines that a tile's U is learnt from. Most of a change lies in them, and a fifth of the noise."""
_DETAIL = (FREQUENCY >= 2).astype(np.float32)
_BATCH_VALUES = 130_000  # a batch of tiles stays in the processor's cache
LEAST_BATCH = 3  # tiles side by side: a lone one uses little of each line of memory that it reads

_EDGE = 1.04  # the noise is measured to within a few percent
_LEAST_FRAMES = 16  # fewer have no room for an event and a silence
_SLICE_SIGMAS = 0.5  # a slice is known to hold signal, so its bands need little proof
_FRAME_SIGMAS = 4.0  # what no slice holds is mostly noise, which passes this in one band of 30,000


def first_fit(
    cube: np.ndarray, light: np.ndarray, variance: np.ndarray, most: np.ndarray | None, spectrum: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """L of a (frames, height, width) cube, and each slice's most rank in any tile.

    `light` holds the orthonormal rows of U that all tiles share, the constant first. `variance` is that of
    the noise, as (tiles down, tiles across, frames). If the noise comes in bursts, it is raised in place to
    what each tile shows in each frame, up to `most`.
    """
    count = len(cube)
    result, kept = np.zeros_like(cube), np.zeros((len(light) + len(_COARSE) + 1, len(BANDS)), bool)
    for tiles, pixels in _batches(variance.shape[:2], count):
        cosines = to_tiles(cube[:, *pixels])
        if most is not None:
            shown = _energies(cosines, light, spectrum).reshape(variance[tiles].shape)
            variance[tiles] = np.clip(shown, variance[tiles], most[tiles])
        bands = _shrink(cosines, light, np.sqrt(variance[tiles]).reshape(-1, 1, count), spectrum)
        add_tiles(cosines, result[:, *pixels])
        kept[: len(bands)] |= bands
    unfade_rim(result)
    return result, np.trim_zeros(slice_ranks(kept), "b")


def _energies(tiles: np.ndarray, light: np.ndarray, spectrum: np.ndarray) -> np.ndarray:
    """(tiles, frames): the variance of noise that would give each frame its own fine detail."""
    own = tiles[..., MIDDLE]
    own -= light.T @ (light @ own)
    return np.square(own) @ (1 / spectrum[MIDDLE] / np.float32(MIDDLE.sum()))


def refined_light(light: np.ndarray, cube: np.ndarray) -> np.ndarray:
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


def _shrink(tiles: np.ndarray, light: np.ndarray, deviation: np.ndarray, spectrum: np.ndarray) -> np.ndarray:
    """Denoise (tiles, frames, cosines) in place, given the (tiles, 1, frames) `deviation` of their noise.

    Each frame is taken in units of its own noise, or a bright frame's would spill over into the dim ones.
    Returns which bands of each slice were kept in any tile. What no slice holds counts as a last one.
    """
    tiles /= deviation.swapaxes(1, 2)
    shared, lights = _orthonormal(light / deviation, 0), len(light)
    coarse = tiles.take(_COARSE, axis=2) / np.sqrt(spectrum[_COARSE])
    coarse -= spread_rows(shared @ coarse, shared)
    rows = np.concatenate([shared, _own_rows(coarse, deviation, shared)], axis=1)
    forward, rows = from_rest(rows) if lights else (rows, rows)
    slices = forward @ tiles
    tiles -= spread_rows(slices, rows)

    means = BAND_MEANS / spectrum[:, None]
    scene, changes = np.split(slices, [min(lights, 1)], axis=1)
    gains, lit = [_shrink_slices(scene, means)], slices[:, 1:lights]
    shading = _shading(lit, scene) if lights else 0
    lit -= shading
    gains.append(_shrink_slices(changes, means))
    lit += shading
    # What happens in one frame only, or is too fine for U to have seen it, stays if it stands out there.
    rest = 1 - np.square(_noise_share(tiles, means, _FRAME_SIGMAS))
    rest = rest.reshape(*tiles.shape[:2], -1)
    own = np.nonzero(rest.any(axis=2))  # they are few, unless much moves
    kept = tiles[own] * (rest[own] @ BANDS) * deviation[:, 0][own][:, None]
    spread_rows(slices, rows * deviation, out=tiles)
    tiles[own] += kept
    return np.vstack([np.concatenate(gains, axis=1).max(axis=0), rest[own].max(axis=0, initial=0)]) > 0


def from_rest(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """U and its inverse, such that the first slice is the scene at rest and not its mean.

    The mean holds a faint copy of each flash. Shrinking that would leave a dimple in all other frames.
    """
    if rows.shape[1] == 1:
        return rows, rows
    first, quarter = rows[:, :1], rows.shape[2] // 4
    ordered = np.sort(rows * first / (first * first + np.float32(1e-12)))
    rests = np.clip(0, ordered[..., quarter, None], ordered[..., -1 - quarter, None])  # 0 for a busy course
    rests[:, 0] = 0
    forward = rows.copy()
    forward[:, :1] += rests.swapaxes(1, 2) @ rows
    return forward, rows - rests * first


def _orthonormal(rows: np.ndarray, ridge: float) -> np.ndarray:
    """Gram-Schmidt by a Cholesky factor. With a `ridge`, a row that has fallen silent fades away."""
    if rows.shape[1] <= 1:
        return rows / np.sqrt(np.square(rows).sum(axis=2, keepdims=True) + np.float32(ridge + 1e-30))
    wide = rows.astype(float)
    products = wide @ wide.swapaxes(1, 2)
    products += np.eye(rows.shape[1]) * (ridge + 1e-12 * products.max(axis=(1, 2), keepdims=True))
    return (np.linalg.inv(np.linalg.cholesky(products)) @ wide).astype(np.float32)


def _shrink_slices(slices: np.ndarray, means: np.ndarray) -> np.ndarray:
    """Wiener's gain for each band, in place. Returns the gains."""
    gains = 1 - _noise_share(slices, means, _SLICE_SIGMAS)
    slices *= (gains @ BANDS).reshape(slices.shape)
    return gains.reshape(*slices.shape[:2], len(BANDS))


def _shading(slices: np.ndarray, scene: np.ndarray) -> np.ndarray:
    """The multiple of the `scene` in each slice: light scales the detail that the mean already shows."""
    detail = scene * _DETAIL
    energy = np.square(detail).sum(axis=2, keepdims=True) + np.float32(SIDE)  # a blank scene explains nothing
    return slices @ detail.swapaxes(1, 2) / energy * scene


def spread_rows(slices: np.ndarray, rows: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
    """Uᵀ[slices]. NumPy's product of matrices is slow when there is just one row."""
    return (np.multiply if rows.shape[1] == 1 else np.matmul)(rows.swapaxes(1, 2), slices, out=out)


def _noise_share(values: np.ndarray, means: np.ndarray, sigmas: float) -> np.ndarray:
    """How much of each band's energy may be noise, by Wilson and Hilferty's quantile of χ²."""
    spread = 2 / (9 * BAND_SIZES)
    energy = np.square(values).reshape(-1, SIDE**2) @ (means / (1 - spread + sigmas * np.sqrt(spread)) ** 3)
    return np.reciprocal(np.maximum(energy, 1, out=energy), out=energy)


def _own_rows(coarse: np.ndarray, deviation: np.ndarray, shared: np.ndarray) -> np.ndarray:
    """Each tile's further rows of U: its time courses above the noise edge, silent where nothing happens.

    Tiles with fewer than the others get rows of zeros.
    """
    count, cosines = coarse.shape[1:]
    turned = np.ascontiguousarray(coarse.swapaxes(1, 2))
    gram = coarse @ turned if count < cosines else turned @ coarse
    # Each row that is found leaves the noise one dimension less on either side.
    taken = np.arange(len(gram[0]))[::-1]
    edges = np.square(_EDGE * (np.sqrt(count - taken) + np.sqrt(cosines - taken)))
    active = _may_exceed(gram, edges[-1])
    if not active.any():
        return turned[:, :0]
    energies, vectors = np.linalg.eigh(gram[active])
    above = np.logical_and.accumulate((energies > edges)[:, ::-1], axis=1)[:, ::-1]
    rank = max(above.sum(axis=1).max(), 1)
    leading = (vectors * above[:, None])[..., : -rank - 1 : -1].swapaxes(1, 2).copy()
    rows = np.zeros((len(coarse), rank, count), np.float32)
    if count < cosines:
        courses = leading * np.sqrt(np.abs(energies[:, : -rank - 1 : -1, None]))
    else:
        courses = leading @ turned[active]
    if count >= _LEAST_FRAMES:
        courses = (
            shrink_courses(courses * deviation[active], np.square(deviation[active])) / deviation[active]
        )
    courses -= courses @ shared[active].swapaxes(1, 2) @ shared[active]
    rows[active] = _orthonormal(courses, 1e-2)
    return rows


def _may_exceed(gram: np.ndarray, edge: float) -> np.ndarray:
    """Which Gram matrices may have an eigenvalue above `edge`. A high power tells far sooner than `eigh`."""
    power = np.clip(gram / np.float32(edge), -2, 2)  # a clipped diagonal still exceeds 1, and cannot overflow
    for _ in range(3):
        power = power @ power
    return np.einsum("tij,tij->t", power, power, dtype=float) > 1
