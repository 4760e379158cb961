"""The audit sees each kind of flaw in a `denoised` that has it, and none in one that is right."""

import numpy as np
import pytest
from scipy import ndimage

from benchmarks.gauntlet import scenes
from tests.support.movies import split, spot, tissue
from tests.support.runs import tfmttp, write_frames
from tfmttp_cli.fit import SplitFacts
from tfmttp_cli.solver.split.audit import find_flaws

CLEAN = np.tile(20 + 20 * tissue(64), (8, 1, 1))


def warnings_of(aligned, denoised):
    nowhere = np.zeros(aligned.shape, bool)
    return SplitFacts(
        "pixels", 0, 0, flaws=find_flaws(aligned[:, None], denoised[:, None], nowhere, ~nowhere)
    ).warnings()


@pytest.mark.parametrize("seed", range(3))
def test_each_flaw_gets_one_warning_with_its_remedy(seed):
    noise = np.random.default_rng(seed).normal(0, 20, CLEAN.shape)
    faint, ghost = noise / 10, CLEAN.copy()
    ghost[2] += 40 * spot(30, 30, 64)
    assert not warnings_of(CLEAN + noise, CLEAN) and not warnings_of(CLEAN + faint, CLEAN)
    for aligned, denoised, words in [
        (CLEAN + faint, ghost, ("what its frames do not", "--errors pixels")),
        (CLEAN + faint, CLEAN + 1.5, ("brighter", "--lambda")),
        (CLEAN + faint, CLEAN - 1.5, ("darker", "--lambda")),
        (CLEAN + noise, CLEAN + 0.8 * ndimage.gaussian_filter(noise, (0, 1, 1)), ("blotches", "--rho")),
        (CLEAN + noise, CLEAN + noise, ("grain", "--rho")),
    ]:
        (warning,) = warnings_of(aligned, denoised)
        assert all(word in warning for word in words)


@pytest.mark.parametrize("seed", range(3))
def test_a_lamp_that_flickers_is_no_blotch(seed):
    random = np.random.default_rng(seed)
    lit = 100 + CLEAN / 20 + 3 * (-1) ** np.arange(8)[:, None, None]
    assert not warnings_of(random.normal(lit, 20), lit)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("is_tissue", [True, False])
def test_texture_that_went_as_noise_is_told_and_noise_is_not(seed, is_tissue, tmp_path):
    random, shape = np.random.default_rng(seed), (192, 192)
    strength = np.exp(0.35 * is_tissue * scenes.texture(random, shape, 10))
    frames = 128 + 20 * scenes.texture(random, shape, 3) + 10 * strength * random.normal(size=(2, *shape))
    folder = write_frames(tmp_path / "in", np.uint8(frames.clip(0, 255)))
    assert ("real texture" in tfmttp("align", folder, "--out", tmp_path / "out").stderr) == is_tissue


@pytest.mark.parametrize("seed", range(3))
def test_one_who_stands_through_most_frames_stays_or_else_is_told_of(seed):
    random = np.random.default_rng(seed)
    frames = np.tile(150 + 20 * scenes.texture(random, (96, 96), 2), (24, 1, 1))
    coat = 50 + 20 * scenes.texture(random, (40, 20), 2)
    for frame, left in zip(frames[5:23], [2, 20, *[40] * 14, 58, 74], strict=True):
        frame[30:70, left : left + 20] = coat
    frames = np.float32(random.normal(frames, 1))
    assert np.abs(split(frames).denoised - frames)[0].max() < 10
    assert "what its frames do not" in split(frames, errors="objects").split.warning()


@pytest.mark.parametrize("seed", range(3))
def test_the_even_grain_of_sections_that_share_little_is_told_too(seed):
    random = np.random.default_rng(seed)
    frames = [
        scenes.texture(random, (96, 96), 4) + 0.4 * scenes.texture(random, (96, 96), 0.5) for _ in range(12)
    ]
    assert "real texture" in split(100 + 20 * np.array(frames)).split.warning()
