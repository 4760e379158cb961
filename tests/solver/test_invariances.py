"""A change that takes no information away does not change the result."""

import numpy as np
import pytest
from scipy import ndimage

from benchmarks.gauntlet import changes, scenes, troubles
from benchmarks.gauntlet.__main__ import drawn, tally
from benchmarks.gauntlet.batches import make_batch
from tests.support.planted import judged
from tests.support.runs import tfmttp, write_frames
from tfmttp_cli import Options, align
from tfmttp_cli.solver.guides import make_guide
from tfmttp_cli.solver.motion.pattern import fixed_pattern

SEEDS = pytest.mark.parametrize("seed", range(3))


@pytest.mark.filterwarnings("error")
@SEEDS
@pytest.mark.parametrize("change", changes.CHANGES, ids=lambda change: change.__name__)
def test_the_frames_end_where_they_belong(change, seed):
    scene = (scenes.fixed, scenes.flashing, scenes.fixed)[seed]
    batch = make_batch(np.random.default_rng(seed), scene, 12, (104, 96), shift=4, noise=0.15)
    found = tally(changes.changed(batch, change, seed))
    assert (found.wrong, found.failed) == (0, 0)
    assert found.errors.max() < 0.3


@SEEDS
def test_stripes_do_not_hold_the_frames_a_repeat_apart(seed):
    def striped(random, shape, count):
        stripes = 0.25 * np.sin(np.arange(shape[1]) * 2 * np.pi / 12)
        return [np.float32(0.5 + stripes + 0.03 * scenes.texture(random, shape, 2))] * count

    assert judged(seed, scene=striped, count=14, size=(160, 128), shift=8, noise=0.1)[1].max() < 0.2


@SEEDS
def test_a_lattice_does_not_jump_by_whole_cells(seed):
    def lattice(random, shape, count):
        y, x = np.indices(shape) * 2 * np.pi / 9
        return [
            np.float32(0.5 + 0.12 * (np.cos(x) + np.cos(y)) + 0.03 * scenes.texture(random, shape, 3))
        ] * count

    assert judged(seed, scene=lattice, count=14, size=(150, 150), shift=6, noise=0.2)[1].max() < 0.2


@SEEDS
def test_a_small_disc_over_black_is_only_shifted(seed):
    def planet(random, shape, count):
        radius = np.hypot(*(np.indices(shape) - np.reshape(shape, (2, 1, 1)) / 2))
        return [np.float32(0.02 + 0.8 * np.clip(15 - radius, 0, 1) * (1 - radius**2 / 900))] * count

    result, errors, _ = judged(seed, scene=planet, count=20, shift=1, drift=(30, 12), noise=0.3)
    assert result.transform == "translation" and errors.max() < 0.2


@SEEDS
def test_a_torn_frame_does_not_claim_to_be_exact(seed):
    def tissue(random, shape, count):
        return [0.5 + 0.1 * scenes.texture(random, shape, 2)] * count

    frames = make_batch(np.random.default_rng(seed), tissue, 12, (150, 150)).frames
    frames[5, 90:] = np.roll(frames[5, 90:], 14, axis=1)
    result = align(frames, outputs=())
    assert result.frames[5].status == "failed" or result.frames[5].uncertainty > 3
    assert [frame.status for frame in result.frames].count("ok") >= 11


@SEEDS
def test_a_part_that_lies_far_off_is_told(seed, tmp_path):
    random = np.random.default_rng(seed)
    scene = 128 + 30 * scenes.texture(random, (128, 128), 1.5)
    frames = np.tile(scene, (8, 1, 1))
    frames[5, 40:76, 30:66] = scene[46:82, 30:66]
    folder = write_frames(tmp_path / "in", np.uint8(random.normal(frames, 2).clip(0, 255)))
    said = tfmttp("align", folder, "--out", tmp_path / "out", "--outputs", "none").stderr
    assert "left 6.0 px off" in said


@SEEDS
def test_a_pattern_does_not_hide_a_shake_of_under_a_pixel(seed):
    batch = make_batch(np.random.default_rng(seed), scenes.flashing, 24, shift=0.5, noise=0.15)
    assert np.median(tally(changes.changed(batch, changes.fixed_pattern, seed)).errors) < 0.2


@SEEDS
def test_a_field_stop_is_found_though_some_frames_are_negatives(seed):
    batch = make_batch(
        np.random.default_rng(seed), count=18, shift=3, noise=0.05, spoilers=[troubles.field_stop]
    )
    found = tally(changes.changed(batch, changes.half_negative, seed))
    assert (found.wrong, found.failed) == (0, 0)


def test_a_white_field_stop_does_not_hold_the_frames():
    found = tally(drawn(50694))
    assert (found.wrong, found.failed) == (0, 0)


@SEEDS
def test_a_part_that_beats_in_every_frame_is_told(seed, tmp_path):
    random = np.random.default_rng(seed)
    scene = 128 + 30 * scenes.texture(random, (128, 128), 1.5)
    frames = np.tile(scene, (24, 1, 1))
    for frame, offset in zip(frames, [0, 3, 6, 3] * 6, strict=True):
        frame[40:76, 30:66] = scene[40 + offset : 76 + offset, 30:66]
    folder = write_frames(tmp_path / "in", np.uint8(random.normal(frames, 2).clip(0, 255)))
    assert "left 6.0 px off" in tfmttp("align", folder, "--out", tmp_path / "out", "--outputs", "none").stderr


@SEEDS
def test_a_mottled_disc_that_really_turns_is_followed(seed):
    random = np.random.default_rng(seed)
    found = tally(make_batch(random, scenes.eclipse, 20, (150, 150), "euclidean", 3, 1, noise=0.25))
    assert found.transform == "euclidean" and (found.wrong, found.failed) == (0, 0)


@SEEDS
@pytest.mark.parametrize("trouble", [troubles.aperture, troubles.impulses], ids=lambda each: each.__name__)
def test_glare_does_not_steer_beside_other_troubles(trouble, seed):
    batch = make_batch(np.random.default_rng(seed), count=18, shift=3, noise=0.1, spoilers=[trouble])
    found = tally(changes.changed(batch, changes.glare, seed))
    assert (found.wrong, found.failed) == (0, 0)


@SEEDS
def test_a_closed_shutter_is_found_in_small_frames(seed):
    batch = make_batch(np.random.default_rng(seed), scenes.flashing, count=16, size=(80, 72))
    dark = align(changes.changed(batch, changes.closed_shutter, seed).frames, outputs=()).frames[:4]
    assert {frame.reason for frame in dark} == {"it is blank"}


@SEEDS
def test_all_of_a_sensors_column_offsets_are_found(seed):
    random = np.random.default_rng(seed)
    columns = random.normal(0, 3, 160)
    frames = np.float32(random.normal(0, 3, (150, 160)) + columns + random.normal(0, 1, (12, 150, 160)))
    pattern = fixed_pattern([make_guide(frame[..., None], 1, Options()) for frame in frames]).offsets
    left = (frames.mean(axis=0) - pattern).mean(axis=0)
    assert (left - ndimage.gaussian_filter(left, 4)).std() < 0.2 * columns.std()


@SEEDS
def test_a_pattern_is_measured_inside_an_aperture(seed):
    random = np.random.default_rng(seed)
    pattern = random.normal(0, 4, (96, 96)) + random.normal(0, 4, 96)
    inside = troubles.aperture(random, np.ones((1, 96, 96)))[0] > 0
    frames = np.float32((random.normal(100, 3, (12, 96, 96)) + pattern) * inside)
    found = fixed_pattern([make_guide(frame[..., None], 1, Options()) for frame in frames])
    assert found.is_bare and (found.offsets - pattern)[inside].std() < 0.5 * pattern.std()


def test_frames_that_do_not_match_each_other_admit_no_others():
    assert tally(drawn(48054)).wrong == 0


@SEEDS
def test_frames_that_match_only_by_the_streaks_they_share_are_not_ok(seed):
    """The scene is a few bold beads, so the streaks lie within its range of values."""
    random = np.random.default_rng(seed)
    beads = scenes.spots((200, 200), random.uniform(10, 190, (12, 2)), 2)
    frames = random.normal(beads + 0.01 * scenes.texture(random, beads.shape, 2), 0.02, (24, *beads.shape))
    streaks = 0.6 * (scenes.texture(random, beads.shape, 2) > 1.2)
    for frame in frames[::3]:
        frame += np.roll(streaks, random.integers(-15, 16, 2), (0, 1))
    for frame in align(np.float32(frames), outputs=()).frames:
        assert frame.status == "failed" or np.abs(frame.matrix[:2, 2]).max() < max(1, 3 * frame.uncertainty)


@pytest.mark.parametrize("seed", [20169, 20243, 21060])
def test_a_pose_on_which_two_fits_disagree_does_not_pass_as_sure(seed):
    assert not tally(drawn(seed)).wrong


@SEEDS
def test_a_dim_foreground_that_slides_is_told(seed, tmp_path):
    random = np.random.default_rng(seed)
    scene = 128 + 30 * scenes.texture(random, (144, 144), 1.5)
    frames, dim = np.tile(scene, (12, 1, 1)), 128 + 3.5 * scenes.texture(random, (80, 80), 1.5)
    for frame, offset in zip(frames, [0, 3, 6, 3] * 3, strict=True):
        frame[60:130, 20:90] = dim[offset : offset + 70, :70]
    folder = write_frames(tmp_path / "in", np.uint8(random.normal(frames, 0.5).clip(0, 255)))
    assert "are left 6." in tfmttp("align", folder, "--out", tmp_path / "out", "--outputs", "none").stderr
