"""What is fixed to the sensor does not steer, with no mask."""

import numpy as np
import pytest
from scipy import ndimage

from benchmarks.gauntlet import scenes, troubles
from benchmarks.gauntlet.__main__ import drawn, tally
from benchmarks.gauntlet.batches import make_batch
from tests.support.planted import judged
from tfmttp_cli import Options, align, apply
from tfmttp_cli.solver.guides import make_guide
from tfmttp_cli.solver.impulses import lone_extremes
from tfmttp_cli.solver.motion.interference import levelled
from tfmttp_cli.solver.motion.joint import Context
from tfmttp_cli.solver.motion.sensor import find_sensor
from tfmttp_cli.solver.padding import padding

SEEDS = pytest.mark.parametrize("seed", [1, 2, 3])
FIXED = [
    troubles.margins,
    troubles.gaps,
    troubles.aperture,
    troubles.field_stop,
    troubles.caption,
    troubles.dust,
    troubles.bands,
]


@SEEDS
@pytest.mark.parametrize("trouble", FIXED, ids=lambda trouble: trouble.__name__)
def test_the_scene_is_aligned(trouble, seed):
    result, errors, _ = judged(seed, scene=scenes.flashing, count=12, noise=0.6, spoilers=[trouble])
    assert result.transform == "translation"
    assert errors.max() < 0.3


def few_spots(random, shape, count):
    places = random.uniform(0.25, 0.75, (14, 2)) * shape
    return [0.6 - 0.1 * scenes.spots(shape, places, 2)] * count


@SEEDS
@pytest.mark.parametrize("count", [3, 12])
def test_a_bold_field_stop_does_not_hold_a_scene_with_little_detail(count, seed):
    keys = {"count": count, "size": (160, 150), "shift": 5, "noise": 0.3, "spoilers": [troubles.field_stop]}
    _, errors, _ = judged(seed, scene=few_spots, **keys)
    assert errors.max() < 0.3


@SEEDS
def test_a_field_stop_that_is_no_bolder_than_the_scene_invents_no_tilt(seed):
    def gravel(random, shape, count):
        return [scenes.photograph(random, shape, "gravel")] * count

    keys = {"count": 30, "size": (110, 110), "noise": 1.4, "spoilers": [troubles.field_stop]}
    result, errors, _ = judged(seed, scene=gravel, transform="euclidean", **keys)
    assert result.transform == "euclidean" and errors.max() < 0.5


@SEEDS
def test_a_still_dish_on_black_is_not_left_for_what_crawls_on_it(seed):
    random = np.random.default_rng(seed)
    larva = [scenes.spots((150, 150), np.array([[75, 50 + 4.0 * at]]), 3) for at in range(12)]
    frames = troubles.field_stop(random, 0.6 - 0.3 * np.array(larva)) + random.normal(0, 0.01, (12, 150, 150))
    assert np.abs(align(frames, outputs=()).matrices - np.eye(3)).max() < 0.1


@pytest.mark.parametrize("shape", [(2, 2), (7, 9), (400, 300)])
def test_lone_extremes_are_those_that_comparing_every_neighbour_finds(shape):
    plane = np.random.default_rng(0).standard_t(2, shape).astype(np.float32)
    ring = {"footprint": np.arange(9).reshape(3, 3) != 4, "mode": "mirror"}
    above, below = (
        plane - ndimage.maximum_filter(plane, **ring),
        ndimage.minimum_filter(plane, **ring) - plane,
    )
    assert np.array_equal(lone_extremes(plane, 0.5, 0.1), np.nonzero((above > 0.5) | (below > 0.1)))


@SEEDS
def test_a_still_scene_is_not_taken_for_the_sensor_when_something_crosses_it(seed):
    random = np.random.default_rng(seed)
    frames = scenes.photograph(random, (120, 160), "rocket") + random.normal(0, 0.01, (16, 120, 160))
    car = scenes.photograph(random, (30, 40), "astronaut")
    for index, frame in enumerate(frames):
        frame[60:90, 10 + 6 * index : 50 + 6 * index] = car
    assert np.abs(align(frames, outputs=()).matrices - np.eye(3)).max() < 0.1


def test_a_flat_ground_behind_strokes_or_soft_things_is_no_padding():
    y, x = np.mgrid[:64, :64]
    stroke = ndimage.gaussian_filter(np.float32(np.abs(np.hypot(x - 32, y - 32) - 15) < 2), 0.5).round(2)
    texture = np.random.default_rng(0).uniform(0.8, 1, (64, 64)).astype(np.float32)
    globe = texture * np.float32(np.clip((28 - np.hypot(x - 32, y - 32)) / 6, 0, 1))
    assert padding(stroke) is None and padding(globe) is None
    assert np.array_equal(padding(texture * (x >= 9)), x < 9)


@pytest.mark.parametrize("missing", ["auto", "none", 0])
def test_only_a_named_value_is_missing_in_the_layers(missing):
    frames = make_batch(np.random.default_rng(0), count=6, shift=0).frames.clip(1)
    frames[2, 40:60, 30:70] = 0
    result = align(frames, outputs="aligned,denoised,mask", missing=missing, fill=7)
    hole = np.s_[2, 43:57, 33:67]
    assert np.all(result.mask[hole] == (missing != 0))
    assert np.all(result.aligned[hole] == (7 if missing == 0 else 0))
    assert np.array_equal(apply(result, frames), result.aligned)
    if missing == 0:
        assert np.abs(result.denoised[hole] - frames[3][hole[1:]].astype(float)).mean() < 0.1 * frames.mean()
        assert not apply(result, frames // 2)[hole].any()


@SEEDS
def test_margins_steer_if_nothing_is_missing(seed):
    frames = np.random.default_rng(seed).normal(100, 2, (8, 90, 90))
    for index, frame in enumerate(frames):
        frame[: 10 + index] = frame[:, : 20 - index] = 0
    assert np.allclose(
        np.diff(align(frames, outputs=(), missing="none").matrices[:, :2, 2], axis=0), [1, -1], atol=0.2
    )
    assert np.abs(align(frames, outputs=()).matrices - np.eye(3)).max() < 1


@SEEDS
def test_lines_of_text_are_not_taken_for_bands(seed):
    def page(random, shape, count):
        return [scenes.photograph(random, shape, "page")] * count

    assert (
        judged(seed, scene=page, count=12, transform="euclidean", shift=0.8, turn=0.5, noise=0.08)[1].max()
        < 0.03
    )


@SEEDS
def test_a_still_sun_is_not_taken_for_the_sensor_in_an_eclipse(seed):
    assert judged(seed, scene=scenes.eclipse, count=19, size=(124, 133), shift=0, noise=0.14)[1].max() < 0.3


@pytest.mark.parametrize("seed", range(3))
def test_walls_with_a_clipped_lamp_are_no_caption(seed):
    random, ring = np.random.default_rng(seed), np.pad(np.zeros((176, 236), bool), 12, constant_values=True)
    frames = np.tile(np.where(ring, 110 + 30 * scenes.texture(random, ring.shape, 1.5), 200), (16, 1, 1))
    animal = 40 + 20 * scenes.texture(random, (24, 30), 1.5)
    for at, frame in enumerate(frames):
        frame[80:104, 60 + 5 * at : 90 + 5 * at] = animal
    frames = random.normal(frames, 2)
    frames[:, 190:196, 100:130] = 255
    result = align(np.uint8(frames.clip(0, 255)), outputs=())
    assert np.abs(result.matrices - np.eye(3)).max() < 0.2


@SEEDS
def test_dark_furniture_in_two_corners_is_no_field_stop(seed):
    random, room = np.random.default_rng(seed), np.full((150, 200), 170.0)
    room[70:, :30], room[90:, 160:], room[15:80, 150:] = 10, 15, 110
    room += 8 * scenes.texture(random, room.shape, 1.5) * (room < 20)
    figure = np.pad(60 + 8 * scenes.texture(random, (110, 30), 3), ((40, 0), (85, 85)))
    figures = [np.roll(figure, at // 3, axis=1) for at in range(12)]
    frames = [ndimage.gaussian_filter(np.where(each, each, room), 0.7) for each in figures]
    guides = [make_guide(np.float32(random.normal(frame, 1.5))[..., None], 1, Options()) for frame in frames]
    assert find_sensor(guides, Context((200, 150), Options())).fixed is None


@SEEDS
def test_the_bands_beside_a_bold_object_are_levelled_without_its_shadow(seed):
    disc = 100 * (np.hypot(*np.mgrid[-60:60, -70:70]) < 45)
    bands = np.random.default_rng(seed).normal(0, 3, (120, 1))
    left = levelled(np.float32(disc + bands), None) - disc
    assert left.std() < 1.5


@pytest.mark.parametrize("seed", [49422, 49455, 49579])
def test_a_caption_or_bands_do_not_decide_whether_a_frame_is_inverted(seed):
    found = tally(drawn(seed))
    assert found.failed == 0 and found.errors.max() < 0.3
