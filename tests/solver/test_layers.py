"""Whole runs, judged by what goes to `denoised` and what to `sparse`."""

import numpy as np
import pytest
from scipy import ndimage
from skimage import data

from tests.support.planted import PICTURE, behind_bold_patches, make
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


@pytest.mark.parametrize(("count", "seed"), [(12, 1), (12, 0), (8, 2), (8, 4)])
def test_shading_stays_in_denoised(count, seed):
    tilts = np.random.default_rng(seed).uniform(-0.3, 0.3, (count, 2))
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


def test_bright_things_under_changing_light_stay_in_denoised():
    tilts = np.random.default_rng(1).uniform(-0.2, 0.2, (24, 2))
    scene = np.where(np.hypot(X - 80, Y - 60) < 12, 180.0, 30.0)
    clean = np.array([scene * (1 + a * (X / 48 - 1) + b * (Y / 40 - 1)) for a, b in tilts])
    assert np.abs(still(noisy(clean, 1.5)).denoised - clean)[:, scene > 30].mean() < 1


def test_stars_keep_their_brightness():
    sky = np.zeros((200, 300))
    sky[tuple(np.random.default_rng(1).integers(sky.shape, size=(60, 2)).T)] = 600
    sky = 20 + ndimage.gaussian_filter(sky, 0.9)
    assert np.abs(still(noisy([sky] * 12)).denoised - sky).max() < 5


def test_pepper_on_a_dark_ground_is_found_with_its_salt():
    clean = np.where(np.hypot(X - 48, Y - 40) < 20, 150.0, 5.0)
    frames, draws = noisy([clean] * 12, 8), np.random.default_rng(1).random((12, 80, 96))
    frames[draws < 0.12], frames[draws > 0.88] = 0, 255
    denoised = still(np.clip(frames, 0, 255).astype(np.uint8)).denoised
    assert denoised[:, np.hypot(X - 48, Y - 40) < 17].mean() == pytest.approx(150, abs=2)


@pytest.mark.parametrize(("count", "hidden"), [(5, 3), (20, 12)])
def test_occluders_that_differ_lose_to_the_few_frames_that_agree(count, hidden):
    frames, portrait = np.tile(SCENE / 4, (count, 1, 1)), data.astronaut()[..., 0]
    for index in range(hidden):
        frames[index, 24:56, 32:64] = 60 + 0.7 * portrait[30 * index : 30 * index + 32, 200:232]
    assert np.abs(still(noisy(frames)).denoised - SCENE / 4)[:, 24:56, 32:64].mean() < 2


def test_bold_occluders_are_not_taken_for_a_change_of_tone():
    sky = np.rint(data.hubble_deep_field()[:160, :200, 1] * 0.7)
    denoised = still(noisy(behind_bold_patches([sky] * 8), 0.5)).denoised
    assert np.median(np.abs(denoised - sky)[:, sky > 40]) < 1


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
