"""Runs the commands of docs/recipes.md, straight from the page, on files like those it describes."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import av
import cv2
import imageio.v3 as iio
import numpy as np
import pytest
import tifffile
from skimage import data

from benchmarks.volumes import Specimen, record
from tfmttp_cli.synthetic.batch import Batch
from tfmttp_cli.synthetic.recipe import Recipe
from tfmttp_cli.synthetic.scoring import Scorer

PAGE = (Path(__file__).parents[2] / "docs/recipes.md").read_text(encoding="utf-8")
RECIPES = {
    section.partition("\n")[0]: re.findall(r"```sh\n(.*?)```", section, re.DOTALL)
    for section in PAGE.split("\n## ")[1:]
}
CAT = cv2.resize(data.chelsea(), None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA)
GREY_CAT = CAT[..., 1]


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)


def shell(commands):
    return subprocess.run(["sh", "-ec", commands], capture_output=True, text=True)


def follow(title):
    done = shell("".join(RECIPES[title]))
    assert done.returncode == 0, done.stderr


def save(images, pattern):
    Path(pattern).parent.mkdir(parents=True, exist_ok=True)
    for index, image in enumerate(images):
        iio.imwrite(pattern.format(index), image)


def matrices(run="run"):
    return np.array(
        [image["matrix"] for image in json.loads(Path(run, "transforms.json").read_text())["images"]]
    )


def worst_error(batch, run="run"):
    return Scorer(matrices(run), batch.matrices, batch.size).pixel_errors().max()


def test_every_recipe_has_a_test():
    source = Path(__file__).read_text(encoding="utf-8")
    assert list(RECIPES) == re.findall(r'^    follow\("(.*)"\)$', source, re.MULTILINE)


def test_faces():
    face = cv2.resize(data.astronaut()[:250, 100:350, 1], (112, 112), interpolation=cv2.INTER_AREA)
    batch = Batch([face], Recipe(frames=12, size=(64, 80), transform="affine", light=0.4, impulses=0.05))
    save(batch.frames(), "faces/{}.png")
    save([np.uint8(frame > 128) * 7 for frame in batch.frames()], "labels/{}.png")
    follow("Faces")
    assert worst_error(batch) < 0.3
    assert np.unique(iio.imread("moved/aligned/3.png")).tolist() == [0, 7]
    assert all(Path("run", name).is_file() for name in ("denoised/3.png", "sparse/3.png", "report.html"))


def test_a_microscope_stack():
    batch = Batch([GREY_CAT], Recipe(frames=10, size=(96, 96), transform="translation", noise=0.03, depth=16))
    unrelated = np.random.default_rng(0).integers(0, 65535, (10, 96, 96), np.uint16)
    stack = np.stack([unrelated, batch.frames()], axis=1)
    tifffile.imwrite("cells.tif", stack, imagej=True, resolution=(4, 4), metadata={"axes": "TCYX"})
    follow("A microscope stack")
    assert worst_error(batch) < 0.2
    with tifffile.TiffFile("run/aligned/cells.tif") as file:
        assert (file.series[0].axes, file.series[0].dtype) == ("TCYX", np.uint16)
        assert file.pages[0].resolution == (4, 4)


def test_a_time_series_of_z_stacks():
    series = record(Specimen(times=8, shape=(12, 64, 64), depth_drift=3))
    labels = np.uint8(series.clean > 250) * 7
    for name, volumes in (("embryo.tif", series.volumes), ("labels.tif", labels)):
        tifffile.imwrite(name, volumes, imagej=True, metadata={"axes": "TZYX"})
    follow("A time series of z-stacks")
    shifts = [image["depth_shift"] for image in json.loads(Path("run/transforms.json").read_text())["images"]]
    assert np.max(series.errors(matrices(), np.array(shifts))) < 0.15
    aligned, moved = tifffile.imread("run/aligned/embryo.tif"), tifffile.imread("moved/aligned/labels.tif")
    assert aligned.shape == moved.shape and aligned.min() > 0
    assert np.unique(moved).tolist() == [0, 7] and aligned[moved > 0].mean() > 300


def test_a_two_photon_movie():
    recipe = Recipe(
        frames=16, size=(96, 96), transform="translation", bend=1, bend_kind="rows", noise=0.03, depth=16
    )
    batch = Batch([GREY_CAT], recipe)
    green = np.array(batch.frames())
    green[:, 1::2] = np.roll(green[:, 1::2], 2, axis=2)
    tifffile.imwrite("green.tif", green)
    tifffile.imwrite("red.tif", green // 2)
    follow("A two-photon movie")
    found = json.loads(Path("run/transforms.json").read_text())["bend"]
    assert (found["kind"], found["line_offset"]) == ("rows", pytest.approx(2, abs=0.15))
    for path, noise in (("run/aligned/green.tif", 0.03), ("other/aligned/red.tif", 0.015)):
        assert tifffile.imread(path)[:, 16:-16, 16:-16].std(axis=0).mean() < 65535 * noise


def test_a_photo_burst():
    batch = Batch([CAT], Recipe(frames=5, size=(160, 120), noise=0.02))
    save(batch.frames(), "burst/IMG_{}.jpg")
    follow("A photo burst")
    assert worst_error(batch) < 0.2
    assert np.allclose(matrices()[2, :2, :2], np.eye(2))
    median = iio.imread("run/median.png")
    assert median.shape == iio.imread("run/mean.png").shape
    assert 130 < median.shape[1] < 160


def test_a_video():
    batch = Batch([CAT], Recipe(frames=10, size=(160, 120), degrees=1))
    with av.open("clip.mp4", "w") as video:
        stream = video.add_stream("mpeg4", rate=25, width=160, height=120, bit_rate=4_000_000)
        for frame in batch.frames():
            frame[:24] = 0
            cv2.putText(frame, "12:00:00 CAM 1", (2, 18), cv2.FONT_HERSHEY_SIMPLEX, 0.6, (255, 255, 255), 2)
            video.mux(stream.encode(av.VideoFrame.from_ndarray(frame, format="rgb24")))
        video.mux(stream.encode())
    follow("A video")
    assert worst_error(batch) < 0.2
    assert all(Path("run", layer, "clip_00009.png").is_file() for layer in ("aligned", "denoised", "sparse"))


def test_a_shell_loop():
    batch = Batch([GREY_CAT], Recipe(frames=8, size=(80, 64), noise=0.01))
    save(batch.frames(), "data/day one/{}.png")
    save([*batch.frames(), np.zeros((64, 80), np.uint8)], "data/lens cap/{}.png")
    Path("data/nothing").mkdir()
    follow("A shell loop over data sets")
    assert worst_error(batch, "runs/day one") < 0.2
    assert json.loads(Path("runs/day one.json").read_text())["transform"] == "euclidean"
    assert Path("runs/problems.txt").read_text() == "lens cap: exit code 3\nnothing: exit code 1\n"


def test_a_check_in_ci():
    frames = Batch([GREY_CAT], Recipe(frames=6, size=(80, 64), noise=0.01)).frames()
    save(frames, "frames/{}.png")
    follow("A check in CI")
    iio.imwrite("frames/4.png", np.roll(frames[4], 2, axis=1))
    done = shell(RECIPES["A check in CI"][1])
    assert (done.returncode, "4.png: a corner is" in done.stderr) == (3, True)
