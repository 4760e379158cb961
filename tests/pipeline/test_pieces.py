"""Tiles, canvases, the store and the threads, each without the solver."""

import threading
from functools import partial
from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tfmttp_cli import TfmttpError
from tfmttp_cli.files.store import FolderStore, MemoryStore
from tfmttp_cli.pipeline.execution.memory import MB, Budget, Need
from tfmttp_cli.pipeline.execution.threads import Crew
from tfmttp_cli.pipeline.stages.canvas import Canvas
from tfmttp_cli.pipeline.stages.tiles import cover
from tfmttp_cli.solver.geometry.groups import exponential, translation
from tfmttp_cli.solver.geometry.warp import resample


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.integers(1, 900), st.integers(1, 900), st.integers(130**2, 500**2))
def test_tiles_fit_their_limit_and_their_weights_add_up_to_one(width, height, most):
    total = np.zeros((height, width, 1))
    for tile in cover((width, height), most):
        assert tile.size[0] * tile.size[1] <= most
        total[tile.window] += tile.weights()
    assert np.allclose(total, 1, atol=1e-6)


def test_a_tile_sees_in_its_crop_what_the_whole_output_sees():
    rng = np.random.default_rng(0)
    size, image = (300, 260), rng.random((260, 300, 1), np.float32)
    for matrix in exponential(rng.normal(0, [90, 90, 40, 8, 8, 8, 4, 4], (6, 8)), size):
        whole, real = resample(image, matrix, size, "cubic")
        for tile in cover(size, 130**2):
            window, to_tile = tile.source(matrix, size, 4)
            part, part_real = resample(image[window], to_tile, tile.size, "cubic")
            assert (part_real != real[tile.window]).sum() <= 2  # ties on the border
            assert np.allclose(part[part_real], whole[tile.window][part_real], atol=1e-3)


def covered(canvas, poses, size):
    ones = np.ones((*size[::-1], 1), np.uint8)
    return np.array([resample(ones, canvas.place(pose), canvas.size, "nearest")[1] for pose in poses])


@pytest.mark.parametrize("seed", range(5))
def test_common_is_the_largest_rectangle_without_fill_and_union_loses_nothing(seed):
    size = (24, 18)
    poses = exponential(
        np.random.default_rng(seed).normal(0, [2, 2, 1, 0.3, 0.3, 0.3, 0.2, 0.2], (4, 8)), size
    )
    wide = Canvas(translation(20, 20), (64, 58))
    everywhere = covered(wide, poses, size)

    common = wide.framed("common", poses, [size] * 4)
    assert covered(common, poses, size).all()
    inside = everywhere.all(axis=0)
    spans = [(top, bottom) for top, bottom in product(range(58), repeat=2) if top <= bottom]
    largest = max((bottom - top + 1) * inside[top : bottom + 1].all(axis=0).sum() for top, bottom in spans)
    assert common.size[0] * common.size[1] == largest

    union = wide.framed("union", poses, [size] * 4)
    assert covered(union, poses, size).sum() == everywhere.sum()
    assert union.size[0] <= everywhere.any(axis=(0, 1)).sum() + 2


def test_an_aligned_batch_neither_shrinks_nor_grows():
    poses = [translation(0.01, -0.02), translation(-0.01, 0.02)]
    for extent in ("common", "union"):
        assert Canvas(np.eye(3), (9, 7)).framed(extent, poses, [(9, 7)] * 2).size == (9, 7)


@pytest.mark.parametrize("apart", [(20, 0), (0, 20)])
def test_frames_with_nothing_in_common_are_refused(apart):
    with pytest.raises(TfmttpError, match="No pixel is common"):
        Canvas(np.eye(3), (9, 7)).framed("common", [np.eye(3), translation(*apart)], [(9, 7)] * 2)


def test_both_stores_give_back_what_was_put(tmp_path):
    arrays = {"first": np.array([2.5]), "turned": np.arange(24).reshape(4, 6).T, "empty": np.zeros((0, 3))}
    for store in (MemoryStore(), FolderStore(tmp_path)):
        store.put("key", arrays)
        np.testing.assert_equal(store.get("key"), arrays)
        np.testing.assert_equal(store.get_rows("key", "turned", slice(4, 9)), arrays["turned"][4:])
        store.drop("key")
        assert "key" not in store


def test_the_budget_decides_how_many_tasks_are_in_flight():
    need = Need(shared=100 * MB, task=200 * MB)
    threads = [Budget.of(limit * MB, 4, 10).threads(need, 9) for limit in (500, 700, 900, 9000)]
    assert threads == [1, 2, 3, 4]
    assert Budget.of(500 * MB, 4, 10).threads(need, 1) == 4


def test_a_failed_task_stops_the_others():
    started = threading.Event()

    def endless(crew):
        started.set()
        while True:
            list(crew.map(abs, [1]))

    def failing(error, crew):
        started.wait()
        raise error

    with pytest.raises(TfmttpError, match="first"):
        Crew(2).perform([endless, partial(failing, TfmttpError("first")), endless])
