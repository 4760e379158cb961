"""What is fixed to the sensor, and so must not steer: captions, dust, a field stop, electrical bands.

Frames are first matched without whatever looks fixed. Each place then votes on whether that motion suits it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import cv2
import numpy as np

from ..geometry.groups import middle_of, rescaled, scaling
from ..geometry.pyramid import Layer, build_layers
from ..geometry.warp import fill_holes, sample
from ..guides import Guide, reduced
from ..running import evenly
from ..statistics import median, thinned
from .interference import band_energy, banded, levelled
from .joint import Context
from .probes import Probes, frames_of, near_and_far

Moves = dict[tuple[int, int], np.ndarray]
"""The poses between pairs of frames."""

_MOST_PIXELS = 80_000
_INVERTED = -0.15  # a correlation of frames as they came, which moved scenes do not reach by chance
_POOLING = 2.0  # pixels
_LEAST_SCENE = 0.05  # of the frame
_DARK = 0.2  # of the way from the darkest places to the middle of the frame
_RIM = 19  # pixels across, with what the detail's filter spreads it over
_BROAD = 33  # pixels: more than a line of text, likewise
_CAPTION_FRAMES = 8  # a pixel's noise all but never vanishes in so many
_RANGE = 2.85  # deviations: what noise spans in so many
_QUIET = 0.2  # of that range


@dataclass(frozen=True)
class Sensor:
    fixed: np.ndarray | None = None
    """Of the guides' shape; true where something does not move with the scene."""
    bands: tuple[int, ...] = ()
    """The axes along which bands run: 1 for rows, and 0 for columns."""

    def outer(self) -> Sensor:
        """With only what reaches a corner, as a field stop does. Specimens may agree anywhere else."""
        if self.fixed is None:
            return self
        labels = cv2.connectedComponents(self.fixed.view(np.uint8))[1]
        fixed = self.fixed & np.isin(labels, labels[[0, 0, -1, -1], [0, -1, 0, -1]])
        return Sensor(fixed if fixed.any() else None, self.bands)

    def cleared(self, guide: Guide) -> Guide:
        grey, trust = guide.grey, guide.trust
        if self.fixed is not None and self.fixed.shape == grey.shape:
            trust = ~self.fixed * (np.float32(1) if trust is None else trust)
        for axis in self.bands:
            grey = levelled(grey, trust) if axis else levelled(grey.T, None if trust is None else trust.T).T
        if trust is not guide.trust or (self.bands and trust is not None):
            assert trust is not None
            grey = fill_holes(np.ascontiguousarray(grey), trust > 0.1)
        return replace(guide, grey=np.ascontiguousarray(grey), trust=trust)


def find_sensor(guides: Sequence[Guide], context: Context) -> Sensor:
    if min(guides[0].grey.shape) < 48:
        return Sensor()
    run, pairs = context.run, near_and_far(len(guides))
    chosen = frames_of(pairs)
    level = max(int(np.ceil(np.log(guides[0].grey.size / _MOST_PIXELS) / np.log(4))), 0)

    def pictures_of(sensor: Sensor) -> dict[int, Layer]:
        def one(index: int) -> Layer:
            return build_layers(sensor.cleared(guides[index]), level + 1, True, True, first=level)[0]

        return dict(zip(chosen, run(one, chosen), strict=True))

    raw = pictures_of(Sensor())
    bands = tuple(
        axis for axis in (0, 1) if banded([(each.image, each.trust) for each in raw.values()], axis)
    )
    unbanded = pictures_of(Sensor(bands=bands)) if bands else raw
    pictures = _of_one_sign(unbanded)
    steady = _steady(list(pictures.values()))
    if not (bands or steady.any()):
        return Sensor()

    rim, surround = _dark_corners([guides[index] for index in chosen], level)
    captions = _captions(guides, level, steady, surround)
    stop = captions | (surround & (2 * np.count_nonzero(steady & rim) > np.count_nonzero(rim)))
    steady |= stop
    shape = guides[0].grey.shape
    probes = Probes.of(guides, pairs, context, Sensor(_enlarged(steady, level, shape), bands).cleared)
    if 2 * sum(match.holds for match in probes.matches) < len(pairs):
        probes = probes.widened()
    moves = {pair: match.pose for pair, match in zip(pairs, probes.matches, strict=True) if match.holds}

    bands = _lasting_bands(bands, raw, unbanded, {pair: moves.get(pair, np.eye(3)) for pair in pairs}, steady)
    moves |= {(second, first): np.linalg.inv(pose) for (first, second), pose in moves.items()}
    fixed = captions | _outvoted(pictures, moves, steady, stop, rim, surround)
    return Sensor(_enlarged(fixed, level, shape), bands)


def _lasting_bands(
    bands: tuple[int, ...],
    raw: dict[int, Layer],
    unbanded: dict[int, Layer],
    moves: Moves,
    steady: np.ndarray,
) -> tuple[int, ...]:
    """Bands of the scene itself cancel between frames that are aligned."""
    if not bands:
        return ()
    left_over = [
        _difference(raw[i], raw[j], pose, _sign(unbanded[i], unbanded[j], pose, steady))
        for (i, j), pose in moves.items()
    ]
    left_over = [(image, trust * ~steady) for image, trust in left_over]
    whole = [(each.image, each.trust * ~steady) for each in raw.values()]
    # A turn slants one frame's bands, so what is left need not look banded if there is as much as before.
    return tuple(
        axis
        for axis in bands
        if band_energy(left_over, axis) > band_energy(whole, axis) / (8 if banded(left_over, axis) else 2)
    )


def _of_one_sign(layers: dict[int, Layer]) -> dict[int, Layer]:
    """In a frame's negative, what is fixed is inverted too. Each layer has a mean square of 1."""
    first = next(each.image * each.trust for each in layers.values())
    return {
        at: replace(each, image=-each.image) if (each.image * each.trust * first).mean() < _INVERTED else each
        for at, each in layers.items()
    }


def _pooled(image: np.ndarray) -> np.ndarray:
    return cv2.GaussianBlur(image, (0, 0), _POOLING)


def _steady(layers: Sequence[Layer]) -> np.ndarray:
    """The places whose detail the unmoved frames share, with half the disagreement of the usual place."""
    images, count = np.array([layer.image * layer.trust for layer in layers]), len(layers)
    energy = _pooled(np.square(images).sum(axis=0))
    shared = (_pooled(np.square(images.sum(axis=0))) - energy) / (count - 1)
    disagreement = 1 - shared / (energy + np.float32(1e-3 * energy.mean() + 1e-20))
    return disagreement < min(median(thinned(disagreement)), 1) / 2


def _captions(guides: Sequence[Guide], level: int, steady: np.ndarray, surround: np.ndarray) -> np.ndarray:
    """Small steady patches near the edge whose strokes, or dark `surround`, have no noise."""
    found = np.zeros_like(steady)
    if len(guides) < _CAPTION_FRAMES:
        return found
    some = evenly(guides, _CAPTION_FRAMES)
    ranges = np.ptp(
        [each.grey * np.float32(each.contrast) + np.float32(each.offset) for each in some], axis=0
    )
    # Things that move widen the ranges, and fine texture passes for noise, so the lower of the two is taken.
    noise = median(np.array([each.noise * each.contrast for each in some]))
    usual = min(float(np.sort(thinned(ranges))[thinned(ranges).size // 4]), _RANGE * noise)
    if not (quiet := ranges < _QUIET * usual).any():
        return found
    rows, columns = np.nonzero(quiet)
    # What is clipped is quiet too, but broad.
    drawn = _strokes(some[0].grey)[rows, columns] | surround[rows >> level, columns >> level]
    rows, columns = rows[drawn], columns[drawn]
    count, labels = cv2.connectedComponents(steady.view(np.uint8))
    areas, central, inked = (
        np.bincount(each.ravel(), minlength=count)
        for each in (labels, _middle(labels, 4), labels[rows >> level, columns >> level])
    )
    burnt_in = (inked > 4 + areas * 4**level / 200) & (central < areas / 10) & (np.arange(count) > 0)
    if areas[burnt_in].sum() >= labels.size / 3:
        return found
    found[rows >> level, columns >> level] = True
    return burnt_in[labels] & (cv2.dilate(found.view(np.uint8), np.ones((_RIM, _RIM), np.uint8)) > 0)


def _strokes(grey: np.ndarray) -> np.ndarray:
    """Thin lines that stand out by half the frame's contrast."""
    square = np.ones((max(min(grey.shape) // 30, 7),) * 2, np.uint8)
    return (
        np.maximum(*(cv2.morphologyEx(grey, kind, square) for kind in (cv2.MORPH_TOPHAT, cv2.MORPH_BLACKHAT)))
        > 0.5
    )


def _dark_corners(guides: Sequence[Guide], level: int) -> tuple[np.ndarray, np.ndarray]:
    """The rim and the reach of what may be a field stop: dark in opposite corners, or white in a negative."""
    usual = middle_of(np.array([cv2.blur(reduced(guide.grey, 1 << level), (3, 3)) for guide in guides]))
    usual *= np.sign(median(_middle(usual, 4)) - usual[[0, 0, -1, -1], [0, -1, 0, -1]].mean())
    darkest = median(np.sort(thinned(usual))[: max(thinned(usual).size // 25, 1)])
    dark = usual < darkest + _DARK * (median(_middle(usual, 4)) - darkest)
    _, labels = cv2.connectedComponents(dark.view(np.uint8))
    corners = labels[[0, 0, -1, -1], [0, -1, 0, -1]]
    dark &= np.isin(labels, corners)
    if not (corners[[0, 3]].all() or corners[[1, 2]].all()) or _middle(dark, 4).any():
        dark[:] = False
    rim, surround = (
        cv2.dilate(dark.view(np.uint8), cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (side, side))).view(bool)
        for side in (5, _RIM)
    )
    return rim & ~dark, surround


def _middle(image: np.ndarray, part: int) -> np.ndarray:
    """Less one such `part` of a side at each edge."""
    return image[tuple(slice(side // part, -(side // part)) for side in image.shape)]


def _view(plane: np.ndarray, pose: np.ndarray, step: int) -> np.ndarray:
    """By whole pixels, since interpolation would lower the noise of a moved frame."""
    return sample(plane, rescaled(pose, 1 / step), plane.shape[::-1], "nearest")


def _sign(first: Layer, second: Layer, pose: np.ndarray, steady: np.ndarray) -> int:
    """-1 under the opposite light. A caption has no say: moved by a stroke, it is its own negative."""
    one, other = (each.image * each.trust * ~steady for each in (first, second))
    return -1 if np.vdot(one, _view(other, pose, first.step)) < 0 else 1


def _difference(
    first: Layer, second: Layer, pose: np.ndarray, sign: int = 1
) -> tuple[np.ndarray, np.ndarray]:
    """And where both are seen."""
    view, trust = (_view(plane, pose, first.step) for plane in (second.image, second.trust))
    gain = np.sqrt(median(thinned(first.image**2)) / (median(thinned(second.image**2)) + 1e-20))
    return first.image - np.float32(sign * np.clip(gain, 0.5, 2)) * view, first.trust * trust


def _outvoted(
    layers: dict[int, Layer],
    moves: Moves,
    steady: np.ndarray,
    stop: np.ndarray,
    rim: np.ndarray,
    surround: np.ndarray,
) -> np.ndarray:
    """The places that agree better unmoved, if more agree better moved: the scene is the larger."""
    ballots, voters = [], np.full(steady.shape, 1e-3, np.float32)
    for (first, second), pose in moves.items():
        if np.abs(pose - np.eye(3)).max() < layers[first].step / 2 and np.allclose(
            pose[:, :2], np.eye(3, 2), atol=1e-3
        ):
            continue  # it moves no pixel
        one, other = layers[first], layers[second]
        moved, seen = _difference(one, other, pose, _sign(one, other, pose, steady))
        unmoved, also = _difference(one, other, np.eye(3))
        behind = _view(stop.view(np.uint8), pose, one.step)
        seen *= also * (stop | (behind == 0))
        moved, unmoved = _pooled(moved * moved * seen), _pooled(unmoved * unmoved * seen)
        floor = np.float32(0.1 * median(thinned(moved)) + 1e-12)
        seen = np.sqrt(_pooled(seen))
        ballots.append(seen * np.log((moved + floor) / (unmoved + floor)))
        voters += seen
    votes = sum(ballots) / voters
    # In noise, one pair's vote scatters by a half, and each pair votes twice.
    fixed = (votes > np.maximum(0.3, 2.1 / np.sqrt(voters))) | (steady & (votes > 0.1))
    for_motion = median(np.array([-np.sign(ballot[~fixed]).sum() for ballot in ballots]))
    # Captions lie near the edge. What is still and central, or broad, may well be the scene.
    rival = fixed & ~stop
    central = np.count_nonzero(_middle(rival, 6))
    square = np.ones((max(min(rival.shape) // 6, _BROAD),) * 2, np.uint8)
    broad = cv2.morphologyEx(rival.view(np.uint8), cv2.MORPH_OPEN, square, borderValue=0)
    against = max(
        _LEAST_SCENE * rival.size, central + (np.count_nonzero(rival) - central) / 4, np.count_nonzero(broad)
    )
    if for_motion > against:
        return fixed | (surround & (votes[rim].sum() > 0))
    # A steady scene may yet move by a pixel, which a field stop would hide. With no scene, its rim must do.
    return stop & (np.count_nonzero(steady & ~stop) > _LEAST_SCENE * stop.size)


def _enlarged(mask: np.ndarray, level: int, shape: tuple[int, ...]) -> np.ndarray | None:
    if not mask.any():
        return None
    return sample(
        mask.view(np.uint8), scaling(0.5**level), (shape[1], shape[0]), "nearest", cv2.BORDER_REPLICATE
    ).view(bool)
