import json
from importlib.resources import files
from pathlib import Path

import jsonschema
import pytest

from tfmttp_cli import TfmttpError, __version__
from tfmttp_cli.files.transforms import read_transforms, write_transforms

FIXTURE = Path(__file__).parents[1] / "fixtures" / "transforms-v1.json"
TEXT = FIXTURE.read_text()
SCHEMA = json.loads(files("tfmttp_cli.files").joinpath("transforms.schema.json").read_text())


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_version_1_is_read_and_written_back_unchanged(tmp_path, encoding):
    (tmp_path / "transforms.json").write_text(TEXT, encoding=encoding, newline="\r\n")
    transforms = read_transforms(tmp_path)
    assert transforms.images[1].matrix[:2, 2].tolist() == [-1.25, 0.5]
    assert transforms.images[2].label == r"x/caf\xe9.tif:2"
    write_transforms(tmp_path / "again.json", transforms)
    assert (tmp_path / "again.json").read_text() == TEXT.replace("0.1.0", __version__)


def test_the_schema_takes_the_fixture_and_wants_a_reason():
    jsonschema.validate(json.loads(TEXT), SCHEMA)
    with pytest.raises(jsonschema.ValidationError, match="reason"):
        jsonschema.validate(json.loads(TEXT.replace('"reason"', '"why"')), SCHEMA)


def test_names_and_matrices_are_enough(tmp_path):
    document = json.loads(TEXT)
    document = {name: document[name] for name in ("format", "version", "output_size")}
    document["images"] = [{"name": "a.png", "matrix": [[1, 0, 2], [0, 1, 0], [0, 0, 1]]}]
    (tmp_path / "t.json").write_text(json.dumps(document))
    (image,) = read_transforms(tmp_path / "t.json").images
    assert (image.size, image.status) == ((64, 48), "ok")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("tfmttp-transforms", "other", "format"),
        ('"version": 1', '"version": 3', "version 3"),
        ("-1.25]", "NaN]", "in f1.png, .*finite"),
        ("-1.25]", "1e999]", "finite"),
        ("-1.25]", '"1"]', "finite"),
        ("-1.25]", "-1,25]", "3×3"),
        ("[[1.0, 0.0, 3.0]", "[[0.0, 0.0, 3.0]", "in f0.png, .*no inverse"),
        ('"name": "f1.png"', '"name": "f0.png"', "listed twice"),
        ('"name": "f1.png"', '"name": 5', "in image 1"),
        ('"page": 2', '"page": 2, "page": 3', "given twice"),
        ('"output_size": {"width": 64', '"output_size": {"width": 1e12', "sides"),
        ('"fill": 0.0,', '"fill": 0.0', "line 10"),
        ('"fill": 0.0', '"fill": ' + "[" * 100_000, "nests deeper"),
        (TEXT, "", "not valid JSON"),
        (TEXT, "[]", "format"),
    ],
    ids=lambda value: value[:24],
)
def test_a_faulty_file_gets_one_message(tmp_path, old, new, message):
    (tmp_path / "t.json").write_text(TEXT.replace(old, new))
    with pytest.raises(TfmttpError, match=message):
        read_transforms(tmp_path / "t.json")


def test_a_name_in_another_code_page_is_not_misread(tmp_path):
    (tmp_path / "t.json").write_text(TEXT.replace("f1.png", "für.png"), encoding="cp1252")
    with pytest.raises(TfmttpError, match="line 13: this is not UTF-8"):
        read_transforms(tmp_path / "t.json")


def test_a_folder_without_transforms_is_not_a_run(tmp_path):
    with pytest.raises(TfmttpError, match="not a finished run"):
        read_transforms(tmp_path)
