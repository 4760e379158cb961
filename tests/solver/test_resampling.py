"""A shifted frame lands where its matrix says."""

import json

import cv2
import numpy as np
import pytest

from tfmttp_cli import apply
from tfmttp_cli.solver.geometry.groups import translation
from tfmttp_cli.solver.geometry.warp import sample_channels


@pytest.mark.parametrize("channels", [1, 2, 7])
@pytest.mark.parametrize("shift", [(0.25, -3.7), (-12.5, 4.0), (70.1, 0.3), (-90.9, -80.2)])
@pytest.mark.parametrize("size", [(40, 30), (64, 9)])
def test_a_shift_is_exact_on_a_parabola_and_repeats_the_edges(size, shift, channels):
    def picture(x, y):
        return np.float32((x * x / 40 + 2 * y)[..., None] * np.arange(1, channels + 1))

    moved = sample_channels(picture(*np.mgrid[:30, :40][::-1]), translation(*shift), size, "cubic")
    y, x = np.mgrid[: size[1], : size[0]] + np.reshape(shift[::-1], (2, 1, 1))
    clear = (np.abs(np.abs(x - 19.5) - 19.5) > 3) & (np.abs(np.abs(y - 14.5) - 14.5) > 3)
    assert clear.any() and np.allclose(moved[clear], picture(x.clip(0, 39), y.clip(0, 29))[clear], atol=1e-3)


def test_a_run_of_the_first_release_is_repeated_with_its_own_cubic(tmp_path):
    frame, matrix = np.random.default_rng(0).random((20, 20), np.float32), translation(0.25, 0.75)
    run = {
        "format": "tfmttp-transforms",
        "version": 1,
        "tool_version": "0.1.0",
        "output_size": {"width": 20, "height": 20},
        "images": [{"name": "a", "matrix": matrix.tolist()}],
    }
    (tmp_path / "transforms.json").write_text(json.dumps(run))
    expected = cv2.warpAffine(frame, matrix[:2], (20, 20), flags=cv2.INTER_CUBIC)
    assert np.allclose(apply(tmp_path, [frame])[0, 3:-3, 3:-3], expected[3:-3, 3:-3], atol=1e-6)
