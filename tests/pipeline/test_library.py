import numpy as np
import pytest

import tfmttp_cli
from tests.support import runs
from tfmttp_cli import Options, TfmttpError, align, apply


def test_the_library_gives_what_the_command_gives(frames, out):
    pixels, outputs = runs.shifted()[0], "aligned,denoised,sparse,mask,mean"
    runs.align(frames, out, "--outputs", outputs, "--reference", "f2.png", "--fill", 9)
    result = align(pixels, Options(transform="translation", fill=1), outputs=outputs, reference=2, fill=9)
    assert (result.matrices == runs.matrices_of(out)).all()
    for name in ("aligned", "denoised", "sparse"):
        assert np.array_equal(getattr(result, name), runs.read_layer(out, name))
    assert np.array_equal(result.mask, runs.read_layer(out, "mask") > 0)
    assert np.array_equal(result.mean, runs.read_image(out / "mean.png")) and result.median is None
    assert np.array_equal(apply(result, pixels), result.aligned)
    assert np.array_equal(apply(out, pixels), result.aligned)


def test_missing_pixels_any_byte_order_and_channels_and_the_input_is_left_alone():
    pixels, places = runs.shifted(channels=2)
    given = np.ma.masked_array(pixels.astype(">f4"))
    given[0, 20:26, 20:26] = np.nan
    given[1, 20:26, 20:26] = np.ma.masked
    before = given.tobytes()
    result = align(given, transform="translation", outputs="denoised,mask")
    assert given.tobytes() == before
    assert result.denoised.shape == pixels.shape and np.isfinite(result.denoised).all()
    assert [(~mask[10:-10, 10:-10]).sum() for mask in result.mask[:3]] == [36, 36, 0]
    assert runs.shift_error(result.matrices, places) < 0.1


@pytest.mark.parametrize(
    ("frames", "keys", "message"),
    [
        ([], {}, "no frames"),
        (np.zeros((1, 9, 9)), {}, "at least two"),
        (np.zeros((9, 9)), {}, r"shape \(9,\)"),
        (np.zeros((2, 9, 9), complex), {}, "real numbers"),
        ([np.zeros((9, 9)), np.zeros((9, 9, 3))], {}, "Frame 1 differs"),
        ("folder", {}, "use the command"),
        (np.zeros((2, 9, 9)), {"rnak": 2}, "Did you mean rank"),
    ],
)
def test_bad_input_raises_the_one_error(frames, keys, message):
    with pytest.raises(TfmttpError, match=message):
        align(frames, **keys)


def test_everything_that_is_exported_exists():
    assert all(getattr(tfmttp_cli, name) for name in dir(tfmttp_cli))
    assert not hasattr(tfmttp_cli, "nothing")
