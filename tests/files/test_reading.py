import subprocess
import sys

import cv2
import imagecodecs
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from PIL import Image, ImageOps

from tests.support.image_files import camera_exif, noise, png_bytes, read_all, read_one, save
from tfmttp_cli.files.discovery import find_frames
from tfmttp_cli.files.frames import UnreadableError
from tfmttp_cli.files.reading import read_frame

COLOUR = noise((13, 17, 3))


@pytest.mark.parametrize(
    ("suffix", "mode", "read_as"),
    [
        *((suffix, mode, mode) for suffix in ("png", "jpg", "bmp", "pnm", "tif") for mode in ("L", "RGB")),
        *((suffix, "1", "L") for suffix in ("png", "bmp", "pbm", "tif", "gif")),
        *((suffix, "P", "RGB") for suffix in ("png", "bmp", "tif", "gif")),
        *((suffix, mode, mode) for suffix in ("png", "tif") for mode in ("LA", "RGBA")),
        ("gif", "L", "L"),
        ("webp", "RGB", "RGB"),
        ("webp", "RGBA", "RGBA"),
        ("jpg", "CMYK", "RGB"),
        ("tif", "CMYK", "RGB"),
    ],
)
def test_reads_what_pillow_reads(tmp_path, suffix, mode, read_as):
    path = tmp_path / f"a.{suffix}"
    source = Image.fromarray(noise((13, 17, 4)), "CMYK" if mode == "CMYK" else "RGBA")
    (source if "A" in mode or mode == "CMYK" else source.convert("RGB")).convert(mode).save(path)
    with Image.open(path) as image:
        assert_array_equal(read_one(path).pixels, np.atleast_3d(image.convert(read_as)))


@pytest.mark.parametrize("suffix", ["png", "ppm"])
def test_deep_colour_keeps_its_sixteen_bits(tmp_path, suffix):
    pixels = noise((5, 7, 3), "uint16")
    cv2.imwrite(str(tmp_path / f"a.{suffix}"), pixels[..., ::-1])
    assert_array_equal(read_one(tmp_path / f"a.{suffix}").pixels, pixels, strict=True)


@pytest.mark.parametrize(
    ("data", "expected"),
    [
        (b"P1 # two by two\n2 2\n10\n0 1", [[0, 255], [255, 0]]),
        (b"P2\r\n2 1\r\n# ten bits\r\n1023\r\n7 1023\r\n", [[7, 1023]]),
        (b"P5 2 1 15\n\x05\x0f", [[85, 255]]),
        (b"P5\r\n2 1\r\n255\r\n\x05\x0f", [[5, 15]]),
        (b"P5 2 1 255\n\n ", [[10, 32]]),
        (png_bytes(2, 1, 2, 0, [b"\x70"]), [[85, 255]]),
        (png_bytes(2, 1, 8, 3, [b"\1\0"], PLTE=b"\7\7\7\x09\x09\x09"), [[9, 7]]),
    ],
)
def test_grey_written_out_byte_by_byte(tmp_path, data, expected):
    (tmp_path / "a").write_bytes(data)
    assert_array_equal(read_one(tmp_path / "a").pixels, np.atleast_3d(expected))


@pytest.mark.parametrize("image", [b"P5 2 1 255\n%c\n", b"P5\r\n2 1\r\n255\r\n%c\n", b"P2 2 1 255\n%d 10\n"])
def test_a_pgm_of_several_images_gives_them_all(tmp_path, image):
    (tmp_path / "a.pgm").write_bytes(b"".join(image % value for value in (80, 7, 9)))
    assert [picture.pixels.ravel().tolist() for picture in read_all(tmp_path)] == [[80, 10], [7, 10], [9, 10]]


def test_transparent_pixels_are_missing(tmp_path):
    (tmp_path / "key.png").write_bytes(png_bytes(3, 1, 4, 0, [b"\x1f\x20"], tRNS=b"\0\x0f"))
    save(tmp_path / "alpha.png", np.array([[[9, 1], [9, 0], [9, 255]]], np.uint8))
    save(tmp_path / "key.gif", np.array([[1, 2, 3]], np.uint8), transparency=2)
    for picture in read_all(tmp_path):
        assert picture.missing.tolist() == [[False, True, False]]
        assert picture.colour.shape == (1, 3, 1)


@pytest.mark.parametrize("suffix", ["jpg", "png", "tif", "webp"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_frames_are_upright(tmp_path, suffix, orientation):
    path = save(tmp_path / f"a.{suffix}", COLOUR, exif=camera_exif(orientation))
    with Image.open(path) as image:
        assert_array_equal(read_one(path).pixels, ImageOps.exif_transpose(image))


def test_damaged_metadata_does_not_cost_the_picture(tmp_path, capfd):
    path = tmp_path / "a.png"
    path.write_bytes(png_bytes(1, 1, 8, 0, [b"\7"], eXIf=b"II*\0\xff\xff\0\0", iCCP=b"x\0\0junk", tRNS=b"1"))
    assert read_one(path).colour.item() == 7
    assert capfd.readouterr().err == ""


def test_the_content_counts_and_not_the_suffix(tmp_path):
    assert_array_equal(read_one(save(tmp_path / "a.jpg", COLOUR, format="png")).pixels, COLOUR)


@pytest.mark.parametrize("suffix", ["gif", "png", "webp"])
def test_an_animation_gives_its_frames_in_any_order(tmp_path, suffix):
    images = [noise((9, 11), seed=seed) for seed in range(4)]
    rest = [Image.fromarray(image) for image in images[1:]]
    path = save(tmp_path / f"clip.{suffix}", images[0], save_all=True, append_images=rest, lossless=True)
    frames = find_frames([path]).frames
    assert [frame.output for frame in frames] == [f"clip_0000{page}.png" for page in range(4)]
    for page in (2, 3, 0, 1, 1):
        assert_array_equal(read_frame(frames[page]).pixels[..., 0], images[page])


@pytest.mark.parametrize("suffix", ["png", "jpg", "bmp", "ppm", "tif", "gif", "webp"])
@pytest.mark.parametrize("share", [0, 0.005, 0.5, 0.95])
def test_a_truncated_file_is_refused_by_name_and_quietly(tmp_path, capfd, suffix, share):
    path = save(tmp_path / f"cut.{suffix}", noise((40, 50, 3)))
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(UnreadableError, match=f"cut.{suffix}") as refusal:
        read_one(path)
    assert str(tmp_path) not in refusal.value.reason
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.png", {}),
        ("a.jpg", {}),
        ("a.jpg", {"progressive": True}),
        ("a.tif", {"compression": "tiff_deflate"}),
    ],
)
def test_a_lost_block_is_noticed(tmp_path, capfd, name, options):
    path = save(tmp_path / name, noise((120, 160, 3)) // 2, **options)
    data = bytearray(path.read_bytes())
    data[len(data) // 2 : len(data) // 2 + 2048] = bytes(2048)
    path.write_bytes(data)
    with pytest.raises(UnreadableError, match="corrupt"):
        read_one(path)
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize(
    "quirk",
    [
        lambda data: data[:-2],
        lambda data: data[:-2] + bytes(100) + data[-2:],
        lambda data: data + b"a motion photo's video",
        lambda data: data[:20] + b"\0\0\0" + data[20:],
    ],
    ids=["no end marker", "padding", "trailer", "stray bytes in the header"],
)
def test_harmless_quirks_of_cameras_are_read(tmp_path, capfd, quirk):
    path = save(tmp_path / "a.jpg", COLOUR)
    expected = read_one(path).pixels
    path.write_bytes(quirk(path.read_bytes()))
    assert_array_equal(read_one(path).pixels, expected)
    assert capfd.readouterr().err == ""


def test_a_lossless_jpeg_of_twelve_bits(tmp_path):
    pixels = noise((8, 9, 1), "uint16") >> 4
    (tmp_path / "a.jpg").write_bytes(imagecodecs.jpeg8_encode(pixels, lossless=True, bitspersample=12))
    assert_array_equal(read_one(tmp_path / "a.jpg").pixels, pixels)


def test_a_file_that_changes_after_it_was_found_is_refused(tmp_path):
    (frame,) = find_frames([save(tmp_path / "a.png")]).frames
    save(tmp_path / "a.png", COLOUR)
    with pytest.raises(UnreadableError, match="changed"):
        read_frame(frame)


def test_the_digest_is_of_the_pixels_alone(tmp_path):
    for name, pixels in {"a.png": COLOUR, "b.bmp": COLOUR, "c.png": COLOUR[::-1]}.items():
        save(tmp_path / name, pixels)
    first, second, third = (picture.sha256() for picture in read_all(tmp_path))
    assert first == second != third


def test_common_formats_load_no_slow_library(tmp_path):
    for suffix in ("png", "jpg", "pgm"):
        save(tmp_path / f"a.{suffix}")
    script = """
import pathlib, sys
from tfmttp_cli.files import discovery, reading, writing
folder = pathlib.Path(sys.argv[1])
for frame in discovery.find_frames([folder]).frames:
    writing.write_image(folder / "out.png", reading.read_frame(frame).pixels)
print(sorted({"PIL", "imageio", "tifffile", "av", "scipy"} & set(sys.modules)))
"""
    assert subprocess.check_output([sys.executable, "-c", script, tmp_path], text=True) == "[]\n"
