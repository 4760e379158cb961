import re
from pathlib import Path

import numpy as np
from scipy.ndimage import map_coordinates

from tests.support.runs import align, read_layer, shifted, write_frames
from tfmttp_cli.commands.align import command

PAGE = (Path(__file__).parents[2] / "docs" / "reference.md").read_text(encoding="utf-8")


def test_the_snippets_do_what_the_page_says(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pixels = shifted()[0]
    align(write_frames(tmp_path / "frames", pixels), "run", "--canvas", "common", "--transform", "affine")
    names = {}
    for snippet in re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL):
        exec(snippet, names)

    aligned = read_layer(tmp_path / "run", "aligned")[0].astype(float)
    for name in ("with_opencv", "with_skimage"):
        assert np.abs(names[name] - aligned)[3:-3, 3:-3].mean() < 0.7
    x, y = names["landmarks"].astype(int).T
    assert np.allclose(map_coordinates(aligned, names["moved"].T[::-1]), pixels[0][y, x], atol=2)
    assert names["failed"] == [] and set(np.unique(names["labels"])) <= {0, 1, 2, 3}


def test_the_page_has_every_option_of_align():
    flags = [option.opts[0] for option in command.params[1:]]
    assert [flag for flag in flags if flag not in PAGE and f"| `{flag[2:]}`" not in PAGE] == []
