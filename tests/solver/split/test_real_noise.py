"""Noise as cameras and counters make it is removed, and `denoised` is as bright as its frames."""

import numpy as np
import pytest
from scipy import ndimage

from tests.support.movies import filmed, in_photons, rms, split, spot, tissue
from tfmttp_cli.solver.split.dials import Dials
from tfmttp_cli.solver.split.noise import Noise
from tfmttp_cli.solver.split.tiles import TileFit

SEEDS = pytest.mark.parametrize("seed", range(3))


@SEEDS
@pytest.mark.parametrize(("photons", "dtype"), [(1.5, "float32"), (1.5, "uint8"), (0.08, "uint8")])
def test_counts_keep_their_brightness_and_lose_their_noise(seed, photons, dtype):
    clean = photons * tissue(64)
    frames = np.random.default_rng(seed).poisson(clean, (40, 64, 64)).astype(dtype)
    result = split(frames)
    assert result.denoised.dtype == np.float32 and not result.split.warnings()
    assert result.denoised.mean() == pytest.approx(frames.mean(), rel=0.015)
    assert rms(result.denoised - clean) < 0.1 * rms(frames - clean)


@SEEDS
def test_photons_of_any_size_along_a_scan_line_leave_no_blotches(seed):
    random, clean = np.random.default_rng(seed), 0.3 * tissue(96)
    pulses = random.gamma(random.poisson(clean, (24, 96, 96)) + 1e-9)
    frames = ndimage.convolve1d(pulses, [0.2, 0.5, 0.3]) + random.normal(0, 0.02, pulses.shape)
    result = split(frames)
    assert result.denoised.std(axis=0).mean() < 0.03 * frames.std(axis=0).mean()
    assert result.denoised.mean() == pytest.approx(frames.mean(), rel=0.02)


@SEEDS
def test_noise_that_is_clipped_is_no_salt_or_pepper(seed):
    clean = np.tile(np.linspace(-10, 265, 96), (20, 48, 1))
    frames = np.clip(clean + np.random.default_rng(seed).normal(0, 15, clean.shape), 0, 255).astype(np.uint8)
    result = split(frames)
    assert result.split.sparse_pixels < 1e-3
    assert np.abs(result.denoised.mean(axis=(0, 1)) - frames.mean(axis=(0, 1))).max() < 2


@SEEDS
@pytest.mark.parametrize("jitter", [0, 0.5])
def test_repeated_frames_are_denoised_as_their_originals_are(seed, jitter):
    frames = filmed(np.tile(8 * tissue(48), (12, 1, 1)), seed).astype(np.float32)
    repeats = np.arange(30) * 2 // 5  # two and three times in turn
    repeated = frames[repeats] + np.random.default_rng(seed).normal(0, jitter, (30, 48, 48))
    assert rms(split(repeated).denoised - split(frames).denoised[repeats]) < 2 * jitter + 0.5


@SEEDS
def test_a_closed_shutter_does_not_lower_the_noise(seed):
    photons = np.tile(8 * tissue(48), (36, 1, 1))
    photons[:20] = 0.002
    lit, alone = split(frames := filmed(photons, seed)).denoised[20:], split(frames[20:]).denoised
    assert rms(in_photons(lit) - photons[20:]) < 1.3 * rms(in_photons(alone) - photons[20:])


@SEEDS
def test_a_bright_cell_leaves_no_ghost_in_the_frames_without_it(seed):
    random = np.random.default_rng(seed)
    cells = np.array([spot(x, y, 100, 4) for x, y in random.uniform(6, 94, (9, 2))])
    clean, noise = 5 + 200 * cells, Noise(np.array([5.0, 6]), np.array([0.02, 2]), np.ones(256, np.float32))
    frames = np.float32(clean + random.normal(0, 1, clean.shape) * np.sqrt(noise.variance(clean)))
    fit = TileFit(frames, np.full((1, 9), 1 / 3, np.float32), noise, np.ones((8, 8)), Dials())
    fit.refit()
    far = ndimage.maximum_filter(cells, (1, 33, 33)) < 1e-3
    assert np.abs(fit.finish() - clean)[far].max() < 1


@SEEDS
def test_a_moving_scene_is_cleaner_than_a_blur_could_make_it(seed):
    clean = np.array(
        [200 * ndimage.shift(tissue(64), (0.3 * at, 0.2 * at), mode="mirror") for at in range(20)]
    )
    frames = clean + np.random.default_rng(seed).normal(0, 20, clean.shape)
    blurs = (
        ndimage.gaussian_filter(frames, (time, space, space)) for time in (1, 2) for space in (0.7, 1, 1.5)
    )
    assert rms(split(frames, errors="pixels").denoised - clean) < 0.9 * min(
        rms(each - clean) for each in blurs
    )


@SEEDS
def test_the_mottle_of_a_camera_is_noise(seed):
    clean = np.tile(250 * tissue(96), (10, 1, 1))
    frames = clean + ndimage.gaussian_filter(
        np.random.default_rng(seed).normal(0, 20, clean.shape), (0, 1.2, 1.2)
    )
    assert rms(split(frames).denoised - clean) < 0.5 * rms(frames - clean)


@SEEDS
@pytest.mark.parametrize(("frames_long", "strength"), [(2, 5), (0, 50)])
def test_a_texture_that_changes_slowly_or_boldly_is_no_mottle(seed, frames_long, strength):
    random = np.random.default_rng(seed)
    texture = ndimage.gaussian_filter(random.normal(size=(16, 96, 96)), (frames_long, 2, 2))
    clean = 250 * tissue(96) + strength * texture / texture.std()
    denoised = split(clean + random.normal(0, 1, clean.shape), errors="pixels").denoised
    assert rms(denoised - clean) < strength / 6
