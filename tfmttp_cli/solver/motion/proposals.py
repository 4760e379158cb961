"""Poses worth trying for a frame that may be far from where it belongs."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import cv2
import numpy as np

from ..geometry.groups import centre, project, scaling, translation
from ..geometry.pyramid import Grid, Layer, root_mean_square, warp_all
from ..running import blocks
from .judging import CHANCE, equalised
from .subspace import Subspace

_LEAST_OVERLAP = 0.2
_RIVAL_PEAK = 0.8  # a repeating pattern has several peaks of nearly one height
_TURNS = range(10, 360, 10)  # degrees


class Correlator:
    """Normalised cross-correlation with a model's first slice, at every shift."""

    def __init__(self, subspace: Subspace, reach: tuple[int, int]) -> None:
        """`reach` is the width and height that a frame may take up, in grid pixels."""
        self.grid, self.reach = subspace.grid, reach
        self.shape = tuple(
            cv2.getOptimalDFTSize(max(side + 2 * more // 3, more))
            for side, more in zip(self.grid.shape, reach[::-1], strict=True)
        )
        picture = equalised(subspace.slices[:1], subspace.seen[None])[0]
        self.picture, self.energy, self.seen = self._spectra(
            np.array([picture, picture * picture, subspace.seen])
        )
        self.area = float(subspace.seen.sum())

    def _spectra(self, images: np.ndarray) -> list[np.ndarray]:
        padded = np.zeros((len(images), *self.shape), np.float32)
        padded[:, : images.shape[1], : images.shape[2]] = images
        return [cv2.dft(image, nonzeroRows=images.shape[1]) for image in padded]

    @staticmethod
    def _correlate(model: np.ndarray, frames: list[np.ndarray]) -> np.ndarray:
        products = (cv2.mulSpectrums(model, frame, 0, conjB=True) for frame in frames)
        return np.array([cv2.idft(each, flags=cv2.DFT_SCALE | cv2.DFT_REAL_OUTPUT) for each in products])

    def _surfaces(self, layer: Layer, poses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each of the poses, the layer's score at every shift, and the pose at no shift."""
        step = self.grid.step
        middles = project(np.linalg.inv(poses), centre(layer.size)[None])[:, 0] / step
        poses = poses @ np.array([translation(*at * step) for at in np.rint(middles - centre(self.reach))])
        frames, trust = warp_all([layer] * len(poses), poses, Grid(0, 0, self.reach, step))
        pictures, inside = equalised(frames, trust), self._spectra(trust)
        overlap = self._correlate(self.seen, inside).clip(1, np.inf)
        energies = self._correlate(self.energy, inside).clip(1e-3, np.inf)
        energies *= self._correlate(self.seen, self._spectra(pictures * pictures)).clip(1e-3, np.inf)
        scores = self._correlate(self.picture, self._spectra(pictures)) / np.sqrt(energies)
        scores -= np.float32(CHANCE) / np.sqrt(overlap)
        scores[overlap < _LEAST_OVERLAP * np.minimum(self.area, trust.sum(axis=(1, 2), keepdims=True))] = -1
        return scores, poses

    def _shifted(self, pose: np.ndarray, x: int, y: int) -> np.ndarray:
        x -= self.shape[1] * (x > (self.grid.size[0] + self.shape[1] - self.reach[0]) / 2)
        y -= self.shape[0] * (y > (self.grid.size[1] + self.shape[0] - self.reach[1]) / 2)
        return pose @ translation(
            -(self.grid.left + x) * self.grid.step, -(self.grid.top + y) * self.grid.step
        )

    def shifts(self, layer: Layer, pose: np.ndarray, most: int = 5) -> list[tuple[float, np.ndarray]]:
        """The best scores and poses among those that differ from `pose` by a shift, best first."""
        (scores,), (pose,) = self._surfaces(layer, pose[None])
        found: list[tuple[float, np.ndarray]] = []
        for _ in range(most):
            _, best, _, (x, y) = cv2.minMaxLoc(scores)
            if found and best < max(_RIVAL_PEAK * found[0][0], 0.4):
                break
            scores[
                np.ix_(np.arange(y - 2, y + 3) % self.shape[0], np.arange(x - 2, x + 3) % self.shape[1])
            ] = -1
            found.append((best, self._shifted(pose, x, y)))
        return found

    def turns(self, layer: Layer, pose: np.ndarray) -> list[np.ndarray]:
        """The two best poses when the frame may also have turned, by any angle."""
        turns = np.tile(np.eye(3), (len(_TURNS), 1, 1))
        turns[:, :2] = [cv2.getRotationMatrix2D(centre(layer.size).tolist(), -angle, 1) for angle in _TURNS]
        found = []
        for block in blocks(len(turns), self.shape[0] * self.shape[1]):
            for scores, turned in zip(*self._surfaces(layer, turns[block] @ pose), strict=True):
                _, best, _, (x, y) = cv2.minMaxLoc(scores)
                found.append((best, turned, x, y))
        return [self._shifted(*peak[1:]) for peak in sorted(found, key=lambda peak: -peak[0])[:2]]


def voted_pose(subspace: Subspace, layer: Layer, pose: np.ndarray, degrees: float) -> list[np.ndarray]:
    """The pose, if there is one, on which most patches of the layer agree when each is matched alone.

    An occluder spoils only its own patches, and a patch forgives the slight turn that a frame does not.
    """
    step, size = layer.step, layer.image.shape[::-1]
    side = max(int(np.sqrt(layer.image.size) / 6), 12)
    if side + 4 > min(*size, *subspace.grid.size):
        return []
    middle = project(np.linalg.inv(pose), centre(layer.size)[None])[0]
    turn = np.vstack([cv2.getRotationMatrix2D(middle.tolist(), degrees, 1), [0, 0, 1]])
    pose = pose @ turn @ translation(*middle - centre(layer.size))
    (view,), (trust,) = warp_all([layer], pose[None], Grid(0, 0, size, step))
    view, model = view * trust, subspace.slices[0] * subspace.seen
    places = (np.linspace(2, each - side - 2, max(2, int(1.2 * each / side))).astype(int) for each in size)
    pairs = []
    for left, top in itertools.product(*places):
        scores = cv2.matchTemplate(model, view[top : top + side, left : left + side], cv2.TM_CCORR)
        for _ in range(2):
            x, y = cv2.minMaxLoc(scores)[3]
            scores[max(y - 3, 0) : y + 4, max(x - 3, 0) : x + 4] = -np.inf
            pairs.append(((x, y), (left, top)))
    source, target = np.swapaxes(pairs, 0, 1) + (side - 1) / 2
    matrix, _ = cv2.estimateAffinePartial2D(
        project(subspace.grid.to_model, source), target * step, ransacReprojThreshold=side / 8 * step
    )
    if matrix is None or not 0.4 < np.linalg.det(matrix[:, :2]) < 2.5:
        return []
    return [pose @ np.vstack([matrix, [0, 0, 1]])]


@dataclass(frozen=True)
class Features:
    """SIFT features, for zooms and tilts that correlation cannot follow."""

    points: np.ndarray
    descriptors: np.ndarray | None

    @classmethod
    def of(cls, image: np.ndarray, trust: np.ndarray, to_pixels: np.ndarray) -> Features:
        spread = root_mean_square(image, trust)
        picture = (128 + 127 * np.tanh(image * trust / (2.5 * spread))).astype(np.uint8)
        keypoints, descriptors = cv2.SIFT.create(600).detectAndCompute(picture, (trust > 0.5).view(np.uint8))
        points = np.array([point.pt for point in keypoints]).reshape(-1, 2)
        return cls(project(to_pixels, points), descriptors)

    def pose_of(self, layer: Layer, count: int) -> list[np.ndarray]:
        """The pose, if there is one, that takes these features of the model to those of the layer."""
        other = Features.of(layer.image, layer.trust, scaling(layer.step))
        if self.descriptors is None or other.descriptors is None or len(self.points) < 2:
            return []
        pairs = cv2.BFMatcher().knnMatch(other.descriptors, self.descriptors, 2)
        clear = [best for best, second in pairs if best.distance < 0.85 * second.distance]
        if len(clear) < 6:
            return []
        source = self.points[[match.trainIdx for match in clear]]
        target = other.points[[match.queryIdx for match in clear]]
        # OpenCV seeds RANSAC afresh on every call, so this repeats.
        fit = cv2.estimateAffine2D if count > 4 else cv2.estimateAffinePartial2D
        matrix, agreed = fit(source, target, ransacReprojThreshold=3.0 * layer.step)
        if matrix is None or agreed.sum() < 5 or not 1 / 9 < np.linalg.det(matrix[:, :2]) < 9:
            return []
        return [np.vstack([matrix, [0, 0, 1]])]
