import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import av
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.support.image_files import noise, read_all, save_video
from tfmttp_cli.files.discovery import find_frames
from tfmttp_cli.files.frames import UnreadableError
from tfmttp_cli.files.reading import read_frame

SCENE = noise((12, 30, 3)).repeat(4, axis=0).repeat(4, axis=1)
PAN = [SCENE[:, step : step + 64].copy() for step in range(40)]


@pytest.mark.parametrize(
    ("name", "codec"),
    [
        ("a.avi", "mpeg4"),
        ("a.mp4", "libx264"),
        ("a.mkv", "libx264"),
        ("a.avi", "libx264"),
        ("a.mpg", "mpeg2video"),
        ("a.ts", "libx264"),
    ],
)
def test_any_order_of_reading_gives_the_frames_of_a_plain_pass(tmp_path, name, codec):
    path = save_video(tmp_path / name, PAN, codec, g="7", bf="2")
    with av.open(str(path)) as container:
        expected = [image.to_ndarray(format="rgb24") for image in container.decode(video=0)]
    frames = find_frames([path]).frames
    assert len(frames) == len(PAN)
    assert (frames[12].name, frames[12].page, frames[12].output) == (name, 12, "a_00012.png")
    pages = [*np.random.default_rng(0).permutation(len(PAN)), *range(len(PAN))]
    with ThreadPoolExecutor(3) as pool:
        for page, picture in zip(pages, pool.map(read_frame, [frames[page] for page in pages]), strict=True):
            assert_array_equal(picture.pixels, expected[page])


def test_consecutive_frames_share_one_decoder(tmp_path, monkeypatch):
    frames = find_frames([save_video(tmp_path / "a.avi", PAN, g="7")]).frames
    opened, real_open = [], av.open
    monkeypatch.setattr(
        av, "open", lambda *args, **options: opened.append(args) or real_open(*args, **options)
    )
    for frame in frames[:20] + frames[30:]:
        read_frame(frame)
    assert len(opened) == 1


@pytest.mark.parametrize(("dtype", "pixel_format"), [("uint8", "gray"), ("uint16", "gray16le")])
def test_grey_video_keeps_its_channel_and_depth(tmp_path, dtype, pixel_format):
    images = noise((3, 18, 22), dtype)
    pictures = read_all(save_video(tmp_path / "a.mkv", images, "ffv1", pixel_format))
    assert_array_equal(np.stack([picture.pixels for picture in pictures]), images[..., None], strict=True)


def test_uncompressed_colour(tmp_path):
    pictures = read_all(save_video(tmp_path / "a.avi", PAN[:3], "rawvideo", "bgr24"))
    assert_array_equal([picture.pixels for picture in pictures], PAN[:3])


@pytest.mark.parametrize("turns", range(4))
@pytest.mark.parametrize("mirror", [1, -1])
def test_a_phone_held_any_way_and_its_mirror(tmp_path, turns, mirror):
    path = save_video(tmp_path / "a.mov", PAN[:2], "png", "rgb24")
    data = path.read_bytes()
    start = data.index(b"tkhd") + 44
    # It multiplies a row (x, y, 1) from the right, and y points down.
    matrix = np.diag([1, 1, 1 << 14])
    matrix[:2, :2] = np.diag([mirror, 1]) @ np.linalg.matrix_power([[0, 1], [-1, 0]], turns)
    path.write_bytes(data[:start] + (matrix << 16).astype(">i4").tobytes() + data[start + 36 :])
    assert_array_equal(read_all(path)[0].pixels, np.rot90(PAN[0][:, ::mirror], -turns))


@pytest.mark.parametrize("full_range", [False, True])
def test_colours_follow_the_video_s_own_matrix_and_range(tmp_path, full_range):
    red, green, blue = 200, 60, 30
    luma = 0.2126 * red + 0.7152 * green + 0.0722 * blue  # BT.709
    yuv = np.array([luma, (blue - luma) / 1.8556, (red - luma) / 1.5748])
    yuv = yuv + np.array([0, 128, 128]) if full_range else yuv * [219, 224, 224] / 255 + [16, 128, 128]
    with av.open(str(tmp_path / "a.mp4"), "w") as container:
        tags = {"qp": "0", "x264-params": f"colormatrix=bt709:fullrange={'on' if full_range else 'off'}"}
        stream = container.add_stream("libx264", 10, tags)
        stream.width, stream.height, stream.pix_fmt = 16, 16, "yuv444p"
        planes = np.tile(np.rint(yuv).astype(np.uint8)[:, None, None], (16, 16))
        container.mux([*stream.encode(av.VideoFrame.from_ndarray(planes, "yuv444p")), *stream.encode()])
    assert_allclose(read_all(tmp_path)[0].pixels[8, 8].astype(int), (red, green, blue), atol=2)


@pytest.mark.parametrize("trailer", [b"CameraTrailer: GPS track", b"\0\0\x7f\0sefdshort", bytes(9)])
def test_a_trailer_is_not_a_truncation(tmp_path, trailer):
    path = save_video(tmp_path / "a.mp4", PAN[:3])
    path.write_bytes(path.read_bytes() + trailer)
    assert len(read_all(path)) == 3


@pytest.mark.parametrize(
    ("name", "options"), [("a.avi", {}), ("a.mkv", {}), ("a.mp4", {"movflags": "faststart"})]
)
def test_a_truncated_video_is_refused_or_gives_its_whole_frames(tmp_path, capfd, name, options):
    path = save_video(tmp_path / name, PAN, container_options=options)
    whole = read_all(path)
    with av.open(str(path)) as container:
        cut = [packet.pos + packet.size // 2 for packet in container.demux(video=0) if packet.size][25]
    path.write_bytes(path.read_bytes()[:cut])
    with pytest.raises(UnreadableError, match=rf"{name}:\d+.*truncated"):
        find_frames([path])
    kept = [frame for frame in find_frames([path], skip_unreadable=True).frames if not frame.problem]
    assert 23 <= len(kept) <= 25
    for frame in kept:
        assert_array_equal(read_frame(frame).pixels, whole[frame.page].pixels)
    assert capfd.readouterr().err == ""


def test_a_playlist_under_a_video_s_name_is_not_followed(tmp_path):
    save_video(tmp_path / "other.avi", PAN[:3])
    (tmp_path / "a.avi").write_text("ffconcat version 1.0\nfile other.avi\n")
    with pytest.raises(UnreadableError, match=r"a\.avi") as refusal:
        find_frames([tmp_path / "a.avi"])
    assert str(tmp_path) not in refusal.value.reason


def test_without_pyav_the_message_says_how_to_get_it(tmp_path):
    script = """
import sys
sys.modules["av"] = None
from tfmttp_cli.files.discovery import find_frames
find_frames(sys.argv[1:], skip_unreadable=True)
"""
    path = save_video(tmp_path / "a.avi", PAN[:2])
    result = subprocess.run([sys.executable, "-c", script, path], capture_output=True, text=True)
    assert "TfmttpError" in result.stderr.splitlines()[-1]
    assert "[video]" in result.stderr.splitlines()[-1]
