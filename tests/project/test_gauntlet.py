"""The gauntlet's own judgement."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.gauntlet.__main__ import summary, tally
from benchmarks.gauntlet.batches import make_batch, random_batch
from tfmttp_cli.solver.geometry.groups import exponential, translation


@pytest.mark.parametrize("transform", ["translation", "affine"])
def test_a_common_pose_is_no_error_and_a_misplaced_frame_is(transform):
    batch = make_batch(np.random.default_rng(0), count=7, transform=transform)
    found = exponential(np.array([3.0, -2, 4 * (transform == "affine")]), (128, 112)) @ batch.matrices
    found[2] = translation(3, 4) @ found[2]
    assert np.allclose(batch.errors(found, np.ones(7, bool)), np.eye(7)[2] * 5, atol=0.01)


def test_an_ok_frame_far_from_its_truth_counts_as_wrong():
    batch = make_batch(np.random.default_rng(0), count=6)
    other = replace(
        batch, matrices=batch.matrices @ np.array([translation(4 * (at == 1), 0) for at in range(6)])
    )
    assert summary([tally(batch), tally(other)]).startswith(
        "1 of 2 batches hold a wrong ok frame.\n0 of 12 good"
    )


def test_a_seed_gives_one_batch():
    assert np.array_equal(random_batch(28).frames, random_batch(28).frames)
