"""Made-up batches in place of the paper's, from scikit-image's free photographs and from formulas."""

import cv2
import numpy as np
from skimage import data

from tfmttp_cli.synthetic.batch import Batch
from tfmttp_cli.synthetic.recipe import Recipe

from .protocol import FACE_SIZE, FACES


def faces(count: int = FACES) -> list[np.ndarray]:
    """NASA's portrait of Eileen Collins, laid on a rounded head with a nose, under `count` lights."""
    portrait = cv2.cvtColor(data.astronaut()[30:214, 156:294], cv2.COLOR_RGB2GRAY)
    albedo = cv2.resize(portrait, FACE_SIZE, interpolation=cv2.INTER_AREA) / 255
    x, y = np.meshgrid(*(np.linspace(-1, 1, side) for side in FACE_SIZE))
    relief = 26 * np.exp(-(x**2 + 0.5 * y**2) / 0.7) + 5 * np.exp(-(x**2 / 0.012 + y**2 / 0.02))
    down, across = np.gradient(relief)
    normals = np.dstack([-across, -down, np.ones_like(x)])
    normals /= np.linalg.norm(normals, axis=2, keepdims=True)
    turns = np.arange(count) * 2 * np.pi / count
    lights = np.column_stack([0.6 * np.cos(turns), 0.6 * np.sin(turns), np.full(count, 0.8)])
    return [albedo * (0.1 + 0.9 * np.maximum(normals @ light, 0)) for light in lights]


def windows() -> list[np.ndarray]:
    """Sixteen partly hidden views of Lav Varshney's photograph of a cameraman (CC0)."""
    recipe = Recipe(frames=16, size=(200, 200), transform="projective", shift=8, light=0.3, occluders=0.1)
    return Batch([data.camera()[50:350, 130:430]], recipe).frames()


def digits() -> list[np.ndarray]:
    """A hundred eights, each two loops of its own width, slant and stroke."""
    random = np.random.default_rng(0)
    eights = []
    for _ in range(100):
        page = np.zeros((290, 290), np.uint8)
        stroke = int(random.integers(18, 30))
        for row in (100, 188):
            cv2.ellipse(page, (145, row), (int(random.integers(36, 52)), 44), 0, 0, 360, (255,), stroke)
        eights.append(cv2.resize(page, (29, 29), interpolation=cv2.INTER_AREA))
    return Batch(eights, Recipe(frames=100, transform="affine", shift=1.5, degrees=20, deform=0.05)).frames()


def talking() -> list[np.ndarray]:
    """A head that a detector frames unsteadily, under a moving light."""
    return Batch(faces(140), Recipe(frames=140, transform="affine", shift=2.5, noise=0.01, depth=8)).frames()


SCENES = {"windows": windows, "digits": digits, "talking": talking}
