import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from tests.support.image_files import noise, read_all, save_video
from tfmttp_cli.files.discovery import find_frames
from tfmttp_cli.files.frames import UnreadableError
from tfmttp_cli.files.reading import read_frame

av = pytest.importorskip("av")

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


def test_a_phone_held_upright(tmp_path):
    path = save_video(tmp_path / "a.mov", PAN[:2], "png", "rgb24")
    data = path.read_bytes()
    matrix = data.index(b"tkhd") + 44
    clockwise = np.array([0, 1 << 16, 0, -(1 << 16), 0, 0, 0, 0, 1 << 30], ">i4").tobytes()
    path.write_bytes(data[:matrix] + clockwise + data[matrix + 36 :])
    assert_array_equal(read_all(path)[0].pixels, np.rot90(PAN[0], -1))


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
