"""Small batches that bend, and the error of a run on them."""

import numpy as np
from scipy import ndimage

from tfmttp_cli.synthetic.batch import Batch
from tfmttp_cli.synthetic.recipe import Recipe


def texture(seed=0, side=160, grains=(1.5, 4)):
    rng = np.random.default_rng(seed)
    scene = sum(ndimage.gaussian_filter(rng.normal(size=(side, side)), s) * s for s in grains)
    return np.clip(128 + 30 * scene / scene.std(), 1, 254).astype(np.uint8)


def bent(seed=0, grains=(1.5, 4), **changes):
    recipe = {"frames": 10, "size": (80, 64), "transform": "translation", "shift": 2, "noise": 0.01}
    return Batch(
        [texture(seed, grains=grains)],
        Recipe(**recipe | {"bend": 1, "wavelength": 70, "seed": seed} | changes),
    )


def shown(batch, fields, indices=None):
    """(frames, 2, rows, columns): the points of the picture that the inner output pixels show."""
    return np.array(
        [
            [
                ndimage.map_coordinates(
                    part, np.moveaxis(field[8:-8, 8:-8, ::-1], -1, 0), order=1, mode="nearest"
                )
                for part in batch.in_picture(index)
            ]
            for index, field in zip(indices or range(batch.count), fields, strict=True)
        ]
    )


def field_errors(batch, fields, indices=None):
    points = shown(batch, fields, indices)
    return np.sqrt(np.square(points - np.median(points, axis=0)).sum(axis=1).mean(axis=(1, 2)))
