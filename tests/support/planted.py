"""Batches with planted motion and damage."""

import numpy as np
from scipy import ndimage
from skimage import data

from benchmarks.gauntlet.batches import make_batch
from tfmttp_cli import align
from tfmttp_cli.synthetic.batch import Batch
from tfmttp_cli.synthetic.recipe import Recipe
from tfmttp_cli.synthetic.scoring import Scorer

PICTURE = ndimage.gaussian_filter(data.camera(), 1)[::2, ::2]


def make(picture=PICTURE, **recipe):
    return Batch([picture], Recipe(**{"frames": 10, "size": (96, 80), "noise": 0.01} | recipe))


def worst(batch, matrices):
    return Scorer(np.array(matrices), batch.matrices, batch.size).pixel_errors().max()


def moves(frames, **keys):
    return align(frames, outputs=("aligned",), **keys)


def judged(seed, **recipe):
    """A batch of the gauntlet, aligned with no options: the result, its errors and its uncertainties."""
    batch = make_batch(np.random.default_rng(seed), **recipe)
    result = align(batch.frames, outputs=())
    assert {frame.status for frame in result.frames} == {"ok"}
    errors = batch.errors(result.matrices, np.ones(len(batch.frames), bool))
    return result, errors, np.array([frame.uncertainty for frame in result.frames])


def behind_bold_patches(frames, seed=0):
    """Three bright pieces of one portrait hide up to a quarter of each frame, and often match each other."""
    random, portrait = np.random.default_rng(seed), data.astronaut()[..., 0]
    frames = np.array(frames)
    rows, columns = (side * 2 // 7 for side in frames.shape[1:])
    for frame in frames:
        for _ in range(3):
            (top, left), (v, u) = random.integers(np.subtract([frame.shape, portrait.shape], [rows, columns]))
            frame[top : top + rows, left : left + columns] = portrait[v : v + rows, u : u + columns]
    return frames
