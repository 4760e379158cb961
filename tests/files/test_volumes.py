"""Files with both time and depth: each voxel is found, and goes back to its place."""

import json

import h5py
import mrcfile
import numpy as np
import pytest
import tifffile
import zarr
from numpy.testing import assert_array_equal

from tests.support.image_files import noise
from tests.support.instrument_files import save_scanimage
from tfmttp_cli.errors import TfmttpError
from tfmttp_cli.files.destinations import lost_metadata
from tfmttp_cli.files.discovery import find_frames
from tfmttp_cli.files.reading import read_frame
from tfmttp_cli.files.writing import make_layer

TZCYX = noise((3, 4, 2, 6, 7), "uint16")
FAST_STACK = (
    "SI.hChannels.channelSave = [1;2]\nSI.hStackManager.enable = true\nSI.hStackManager.numSlices = 4\n"
    "SI.hFastZ.enable = true\n"
)


def ordered(axes):
    return TZCYX.transpose(["TZCYX".index(axis) for axis in axes])


def volumes_in(*paths, **options):
    """As TZCYX."""
    frames = find_frames(paths, **options).frames
    return np.moveaxis([[read_frame(f.at(z)).pixels for z in range(f.slices)] for f in frames], 4, 2)


def copied(path, out, first=0, **options):
    """The layer's one file, with the slices from `first` on."""
    frames = find_frames([path], **options).frames
    layer = make_layer(out, frames, frames[0].size, slices=frames[0].slices - first)
    for frame in frames:
        for z in range(first, frame.slices):
            picture = read_frame(frame.at(z))
            layer.write(frame.at(z - first), picture.pixels, picture.metadata)
    layer.finish(frames)
    return out / frames[0].output


@pytest.mark.parametrize(
    ("axes", "flavour"),
    [
        ("TZCYX", {"imagej": True}),
        ("TZCYX", {"imagej": True, "truncate": True}),
        ("TCZYX", {"ome": True}),
        ("ZTCYX", {"ome": True, "compression": "zlib"}),
        ("CTZYX", {"photometric": "minisblack"}),
    ],
)
def test_a_hyperstack_keeps_its_axes_and_its_voxel_size(tmp_path, axes, flavour):
    said = {"PhysicalSizeZ": 2.5} if "ome" in flavour else {"spacing": 2.5, "unit": "um"}
    tifffile.imwrite(path := tmp_path / "a.tif", ordered(axes), metadata={"axes": axes} | said, **flavour)
    assert_array_equal(volumes_in(path), TZCYX)
    with tifffile.TiffFile(copied(path, tmp_path / "out", first=1)) as tiff:
        assert tiff.series[0].axes == axes
        assert_array_equal(tiff.asarray(), ordered(axes).take([1, 2, 3], axes.index("Z")))
        assert "2.5" in tiff.pages.first.description or len(flavour.keys() & {"ome", "imagej"}) == 0


@pytest.mark.parametrize("axes", ["TZCYX", "CZTYX", "YXZCT"])
def test_an_array_is_written_back_in_its_own_order(tmp_path, axes):
    expected = ordered(axes).take([1, 2, 3], axes.index("Z"))
    np.save(tmp_path / "a.npy", ordered(axes))
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("movie", data=ordered(axes), chunks=tuple(min(n, 3) for n in ordered(axes).shape))
    for name in ("a.npy", "a.h5"):
        assert_array_equal(volumes_in(tmp_path / name, axes=axes), TZCYX)
    assert_array_equal(np.load(copied(tmp_path / "a.npy", tmp_path / "npy", 1, axes=axes)), expected)
    with h5py.File(copied(tmp_path / "a.h5", tmp_path / "h5", 1, axes=axes)) as file:
        assert_array_equal(file["movie"], expected)


def test_a_stack_of_mrc_volumes_keeps_its_voxel_size(tmp_path):
    mrcfile.write(tmp_path / "a.mrc", TZCYX[:, :, 0], voxel_size=(2, 2, 5))
    with mrcfile.open(copied(tmp_path / "a.mrc", tmp_path / "out", first=1)) as mrc:
        assert mrc.voxel_size.item() == (2, 2, 5)
        assert_array_equal(mrc.data, TZCYX[:, 1:, 0])


def test_volumes_become_ome_zarr_and_come_back(tmp_path):
    said = {"axes": "TZCYX", "spacing": 2.5, "unit": "um"}
    tifffile.imwrite(tmp_path / "a.tif", TZCYX, imagej=True, resolution=(2, 2), metadata=said)
    store = copied(tmp_path / "a.tif", tmp_path / "zarr", format="zarr")
    assert_array_equal(zarr.open(store)["0"], ordered("TCZYX"))
    (level,) = json.loads((store / ".zattrs").read_text())["multiscales"][0]["datasets"]
    assert level["coordinateTransformations"][0]["scale"] == [1, 1, 2.5, 0.5, 0.5]
    with tifffile.TiffFile(copied(store, tmp_path / "tiff", format="tiff")) as tiff:
        assert tiff.series[0].axes == "TZCYX" and 'PhysicalSizeZ="2.5"' in tiff.ome_metadata
        assert_array_equal(tiff.asarray(), TZCYX)


@pytest.mark.parametrize("suffix", [".tif", ".npy"])
def test_a_file_for_each_time_point_is_a_series_only_if_the_axes_say_so(tmp_path, suffix):
    (folder := tmp_path / "in").mkdir()
    for time, volume in enumerate(TZCYX):
        if suffix == ".npy":
            np.save(folder / f"t{time}.npy", volume)
        else:
            tifffile.imwrite(folder / f"t{time}.tif", volume, imagej=True, metadata={"axes": "ZCYX"})
    assert [frame.slices for frame in find_frames([folder], axes="ZCYX").frames] == [1] * 12
    assert_array_equal(volumes_in(folder, axes="TZCYX"), TZCYX)
    out = copied(folder, tmp_path / "out", first=1, axes="TZCYX").parent
    assert_array_equal(volumes_in(out, axes="TZCYX"), TZCYX[:, 1:])


@pytest.mark.parametrize("cut", [30, 10, 13])
@pytest.mark.parametrize(
    "flyback", ["SI.hStackManager.numFramesPerVolumeWithFlyback = 5", "SI.hFastZ.numDiscardFlybackFrames = 1"]
)
def test_scanimage_volumes_lose_their_flyback_wherever_the_files_are_cut(tmp_path, flyback, cut):
    pages = np.concatenate([TZCYX, np.zeros_like(TZCYX[:, :1])], axis=1).reshape(30, 6, 7)
    for number, part in enumerate(np.split(pages, [cut]), 1):
        if len(part):
            save_scanimage(tmp_path / f"a_00001_{number:05}.tif", part, FAST_STACK + flyback)
    assert_array_equal(volumes_in(tmp_path), TZCYX)


def test_a_recording_that_stopped_within_a_volume_says_so(tmp_path):
    save_scanimage(tmp_path / "a.tif", TZCYX.reshape(24, 6, 7)[:20], FAST_STACK)
    assert_array_equal(volumes_in(tmp_path), TZCYX[:2])
    assert "the last volume, which is incomplete" in lost_metadata(find_frames([tmp_path]).frames)


def test_a_truncated_hyperstack_keeps_its_whole_volumes(tmp_path):
    tifffile.imwrite(
        path := tmp_path / "a.tif", TZCYX, imagej=True, truncate=True, metadata={"axes": "TZCYX"}
    )
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(TfmttpError, match=r"a\.tif:2: it is truncated"):
        find_frames([path])
    assert [bool(f.problem) for f in find_frames([path], skip_unreadable=True).frames] == [False, False, True]


def test_volumes_that_are_not_alike_are_refused(tmp_path):
    for name, volumes in (("a.tif", TZCYX), ("b.tif", TZCYX[:, :3])):
        tifffile.imwrite(tmp_path / name, volumes, imagej=True, metadata={"axes": "TZCYX"})
    with pytest.raises(TfmttpError, match=r"a\.tif:2 has 4 slices .* b\.tif:2 has 3 slices"):
        find_frames([tmp_path])
