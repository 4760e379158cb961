import base64
from dataclasses import replace

import imageio.v3 as iio
import numpy as np
import pytest

from tests.support.reports import planted_report
from tfmttp_cli.report import Preview, previewed_frames, thumbnail, write_report
from tfmttp_cli.report.charts import line_chart
from tfmttp_cli.report.pictures import Window, mean_of


def shown(image):
    small = thumbnail(image)
    return iio.imread(base64.b64decode(Window.around([small]).data_url(small).partition(",")[2]))


def test_thousands_of_frames_of_pure_noise_stay_under_ten_megabytes(tmp_path):
    report = planted_report(1)
    frames = [
        replace(report.frames[0], status="failed" if index % 3 else "ok", shift=(index % 7, index % 11))
        for index in range(20_000)
    ]
    noise = thumbnail(np.random.default_rng(0).integers(0, 2, (384, 384, 3)))
    previews = dict.fromkeys(previewed_frames([frame.status for frame in frames]), Preview(*[noise] * 5))
    write_report(tmp_path / "report.html", replace(report, frames=frames, previews=previews))
    assert (tmp_path / "report.html").stat().st_size < 10_000_000


def test_equal_runs_give_equal_bytes_whichever_preview_came_first(tmp_path):
    report = planted_report(3)
    write_report(tmp_path / "a", report)
    write_report(tmp_path / "b", replace(report, previews=dict(reversed(report.previews.items()))))
    assert (tmp_path / "a").read_bytes() == (tmp_path / "b").read_bytes()


def test_previews_span_the_batch_and_include_a_lone_failure():
    assert previewed_frames(["ok", "skipped", "failed"]) == [0, 2]
    statuses = ["ok"] * 1000
    statuses[501] = "failed"
    chosen = previewed_frames(statuses)
    assert len(set(chosen)) == 32
    assert {0, 501, 999} <= set(chosen)


def test_a_long_chart_keeps_a_lone_spike():
    values = np.zeros(50_000)
    values[12_345] = 1
    chart = line_chart("Shift", {"": values}, "frame")
    assert "246.9,0.0" in chart
    assert len(chart) < 40_000


@pytest.mark.parametrize(
    ("shape", "expected"),
    [((40, 30), (40, 30, 1)), ((1536, 3072, 5), (192, 384, 3)), ((1, 9000, 2), (1, 384, 2))],
)
def test_thumbnails_are_bounded(shape, expected):
    small = thumbnail(np.full(shape, 300, ">u2"))
    assert small.shape == expected
    assert np.allclose(small, 300)


@pytest.mark.parametrize(("gain", "offset"), [(1, 30000), (1e-6, 0), (100, -9000)])
def test_pictures_look_the_same_in_any_units(gain, offset):
    ramp = np.arange(2500.0).reshape(50, 50)
    assert np.abs(shown(ramp * gain + offset).astype(int) - shown(ramp)).max() <= 1


def test_red_stays_red_and_missing_is_black():
    image = np.zeros((10, 10, 3))
    image[..., 0] = 1
    image[0, 0] = np.nan
    assert shown(image)[0, :2].tolist() == [[0, 0, 0], [255, 0, 0]]


def test_the_mean_takes_mixed_frames_and_leaves_out_missing_pixels():
    holed = np.full((8, 8, 1), 6, np.float32)
    holed[0, 0] = np.nan
    mean = mean_of([holed, np.zeros((8, 8, 3), np.float32), np.full((12, 10, 1), 3, np.float32)])
    assert mean.shape == (8, 8, 3)
    assert mean[0, :2, 0] == pytest.approx([1.5, 3])
