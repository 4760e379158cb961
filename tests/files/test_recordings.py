"""One recording in several TIFFs, or cut short."""

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal

from tests.support.image_files import copy_through, noise, stacked
from tests.support.instrument_files import save_micro_manager, save_ndtiff, save_ome_set, save_scanimage
from tfmttp_cli.files.destinations import lost_metadata
from tfmttp_cli.files.discovery import find_frames
from tfmttp_cli.files.frames import UnreadableError

PIXELS = noise((4, 2, 20, 22), "uint16")
FRAMES = np.moveaxis(PIXELS, 1, -1)
PAGES = list(np.ndindex(4, 2))
BY_CHANNEL = {f"Ch{c}.ome.tif": PAGES[c::2] for c in range(2)}
BY_PLANE = {f"Ch{c}_{t}.ome.tif": [(t, c)] for t, c in PAGES}
BETWEEN_CHANNELS = {"a.ome.tif": PAGES[:5], "b.ome.tif": PAGES[5:]}
TWO_CHANNELS = "SI.hChannels.channelSave = [1;3]\nSI.hStackManager.framesPerSlice = 100\n"


@pytest.mark.parametrize("xml_in", ["all", "companion", "last"])
@pytest.mark.parametrize(
    "files", [BY_CHANNEL, BY_PLANE, BETWEEN_CHANNELS], ids=["channel", "plane", "between"]
)
def test_an_ome_set_is_one_data_set_however_it_is_cut(tmp_path, files, xml_in):
    save_ome_set(tmp_path, PIXELS, files, xml_in)
    assert_array_equal(stacked(tmp_path), FRAMES)
    assert len(find_frames([tmp_path]).files) == len(files)
    with tifffile.TiffFile(copy_through(tmp_path, tmp_path / "out")) as tiff:
        assert 'PhysicalSizeX="0.5"' in tiff.ome_metadata and 'Name="dye1"' in tiff.ome_metadata
    assert_array_equal(stacked(tmp_path / "out"), FRAMES)


def test_a_frame_is_named_for_the_file_of_its_first_channel(tmp_path):
    save_ome_set(tmp_path, PIXELS, BETWEEN_CHANNELS)
    labels = ["a.ome.tif:0", "a.ome.tif:1", "a.ome.tif:2", "b.ome.tif"]
    assert [frame.label for frame in find_frames([tmp_path]).frames] == labels


def test_only_the_files_that_are_named_are_read_and_a_companion_names_all(tmp_path):
    save_ome_set(tmp_path, PIXELS, BY_PLANE, "companion")
    assert_array_equal(stacked(*tmp_path.glob("Ch1_*")), FRAMES[..., 1:])
    assert_array_equal(stacked(tmp_path / "set.companion.ome"), FRAMES)


def test_a_lost_channel_is_refused_unless_the_recording_ends_there(tmp_path):
    save_ome_set(tmp_path, PIXELS, BY_PLANE)
    (tmp_path / "Ch1_3.ome.tif").unlink()
    assert_array_equal(stacked(tmp_path), FRAMES[:3])
    assert lost_metadata(find_frames([tmp_path]).frames) == ["the last frame, which lacks a channel"]
    (tmp_path / "Ch0_1.ome.tif").unlink()
    with pytest.raises(UnreadableError, match=r"Ch1_1.*lacks one of its channels"):
        find_frames([tmp_path])


def test_a_set_that_cannot_be_put_together_is_refused(tmp_path):
    save_ome_set(tmp_path, PIXELS, BY_CHANNEL)
    for name in BY_CHANNEL:
        (tmp_path / name).rename(tmp_path / f"day1_{name}")
    with pytest.raises(UnreadableError, match="renamed"):
        find_frames([tmp_path])
    save_ome_set(tmp_path, PIXELS, BY_CHANNEL, "companion")
    (tmp_path / "set.companion.ome").unlink()
    with pytest.raises(UnreadableError, match=r"set\.companion\.ome, which is missing"):
        find_frames([tmp_path / "Ch0.ome.tif"])
    assert_array_equal(stacked(tmp_path / "Ch0.ome.tif", axes="TYX"), FRAMES[..., :1])


def test_a_set_with_a_truncated_file_does_not_pass_for_a_shorter_one(tmp_path):
    save_ome_set(tmp_path, PIXELS, {"a.ome.tif": PAGES[:4], "b.ome.tif": PAGES[4:]})
    (tmp_path / "b.ome.tif").write_bytes((tmp_path / "b.ome.tif").read_bytes()[:-400])
    with pytest.raises(UnreadableError, match=r"b\.ome\.tif.*truncated"):
        find_frames([tmp_path])


def test_a_whole_recording_in_one_file_may_be_renamed(tmp_path):
    save_ome_set(tmp_path, PIXELS, {"a.ome.tif": PAGES})
    assert_array_equal(stacked((tmp_path / "a.ome.tif").rename(tmp_path / "b.tif")), FRAMES)


def test_a_series_is_chosen_by_name_or_number_with_its_own_calibration(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.ome.tif") as tiff:
        for at, name in enumerate(("left", "right")):
            tiff.write(PIXELS + at, metadata={"axes": "TCYX", "Name": name, "PhysicalSizeX": at + 1.0})
    for series in ("right", "1"):
        assert_array_equal(stacked(tmp_path / "a.ome.tif", series=series), FRAMES + 1)
    with tifffile.TiffFile(copy_through(tmp_path, tmp_path / "out", series="right")) as tiff:
        assert 'PhysicalSizeX="2.0"' in tiff.ome_metadata
    with pytest.raises(UnreadableError, match=r"2 series \(0 left, 1 right\), and none is 2"):
        find_frames([tmp_path], series="2")


def test_a_micro_manager_stack_that_breaks_between_channels_and_was_stopped_early(tmp_path):
    save_micro_manager(tmp_path / "a_MMStack.ome.tif", PIXELS, PAGES[:3])
    save_micro_manager(tmp_path / "a_MMStack_1.ome.tif", PIXELS, PAGES[3:])
    assert_array_equal(stacked(tmp_path), FRAMES)


@pytest.mark.parametrize(
    "name", ["img_channel{c:03}_position000_time{t:09}_z000.tif", "img_{t:09}_Cy{c}_000.tif"]
)
def test_micro_manager_s_separate_images_are_one_data_set(tmp_path, name):
    for t, c in PAGES:
        tifffile.imwrite(tmp_path / name.format(t=t, c=c), PIXELS[t, c], imagej=True)
    assert_array_equal(stacked(tmp_path), FRAMES)
    assert_array_equal(stacked(copy_through(tmp_path, tmp_path / "out").parent), FRAMES)


def test_a_micro_manager_stack_that_lost_its_index_is_refused(tmp_path):
    save_micro_manager(path := tmp_path / "a_MMStack.ome.tif", PIXELS, PAGES)
    path.write_bytes((data := path.read_bytes())[:12] + bytes(4) + data[16:])
    with pytest.raises(UnreadableError, match="index is missing"):
        find_frames([path])


def test_the_channels_of_an_ndtiff_are_not_time_points(tmp_path):
    save_ndtiff(tmp_path / "a_NDTiffStack.tif", PIXELS)
    assert_array_equal(stacked(tmp_path), FRAMES)


@pytest.mark.parametrize("cut", [8, 4, 3])
@pytest.mark.parametrize(
    "settings",
    [
        TWO_CHANNELS,
        "state.acq.numberOfChannelsSave=2\rstate.acq.numberOfZSlices=1\r",
        "scanimage.SI4.channelsSave = [1;2]\n",
    ],
)
def test_scanimage_keeps_its_channels_when_split_or_stopped_early(tmp_path, settings, cut):
    for number, pages in enumerate(np.split(PIXELS.reshape(8, 20, 22), [cut]), 1):
        if len(pages):
            save_scanimage(tmp_path / f"a_00001_{number:05}.tif", pages, settings)
    assert_array_equal(stacked(tmp_path), FRAMES)


def test_the_planes_of_a_scanimage_volume_are_not_time_points(tmp_path):
    settings = f"{TWO_CHANNELS}SI.hStackManager.numSlices = 2\nSI.hStackManager.enable = "
    save_scanimage(tmp_path / "a.tif", PIXELS.reshape(8, 20, 22), settings + "false")
    assert_array_equal(stacked(tmp_path), FRAMES)
    save_scanimage(tmp_path / "a.tif", PIXELS.reshape(8, 20, 22), settings + "true")
    with pytest.raises(UnreadableError, match="several frames at each slice"):
        find_frames([tmp_path])
    save_scanimage(tmp_path / "a.tif", PIXELS.reshape(8, 20, 22), settings + "true\nSI.hFastZ.enable = true")
    assert [(frame.slices, frame.channels) for frame in find_frames([tmp_path]).frames] == [(2, 2)] * 2


def test_axes_mend_a_stack_that_is_labelled_wrongly(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", PIXELS, imagej=True, metadata={"axes": "TZYX"})
    with tifffile.TiffFile(copy_through(tmp_path, tmp_path / "out", axes="TCYX")) as tiff:
        assert tiff.series[0].axes == "TCYX"
        assert_array_equal(tiff.asarray(), PIXELS)
    with pytest.raises(UnreadableError, match=r"TZYX \(4×2\), which do not fit --axes TYX"):
        find_frames([tmp_path], axes="TYX")
