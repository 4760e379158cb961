"""Whole runs on planted motion, errors and bad frames."""

from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage
from skimage import data

from tests.support.runs import read_run, tfmttp, write_frames
from tfmttp_cli import align
from tfmttp_cli.synthetic.batch import Batch
from tfmttp_cli.synthetic.recipe import Recipe
from tfmttp_cli.synthetic.scoring import Scorer

PICTURE = ndimage.gaussian_filter(data.camera(), 1)[::2, ::2]
CONFIGS = Path(__file__).parents[2] / "configs"


def make(picture=PICTURE, **recipe):
    return Batch([picture], Recipe(**{"frames": 10, "size": (96, 80), "noise": 0.01} | recipe))


def worst(batch, matrices):
    return Scorer(np.array(matrices), batch.matrices, batch.size).pixel_errors().max()


def moves(frames, **keys):
    return align(frames, outputs=("aligned",), **keys)


@pytest.mark.parametrize("transform", ["translation", "euclidean", "similarity", "affine", "projective"])
def test_auto_finds_the_planted_group(transform):
    batch = make(transform=transform)
    result = moves(batch.frames())
    assert result.transform == transform
    assert worst(batch, result.matrices) < 0.1


SHIFTS = {"transform": "translation"}
HARD = {
    "odd": {"size": (75, 75), **SHIFTS},
    "tall": {"size": (63, 97), **SHIFTS},
    "strip": {"size": (200, 17), "shift": 2, **SHIFTS},
    "pair": {"frames": 2},
    "three": {"frames": 3},
    "drift": {"frames": 100, "drift": 19.8, "shift": 0, **SHIFTS},
    "beyond the frame": {"frames": 30, "drift": 130, "shift": 1, "picture": data.gravel(), **SHIFTS},
    "far": {"shift": 20, "degrees": 25, "size": (128, 128)},
    "bricks": {"picture": data.brick()[::2, ::2], "shift": 12, "size": (160, 128)},
    "blobs": {"picture": ndimage.gaussian_filter(PICTURE, 5), "shift": 8, "noise": 0.002, **SHIFTS},
    "spoilt": {"frames": 16, "impulses": 0.1, "occluders": 0.1, "light": 0.4},
}


@pytest.mark.parametrize("name", HARD)
def test_hard_batches_are_aligned(name):
    batch = make(**HARD[name])
    result = moves(batch.frames())
    assert {frame.status for frame in result.frames} == {"ok"}
    assert worst(batch, result.matrices) < 0.15


def test_gain_and_offset_do_not_matter():
    frames = np.array(make().frames())
    for same in (frames.astype(">u2") + 30000, frames * 1e-6):
        assert np.allclose(moves(same).matrices, moves(frames).matrices, atol=1e-3)


@pytest.mark.parametrize("place", [0, 9])
@pytest.mark.parametrize("bad", [np.zeros((80, 96), np.uint8), data.grass()[:80, :96]])
def test_a_bad_frame_is_flagged_and_harms_no_other(place, bad):
    frames = make(frames=9).frames()
    result = moves([*frames[:place], bad, *frames[place:]])
    assert [index for index, frame in enumerate(result.frames) if frame.status == "failed"] == [place]
    assert np.allclose(np.delete(result.matrices, place, 0), moves(frames).matrices, atol=0.03)


def test_dark_and_blurred_frames_are_not_flagged():
    frames = [f * gain for f, gain in zip(make().frames(), np.linspace(0.25, 1, 10), strict=True)]
    frames[::3] = [ndimage.gaussian_filter(frame, 2) for frame in frames[::3]]
    assert {frame.status for frame in moves(frames).frames} == {"ok"}


def test_an_aligned_batch_stays_put_and_is_scored_in_order():
    clean = PICTURE[60:140, 80:176].astype(float)
    noisy = clean + np.random.default_rng(0).normal(0, 8, clean.shape)
    result = moves([clean] * 5 + [noisy, data.grass()[:80, :96].astype(float)])
    assert np.allclose(result.matrices[:5], np.eye(3), atol=0.01)
    assert result.frames[0].quality > result.frames[5].quality > result.frames[6].quality


def test_dim_frames_in_two_places_get_one_pose():
    frames = np.random.default_rng(0).poisson(
        [PICTURE[60:140, x : x + 96] / 25 for x in [80] * 10 + [85] * 10]
    )
    across = moves(frames.astype(np.uint16)).matrices[:, 0, 2]
    assert np.ptp(across - np.repeat([0, 5], 10)) < 0.6


def test_hot_pixels_and_dust_do_not_pin_the_frames():
    batch = make(picture=data.gravel(), shift=3, **SHIFTS)
    frames = np.array(batch.frames()) * 0.2 + 100
    frames[:, np.random.default_rng(0).random(frames.shape[1:]) < 0.01] = 255
    frames[:, 20:26, 30:36] = frames[:, 50:55, 60:65] = 20
    assert worst(batch, moves(frames).matrices) < 0.15


@pytest.mark.parametrize("count", [5, 20, 100])
def test_a_moving_square_is_an_error_and_only_noise_is_left(count):
    scene = PICTURE[60:140, 80:176] * 0.5
    frames = scene + np.random.default_rng(0).normal(0, 2, (count, *scene.shape))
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


@pytest.mark.parametrize("config", sorted(CONFIGS.glob("*.yaml")), ids=lambda path: path.stem)
def test_each_shipped_config_aligns_a_mild_batch(config, tmp_path):
    batch = make(ndimage.gaussian_filter(PICTURE, 1.5)[::2, ::2], frames=20, size=(48, 48), shift=1, **SHIFTS)
    tfmttp(
        "align", write_frames(tmp_path / "in", batch.frames()), "--out", tmp_path / "out", "--config", config
    )
    assert worst(batch, [image["matrix"] for image in read_run(tmp_path / "out")["images"]]) < 0.3


def test_the_default_config_is_what_the_command_prints():
    assert (CONFIGS / "default.yaml").read_text(encoding="utf-8") == tfmttp("config").stdout
