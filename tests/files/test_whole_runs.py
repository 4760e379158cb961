"""Awkward files, through the real command."""

import os
import resource
import subprocess
import sys

import h5py
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose
from PIL import Image

from tests.support.image_files import SRGB, camera_exif, png_bytes, read_all, save
from tests.support.runs import COMMAND, align, contents, matrices_of, read_run, shift_error, shifted

FRAMES, PLACES = shifted(count=4)

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="it needs Linux's limits or file names")


def refusal_under(limit, most, *arguments):
    result = subprocess.run(
        [*COMMAND, "align", *arguments],
        preexec_fn=lambda: resource.setrlimit(limit, (most, most)),
        capture_output=True,
        text=True,
    )
    assert (result.returncode, result.stderr.count("\n")) == (1, 1), result.stderr
    return result.stderr


def stack_run(folder, name, stack):
    tifffile.imwrite(folder / f"{name}.tif", stack, photometric="minisblack", byteorder=stack.dtype.byteorder)
    align(folder / f"{name}.tif", folder / name)
    return folder / name


@pytest.mark.parametrize(
    "stack",
    [FRAMES.astype("u2"), FRAMES.astype("u2") + 30000, FRAMES * np.float32(1e-6), FRAMES.astype(">u2")],
    ids=["16 bits", "offset", "tiny floats", "big-endian"],
)
def test_units_do_not_move_the_transforms(tmp_path, stack):
    plain, other = stack_run(tmp_path, "plain", FRAMES), stack_run(tmp_path, "other", stack)
    assert_allclose(matrices_of(other), matrices_of(plain), atol=0.01)
    assert tifffile.imread(other / "denoised" / "other.tif").dtype.name == stack.dtype.name


def test_nan_is_missing_and_the_output_is_finite(tmp_path):
    stack = FRAMES.astype(np.float32)
    stack[1, 10:20, 10:30] = np.nan
    out = stack_run(tmp_path, "a", stack)
    assert shift_error(matrices_of(out), PLACES) < 0.1
    for layer in ("aligned", "denoised", "sparse"):
        assert np.isfinite(tifffile.imread(out / layer / "a.tif")).all()


@on_linux
def test_a_mixed_folder_comes_back_as_it_came(tmp_path):
    folder, out = tmp_path / "my [photos]", tmp_path / "out"
    turned = np.dstack([np.rot90(FRAMES[0])] * 3)
    save(folder / "a.JPG", turned, quality=98, dpi=(300, 300), icc_profile=SRGB, exif=camera_exif(6))
    save(folder / "a.png", FRAMES[1] * np.uint16(257))
    save(folder / "b.tif", np.dstack([FRAMES[2], np.full_like(FRAMES[2], 255)]))
    save(folder / os.fsdecode(b"caf\xe9.bmp"), FRAMES[3])
    align(folder, out, "--outputs", "aligned,denoised,sparse,mask,mean,report")

    outputs = [image["output"] for image in read_run(out)["images"]]
    assert outputs == ["a.JPG.png", "a.png.png", "b.tif", r"caf\xe9.png"]
    assert shift_error(matrices_of(out), PLACES) < 0.1
    for layer in ("aligned", "denoised"):
        for source, result in zip(read_all(folder), read_all(out / layer), strict=True):
            assert (result.pixels.shape, result.pixels.dtype) == (source.pixels.shape, source.pixels.dtype)
        with Image.open(out / layer / "a.JPG.png") as image:
            assert (image.info["icc_profile"], image.getexif()[274]) == (SRGB, 1)


@on_linux
def test_a_bomb_is_refused_under_a_memory_cap(tmp_path):
    save(tmp_path / "a.png")
    (tmp_path / "bomb.png").write_bytes(png_bytes(30_000, 30_000, 16, 6, [b""]))
    message = refusal_under(resource.RLIMIT_AS, 2**30, tmp_path, "--out", tmp_path / "out")
    assert "bomb.png" in message and "limit" in message
    assert not (tmp_path / "out").exists()


@on_linux
def test_hdf5_survives_running_out_of_space(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["a"] = np.tile(FRAMES, (30, 1, 1))
    # The frames fit, but not with the file's own structure.
    most, keys = 30 * FRAMES.nbytes + 100, ("--outputs", "aligned", "--transform", "none")
    assert "--resume" in refusal_under(
        resource.RLIMIT_FSIZE, most, tmp_path, "--out", tmp_path / "out", *keys
    )


@on_linux
def test_running_out_of_space_does_not_cost_the_earlier_run(tmp_path):
    out = stack_run(tmp_path, "a", FRAMES)
    before = contents(out)
    message = refusal_under(resource.RLIMIT_FSIZE, 8000, tmp_path / "a.tif", "--out", out, "--overwrite")
    assert "Free some space" in message
    assert {name: data for name, data in contents(out).items() if ".tfmttp-work" not in name} == before
