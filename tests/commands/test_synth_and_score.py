import json
import shutil

import cv2
import imageio.v3 as iio
import numpy as np
import pytest
import tifffile
from click.testing import CliRunner
from skimage import data

from tfmttp_cli.commands import cli

PICTURE = cv2.GaussianBlur(data.chelsea()[::4, ::4], None, 1)


def tfmttp(line):
    return CliRunner().invoke(cli, line)


def scored(run="run"):
    result = tfmttp(f"score {run} batch/truth --json")
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


@pytest.fixture(autouse=True)
def picture(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    iio.imwrite("cat.png", PICTURE)


@pytest.fixture
def run(tmp_path):
    """A batch, and a perfect run of it whose list of frames a test may edit."""
    assert tfmttp("synth cat.png --out batch --frames 5 --transform homography").exit_code == 0
    shutil.copytree("batch/truth", "run")

    def edit(change):
        document = json.loads((tmp_path / "run/transforms.json").read_text())
        change(document["images"])
        (tmp_path / "run/transforms.json").write_text(json.dumps(document))

    return edit


def test_the_truths_matrices_put_the_frames_back_on_the_picture(run, tmp_path):
    for entry in json.loads((tmp_path / "batch/truth/transforms.json").read_text())["images"]:
        frame = iio.imread(f"batch/frames/{entry['name']}")
        back = cv2.warpPerspective(frame, np.array(entry["matrix"]), (113, 75))
        assert cv2.absdiff(frame, PICTURE).mean() > 5
        assert cv2.absdiff(back, PICTURE)[15:-15, 15:-15].mean() < 1
        assert np.array_equal(iio.imread(f"batch/truth/denoised/{entry['output']}"), PICTURE)


def test_several_float_pictures_give_a_16_bit_frame_each():
    stack = np.float32([-2, 0, 6])[:, None, None] * np.ones((30, 40), np.float32)
    tifffile.imwrite("stack.tif", stack, photometric="minisblack")
    assert tfmttp("synth stack.tif --out batch --size 20x10").exit_code == 0
    frames = np.array([iio.imread(f"batch/frames/frame_{index}.png") for index in range(3)])
    assert frames.shape == (3, 10, 20)
    assert frames.mean(axis=(1, 2)).tolist() == [0, 16384, 65535]


def test_an_earlier_batch_is_replaced_only_when_asked(run, tmp_path):
    assert "--overwrite" in tfmttp("synth cat.png --out batch").stderr
    assert tfmttp("synth cat.png --out batch --frames 2 --depth 16 --overwrite").exit_code == 0
    assert len(list((tmp_path / "batch/frames").iterdir())) == 2


@pytest.mark.parametrize(
    ("arguments", "code", "cause"),
    [
        ("absent.png", 1, "absent.png"),
        ("cat.png small.png", 1, "differ in size"),
        ("cat.png --size 200x20", 1, "113x75"),
        ("cat.png --size 20", 2, "WxH"),
        ("cat.png --impulses 10", 2, "up to 1"),
        ("cat.png --noise nan", 2, "--noise"),
        ("cat.png --frames 1", 2, "at least 2"),
    ],
)
def test_synth_refuses_bad_input_and_writes_nothing(tmp_path, arguments, code, cause):
    iio.imwrite("small.png", PICTURE[:9])
    result = tfmttp(f"synth {arguments} --out batch")
    assert (result.exit_code, cause in result.stderr) == (code, True)
    assert not (tmp_path / "batch").exists()


def test_a_perfect_run_scores_zero(run):
    score = scored()
    assert score["pixel_error"]["worst"] < 1e-9
    assert score["reconstruction_error"] < 1e-5


def test_a_failed_frame_still_counts_and_is_named(run):
    def misplace(images):
        moved = [[1, 0, 3], [0, 1, 4], [0, 0, 1]] @ np.array(images[3]["matrix"])
        images[3] |= {"matrix": moved.tolist(), "status": "failed", "reason": "lost"}

    run(misplace)
    assert scored()["pixel_error"] == pytest.approx({"median": 0, "mean": 1, "worst": 5}, abs=1e-6)
    text = tfmttp("score run batch").stdout
    assert "1 failed" in text
    assert "worst 5.000 (frame_3.png)" in text


def test_a_black_frame_in_five_gives_the_error_that_it_should(run):
    iio.imwrite("run/denoised/frame_0.png", PICTURE * 0)
    assert scored()["reconstruction_error"] == pytest.approx(5**-0.5, rel=0.05)


def test_a_partial_run_is_scored_on_what_it_has(run):
    run(list.pop)
    shutil.rmtree("run/denoised")
    score = scored()
    assert (score["frames"], score["unscored"], score["reconstruction_error"]) == (4, 1, None)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"name": "other.png"}, "no frame other.png"),
        ({"output": "gone.png"}, "no image for frame_0.png"),
    ],
)
def test_score_explains_a_mismatch(run, change, cause):
    run(lambda images: images[0].update(change))
    result = tfmttp("score run batch/truth")
    assert (result.exit_code, cause in result.stderr) == (1, True)


def test_score_refuses_the_truth_of_another_batch(run):
    iio.imwrite("run/denoised/frame_0.png", PICTURE[..., 0])
    result = tfmttp("score run batch/truth")
    assert (result.exit_code, "channels or depth" in result.stderr) == (1, True)
