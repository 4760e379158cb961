"""Poses worth trying for a frame that may be far from where it belongs."""

from __future__ import annotations

from dataclasses import dataclass

import cv2
import numpy as np

from .groups import centre, project, scaling, translation
from .judging import CHANCE, equalised
from .pyramid import Grid, Layer, root_mean_square, warp_all
from .subspace import Subspace

_LEAST_OVERLAP = 0.2
_RIVAL_PEAK = 0.8  # a repeating pattern has several peaks of nearly one height
_TURNS = np.radians(np.arange(10, 360, 10))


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
        self.picture, self.energy, self.seen = (
            self._spectrum(a) for a in (picture, picture * picture, subspace.seen)
        )
        self.area = float(subspace.seen.sum())

    def _spectrum(self, image: np.ndarray) -> np.ndarray:
        padded = np.zeros(self.shape, np.float32)
        padded[: image.shape[0], : image.shape[1]] = image
        return cv2.dft(padded, nonzeroRows=image.shape[0])

    @staticmethod
    def _correlate(model: np.ndarray, frame: np.ndarray) -> np.ndarray:
        return cv2.idft(
            cv2.mulSpectrums(model, frame, 0, conjB=True), flags=cv2.DFT_SCALE | cv2.DFT_REAL_OUTPUT
        )

    def shifts(self, layer: Layer, pose: np.ndarray, most: int = 5) -> list[tuple[float, np.ndarray]]:
        """The best scores and poses among those that differ from `pose` by a shift, best first."""
        step = self.grid.step
        middle = project(np.linalg.inv(pose), centre(layer.size)[None])[0] / step
        left, top = np.rint(middle - centre(self.reach)).astype(int).tolist()
        frame, trust = warp_all([layer], pose[None], Grid(left, top, self.reach, step))
        picture, inside = equalised(frame, trust)[0], self._spectrum(trust[0])
        overlap = np.maximum(self._correlate(self.seen, inside), 1)
        energies = np.maximum(self._correlate(self.energy, inside), 1e-3) * np.maximum(
            self._correlate(self.seen, self._spectrum(picture * picture)), 1e-3
        )
        scores = self._correlate(self.picture, self._spectrum(picture)) / np.sqrt(energies)
        scores -= np.float32(CHANCE) / np.sqrt(overlap)
        scores[overlap < _LEAST_OVERLAP * min(self.area, float(trust.sum()))] = -1
        found: list[tuple[float, np.ndarray]] = []
        for _ in range(most):
            _, best, _, (x, y) = cv2.minMaxLoc(scores)
            if found and best < max(_RIVAL_PEAK * found[0][0], 0.4):
                break
            scores[
                np.ix_(np.arange(y - 2, y + 3) % self.shape[0], np.arange(x - 2, x + 3) % self.shape[1])
            ] = -1
            x -= self.shape[1] * (x > (self.grid.size[0] + self.shape[1] - self.reach[0]) / 2)
            y -= self.shape[0] * (y > (self.grid.size[1] + self.shape[0] - self.reach[1]) / 2)
            moved = translation((left - self.grid.left - x) * step, (top - self.grid.top - y) * step)
            found.append((best, pose @ moved))
        return found

    def turns(self, layer: Layer, pose: np.ndarray) -> list[np.ndarray]:
        """The two best poses when the frame may also have turned, by any angle."""
        about = translation(*centre(layer.size))
        found = []
        for angle in _TURNS:
            turn = np.array(
                [[np.cos(angle), -np.sin(angle), 0], [np.sin(angle), np.cos(angle), 0], [0, 0, 1]]
            )
            found += self.shifts(layer, about @ turn @ np.linalg.inv(about) @ pose, most=1)
        return [pose for _, pose in sorted(found, key=lambda pair: -pair[0])[:2]]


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
