"""The batches. Every picture ships with scikit-image, and is CC0 or in the public domain."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import cv2
import numpy as np
from skimage import data

from tfmttp_cli.synthetic.batch import Batch
from tfmttp_cli.synthetic.recipe import Recipe


@dataclass(frozen=True)
class Case:
    picture: Callable[[], np.ndarray]
    recipe: Recipe

    def batch(self, seed: int) -> Batch:
        return Batch([self.picture()], replace(self.recipe, seed=seed))


def _grey(picture: np.ndarray) -> np.ndarray:
    return cv2.cvtColor(picture, cv2.COLOR_RGB2GRAY)


def _scaled(picture: np.ndarray, factor: float) -> np.ndarray:
    interpolation = cv2.INTER_AREA if factor < 1 else cv2.INTER_CUBIC
    return cv2.resize(picture, None, fx=factor, fy=factor, interpolation=interpolation)


CASES = {
    "face-impulses": Case(
        lambda: _scaled(_grey(data.astronaut())[:250, 100:350], 0.45),
        Recipe(frames=30, size=(64, 80), shift=3, degrees=6, light=0.4, impulses=0.15, noise=0.02),
    ),
    "text-shaded": Case(
        lambda: _scaled(data.text(), 0.5),
        Recipe(frames=16, size=(144, 56), transform="affine", shift=2, degrees=2, light=0.9, noise=0.01),
    ),
    "gravel-clean": Case(
        data.gravel,
        Recipe(frames=24, size=(240, 240), transform="similarity", shift=3, degrees=2, noise=0.005),
    ),
    "bricks-repeating": Case(
        lambda: _scaled(data.brick(), 0.6),
        Recipe(frames=20, size=(224, 168), shift=16, degrees=2, light=0.3, noise=0.02),
    ),
    "stars-drifting": Case(
        lambda: _grey(data.hubble_deep_field()),
        Recipe(frames=24, size=(320, 240), shift=3, drift=80, degrees=1, noise=0.05, depth=16),
    ),
    "tissue-dim": Case(
        lambda: 0.05 + (1 - _scaled(_grey(data.immunohistochemistry()), 0.4) / 255) * 0.05,
        Recipe(frames=80, size=(128, 128), transform="translation", shift=6, noise=0.012),
    ),
    "coffee-occluded": Case(
        lambda: _scaled(data.coffee(), 0.6),
        Recipe(frames=20, size=(300, 200), transform="projective", occluders=0.2, light=0.3, noise=0.01),
    ),
    "moon-occluded": Case(
        data.moon,
        Recipe(frames=20, size=(320, 240), transform="affine", shift=8, occluders=0.25, noise=0.02),
    ),
    "cell-smooth": Case(
        data.cell,
        Recipe(frames=16, size=(200, 200), transform="translation", noise=0.03, depth=16),
    ),
    "grass-strip": Case(
        data.grass,
        Recipe(frames=30, size=(440, 32), transform="translation", shift=5, impulses=0.03, noise=0.03),
    ),
    "portrait-far": Case(
        data.astronaut,
        Recipe(
            frames=16, size=(256, 192), transform="similarity", shift=30, degrees=20, deform=0.1, noise=0.02
        ),
    ),
}

LONG_MOVIE = Case(
    lambda: 0.05 + (1 - _scaled(_grey(data.immunohistochemistry()), 1.15) / 255) * 0.1,
    Recipe(frames=1000, size=(512, 512), transform="translation", shift=4, drift=14, noise=0.02, depth=16),
)


def growth_case(frames: int, side: int) -> Case:
    """One view of one scene, at any count and resolution."""
    return Case(
        lambda: _scaled(data.camera(), side / 448),
        Recipe(frames=frames, size=(side, side), shift=side / 50, degrees=2, noise=0.02),
    )


# Each step is ten times the work of the one before.
GROWTH = {
    "frames": [growth_case(frames, 128) for frames in (20, 200, 2000)],
    "pixels": [growth_case(12, side) for side in (200, 632, 2000)],
}
