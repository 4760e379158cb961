import json
import subprocess
import sys
from pathlib import Path

import imageio.v3 as iio
import numpy as np
from click.testing import CliRunner

from tfmttp_cli.commands import cli

SAMPLE = Path(__file__).parents[2] / "sample_data"


def test_the_script_makes_the_committed_pictures(tmp_path):
    (tmp_path / "make.py").write_bytes((SAMPLE / "make.py").read_bytes())
    subprocess.run([sys.executable, tmp_path / "make.py"], check=True)
    names = sorted(path.relative_to(SAMPLE) for path in SAMPLE.rglob("*.png"))
    assert names == sorted(path.relative_to(tmp_path) for path in tmp_path.rglob("*.png"))
    for name in names:
        assert np.abs(iio.imread(SAMPLE / name).astype(int) - iio.imread(tmp_path / name)).max() <= 1


def test_the_demo_recovers_the_truth_and_can_be_drawn(tmp_path):
    run, picture = tmp_path / "run", tmp_path / "picture.png"
    aligned = CliRunner().invoke(cli, ["align", str(SAMPLE / "frames"), "--out", str(run), "--strict"])
    assert aligned.exit_code == 0, aligned.output
    score = json.loads(CliRunner().invoke(cli, ["score", str(run), str(SAMPLE / "truth"), "--json"]).stdout)
    assert score["pixel_error"]["worst"] < 0.2
    assert score["reconstruction_error"] < 0.05
    subprocess.run([sys.executable, SAMPLE / "draw.py", run, picture], check=True)
    assert np.array_equal(iio.imread(picture)[24:144, 84:244], iio.imread(SAMPLE / "frames/frame_00.png"))
