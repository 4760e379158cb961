"""Parts of a frame that lie far from their place, which the joint step takes for occluders."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import cv2
import numpy as np

from ..geometry.pyramid import Grid, Layer, warp_all
from ..running import evenly
from .subspace import Subspace

_SUSPECT = 0.85
_STRIP = 3  # grid pixels: so thin that a strip still matches where a scan was sheared
_LEAST_LENGTH = 48  # grid pixels; shorter strips match anywhere
_MATCHED = 0.6  # a strip's correlation
_PATCH_MATCHED = 0.7  # under another light, patches of a relief reach 0.5 by chance
_LEAST_PART = 0.1  # of the frame
_FRAMES, _PATCH, _REACH, _LEAST_PATCHES = 8, 15, 8, 6
_DETAILED = 0.12  # of the energy that levelling leaves in a textured place. A dark foreground has little.


def tears(layers: Sequence[Layer], poses: np.ndarray, shares: np.ndarray, model: Subspace) -> np.ndarray:
    """The RMS error of each frame of which many strips match the model far better elsewhere, and else 0.

    An occluder matches nowhere. `shares` are the frames' qualities over the usual one.
    """
    errors = np.zeros(len(layers))
    for at in np.flatnonzero(shares < _SUSPECT).tolist():
        errors[at] = _tear(layers[at], poses[at], model)
    return errors


def moving_part(layers: Sequence[Layer], poses: np.ndarray, model: Subspace) -> float:
    """How far a part of some frame lies from its place in the middle frame, or 0.

    The slices are no measure of that: they learn an organ's beat or a slow parallax as they do a light.
    """
    middle = len(layers) // 2
    view, trust = warp_all([layers[middle]], poses[[middle]], model.grid)
    other = replace(model, slices=view * trust, kept=model.kept[:1], seen=model.seen * (trust[0] > 0))
    return max(_part_offset(layers[at], poses[at], other) for at in evenly(range(len(layers)), _FRAMES))


def wrong_repeats(
    layers: Sequence[Layer], poses: np.ndarray, loose: np.ndarray, model: Subspace
) -> np.ndarray:
    """How far a part of each `loose` frame lies from its place in the first slice.

    A few frames that have a part on the same wrong repeat get a slice of their own, and so match the model.
    """
    first, errors = replace(model, slices=model.slices[:1], kept=model.kept[:1]), np.zeros(len(layers))
    for at in np.flatnonzero(loose).tolist():
        errors[at] = _part_offset(layers[at], poses[at], first)
    return errors


def _tear(layer: Layer, pose: np.ndarray, model: Subspace) -> float:
    planes = _planes(layer, pose, model)
    return layer.step * max(_error(*planes), _error(*(np.ascontiguousarray(each.T) for each in planes)))


def _planes(layer: Layer, pose: np.ndarray, whole: Subspace) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The frame, its likeness from the model, and its trust."""
    model = whole.within(Grid.around([layer], pose[None]), 0)
    views, trust = warp_all([layer], pose[None], model.grid)
    trust *= model.seen
    likeness = model.predict(model.regress(views, trust))[0] * model.seen
    return _levelled(views[0]) * trust[0], _levelled(likeness), trust[0]


def _part_offset(layer: Layer, pose: np.ndarray, model: Subspace) -> float:
    """The longest offset on which a few overlapping patches agree. One alone may match by chance."""

    def means(image: np.ndarray) -> np.ndarray:
        return cv2.blur(image, (_PATCH, _PATCH), anchor=(0, 0))[
            : -_PATCH : _PATCH // 3, : -_PATCH : _PATCH // 3
        ]

    view, likeness, trust = _planes(layer, pose, model)
    if min(view.shape) <= _PATCH:
        return 0.0
    own, other = means(view * view), means(likeness * likeness)
    here = np.abs(means(view * likeness)) / np.sqrt(np.abs(own * other) + 1e-12)
    suspects = np.argwhere(
        (here < _PATCH_MATCHED / 2) & (np.minimum(own, other) > _DETAILED) & (means(trust) > 0.9)
    )
    likeness, found = np.pad(likeness, _REACH), []
    for top, left in (suspects * (_PATCH // 3)).tolist():
        around = likeness[top : top + _PATCH + 2 * _REACH, left : left + _PATCH + 2 * _REACH]
        surface = cv2.matchTemplate(
            around, view[top : top + _PATCH, left : left + _PATCH], cv2.TM_CCORR_NORMED
        )
        _, best, _, (x, y) = cv2.minMaxLoc(surface)
        if best > _PATCH_MATCHED:
            found.append((top / _PATCH, left / _PATCH, x - _REACH, y - _REACH))
    patches = np.array(found).reshape(-1, 4)
    agreed = (np.abs(patches[:, None] - patches).max(axis=2, initial=0) <= 1).sum(axis=1) >= _LEAST_PATCHES
    return layer.step * float(np.hypot(*patches[agreed, 2:].T).max(initial=0))


def _levelled(image: np.ndarray) -> np.ndarray:
    """So that no one bold edge decides where a strip matches."""
    energy = np.abs(cv2.blur(image * image, (7, 7)))
    return image / np.sqrt(energy + np.float32(0.1 * energy.mean() + 1e-20))


def _error(view: np.ndarray, likeness: np.ndarray, trust: np.ndarray) -> float:
    reach, squares = min(view.shape) // 4 + 1, []
    likeness = np.pad(likeness, reach)
    for top in range(0, len(view) - _STRIP, _STRIP + 1):
        if trust[top : top + _STRIP].sum() < _STRIP * _LEAST_LENGTH:
            continue
        around, strip = likeness[top : top + _STRIP + 2 * reach], view[top : top + _STRIP]
        surface = cv2.matchTemplate(around, strip, cv2.TM_CCOEFF_NORMED)
        _, best, _, (x, y) = cv2.minMaxLoc(surface)
        here = np.abs(surface[reach - 1 : reach + 2, reach - 1 : reach + 2]).max()
        squares.append(((x - reach) ** 2 + (y - reach) ** 2) * (best > max(_MATCHED, 2 * here)))
    return float(np.sqrt(np.mean(squares))) if np.count_nonzero(squares) > _LEAST_PART * len(squares) else 0.0
