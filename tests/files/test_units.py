from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.support.image_files import noise, save
from tfmttp_cli.errors import TfmttpError
from tfmttp_cli.files.discovery import find_frames
from tfmttp_cli.files.frames import Frame
from tfmttp_cli.files.reading import read_frame
from tfmttp_cli.files.units import common_units


def test_one_picture_in_any_depth_and_channels_is_one_image_and_goes_back(tmp_path):
    grey = noise((5, 6))
    save(tmp_path / "grey.png", grey)
    save(tmp_path / "deep.png", grey * np.uint16(257))
    save(tmp_path / "alpha.png", np.dstack([grey, grey, grey, np.full_like(grey, 200)]))
    frames = find_frames([tmp_path]).frames
    units = common_units(frames)
    for frame in frames:
        picture = read_frame(frame)
        image = units.to_image(picture)
        assert_array_equal(image, np.dstack([grey * np.float32(257)] * 3), strict=True)
        assert_allclose(units.from_image(image, frame), picture.colour, rtol=1e-6)


def test_missing_pixels_become_nan(tmp_path):
    frames = find_frames([save(tmp_path / "a.png", np.array([[[9, 0], [9, 1]]], np.uint8))]).frames
    assert_array_equal(common_units(frames).to_image(read_frame(frames[0])), [[[np.nan], [9]]])


@pytest.mark.parametrize("odd", [{"dtype": "float32"}, {"dtype": "int16"}, {"channels": 2}])
def test_a_mix_with_no_one_meaning_is_refused_by_name(odd):
    with pytest.raises(TfmttpError, match=r"a\.png .* b\.tif "):
        common_units([Frame(Path("a.png")), Frame(Path("b.tif"), **odd)])
