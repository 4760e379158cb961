"""One Gauss-Newton step of a volume against its template: the flat solver's parameters, and the depth."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise

import cv2
import numpy as np

from ..geometry.groups import Size, generators
from .templates import Placed
from .verdicts import LEAST_SLICES

_WINDOW = 9  # pixels over which the residual's variance is taken
_BESIDE = np.array([[1], [2], [1]], np.float32)
_LIGHT = 13  # pixels over which a column of voxels may have a gain of its own
_CELL = 4  # pixels that share one flow
_VOTERS = 3  # cells along each side of a square whose errors are taken to be independent of the next
_SLABS = 4
_FLOOR = 0.1  # of the mean variance, so that no voxel outweighs the rest by chance


@dataclass(frozen=True)
class Step:
    """The in-plane parameters first, and the depth last."""

    change: np.ndarray
    variance: np.ndarray


def measure(volume: Placed, template: Placed, known: np.ndarray, dof: int, deep: bool) -> Step:
    """How far the volume lies off its template. Unless it is `deep`, its depth stays.

    The normal matrix pairs the template's gradients with the volume's own. Their noise is independent, so it
    neither shortens the step nor passes for detail.
    """
    if not (dof or deep):
        return Step(np.zeros(1), np.zeros(1))
    own, model = volume.values, template.values[1:-1]
    inside = _shrunk(known[1:-1]) * _shrunk(volume.seen[None] > 0) * volume.present[:, None, None]
    gain = np.vdot(own, model) / (np.vdot(model * inside, model) + 1e-30)
    residual = own - np.float32(gain) * model
    weight = inside / _variance(residual, inside)

    pulls, slopes = list(_gradients(model)), list(_gradients(own))
    if deep:
        pulls.append((template.values[2:] - template.values[:-2]) * (known[2:] & known[:-2]))
        slopes.append(_depth_gradient(own, volume.present))
    _without_light([residual, *pulls], model, weight, layered=deep or len(own) >= LEAST_SLICES)
    for pull in pulls:
        pull *= weight
    change, variance = _solved(pulls, slopes, residual, _flows(own.shape[:0:-1], dof, deep))
    return Step(change, variance) if deep else Step(np.append(change, 0), np.append(variance, 0))


def _without_light(volumes: list[np.ndarray], model: np.ndarray, weight: np.ndarray, layered: bool) -> None:
    """Takes out of each what a gain and an offset for each column of voxels explain.

    So neither a flash nor the sensor's own pattern, which is the same in every slice, can steer. An offset
    costs one slice of each column, which only a `layered` volume can spare.
    """
    model, total = model.copy(), weight.sum(axis=0) + np.float32(1e-20)
    for volume in (model, *volumes) if layered else ():
        volume -= _along_depth(volume, weight) / total
    lit, window = model * weight, (_LIGHT, _LIGHT)
    energy = cv2.blur(_along_depth(lit, model), window)
    energy += np.float32(1e-3) * energy.mean() + np.float32(1e-20)
    for volume in volumes:
        volume -= model * (cv2.blur(_along_depth(lit, volume), window) / energy)


def _solved(
    pulls: list[np.ndarray], slopes: list[np.ndarray], residual: np.ndarray, flows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The step, and its variance from how much the parts of the volume disagree (a sandwich estimate)."""
    ends = np.linspace(0, len(residual), min(len(residual), _SLABS) + 1, dtype=int)
    forces = np.array([[_in_cells(pull[a:b], residual[a:b]) for a, b in pairwise(ends)] for pull in pulls])
    tensors = np.array([[_in_cells(pull, slope) for slope in slopes] for pull in pulls])
    normal = np.tensordot(flows, np.einsum("klyx,blyx->bkyx", tensors, flows), ((1, 2, 3), (1, 2, 3)))
    votes = np.tensordot(np.linalg.pinv(normal), np.einsum("bkyx,ksyx->bsyx", flows, forces), 1)
    columns, slabs = votes.sum(axis=1), votes.sum(axis=(2, 3))
    for axis in (1, 2):
        columns = np.add.reduceat(columns, np.arange(0, columns.shape[axis], _VOTERS), axis)
    variance = np.square(columns).sum(axis=(1, 2))
    # What moved while the stack was being taken shows only between its slabs.
    between = slabs.var(axis=1, ddof=len(ends) > 2) * slabs.shape[1]
    variance = np.maximum(variance, (variance + between) / 2)
    return slabs.sum(axis=1), np.where(np.diag(normal) > 0, variance, np.inf)


def _along_depth(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.einsum("zyx,zyx->yx", first, second)


def _tall(volume: np.ndarray) -> np.ndarray:
    """For OpenCV. The rim of each slice is unknown, so nothing leaks into the next."""
    return volume.reshape(-1, volume.shape[2])


def _shrunk(known: np.ndarray) -> np.ndarray:
    """Where a gradient can be taken."""
    return cv2.erode(_tall(known).view(np.uint8), np.ones((3, 3), np.uint8)).reshape(known.shape)


def _variance(residual: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """Near each voxel. It takes in photon noise, and whatever flashes or moves by itself."""
    squares = residual * residual * inside
    floor = np.float32(_FLOOR * squares.sum() / max(inside.sum(), 1) + 1e-12)
    total, count = (_in_window(each) for each in (squares, inside))
    return total / (count + np.float32(1e-6)) + floor


def _in_window(volume: np.ndarray) -> np.ndarray:
    """Sums over a square, and over the slices on either side."""
    squares = cv2.blur(_tall(volume), (_WINDOW, _WINDOW)).reshape(len(volume), -1)
    return cv2.filter2D(squares, -1, _BESIDE, borderType=cv2.BORDER_CONSTANT).reshape(volume.shape)


def _gradients(volume: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    tall = _tall(volume)
    across, down = (cv2.Sobel(tall, -1, x, 1 - x, ksize=1, scale=0.5).reshape(volume.shape) for x in (1, 0))
    return across, down


def _depth_gradient(volume: np.ndarray, present: np.ndarray) -> np.ndarray:
    """To fourth order where it can be, since slices are seldom close enough for a plain difference."""
    count, held = len(volume), np.pad(present, 2) > 0
    weights = np.zeros((count, count + 4), np.float32)
    for at, row in enumerate(weights):
        if held[at : at + 5].all():
            row[at : at + 5] = np.array([1, -8, 0, 8, -1]) / 12
        else:
            before, after = at + 2 - held[at + 1], at + 2 + held[at + 3]
            row[[before, after]] = np.array([-1, 1]) * (after > before) / max(after - before, 1)
    return (weights[:, 2:-2] @ volume.reshape(count, -1)).reshape(volume.shape)


def _in_cells(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The mean product in each column of cells."""
    height, width = (max(side // _CELL, 1) for side in first.shape[1:])
    return cv2.resize(_along_depth(first, second), (width, height), interpolation=cv2.INTER_AREA)


@lru_cache(maxsize=4)
def _flows(size: Size, dof: int, deep: bool) -> np.ndarray:
    """(parameters, axes, rows, columns): how each parameter moves each cell."""
    counts = [max(side // _CELL, 1) for side in size]
    x, y = np.meshgrid(*((np.arange(n) + 0.5) * side / n - 0.5 for side, n in zip(size, counts, strict=True)))
    points = np.array([x, y, np.ones_like(x)])
    moved = np.einsum("aij,jyx->aiyx", generators(dof, size), points)
    flows = np.zeros((dof + deep, 2 + deep, *x.shape))
    flows[:dof, :2] = moved[:, :2] - points[:2] * moved[:, 2:]
    flows[dof:, 2:] = 1
    return flows
