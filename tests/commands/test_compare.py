import json
import shutil
from pathlib import Path

import imageio.v3 as iio
import numpy as np
import pytest
import tifffile
from click.testing import CliRunner

from tfmttp_cli.commands import cli

SIZE = {"width": 101, "height": 11}
IMAGE = np.full((11, 101), 100, np.uint8)


def write_run(folder, first=(), frames=("a.png", "b.png")):
    """A run in which nothing moved, but for what `first` says of its first frame."""
    images = [{"name": name, "output": name, "size": SIZE, "matrix": np.eye(3).tolist()} for name in frames]
    images[0].update(first)
    Path(folder, "aligned").mkdir(parents=True, exist_ok=True)
    for name in frames:
        iio.imwrite(Path(folder, "aligned", name), IMAGE)
    document = {"format": "tfmttp-transforms", "version": 1, "output_size": SIZE, "images": images}
    Path(folder, "transforms.json").write_text(json.dumps(document))


def compare(options=""):
    result = CliRunner().invoke(cli, f"compare one two {options}")
    return result.exit_code, result.output


@pytest.fixture(autouse=True)
def equal_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_run("one")
    write_run("two")


def test_equal_runs_agree_with_no_slack():
    assert compare("--tolerance 0 --levels 0")[0] == 0


def test_the_tolerance_is_on_the_farthest_corner():
    write_run("two", {"matrix": [[1.0005, 0, 0], [0, 1, 0], [0, 0, 1]]})
    code, output = compare()
    assert code == 3
    assert "a.png: a corner is 0.05 px apart" in output
    assert "b.png" not in output
    assert compare("--tolerance 0.051")[0] == 0


def test_a_corner_at_infinity_is_a_difference():
    write_run("two", {"matrix": [[1, 0, 0], [0, 1, 0], [-0.01, 0, 1]]})
    result = CliRunner().invoke(cli, "compare one two --json --tolerance 1000")
    summary = json.loads(result.stdout)
    assert (result.exit_code, summary["agree"]) == (3, False)
    assert [difference["subject"] for difference in summary["differences"]] == ["a.png"]


@pytest.mark.parametrize(
    ("changes", "line"),
    [
        ({"first": {"status": "failed", "reason": "blank"}}, "a.png: ok against failed"),
        ({"first": {"size": {"width": 5, "height": 6}}}, "a.png: 101x11 against 5x6"),
        ({"frames": ["a.png"]}, "b.png: only in one"),
        ({"frames": ["a.png", "b.png", "\x1b[2Jc.png"]}, r"\x1b[2Jc.png: only in two"),
    ],
)
def test_frames_and_statuses_must_match(changes, line):
    write_run("two", **changes)
    code, output = compare()
    assert (code, line in output) == (3, True)


def test_changed_input_pixels_are_a_warning():
    write_run("one", {"sha256": "0" * 64})
    write_run("two", {"sha256": "1" * 64})
    code, output = compare()
    assert (code, "different pixels" in output) == (0, True)


def test_images_count_only_with_levels():
    changed = IMAGE.copy()
    changed[3, 4] += 3
    iio.imwrite("two/aligned/b.png", changed)
    assert [compare(options)[0] for options in ("", "--levels 3", "--levels 2")] == [0, 0, 3]
    assert "aligned/b.png: a pixel is 3 levels apart" in compare("--levels 2")[1]


@pytest.mark.parametrize(
    ("change", "line"),
    [
        (lambda: Path("two/aligned/a.png").unlink(), "aligned/a.png: missing from two"),
        (lambda: shutil.rmtree("two/aligned"), "aligned/: only in one"),
        (lambda: iio.imwrite("two/mean.png", IMAGE), "mean: missing from one"),
        (lambda: iio.imwrite("two/aligned/a.png", IMAGE[:5]), "aligned/a.png: the images differ in size"),
    ],
)
def test_an_absent_or_misshapen_image_is_a_difference(change, line):
    change()
    code, output = compare("--levels 255")
    assert (code, line in output) == (3, True)


@pytest.mark.parametrize(("value", "code"), [(0.25, 0), (-2, 3), (np.nan, 3)])
def test_the_right_page_of_a_signed_stack_is_compared(value, code):
    for folder, corner in (("one", 0), ("two", value)):
        write_run(folder, {"page": 1})
        stack = np.zeros((2, 11, 101), np.float32)
        stack[1, 0, :2] = corner, np.nan
        Path(folder, "aligned/a.png").unlink()
        tifffile.imwrite(f"{folder}/aligned/a.tif", stack)
    assert compare("--levels 0.5")[0] == code


def test_nothing_to_compare_is_an_error_and_not_agreement():
    shutil.rmtree("one/aligned")
    shutil.rmtree("two/aligned")
    assert compare("--levels 1")[0] == 1
    Path("two/transforms.json").unlink()
    code, output = compare()
    assert (code, "not a finished run" in output) == (1, True)
