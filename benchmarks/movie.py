"""A long, dim movie in one TIFF, beside a plain FFT loop and beside merely copying it."""

import json
import shutil
import sys
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import tifffile

from tfmttp_cli.synthetic.scoring import Scorer

from .cases import Case
from .markdown import heading, row
from .measure import ALIGNED_ONLY, THREE_LAYERS, cost_of, tfmttp_command

_PEERS = {"FFT loop": "fft", "reading and writing": "copy"}


def long_movie(case: Case, seed: int, limit: float) -> Iterator[str]:
    batch = case.batch(seed)
    yield f"## A movie of {batch.count} frames of {batch.size[0]}×{batch.size[1]}\n"
    yield "× is a tool's time over the FFT loop's.\n"
    yield heading("tool", "median", "worst", "seconds", "×", "CPU seconds", "frames a second")
    with TemporaryDirectory(prefix="tfmttp-bench-") as scratch:
        movie, out = Path(scratch, "movie.tif"), Path(scratch, "run")
        frames = (np.squeeze(batch.frame(index)) for index in range(batch.count))
        tifffile.imwrite(movie, frames, shape=(batch.count, *batch.size[::-1]), dtype=batch.frame(0).dtype)
        commands = {
            tool: [sys.executable, "-m", "benchmarks.movie_peers", peer, movie, out]
            for tool, peer in _PEERS.items()
        } | {tool: tfmttp_command(tool, movie, out) for tool in (ALIGNED_ONLY, THREE_LAYERS)}
        loop = None
        for tool, command in commands.items():
            seconds, cpu_seconds, _ = cost_of(command, limit)
            images = json.loads((out / "transforms.json").read_text(encoding="utf-8"))["images"]
            shutil.rmtree(out)
            matrices = np.array([image["matrix"] for image in images], float)
            errors, loop = Scorer(matrices, batch.matrices, batch.size).pixel_errors(), loop or seconds
            yield row(
                tool,
                *(f"{error:.3f}" for error in (np.median(errors), errors.max())),
                f"{seconds:.1f}",
                f"{seconds / loop:.2f}",
                f"{cpu_seconds:.1f}",
                f"{batch.count / seconds:.0f}",
            )
