"""Make frames/ and truth/ again: python sample_data/make.py (needs scikit-image)."""

import shutil
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import cv2
import imageio.v3 as iio
from skimage import data

RECIPE = (
    "--frames 16 --size 160x120 --transform euclidean --shift 7 --degrees 6 "
    "--light 0.4 --occluders 0.06 --impulses 0.04 --noise 0.015 --seed 1"
)


def main() -> None:
    here = Path(__file__).parent
    tfmttp = Path(sys.executable).with_name("tfmttp")
    with TemporaryDirectory() as scratch:
        picture, batch = Path(scratch, "cat.png"), Path(scratch, "batch")
        iio.imwrite(picture, cv2.resize(data.chelsea(), None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA))
        subprocess.run([tfmttp, "synth", picture, "--out", batch, *RECIPE.split()], check=True)
        unscored = shutil.ignore_patterns("aligned", "sparse")
        for part in ("frames", "truth"):
            shutil.rmtree(here / part, ignore_errors=True)
            shutil.copytree(batch / part, here / part, ignore=unscored)


if __name__ == "__main__":
    main()
