"""Raw files, HEIC, webcams and colour mosaics."""

import re

import cv2
import numpy as np
import pillow_heif
import pytest
import tifffile
from astropy.io import fits
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from tests.support.image_files import SRGB, camera_exif, copy_through, noise, read_one, save
from tests.support.instrument_files import save_dng
from tests.support.runs import align, matrices_of, shift_error, shifted
from tfmttp_cli.files.discovery import find_frames
from tfmttp_cli.files.frames import UnreadableError

GAINS = np.tile([[2, 8], [8, 14]], (24, 32))


@pytest.mark.parametrize("name", ["a.dng", "a.tif"])
def test_a_raw_file_is_developed_in_full_and_linearly(tmp_path, name):
    levels = []
    for level in (500, 1000):
        pixels = read_one(save_dng(tmp_path / name, np.full((48, 64), level, np.uint16))).pixels
        assert (pixels.shape, pixels.dtype) == ((48, 64, 3), np.uint16)
        levels.append(pixels[24, 32, 1])
    assert_allclose(levels, np.array([500, 1000]) * 65535 / 4095, rtol=0.01)
    assert_array_equal(tifffile.imread(copy_through(tmp_path, tmp_path / "out")), pixels)


def test_a_damaged_raw_file_never_gives_its_thumbnail(tmp_path):
    path = save_dng(tmp_path / "a.dng", noise((48, 64), "uint16") >> 4)
    path.write_bytes(path.read_bytes()[:-3000])
    with pytest.raises(UnreadableError, match=r"truncated|damaged"):
        read_one(path)


def test_a_raw_file_with_a_wrong_white_level_is_refused_but_an_overexposure_is_not(tmp_path):
    assert read_one(save_dng(tmp_path / "a.dng", np.full((48, 64), 4095, np.uint16))).pixels.min() > 65000
    with pytest.raises(UnreadableError, match="all white"):
        read_one(save_dng(tmp_path / "a.dng", noise((48, 64), "uint16")))


def test_a_shot_counts_once_though_the_camera_kept_several_files_of_it(tmp_path):
    raws = [save_dng(tmp_path / f"{name}.dng", np.ones((48, 64), np.uint16)) for name in "ab"]
    (tmp_path / "a.mov").touch()
    assert find_frames([tmp_path]).paths == tuple(raws)
    jpeg = save(tmp_path / "a.jpg")
    assert find_frames([*raws, jpeg]).paths == (jpeg, raws[1])


def test_heic_is_upright_and_keeps_its_profile_and_exif(tmp_path):
    pixels = noise((4, 6, 3)).repeat(16, 0).repeat(16, 1)
    image = Image.fromarray(pixels)
    image.info.update(exif=camera_exif(6), icc_profile=SRGB)
    heif = pillow_heif.from_bytes("RGB", image.size, image.tobytes())
    heif.save(tmp_path / "a.heic", quality=-1, chroma=444, **image.info)
    with Image.open(copy_through(tmp_path, tmp_path / "out")) as copy:
        assert (copy.format, copy.info["icc_profile"], copy.getexif()[271]) == ("TIFF", SRGB, "Maker")
        assert_allclose(np.array(copy, int), np.rot90(pixels, -1), atol=3)


def test_a_truncated_heic_is_refused_from_its_header(tmp_path):
    path = tmp_path / "a.heic"
    pillow_heif.from_bytes("RGB", (64, 64), noise((64, 64, 3)).tobytes()).save(path)
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(UnreadableError, match="it is truncated"):
        find_frames([path])


def test_heic_of_ten_bits_is_not_cut_to_eight(tmp_path):
    ramp = np.tile(np.arange(20_000, 20_000 + 64 * 65, 64, np.uint16)[:, None], (64, 1, 3))
    pillow_heif.from_bytes("RGB;16", (65, 64), ramp.tobytes()).save(
        tmp_path / "a.heic", quality=-1, chroma=444
    )
    assert_allclose(read_one(tmp_path).pixels.astype(int), ramp, atol=64)


@pytest.mark.parametrize("padding", [1, 4, 40])
def test_padding_before_restart_markers_is_read_and_hides_no_damage(tmp_path, padding):
    data = cv2.imencode(".jpg", noise((240, 320)), [cv2.IMWRITE_JPEG_RST_INTERVAL, 1])[1].tobytes()
    head, mark, scan = data.partition(b"\xff\xda")
    padded = bytearray(head + mark + re.sub(rb"(?=\xff[\xd0-\xd7])", bytes(padding), scan))
    (tmp_path / "a.jpg").write_bytes(padded)
    assert_array_equal(read_one(tmp_path).pixels[..., 0], cv2.imdecode(np.frombuffer(data, np.uint8), 0))
    padded[-9000:-8000] = bytes(1000)
    (tmp_path / "a.jpg").write_bytes(padded)
    with pytest.raises(UnreadableError, match="corrupt"):
        read_one(tmp_path)


@pytest.mark.parametrize("suffix", ["fits", "tif"])
def test_a_mosaic_stays_a_mosaic_and_its_colours_do_not_mix(tmp_path, suffix):
    frames, places = shifted()
    (folder := tmp_path / "in").mkdir()
    for at, mosaic in enumerate((frames * GAINS).astype(np.uint16)):
        if suffix == "fits":
            fits.writeto(folder / f"{at}.fits", mosaic, fits.Header({"BAYERPAT": "RGGB"}))
        else:
            tags = [(33421, "H", 2, (2, 2)), (33422, "B", 4, (0, 1, 1, 2))]
            tifffile.imwrite(folder / f"{at}.tif", mosaic, photometric="cfa", extratags=tags)
    load = fits.getdata if suffix == "fits" else tifffile.imread
    align(folder, tmp_path / "out", "--reference", "0", "--outputs", "aligned,denoised,mean,mask,report")
    assert shift_error(matrices_of(tmp_path / "out"), places) < 0.1
    assert_array_equal(load(tmp_path / "out" / "aligned" / f"0.{suffix}"), frames[0] * GAINS)
    for name in (f"aligned/3.{suffix}", f"denoised/3.{suffix}", "mean.tif"):
        mosaic = (tifffile.imread if name.endswith("tif") else load)(tmp_path / "out" / name)
        assert np.abs(mosaic / GAINS - frames[0])[8:-8, 8:-8].mean() < 4
    assert read_one(tmp_path / "out" / "aligned" / f"3.{suffix}").pixels.shape[2] == 4
