from dataclasses import FrozenInstanceError, replace

import numpy as np
import pytest

from tfmttp_cli import Options, TfmttpError
from tfmttp_cli.options import DECLARED
from tfmttp_cli.options.values import ByteCount, Unfit


@pytest.mark.parametrize(
    ("name", "given", "expected"),
    [
        ("transform", "Rigid", "euclidean"),
        ("transform", "homography", "projective"),
        ("lambda_", "1e-3", 0.001),
        ("lambda_", "AUTO", None),
        ("p", np.float32(0.25), 0.25),
        ("rho", 0.03, (0.03, 0.03, 0.03)),
        ("rho", "1, 2,3", (1, 2, 3)),
        ("rank", "010", 10),
        ("outputs", "mask,aligned,mask", ("aligned", "mask")),
        ("outputs", "none", ()),
        ("roi", np.array([0, 1, 2, 3]), (0, 1, 2, 3)),
        ("reference", 0, "0"),
        ("pyramid", "off", False),
    ],
)
def test_values_are_taken_as_text_or_as_themselves(name, given, expected):
    assert getattr(Options(**{name: given}), name) == expected


@pytest.mark.parametrize(
    ("name", "given"),
    [
        ("p", 0),
        ("p", 1.01),
        ("p", True),
        ("p", None),
        ("lambda_", float("nan")),
        ("lambda_", 10**400),
        ("fill", "inf"),
        ("rho", (1, 2)),
        ("rank", 2.5),
        ("rank", "10:20"),
        ("roi", "0,0,0,5"),
        ("outputs", "aligned,sparce"),
        ("outputs", ""),
        ("unitary", "matrix.txt"),
        ("pyramid", 2),
    ],
)
def test_a_bad_value_is_refused_by_its_key(name, given):
    with pytest.raises(TfmttpError, match=f"^{name.rstrip('_')} must be"):
        Options(**{name: given})


def test_the_declared_defaults_are_valid_and_unchanged_by_parsing():
    options = Options()
    assert {name: getattr(options, name) for name in DECLARED} == {n: d.default for n, d in DECLARED.items()}
    assert replace(options) == options
    with pytest.raises(FrozenInstanceError):
        options.p = 1


def test_a_key_that_the_method_would_ignore_is_refused():
    with pytest.raises(TfmttpError, match="rasl does not use rank"):
        Options(method="rasl", rank=3)
    assert Options(method="rasl", rank="auto").rank is None
    assert Options(method="lp-admm", p=0.7).p == 0.7


@pytest.mark.parametrize(
    ("text", "count"), [("1GB", 10**9), ("1.5 g", 15 * 10**8), ("512MiB", 2**29), ("99", 99)]
)
def test_memory_sizes(text, count):
    assert ByteCount().parse(text) == count


@pytest.mark.parametrize("text", ["", "0GB", "-1GB", "lots", "nan", "1,5GB"])
def test_bad_memory_sizes(text):
    with pytest.raises(Unfit):
        ByteCount().parse(text)
