import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import ortho_group

from tests.support.image_files import save
from tfmttp_cli.errors import TfmttpError
from tfmttp_cli.files.arrays import read_mask, read_unitary


def test_a_mask_uses_what_is_neither_black_nor_transparent(tmp_path):
    pixels = np.array([[[0, 0, 1, 255], [0, 0, 0, 255], [255, 255, 255, 0]]], np.uint8)
    assert read_mask(save(tmp_path / "mask.png", pixels)).tolist() == [[True, False, False]]


def test_a_mask_that_is_absent_or_empty_is_refused(tmp_path):
    with pytest.raises(TfmttpError, match=r"mask .*gone\.png: no such file"):
        read_mask(tmp_path / "gone.png")
    with pytest.raises(TfmttpError, match="hides every pixel"):
        read_mask(save(tmp_path / "mask.png", np.zeros((3, 3), np.uint8)))


@pytest.mark.parametrize("dtype", ["<f8", ">f4"])
def test_a_unitary_is_read_in_any_layout(tmp_path, dtype):
    matrix = ortho_group.rvs(5, random_state=0)
    np.save(tmp_path / "u.npy", np.asfortranarray(matrix, dtype))
    assert_allclose(read_unitary(tmp_path / "u.npy", 5), matrix, atol=1e-6)


@pytest.mark.parametrize(
    ("matrix", "cause"),
    [
        (np.eye(4), r"\(4, 4\), but there are 3 frames"),
        (np.ones((3, 3)), "not orthogonal"),
        (np.full((3, 3), np.nan), "not orthogonal"),
        (np.eye(3, dtype=complex), "complex"),
        (np.eye(3, dtype=object), "object"),
    ],
)
def test_a_wrong_unitary_is_refused(tmp_path, matrix, cause):
    np.save(tmp_path / "u.npy", matrix)
    with pytest.raises(TfmttpError, match=cause):
        read_unitary(tmp_path / "u.npy", 3)


@pytest.mark.parametrize(("length", "cause"), [(3, "not a .npy"), (40, "not a .npy"), (150, "truncated")])
def test_a_cut_unitary_is_refused(tmp_path, length, cause):
    path = tmp_path / "u.npy"
    np.save(path, np.eye(3))
    path.write_bytes(path.read_bytes()[:length])
    with pytest.raises(TfmttpError, match=cause):
        read_unitary(path, 3)
