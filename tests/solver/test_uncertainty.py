"""A frame says how sure its pose is, and a batch that has not moved is left alone."""

import numpy as np
import pytest

from benchmarks.gauntlet import scenes, troubles
from benchmarks.gauntlet.__main__ import tally
from benchmarks.gauntlet.batches import make_batch
from tests.support.planted import judged
from tfmttp_cli import align

pytestmark = pytest.mark.parametrize("seed", [1, 2, 3])

BATCHES = {
    "clean": {"noise": 0.05},
    "noisy": {"noise": 1.5, "scene": scenes.flashing},
    "turned and hidden": {"transform": "affine", "spoilers": [troubles.occluders]},
    "lit": {"scene": scenes.relief},
    "tracked": {"count": 40},
}


@pytest.mark.parametrize("name", BATCHES)
def test_the_uncertainty_is_neither_bold_nor_timid(name, seed, monkeypatch):
    monkeypatch.setattr("tfmttp_cli.pipeline.execution.plan.MOST_SAMPLE", 20)
    _, errors, stated = judged(seed, **{"count": 20} | BATCHES[name])
    assert np.mean(errors <= 3 * stated) >= 0.95
    assert np.median(stated) <= 4 * np.median(errors)


def test_too_simple_a_group_shows_in_the_uncertainty(seed):
    batch = make_batch(np.random.default_rng(seed), count=8, transform="euclidean", turn=0.4, noise=0.05)
    assert np.median(tally(batch, transform="translation").uncertainties) > 5 * np.median(
        tally(batch).uncertainties
    )


@pytest.mark.parametrize("count", [12, 40], ids=["fitted", "tracked"])
def test_a_batch_that_has_not_moved_is_left_as_it_came(count, seed, monkeypatch):
    monkeypatch.setattr("tfmttp_cli.pipeline.execution.plan.MOST_SAMPLE", 20)
    frames = make_batch(np.random.default_rng(seed), scenes.flashing, count, shift=0, noise=1).frames
    result = align(frames, outputs="aligned")
    assert np.array_equal(result.aligned, frames)
    assert all(frame.uncertainty > 0 for frame in result.frames)


def test_strangers_fail_and_have_no_uncertainty(seed):
    batch = make_batch(np.random.default_rng(seed), count=12, transform="similarity", strangers=2)
    found = align(batch.frames, outputs=()).frames
    assert tuple(index for index, frame in enumerate(found) if frame.status == "failed") == batch.strangers
    assert tuple(index for index, frame in enumerate(found) if frame.uncertainty is None) == batch.strangers


def test_a_stranger_does_not_join_a_still_batch_by_its_caption(seed):
    keys = {"count": 20, "size": (165, 170), "shift": 0, "spoilers": [troubles.caption], "strangers": 2}
    found = tally(make_batch(np.random.default_rng(seed), scenes.crawling, **keys))
    assert (found.wrong, found.failed) == (0, 0)


def test_a_pose_that_depends_on_the_level_says_so(seed):
    """Broad shapes and fine grain move apart, as the outline and the features of a head that nods do."""
    random = np.random.default_rng(seed)
    broad, fine = (scenes.texture(random, (180, 180), sigma) for sigma in (3, 0.6))
    nods = random.integers(-2, 3, (10, 2))
    frames = [3 * np.roll(broad, nod, (0, 1)) + 1.6 * fine for nod in nods]
    result = align(np.float32(random.normal(frames, 0.05)), outputs=(), transform="translation")
    stated = np.median([frame.uncertainty for frame in result.frames if frame.status == "ok"])
    assert stated > np.median(np.hypot(*(nods - nods.mean(axis=0)).T)) / 3
