"""A batch with planted motion, light, occluders, noise and impulses."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..bend import Bend
from ..solver.geometry.groups import PARAMETERS, Size, centre, translation
from .bending import PlantedBend
from .recipe import Recipe
from .sampling import Surface, positions, within

# Each effect draws from its own stream, so that adding one leaves the others as they were.
_MOTION, _LIGHT, _OCCLUDERS, _NOISE, _IMPULSES, _BENDS = range(6)


class Batch:
    """Frames made on demand from pictures of one shape that are already aligned, taken in turn.

    Unsigned pictures span their type's range, and float ones 0 to 1. Images come back with the pictures'
    number of axes. `matrices[i]` maps frame i to the unmoved pose, as in transforms.json.
    """

    def __init__(self, pictures: Sequence[np.ndarray], recipe: Recipe) -> None:
        height, width = pictures[0].shape[:2]
        self.recipe = recipe
        self.count = recipe.frames or (len(pictures) if len(pictures) > 1 else 20)
        self.size: Size = recipe.size or (width, height)
        depth = recipe.depth or (8 if all(picture.dtype == np.uint8 for picture in pictures) else 16)
        self.dtype = np.dtype(f"uint{depth}")
        self.matrices = np.array([self._motion(index) for index in range(self.count)])
        self._peak = 2**depth - 1
        self._shape = (self.size[1], self.size[0], *pictures[0].shape[2:])
        self._crop = translation((width - self.size[0]) // 2, (height - self.size[1]) // 2)
        self._surfaces = [
            Surface(
                np.atleast_3d(picture) / (np.iinfo(picture.dtype).max if picture.dtype.kind == "u" else 1)
            )
            for picture in pictures[: self.count]
        ]

    def frames(self) -> list[np.ndarray]:
        return [self.frame(index) for index in range(self.count)]

    def frame(self, index: int) -> np.ndarray:
        """What the camera recorded."""
        return self._stored(self._exposed(index)[0])

    def clean(self, index: int) -> np.ndarray:
        """The right `denoised`: the frame's picture under its light, unmoved and undamaged."""
        return self._stored(self._scene(index, np.array(positions(np.eye(3), self.size))))

    def layers(self, index: int) -> dict[str, np.ndarray]:
        """The frame, and the three layers of a perfect run."""
        frame, errors = self._exposed(index)
        matrix, planted = self.matrices[index], self._planted(index)
        back = planted.in_frame(matrix) if planted else np.array(positions(np.linalg.inv(matrix), self.size))
        real = within(back, self.size)[..., None]
        return {
            "frame": self._stored(frame),
            "aligned": self._stored(Surface(frame).at(back) * real),
            "denoised": self.clean(index),
            "sparse": self._stored(np.abs(Surface(errors).at(back)) * real),
        }

    def bend(self, index: int) -> Bend | None:
        """What the frame's motion has besides its matrix."""
        planted = self._planted(index)
        return planted.bend if planted else None

    def in_picture(self, index: int) -> np.ndarray:
        """(2, height, width): the unmoved picture's x and y that each pixel of the frame shows."""
        matrix, planted = self.matrices[index], self._planted(index)
        return planted.in_picture(matrix) if planted else np.array(positions(matrix, self.size))

    def _planted(self, index: int) -> PlantedBend | None:
        return PlantedBend(self.recipe, self.size, self._random(_BENDS, index)) if self.recipe.bend else None

    def _random(self, effect: int, index: int) -> np.random.Generator:
        return np.random.default_rng([self.recipe.seed, effect, index])

    def _motion(self, index: int) -> np.ndarray:
        recipe = self.recipe
        bounds = np.array([recipe.shift, recipe.shift, np.radians(recipe.degrees), *[recipe.deform] * 5])
        drawn = self._random(_MOTION, index).uniform(-1, 1, 8) * bounds
        drawn[:2] += np.array([0.8, 0.6]) * recipe.drift * (index / max(self.count - 1, 1) - 0.5)
        drawn[PARAMETERS[recipe.transform] :] = 0
        x, y, angle, scale, stretch, shear, *tilt = drawn
        turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
        local = np.eye(3)
        local[:2, :2] = (1 + scale) * turn @ [[1 + stretch, shear], [shear, 1 - stretch]]
        local[2, :2] = np.array(tilt) * 2 / max(self.size)
        middle = centre(self.size)
        matrix = translation(middle[0] + x, middle[1] + y) @ local @ translation(*-middle)
        return matrix / matrix[2, 2]

    def _scene(self, index: int, points: np.ndarray) -> np.ndarray:
        """The lit picture, from 0 to 1, at these x and y."""
        image = self._surfaces[index % len(self._surfaces)].at(points + self._crop[:2, 2, None, None])
        if self.recipe.light:
            exposure, across, down = self._random(_LIGHT, index).uniform(-1, 1, 3)
            x, y = points
            ramp = across * (x / self.size[0] - 0.5) + down * (y / self.size[1] - 0.5)
            image *= 1 - self.recipe.light * (0.5 + (exposure + ramp) / 4)[..., None]
        return image.clip(0, 1)

    def _exposed(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        """The damaged frame, and its sparse errors, from 0 to 1 on the sensor's grid."""
        scene = self._scene(index, self.in_picture(index))
        damaged = scene.copy()
        if self.recipe.occluders:
            _occlude(damaged, self.recipe.occluders, self._random(_OCCLUDERS, index))
        noise = self.recipe.noise * self._random(_NOISE, index).standard_normal(scene.shape, np.float32)
        draw = self._random(_IMPULSES, index).random(scene.shape[:2])
        struck = draw < self.recipe.impulses
        damaged[struck] = (draw[struck] < self.recipe.impulses / 2)[:, None]
        noise[struck] = 0
        return (damaged + noise).clip(0, 1), damaged - scene

    def _stored(self, image: np.ndarray) -> np.ndarray:
        return np.rint(image.clip(0, 1) * self._peak).astype(self.dtype).reshape(self._shape)


def _occlude(image: np.ndarray, share: float, random: np.random.Generator) -> None:
    height, width, channels = image.shape

    def somewhere(rows: int, columns: int) -> tuple[slice, slice]:
        top, left = random.integers(height - rows + 1), random.integers(width - columns + 1)
        return slice(top, top + rows), slice(left, left + columns)

    for textured in (True, False):
        aspect = random.uniform(0.75, 1.33)
        rows, columns = (
            round(height * np.sqrt(share / 2) * aspect),
            round(width * np.sqrt(share / 2) / aspect),
        )
        # A piece of the frame, upside down, is a harder occluder than noise: it looks like the scene.
        patch = image[somewhere(rows, columns)][::-1].copy() if textured else random.random(channels)
        image[somewhere(rows, columns)] = patch
