"""A pixel is an error only if L cannot explain it, and what fills it is true to the frames."""

import cv2
import numpy as np
import pytest
from scipy import ndimage
from skimage import data

from benchmarks.gauntlet import scenes, troubles
from benchmarks.gauntlet.batches import make_batch
from tests.support.movies import rms, split, spot, tissue
from tfmttp_cli import align
from tfmttp_cli.files.transforms import plain_split, read_split
from tfmttp_cli.fit import SplitFacts
from tfmttp_cli.pipeline.stages import survey
from tfmttp_cli.solver.padding import margins
from tfmttp_cli.solver.split.noise import Noise

SEEDS = pytest.mark.parametrize("seed", range(3))


def sheets(seed):
    """Three scans of one fine print on paper that is clipped to white, each with marks of its own."""
    random = np.random.default_rng(seed)
    page = np.where(ndimage.gaussian_filter(random.normal(size=(200, 240)), 0.8) > 0.4, 0.0, 300)
    scans, marks = np.tile(ndimage.gaussian_filter(page, 0.5), (3, 1, 1)), np.zeros((3, 200, 240), np.uint8)
    for mark, places in zip(marks, random.integers(10, 190, (3, 6, 2)).tolist(), strict=True):
        for place in places:
            cv2.circle(mark, place, 6, 1, -1)
    scans = np.where(marks, 20, scans) + random.normal(0, 3, scans.shape)
    return np.clip(scans, 0, 255).astype(np.uint8), marks > 0


@SEEDS
@pytest.mark.parametrize("errors", ["objects", "pixels"])
def test_print_that_every_scan_shows_is_no_error_and_no_sheet_gets_anothers_marks(seed, errors):
    scans, marks = sheets(seed)
    changed = np.abs(split(scans, errors=errors).denoised - scans.astype(float))
    assert changed[:, ~marks.any(axis=0)].max() < 40 and changed[~marks & (marks.sum(axis=0) == 1)].max() < 40
    assert (changed[marks].mean() > 100) == (errors == "objects")


@SEEDS
def test_with_pixels_an_impulse_is_filled_from_its_own_frame(seed):
    random, clean = np.random.default_rng(seed), np.tile(60 + 40 * tissue(48), (12, 1, 1))
    clean[1:] += 120 * spot(24, 24, 48, 60)
    frames, draws = clean + random.normal(0, 2, clean.shape), random.random(clean.shape)
    frames[draws < 0.1], frames[draws > 0.9] = 0, 255
    result = split(frames.astype(np.uint8), errors="pixels")
    assert rms((result.denoised - clean)[0, 18:30, 18:30]) < 6 and not result.split.warnings()


@SEEDS
def test_what_moves_in_every_frame_stays(seed):
    random, radius = np.random.default_rng(seed), np.hypot(*np.mgrid[-32:32, -32:32])
    beats = np.array([np.exp(-(((radius - 16 - 4 * np.sin(0.7 * at)) / 4) ** 2)) for at in range(30)])
    clean = 200 * (0.1 + beats) * ndimage.gaussian_filter(random.exponential(size=beats.shape), (1, 1.2, 1.2))
    clean[:, :6] = 255 * (data.text()[:6, :64] < 120)
    result = split(clean + random.normal(0, 1, clean.shape))
    change, kept = (each - each.mean(axis=0) for each in (clean, result.denoised))
    assert result.split.errors == "pixels" and np.vdot(change, kept) > 0.95 * np.vdot(change, change)


@SEEDS
def test_what_most_frames_differ_in_stays_beside_an_object_that_goes(seed):
    random, clean = np.random.default_rng(seed), np.tile(200 * tissue(96), (24, 1, 1))
    clean[:, :30] += 60 * ndimage.gaussian_filter(random.normal(size=(24, 30, 96)), (0, 1, 1))  # water
    frames = clean + random.normal(0, 1, clean.shape)
    frames[7, 50:70, 30:50] = data.grass()[:20, :20]
    result = split(frames, errors="objects")
    assert np.mean(result.sparse[:, :30] != 0) < 0.02 and rms((result.denoised - clean)[7, 50:70, 30:50]) < 2


@SEEDS
def test_a_fill_has_a_colour_that_the_frames_show_there(seed):
    random, scene = np.random.default_rng(seed), data.astronaut()[:192:2, 150:342:2].astype(float)
    lights = random.uniform(0.6, 1.6, (10, 1, 1, 1)) * random.uniform(0.9, 1.1, (10, 1, 1, 3))
    frames = np.clip(scene * lights + random.normal(0, 1, (10, 96, 96, 3)), 0, 255)
    for frame, (top, left) in zip(frames, random.integers(0, 70, (10, 2)), strict=True):
        frame[top : top + 24, left : left + 24] = data.coffee()[100:124, 2 * left : 2 * left + 24]
    result = split(frames.astype(np.uint8), errors="objects")
    shown, filled = (
        (each - each.mean(axis=3, keepdims=True)) / (each.mean(axis=3, keepdims=True) + 60)
        for each in (frames, result.denoised)
    )
    assert np.mean(np.maximum(filled - shown.max(axis=0), shown.min(axis=0) - filled) > 0.05) < 1e-4


@SEEDS
def test_padding_neither_replaces_the_scene_nor_is_painted_over(seed):
    random, clean = np.random.default_rng(seed), np.tile(200 * tissue(64), (12, 1, 1))
    frames = clean + random.normal(0, 4, clean.shape)
    frames[3:, 36:] = 0
    result, padded = split(frames, errors="objects"), frames == 0
    assert rms((result.denoised - clean)[~padded]) < 3 and not result.denoised[padded].any()


@SEEDS
def test_a_few_wild_values_are_errors_and_disturb_nothing(seed):
    frames = 200 * tissue(48) + np.random.default_rng(seed).normal(0, 4, (12, 48, 48))
    tame = split(frames).denoised
    frames[::3, 20:22, 30:33] = -1e7
    result = split(frames)
    assert rms((result.denoised - tame)[..., :20]) < 0.3 and np.abs(result.denoised - tame).max() < 40
    assert (result.sparse[frames < -1] < -9e6).all()


@pytest.mark.parametrize("seed", range(3))
def test_a_point_that_lasts_stays_but_a_cosmic_ray_and_a_hot_pixel_go(seed):
    clean = np.tile(200 * tissue(64), (60, 1, 1))
    clean[20:25, 10, 12] += [60, 100, 120, 100, 60]
    frames = clean + np.random.default_rng(seed).normal(0, 3, clean.shape)
    frames[40, 12, 9] += 120
    frames[:, 10, 50] += 120
    missed = np.abs(split(frames).denoised - clean)
    assert missed[20:25, 10, 12].max() < 15
    assert missed[40, 12, 9] < 15 and missed[:, 10, 50].max() < 15


@pytest.mark.parametrize("seed", range(3))
def test_an_empty_ground_with_a_ragged_outline_is_no_padding(seed):
    random = np.random.default_rng(seed)
    ragged = ndimage.gaussian_filter(random.normal(size=(96, 96)), 2)
    rain = np.abs(np.arange(96) - 48) + 10 * ragged / ragged.std() < 20
    frames = np.float32(rain * random.normal(90, 5, (12, 96, 96)))
    frames[0, :, :8] = np.nan
    assert np.abs(split(frames).denoised[0, :, :8][~rain[:, :8]]).mean() < 5
    assert margins(frames[1, ..., None], np.ones((96, 96), bool)) is None
    frames[1], frames[1, 10:, 20:] = 0, random.normal(90, 5, (86, 76))
    assert margins(frames[1, ..., None], np.ones((96, 96), bool))[:10].all()


@pytest.mark.parametrize("seed", range(3))
def test_a_slow_object_leaves_no_ghost_under_a_changing_light(seed):
    random = np.random.default_rng(seed)
    shade = ndimage.gaussian_filter(random.normal(size=(96, 96)), 12)
    clean = 60 + 100 * tissue(96) + np.linspace(-6, 6, 40)[:, None, None] * shade / shade.std()
    frames = clean + random.normal(0, 1.5, clean.shape)
    for at, frame in enumerate(frames):
        frame[20 + at : 36 + at, 40:50] = 20
    assert np.abs(split(frames, errors="objects").denoised - clean)[frames == 20].mean() < 3


@SEEDS
def test_a_ground_that_is_clipped_to_white_gives_no_specks(seed, monkeypatch):
    """Compressed photographs on white have almost no noise there, and much elsewhere."""
    noise = Noise(np.array([120.0, 170, 235, 255]), np.array([150, 80, 0.1, 1e-6]), np.ones(256, np.float32))
    monkeypatch.setattr(survey, "measure_noise", lambda *squares: noise)
    random, frames = np.random.default_rng(seed), np.full((24, 96, 128), 255.0)
    for frame in frames:
        for top, left in random.integers(10, 76, (40, 2)):
            frame[top : top + random.integers(1, 12), left : left + random.integers(1, 30)] = random.uniform(
                0, 255
            )
    result = split(np.float32(ndimage.gaussian_filter(frames, (0, 0.6, 0.6))), errors="pixels")
    assert np.abs(result.denoised - result.aligned).max() < 60
    assert result.split.sparse_pixels < 2e-4


def test_a_small_object_counts_in_the_share_wherever_it_lies():
    frames = np.random.default_rng(0).normal(200 * np.tile(tissue(100), (4, 4)), 1, (12, 400, 400))
    for at, frame in enumerate(frames):
        frame[20:40, 20 + 25 * at : 40 + 25 * at] = 0
    assert split(frames, errors="objects").split.sparse_share > 0.9


@SEEDS
def test_a_front_that_advances_is_no_object(seed):
    random = np.random.default_rng(seed)
    wet = np.arange(160)[:, None] > np.linspace(100, 76, 30)[:, None, None]
    sands = 60 * ndimage.gaussian_filter(random.normal(size=(2, 160, 160)), (0, 1.5, 1.5))
    clean = np.where(wet & (np.abs(np.arange(160) - 80) < 30), 10 + sands[0], 180 + sands[1])
    result = split(random.normal(clean, 2))
    assert result.split.errors == "pixels" and rms(result.denoised - clean) < 2


@SEEDS
def test_auto_leaves_an_arm_that_is_lowered_in_a_few_frames(seed):
    frames = np.tile(150 + 30 * tissue(96), (16, 1, 1))
    for at, frame in enumerate(frames):
        cv2.rectangle(frame, (38, 20), (58, 95), 90, -1)
        cv2.line(frame, (40, 45), [(12, 80), (8, 62), (6, 45), (14, 14)][min(at, 3)], 30, 7)
    result = split(frames + np.random.default_rng(seed).normal(0, 1, frames.shape))
    assert result.split.errors == "pixels" and np.abs(result.denoised - frames).max() < 15


@SEEDS
def test_a_highlight_that_is_sharp_in_one_channel_keeps_its_colour(seed):
    frames = np.tile(100 + 10 * tissue(64)[..., None], (6, 1, 1, 3))
    frames[2] += 100 * np.dstack([spot(30, 40, 64, width) for width in (1.5, 0.2, 1.5)])
    result = split(frames + np.random.default_rng(seed).normal(0, 1, frames.shape), errors="pixels")
    assert np.abs(result.denoised - frames)[2, 40, 30].max() < 10


@SEEDS
def test_what_fills_dense_impulses_in_clean_frames_is_cleaned_too(seed):
    clean = np.tile(np.float32(data.grass()[:64, :64]), (24, 1, 1)).clip(10, 245)
    draws = np.random.default_rng(seed).random(clean.shape)
    frames = np.where(draws < 0.15, 0, np.where(draws > 0.85, 255, clean)).astype(np.uint8)
    assert rms(split(frames).denoised - clean) < 6


@SEEDS
def test_a_dark_object_leaves_no_scraps_on_a_clipped_floor(seed):
    clean = np.tile(np.minimum(200 * tissue(96) + 200 * spot(48, 48, 96, 200), 255), (20, 1, 1))
    frames = clean + np.random.default_rng(seed).normal(0, 1, clean.shape)
    for at, frame in enumerate(frames):
        frame[36:60, 4 * at : 4 * at + 12] = 20
    assert np.abs(split(np.uint8(frames.clip(0, 255)), errors="objects").denoised - clean).max() < 40


@SEEDS
def test_auto_keeps_a_star_that_crosses_a_black_sky_with_hot_pixels(seed):
    hot = 120 * (np.random.default_rng(seed).random((128, 128)) < 1e-3)
    frames = np.uint8([np.maximum(200 * (spot(14 + 7 * at, 60, 128) > 0.3), hot) for at in range(15)])
    assert split(frames).split.errors == "pixels"


@SEEDS
def test_nothing_is_painted_beyond_the_padding_of_a_frame_that_moved(seed):
    batch = make_batch(
        np.random.default_rng(seed), scenes.flashing, 12, shift=4, spoilers=[troubles.aperture]
    )
    result = align(batch.frames, outputs=("denoised", "mask"))
    assert not result.mask.all() and not result.denoised[~result.mask].any()


@SEEDS
@pytest.mark.parametrize("scene", [scenes.fixed, scenes.crawling])
def test_gaps_are_filled_but_margins_only_if_the_scene_does_not_change(seed, scene):
    frames = make_batch(np.random.default_rng(seed), scene, 12, shift=4).frames.astype(np.float32)
    frames[3, 50:56, 50:56] = np.nan
    result = align(frames, outputs=("denoised", "mask"), errors="pixels")
    filled = np.mean(result.denoised[4:][~result.mask[4:]] > 0)
    assert filled > 0.99 if scene is scenes.fixed else filled == 0
    assert (result.denoised[3, 30:80, 30:80] > 0).all()


@SEEDS
def test_hot_pixels_elsewhere_do_not_change_the_light_of_a_twinkling_star(seed):
    random = np.random.default_rng(seed)
    stars = [3000 * spot(*random.normal(40, 0.3, 2), 128, random.uniform(2, 4)) for _ in range(24)]
    frames = 350 + np.array(stars) + random.normal(0, 1, (24, 128, 128))
    frames[:, 64:] += 500 * (random.random((24, 64, 128)) < 0.005)
    result = split(frames, errors="pixels")
    assert np.abs(result.denoised - frames)[:, 32:48, 32:48].max() < 0.012 * 3000


@SEEDS
def test_points_that_move_with_the_scene_stay_and_hot_pixels_among_them_go(seed):
    random = np.random.default_rng(seed)
    sky = 100 + 10 * scenes.texture(random, (140, 140), 3)
    sky += 150 * (random.random(sky.shape) < 0.004)
    sensor = np.float32(random.random((112, 112)) < 0.003)
    views = [sky[top : top + 112, left : left + 112] for top, left in random.integers(0, 20, (12, 2))]
    result = align(np.float32(random.normal(views, 2) + 150 * sensor), errors="pixels")
    hot = np.array([cv2.warpPerspective(sensor, each, (112, 112)) for each in result.matrices])
    assert np.mean(result.sparse[(result.aligned > 140) & (hot == 0)] > 20) < 0.05
    assert np.mean(result.sparse[hot > 0.24] > 20) > 0.85


@SEEDS
def test_the_border_is_denoised_nearly_as_well_as_the_middle(seed):
    scene = ndimage.gaussian_filter(np.float32(data.gravel()), 1)
    clean = np.array([scene[9 * at :, 15 * at :][:104, :104] for at in range(24)])
    errors = split(np.random.default_rng(seed).normal(clean, 15), errors="pixels").denoised - clean
    assert rms(errors[:, -10:-2]) < 1.1 * rms(errors[:, 20:-20])


@SEEDS
@pytest.mark.parametrize("row", [4, 50])
def test_a_thin_thing_that_slides_keeps_margins_empty_only_if_it_lies_in_them(seed, row):
    random = np.random.default_rng(seed)
    scene, frames = 100 + 30 * scenes.texture(random, (130, 130), 2), []
    for at, (top, left) in enumerate(random.integers(0, 17, (16, 2))):
        view = scene.copy()
        view[row : row + 16, 50 + at : 52 + at] -= 40
        frames.append(view[top : top + 112, left : left + 112])
    result = align(np.float32(random.normal(frames, 1)), outputs=("denoised", "mask"), errors="pixels")
    assert result.denoised[~result.mask].any() == (row == 50)


@SEEDS
def test_one_hot_pixel_does_not_change_the_sharpness_of_its_frame(seed):
    frames = np.float32(make_batch(np.random.default_rng(seed), scenes.fixed, 8, turn=1, noise=0.02).frames)
    struck = frames.copy()
    struck[3, 10, 10] += 2 * np.ptp(frames)
    plain, other = (align(each, transform="euclidean", errors="pixels") for each in (frames, struck))
    middle = np.s_[3, 32:-16, 32:-16]
    assert rms((plain.denoised - other.denoised)[middle]) < rms((plain.denoised - plain.aligned)[middle]) / 10


def test_one_hot_pixel_in_a_long_movie_is_not_told_as_nothing():
    stored = read_split(plain_split(SplitFacts("pixels", 0, 0, sparse_pixels=3e-9)))
    assert "under 0.0001% of the pixels" in stored.describe()
