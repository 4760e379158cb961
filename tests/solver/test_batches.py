"""Whole runs on planted motion and bad frames."""

from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage
from skimage import data

from tests.support.planted import PICTURE, make, moves, worst
from tests.support.runs import read_run, tfmttp, write_frames
from tfmttp_cli import align
from tfmttp_cli.synthetic.scoring import Scorer

CONFIGS = Path(__file__).parents[2] / "configs"


@pytest.mark.parametrize("transform", ["translation", "euclidean", "similarity", "affine", "projective"])
def test_auto_finds_the_planted_group(transform):
    batch = make(transform=transform)
    result = moves(batch.frames())
    assert result.transform == transform
    assert worst(batch, result.matrices) < 0.1


def test_auto_sees_a_shear_that_spare_slices_could_absorb():
    picture = ndimage.gaussian_filter(data.camera(), 1.4)[::3, ::3]
    batch = make(picture, frames=40, size=(64, 64), transform="affine", deform=0.02, impulses=0.1, noise=0.03)
    result = moves(batch.frames())
    assert result.transform == "affine"
    assert worst(batch, result.matrices) < 0.15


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


@pytest.mark.parametrize("seed", [2, 5, 15])
def test_a_frame_whose_detail_is_nearly_all_hidden_is_right_or_failed(seed):
    damage = {"occluders": 0.4, "noise": 0.02, "impulses": 0.05, "seed": seed}
    picture = ndimage.gaussian_filter(data.camera(), 0.5)
    batch = make(picture, frames=12, size=(240, 200), transform="affine", shift=8, **damage)
    result = moves(batch.frames(), transform="affine")
    ok = np.array([frame.status == "ok" for frame in result.frames])
    assert ok.sum() >= 11
    assert Scorer(result.matrices[ok], batch.matrices[ok], batch.size).pixel_errors().max() < 0.5


@pytest.mark.parametrize("seed", [4, 9])
def test_a_half_hidden_frame_is_not_left_in_a_wrong_pose(seed):
    damage = {"occluders": 0.4, "noise": 0.02, "impulses": 0.05, "seed": seed}
    picture = ndimage.gaussian_filter(data.camera(), 0.5)
    batch = make(picture, frames=12, size=(240, 200), transform="affine", shift=8, **damage)
    assert worst(batch, moves(batch.frames(), transform="affine").matrices) < 0.15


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


def test_two_copies_of_an_unrelated_frame_do_not_vouch_for_each_other():
    frames = make(frames=12).frames()
    frames[0] = frames[7] = data.text()[:80, :96]
    assert [index for index, frame in enumerate(moves(frames).frames) if frame.status == "failed"] == [0, 7]


def test_dark_and_blurred_frames_are_not_flagged():
    frames = [f * gain for f, gain in zip(make().frames(), np.linspace(0.25, 1, 10), strict=True)]
    frames[::3] = [ndimage.gaussian_filter(frame, 2) for frame in frames[::3]]
    assert {frame.status for frame in moves(frames).frames} == {"ok"}


def test_frames_before_the_cells_light_up_are_not_flagged():
    random, (y, x) = np.random.default_rng(0), np.mgrid[:128, :128]
    cells = sum(np.exp(-((x - u) ** 2 + (y - v) ** 2) / 24) for u, v in random.uniform(0, 128, (40, 2)))
    tissue = ndimage.gaussian_filter(random.normal(size=(128, 128)), 2)
    frames = [8 + 5 * tissue + 10 * cells * (index >= 4) for index in range(24)]
    assert {frame.status for frame in moves(random.poisson(frames).astype(np.uint16)).frames} == {"ok"}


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


@pytest.mark.parametrize("fixture", ["aperture", "time stamp"])
def test_a_mask_frees_the_scene_from_what_is_fixed(fixture, tmp_path):
    batch = make(shift=5, **SHIFTS)
    frames, (y, x) = np.array(batch.frames()) // 8 + 100, np.mgrid[:80, :96]
    fixed = np.hypot(x - 48, y - 40) > 34 if fixture == "aperture" else y > 50
    frames[:, fixed] = 0 if fixture == "aperture" else data.text()[:80, :96][fixed]
    write_frames(tmp_path, [~fixed * np.uint8(255)], "mask.png")
    assert worst(batch, moves(frames, mask=tmp_path / "mask.png").matrices) < 0.15


def test_very_dim_frames_do_not_jump_to_chance_matches():
    batch = make(PICTURE / 2550 + 0.45, frames=30, size=(160, 160), noise=0.18, **SHIFTS)
    assert worst(batch, moves(batch.frames(), **SHIFTS).matrices) < 3


@pytest.mark.parametrize("shape", [(10, 64, 64), (30, 128, 128)])
def test_frames_of_pure_noise_fail_and_stay_put(shape):
    result = moves(np.random.default_rng(0).normal(size=shape))
    assert [frame.status for frame in result.frames].count("ok") <= 1
    assert np.abs(result.matrices[:, :2, 2]).max() < 5


def test_a_smooth_noisy_picture_takes_its_poses_from_a_coarser_level():
    batch = make(data.cell(), frames=16, size=(200, 200), noise=0.03, depth=16, **SHIFTS)
    errors = Scorer(moves(batch.frames(), **SHIFTS).matrices, batch.matrices, batch.size).pixel_errors()
    assert np.median(errors) < 0.1


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (3, 3)])
def test_tiny_frames_give_finite_layers(shape):
    assert np.isfinite(align(np.random.default_rng(0).random((4, *shape))).denoised).all()


@pytest.mark.parametrize("config", sorted(CONFIGS.glob("*.yaml")), ids=lambda path: path.stem)
def test_each_shipped_config_aligns_a_mild_batch(config, tmp_path):
    batch = make(ndimage.gaussian_filter(PICTURE, 1.5)[::2, ::2], frames=20, size=(48, 48), shift=1, **SHIFTS)
    tfmttp(
        "align", write_frames(tmp_path / "in", batch.frames()), "--out", tmp_path / "out", "--config", config
    )
    assert worst(batch, [image["matrix"] for image in read_run(tmp_path / "out")["images"]]) < 0.3


def test_the_default_config_is_what_the_command_prints():
    assert (CONFIGS / "default.yaml").read_text(encoding="utf-8") == tfmttp("config").stdout
