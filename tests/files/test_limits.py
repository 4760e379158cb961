"""Small files that claim to be huge."""

import struct
import tracemalloc

import pytest
import tifffile

from tests.support.image_files import noise, png_bytes, save
from tfmttp_cli.errors import TfmttpError
from tfmttp_cli.files import limits
from tfmttp_cli.files.discovery import find_frames


def patch(path, marker, skip, replacement):
    data = save(path).read_bytes()
    at = data.index(marker) + skip
    path.write_bytes(data[:at] + replacement + data[at + len(replacement) :])


def claim(path, side):
    match path.suffix:
        case ".png":
            path.write_bytes(png_bytes(side, side, 8, 2, [b"\0\0\0"]))
        case ".pgm":
            path.write_bytes(b"P5 %d %d 255\n\0" % (side, side))
        case ".jpg":
            patch(path, b"\xff\xc0", 5, struct.pack(">HH", side, side))
        case ".bmp":
            patch(path, b"BM", 18, struct.pack("<ii", side, side))
        case ".gif":
            patch(path, b"GIF", 6, struct.pack("<HH", side, side))
        case ".webp":
            patch(path, b"RIFF", 26, struct.pack("<HH", *[min(side, 16383)] * 2))
        case ".tif":
            tifffile.imwrite(path, noise((8, 8)), compression="zlib", metadata=None)
            with tifffile.TiffFile(path, mode="r+") as tiff:
                for tag in ("ImageWidth", "ImageLength", "RowsPerStrip"):
                    tiff.pages.first.tags[tag].overwrite(side)


def assert_refused_cheaply(path, cause):
    tracemalloc.start()
    try:
        with pytest.raises(TfmttpError, match=f"{path.name}.*({cause})"):
            find_frames([path])
        assert tracemalloc.get_traced_memory()[1] < 30e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("suffix", [".png", ".pgm", ".jpg", ".bmp", ".gif", ".webp", ".tif"])
@pytest.mark.parametrize(("side", "cause"), [(60_000, "limit"), (15_000, "cannot hold")])
def test_a_huge_frame(tmp_path, suffix, side, cause):
    claim(tmp_path / f"bomb{suffix}", side)
    assert_refused_cheaply(tmp_path / f"bomb{suffix}", cause)


@pytest.mark.parametrize(
    ("description", "cause"),
    [
        ("ImageJ=1.54\nimages=2000000000\nframes=2000000000\n", "limit"),
        ("ImageJ=1.54\nimages=1900000\nframes=1900000\n", "truncated"),
        ('{"shape": [2000000000, 2, 2]}', "limit"),
        (
            '<OME><Image><Pixels DimensionOrder="XYCZT" SizeC="1" SizeZ="1" SizeT="2000000000">'
            "<TiffData/></Pixels></Image></OME>",
            "limit",
        ),
        ('<?xml version="1.0"?><!DOCTYPE OME [<!ENTITY a "aaaa">]><OME>&a;</OME>', "entities"),
    ],
)
def test_a_huge_stack(tmp_path, description, cause):
    path = tmp_path / "bomb.tif"
    tifffile.imwrite(path, noise((2, 2)), description=description, metadata=None)
    path.write_bytes(path.read_bytes() + bytes(64))
    assert_refused_cheaply(path, cause)


def test_pages_that_point_back_at_each_other(tmp_path):
    path = tmp_path / "loop.tif"
    tifffile.imwrite(path, noise((2, 8, 8)), metadata=None)
    with tifffile.TiffFile(path) as tiff:
        pointer = tiff.pages.next_page_offset
    with path.open("r+b") as file:
        file.seek(pointer)
        file.write(struct.pack("<I", 8))
    assert_refused_cheaply(path, "truncated")


def test_the_limit_on_frames_counts_all_files(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_FRAMES", 2)
    with pytest.raises(TfmttpError, match="limit of 2 frames"):
        find_frames([save(tmp_path / f"{index}.png") for index in range(3)])
