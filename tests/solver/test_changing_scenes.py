"""Scenes that evolve or move on: the drift goes, and nothing is turned, zoomed or split into two poses."""

import numpy as np
import pytest

from benchmarks.gauntlet import scenes, troubles
from tests.support.planted import judged
from tfmttp_cli import align

pytestmark = pytest.mark.parametrize("seed", [1, 2, 3])

LIMITS = {
    scenes.sections: 3,
    scenes.crawling: 1.5,
    scenes.colony: 0.3,
    scenes.focus_sweep: 0.5,
    scenes.eclipse: 0.5,
}


@pytest.mark.parametrize("scene", LIMITS, ids=lambda scene: scene.__name__)
def test_change_is_not_taken_for_a_turn_or_a_zoom(scene, seed):
    result, errors, stated = judged(seed, scene=scene, count=20, drift=(10, 6))
    assert result.transform == "translation"
    assert errors.max() < LIMITS[scene]
    assert not np.any((errors > 1) & (errors > 3 * stated))


def test_sections_that_are_each_turned_are_turned_back(seed):
    result, errors, _ = judged(seed, scene=scenes.sections, count=12, transform="euclidean", turn=8)
    assert result.transform == "euclidean"
    assert errors.max() < 2.5


def test_a_long_pan_is_a_pure_shift(seed):
    result, errors, _ = judged(seed, count=30, size=(96, 96), drift=(300, 20), noise=0.1)
    assert result.transform == "translation"
    assert errors.max() < 0.3


def test_dust_does_not_hold_back_a_focus_sweep(seed):
    _, errors, _ = judged(seed, scene=scenes.focus_sweep, shift=0.7, drift=(14, 8), spoilers=[troubles.dust])
    assert errors.max() < 0.7


def test_sections_that_the_sample_does_not_resemble_are_chained(seed, monkeypatch):
    monkeypatch.setattr("tfmttp_cli.pipeline.execution.plan.MOST_SAMPLE", 16)
    monkeypatch.setattr("tfmttp_cli.pipeline.execution.plan.LEAST_SAMPLE", 16)
    result, errors, stated = judged(
        seed, scene=scenes.sections, count=150, size=(80, 80), shift=1.5, drift=(40, 0)
    )
    assert np.median(errors) < 4 and np.mean(errors < 3 * stated) >= 0.95
    assert np.abs(result.matrices[:, :2, :2] - np.eye(2)).max() < 0.05


def test_a_stretch_that_the_model_lacks_is_held_by_its_neighbours(seed, monkeypatch):
    monkeypatch.setattr("tfmttp_cli.pipeline.execution.plan.MOST_SAMPLE", 16)
    random = np.random.default_rng(seed)
    cuts = scenes.sections(random, (90, 90), 30)
    shifts = random.integers(10, size=(130, 2))
    # The scene rests, and then changes quickly between two frames of the sample.
    frames = [cuts[max(index - 100, 0)][y : y + 80, x : x + 80] for index, (x, y) in enumerate(shifts)]
    result = align(frames + random.normal(0, 0.01, (130, 80, 80)), outputs=())
    assert {frame.status for frame in result.frames} == {"ok"}
    assert np.abs(np.diff(result.matrices[:, :2, 2] - shifts, axis=0)).max() < 1.5


def test_a_large_slow_thing_does_not_drag_a_still_camera_along(seed):
    random = np.random.default_rng(seed)
    frames = scenes.photograph(random, (120, 160), "grass") + random.normal(0, 0.01, (40, 120, 160))
    lorry = scenes.photograph(random, (70, 80), "gravel")
    for index, frame in enumerate(frames):
        frame[index : index + 70, 70:150] = lorry
    result = align(frames, outputs=())
    assert {frame.status for frame in result.frames} == {"ok"}
    assert np.abs(result.matrices - np.eye(3)).max() < 0.5
