"""Whole runs that could be misled, by bold occluders or by a pattern that repeats."""

import cv2
import numpy as np
import pytest
from scipy import ndimage
from skimage import data

from benchmarks.gauntlet import scenes
from benchmarks.gauntlet.__main__ import tally
from benchmarks.gauntlet.batches import random_batch
from tests.support.planted import behind_bold_patches, judged, make, moves, worst
from tests.support.runs import matrices_of, tfmttp, write_frames
from tfmttp_cli import Options, align
from tfmttp_cli.solver.geometry.groups import foreshortening
from tfmttp_cli.solver.guides import make_guide
from tfmttp_cli.solver.motion.joint import Context
from tfmttp_cli.solver.motion.matching import Pair
from tfmttp_cli.solver.motion.probes import detail_of

FAINT = {"bricks": data.brick(), "stars": data.hubble_deep_field()[..., 1], "moon": data.moon()}


@pytest.mark.parametrize("transform", ["auto", "affine"])
@pytest.mark.parametrize("name", FAINT)
def test_a_faint_scene_is_aligned_and_not_its_occluders(name, transform):
    picture = ndimage.gaussian_filter(FAINT[name], 0.5)
    batch = make(picture, frames=12, size=(280, 220), transform="affine", shift=8)
    result = moves(behind_bold_patches(batch.frames()), transform=transform)
    assert {frame.status for frame in result.frames} == {"ok"}
    assert worst(batch, result.matrices) < 0.15


def test_later_frames_join_a_model_of_a_faint_scene(tmp_path):
    batch = make(ndimage.gaussian_filter(FAINT["stars"], 0.5), frames=18, size=(280, 220), shift=8)
    frames, model = behind_bold_patches(batch.frames()), tmp_path / "model"
    first, later = write_frames(tmp_path / "a", frames[:10]), write_frames(tmp_path / "b", frames[10:])
    tfmttp("align", first, "--out", tmp_path / "first", "--save-model", model)
    tfmttp("align", later, "--out", tmp_path / "later", "--model", model)
    assert worst(batch, [*matrices_of(tmp_path / "first"), *matrices_of(tmp_path / "later")]) < 0.15


@pytest.mark.parametrize("seed", [0, 1])
def test_frames_do_not_settle_one_repeat_apart(seed):
    motion = {"transform": "similarity", "shift": 24, "degrees": 14, "deform": 0.06, "seed": seed}
    batch = make(data.coins(), frames=14, size=(240, 190), occluders=0.1, noise=0.02, **motion)
    assert worst(batch, moves(batch.frames()).matrices) < 0.15


def test_frames_that_share_only_their_occluders_are_failed_and_not_scattered():
    ground = np.random.default_rng(0).normal(100, 5, (12, 120, 160)).astype(np.uint8)
    result = moves(behind_bold_patches(ground), transform="euclidean")
    assert [frame.status for frame in result.frames].count("failed") >= 6


def test_foreshortening_compares_the_corners():
    square = np.float32([[0, 0], [100, 0], [100, 100], [0, 100]])
    road = cv2.getPerspectiveTransform(square, np.float32([[25, 0], [75, 0], [100, 100], [0, 100]]))
    horizon = np.array([[1, 0, 0], [0, 1, 0], [-0.02, 0, 1]])
    found = foreshortening(np.array([np.eye(3), road, horizon]), (101, 101))
    assert found[:2] == pytest.approx([1, 2])
    assert found[2] > 1e6


@pytest.mark.parametrize("seed", [1, 2, 3, 4])
def test_frames_under_opposite_lights_do_not_settle_one_bump_apart(seed):
    assert judged(seed, scene=scenes.relief, count=22, size=(150, 140), noise=0.4)[1].max() < 0.15


MISLEADING = {
    "two frames of bricks, one repeat apart": 22021,
    "two hidden frames that turn a little": 22164,
    "two hidden frames that tilt": 21196,
    "a pan that shears": 21259,
    "a stranger that only a worse start takes in": 22253,
    "a stranger in a focus sweep": 22109,
    "far, tilted frames that join late": 22271,
    "far frames of an empty sky": 23079,
    "bands on frames that turn": 31042,
    "an eclipse under a caption": 23165,
    "two groups of lights that hold only each other": 42102,
    "such a group, of which some frames were searched before": 43328,
    "a black field stop around a focus sweep": 47179,
}


@pytest.mark.parametrize("name", MISLEADING)
def test_no_wrong_frame_is_ok_and_most_frames_are(name):
    found = tally(random_batch(MISLEADING[name]))
    assert found.wrong == 0 and found.failed < found.good / 4


@pytest.mark.parametrize(
    "seed", [22137, 30132, 21119], ids=["stars in a sweep", "a still sweep", "an eclipse"]
)
def test_the_last_frames_of_a_slow_change_are_not_taken_for_wrong_repeats(seed):
    found = tally(random_batch(seed))
    assert (found.wrong, found.failed) == (0, 0)


@pytest.mark.parametrize("seed", range(3))
def test_an_animal_that_crosses_a_bare_arena_does_not_take_the_camera_along(seed):
    random, (y, x) = np.random.default_rng(seed), np.indices((200, 280))
    arena = scenes.blurred(200 - 90 * ((np.abs(x - 140) > 130) | (np.abs(y - 100) > 70)), 1.5)
    frames, fur = np.tile(arena, (24, 1, 1)), scenes.texture(random, (40, 40), 2)
    for at, frame in enumerate(frames):
        frame[60:100, 20 + 8 * at : 60 + 8 * at] = 60 + 25 * fur
        fur = 0.8 * fur + 0.6 * scenes.texture(random, (40, 40), 2)
    # Walls so plain could as well be a field stop.
    result = align(np.uint8(random.normal(frames, 1).clip(0, 255)), outputs=(), sensor_defects=False)
    assert np.abs(result.matrices - np.eye(3)).max() < 0.3


@pytest.mark.parametrize("seed", range(3))
def test_of_two_turns_that_match_alike_the_smaller_has_more_evidence(seed):
    half = scenes.texture(np.random.default_rng(seed), (96, 96), 2)
    guide = make_guide((half + half[::-1, ::-1])[..., None], 1, Options())
    detail = detail_of(guide, Context((96, 96), Options()))
    pair, upside_down = Pair(detail, detail, np.eye(3), 3), np.array([[-1.0, 0, 95], [0, -1, 95], [0, 0, 1]])
    assert pair.at(upside_down).evidence < pair.at(np.eye(3)).evidence / 2
