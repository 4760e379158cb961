"""Whole runs, judged by what goes to `denoised` and what to `sparse`."""

import numpy as np
import pytest
from scipy import ndimage
from skimage import data

from tests.support.planted import PICTURE, make
from tfmttp_cli import align

SCENE = PICTURE[60:140, 80:176].astype(float)
Y, X = np.mgrid[:80, :96]
BRACKET = [(0.5, 0.8), (2, 0.5), (8, 0.35)]


def noisy(frames, deviation=2):
    return frames + np.random.default_rng(0).normal(0, deviation, np.shape(frames))


def still(frames):
    return align(frames, transform="none", sparse="signed")


def test_transform_none_only_decomposes():
    frames = np.array(make(shift=1).frames())
    result = still(frames)
    assert (result.matrices == np.eye(3)).all()
    assert (result.aligned == frames).all()


def test_shading_stays_in_denoised():
    tilts = np.random.default_rng(1).uniform(-0.3, 0.3, (12, 2))
    clean = np.array([SCENE * (1 + a * (X / 48 - 1) + b * (Y / 40 - 1)) for a, b in tilts])
    result = still(noisy(clean))
    assert (result.denoised - clean).std() < 1
    assert np.mean(result.sparse != 0) < 0.01


def test_flashing_cells_stay_in_denoised():
    cells = np.array([np.exp(-((X - x) ** 2 + (Y - y) ** 2) / 24) for x, y in [(20, 20), (70, 30), (45, 60)]])
    flashes = np.tensordot(np.random.default_rng(1).random((60, 3)) < 0.2, 60 * cells, 1)
    result = still(noisy(SCENE / 2 + flashes, 4))
    assert (result.denoised - SCENE / 2)[flashes > 30].mean() == pytest.approx(
        flashes[flashes > 30].mean(), 0.05
    )


def test_a_place_that_most_frames_hide_is_still_recovered():
    frames, grass = np.tile(SCENE, (20, 1, 1)), data.grass()
    frames[:, 30:50, 38:58] = 250
    clean = frames[0].copy()
    for index in range(11):
        frames[index, 20:60, 28:68] = grass[40 * index : 40 * index + 40, :40] * 0.6
    assert np.abs(still(noisy(frames)).denoised - clean)[:, 30:50, 38:58].mean() < 3


def test_clipped_noise_is_not_taken_for_impulses():
    clean = np.where(X < 48, 8.0, 128.0)
    frames, draws = noisy([clean] * 30, 25), np.random.default_rng(1).random((30, 80, 96))
    frames[draws < 0.1], frames[draws > 0.9] = 0, 255
    # Without its clipped pixels the dark half would average 23.
    assert still(np.clip(frames, 0, 255).astype(np.uint8)).denoised[..., :44].mean() < 17


def test_bracketed_exposures_keep_their_tones_and_lose_their_intruder():
    clean = np.array([255 * np.minimum(gain * (SCENE / 255) ** 2, 1) ** power for gain, power in BRACKET])
    frames = noisy(clean, 1)
    frames[1, 64:76, 39:51] += 90
    result = still(frames)
    assert np.abs(result.denoised - clean).mean() < 1.5
    assert result.sparse[1, 64:76, 39:51].mean() == pytest.approx(90, abs=10)


def test_a_saturated_disc_gets_no_dark_specks():
    disc = ndimage.gaussian_filter((np.hypot(X - 48, Y - 40) < 20) * 1.0, 0.4)
    frames = [ndimage.shift(disc, (0.3 * step, -0.4 * step), order=1) for step in range(-2, 3)]
    result = align(np.rint(np.array(frames) * 65535).astype(np.uint16))
    assert result.matrices[0, :2, 2] == pytest.approx([-0.8, 0.6], abs=0.1)
    for layer in (result.aligned, result.denoised):
        assert layer[:, np.hypot(X - 48, Y - 40) < 18].min() > 60000
        assert layer[:, np.hypot(X - 48, Y - 40) > 22].max() < 5000


@pytest.mark.parametrize("count", [5, 20, 100])
def test_a_moving_square_is_an_error_and_only_noise_is_left(count):
    scene = SCENE / 2
    frames = noisy([scene] * count)
    square = np.zeros(frames.shape, bool)
    for mask, x in zip(square, np.linspace(5, 80, count).astype(int), strict=True):
        mask[30:38, x : x + 8] = True
    frames[square] = 250
    result = align(frames, sparse="signed")
    assert np.abs(result.denoised - scene)[square].mean() < 3
    assert result.sparse[square].min() > 100
    assert (result.aligned - result.denoised - result.sparse).std() < 2.2


@pytest.mark.parametrize(
    "keys",
    [
        {"lambda_": 1e-6},
        {"rho": 0.05},
        {"rank": 3},
        {"components": 1},
        {"unitary": "dct"},
        {"unitary": "dft"},
        {"p": 1},
    ],
)
def test_each_parameter_reaches_the_solver(keys):
    frames = np.array(make(light=0.5, occluders=0.05).frames(), float)
    usual, changed = align(frames, transform="euclidean"), align(frames, transform="euclidean", **keys)
    assert np.abs(usual.denoised - changed.denoised).max() > 0.1
    assert max(changed.fit.multi_rank) <= keys.get("rank", 96)
