from pathlib import Path

import cv2
import numpy as np
import pytest
import tifffile

from tests.support.runs import align, contents, read_image, shifted, tfmttp, write_frames

SAVED = Path(__file__).parents[1] / "fixtures" / "transforms-v1.json"
"""f0.png moves by (3, -2) and f1.png by (-1.25, 0.5); a third frame was skipped."""


def apply(frames, out, *arguments, code=0):
    return tfmttp("apply", SAVED, frames, "--out", out, *arguments, code=code).stderr


def spots(size=(64, 48), at=(30, 20), width=3):
    y, x = np.mgrid[: size[1], : size[0]]
    return [(60000 * np.exp(-((x - at[0]) ** 2 + (y - at[1]) ** 2) / (2 * width**2))).astype(np.uint16)] * 2


def centroid(path):
    moments = cv2.moments(read_image(path).astype(float))
    return pytest.approx((moments["m10"] / moments["m00"], moments["m01"] / moments["m00"]), abs=0.06)


def test_a_runs_own_inputs_give_exactly_its_aligned_layer(tmp_path):
    tifffile.imwrite(tmp_path / "s.tif", shifted(channels=3)[0].astype(np.float32), photometric="rgb")
    keys = ("--transform", "affine", "--interpolation", "linear", "--fill", -3, "--canvas", "union")
    align(tmp_path / "s.tif", tmp_path / "run", "--outputs", "aligned", *keys)
    tfmttp("apply", tmp_path / "run" / "transforms.json", tmp_path / "s.tif", "--out", tmp_path / "again")
    assert contents(tmp_path / "again" / "aligned") == contents(tmp_path / "run" / "aligned")


def test_labels_match_by_stem_and_none_is_invented(tmp_path, out):
    labels = np.random.default_rng(0).choice([10, 500, 65535], (2, 48, 64)).astype(np.uint16)
    apply(write_frames(tmp_path / "labels", labels, "f{}.tif"), out, "--interpolation", "nearest")
    assert (tifffile.imread(out / "aligned" / "f0.tif")[:-2, 3:] == labels[0, 2:, :-3]).all()
    assert set(np.unique(tifffile.imread(out / "aligned" / "f1.tif"))) == {0, 10, 500, 65535}


def test_inverse_goes_back(tmp_path, out):
    apply(write_frames(tmp_path / "spots", spots()), out)
    assert centroid(out / "aligned" / "f1.png") == (28.75, 20.5)
    apply(out / "aligned", tmp_path / "back", "--inverse")
    assert centroid(tmp_path / "back" / "aligned" / "f1.png") == (30, 20)


def test_originals_move_as_their_previews_did(tmp_path, out):
    frames = write_frames(tmp_path / "large", spots((256, 192), (120, 80), 12))
    assert "--rescale" in apply(frames, out, code=1)
    apply(frames, out, "--rescale")
    assert read_image(out / "aligned" / "f0.png").shape == (192, 256)
    assert centroid(out / "aligned" / "f1.png") == (115, 82)
    cropped = write_frames(tmp_path / "cropped", spots((256, 150)))
    assert "another shape" in apply(cropped, tmp_path / "o", "--rescale", code=1)


def test_other_names_need_order_and_order_needs_the_same_count(tmp_path, out):
    frames = write_frames(tmp_path / "red", spots(), "red{}.png", first=9)
    assert "no transform for red9.png and 1 more" in apply(frames, out, code=1)
    assert "1 frames and 3 transforms" in apply(frames / "red9.png", out, "--match", "order", code=1)
    assert not out.exists()
    apply(frames, out, "--match", "order")
    assert centroid(out / "aligned" / "red9.png") == (33, 18)
    assert "--overwrite" in apply(frames, out, "--match", "order", code=1)


def test_one_folder_of_a_batch_finds_its_own_transforms(tmp_path, out):
    pixels = shifted(4)[0]
    first, second = (
        write_frames(tmp_path / "a", pixels[:2]),
        write_frames(tmp_path / "b", pixels[2:], "g{}.png"),
    )
    align(first, tmp_path / "run", second, "--outputs", "aligned")
    tfmttp("apply", tmp_path / "run", second, "--out", out)
    assert contents(out / "aligned").items() < contents(tmp_path / "run" / "aligned").items()


def test_the_run_that_holds_the_transforms_is_not_overwritten(frames, out):
    align(frames, out, "--outputs", "none")
    for source in (out, out / "transforms.json"):
        assert "earlier run" in tfmttp("apply", source, frames, "--out", out, "--overwrite", code=1).stderr
    assert (out / "transforms.json").exists()
