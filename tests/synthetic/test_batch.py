from dataclasses import replace
from itertools import pairwise

import cv2
import numpy as np
import pytest
from skimage import data

from tfmttp_cli.options.model import TRANSFORMS
from tfmttp_cli.solver.geometry.groups import PARAMETERS, describe, distance, nearest
from tfmttp_cli.synthetic.batch import Batch
from tfmttp_cli.synthetic.recipe import Recipe

GREY = np.full((90, 120), 128, np.uint8)
STILL = Recipe(frames=3, transform="none")


def waves(x, y):
    return 0.5 + 0.2 * np.sin(x / 5) + 0.2 * np.cos(y / 7 + x / 11)


@pytest.mark.parametrize("transform", TRANSFORMS)
def test_frames_show_a_formula_where_their_matrices_say(transform):
    y, x = np.mgrid[:100, :140]
    batch = Batch([waves(x, y)], Recipe(frames=3, size=(80, 50), transform=transform))
    pixels = np.dstack([x, y])[:50, :80].astype(float)
    for frame, matrix in zip(batch.frames(), batch.matrices, strict=True):
        seen = cv2.perspectiveTransform(pixels, matrix)
        assert np.abs(frame / 65535 - waves(seen[..., 0] + 30, seen[..., 1] + 25)).max() < 1e-4


@pytest.mark.parametrize(("simpler", "transform"), list(pairwise(TRANSFORMS)))
def test_motion_needs_its_group_and_no_larger_one(simpler, transform):
    batch = Batch([GREY], Recipe(transform=transform))

    def left_by(group):
        return distance(batch.matrices, nearest(batch.matrices, PARAMETERS[group], batch.size), batch.size)

    assert left_by(transform).max() < 1e-9
    assert left_by(simpler).max() > 0.5


def test_motion_fills_its_bounds():
    batch = Batch([GREY], Recipe(frames=200, shift=6, degrees=10))
    shifts, angles, _ = zip(*(describe(matrix, batch.size) for matrix in batch.matrices), strict=True)
    assert 5.8 < np.abs(shifts).max() <= 6
    assert 9.5 < np.abs(angles).max() <= 10


def test_drift_is_the_travel_from_first_to_last():
    matrices = Batch([GREY], Recipe(transform="translation", shift=0, drift=30)).matrices
    assert distance(matrices[0], matrices[-1], (120, 90)) == pytest.approx(30)


def test_damage_has_the_size_asked_for():
    def frame(**damage):
        return Batch([GREY], replace(STILL, **damage)).frame(0)

    assert frame(noise=0.05).std() == pytest.approx(0.05 * 255, rel=0.03)
    struck = frame(impulses=0.2, noise=0.02)
    assert [np.mean(struck == 0), np.mean(struck == 255)] == pytest.approx([0.1, 0.1], abs=0.01)
    assert np.mean(frame(occluders=0.2) != 128) == pytest.approx(0.1, abs=0.01)  # the flat half shows
    assert 128 * 0.4 <= frame(light=0.6).min() < frame(light=0.6).max() <= 128


def test_clean_and_sparse_explain_an_aligned_colour_frame():
    picture = cv2.GaussianBlur(data.chelsea()[::3, ::3], None, 1)
    recipe = Recipe(transform="affine", light=0.5, occluders=0.1, impulses=0.02, depth=16)
    layers = Batch([picture], recipe).layers(1)
    assert {(image.shape, image.dtype.name) for image in layers.values()} == {(picture.shape, "uint16")}
    aligned, clean, sparse = (
        layers[name][15:-15, 15:-15] / 65535 for name in ("aligned", "denoised", "sparse")
    )
    assert sparse.mean() > 0.01
    assert np.abs(np.abs(aligned - clean) - sparse).mean() < 0.001


def test_pictures_take_turns():
    frames = Batch([GREY, GREY // 2], STILL).frames()
    assert [np.unique(frame).tolist() for frame in frames] == [[128], [64], [128]]


def test_the_seed_decides_everything():
    recipe = Recipe(frames=2, light=0.3, noise=0.02, impulses=0.1, occluders=0.1)
    first, again, other = (Batch([GREY], replace(recipe, seed=seed)).frames() for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)
