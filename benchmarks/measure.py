"""One tool on one batch, as a whole command: start-up, reading and writing included."""

import json
import shutil
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from tfmttp_cli.files.writing import write_image
from tfmttp_cli.pipeline.finished import FinishedRun
from tfmttp_cli.synthetic.batch import Batch
from tfmttp_cli.synthetic.scoring import Scorer

from .peers import NOT_OFFERED

ALIGNED_ONLY, THREE_LAYERS = "tfmttp, aligned", "tfmttp, three layers"
_OUTPUTS = {ALIGNED_ONLY: "aligned", THREE_LAYERS: "aligned,denoised,sparse"}
_MOST_REPEATS, _REPEAT_SECONDS = 3, 4
_MOST_IMAGES_SCORED = 30


class NoResult(Exception):
    """Why a tool has no figures, in words that fit in a table."""


@dataclass(frozen=True)
class Measurement:
    median_error: float
    worst_error: float
    reconstruction_error: float
    """NaN for a tool that does not denoise."""
    seconds: float
    cpu_seconds: float
    megabytes: float


@contextmanager
def on_disk(batch: Batch) -> Iterator[Path]:
    """A scratch folder whose frames/ holds the batch."""
    with TemporaryDirectory(prefix="tfmttp-bench-") as scratch:
        Path(scratch, "frames").mkdir()
        for index in range(batch.count):
            write_image(Path(scratch, "frames", f"{index:06}.png"), batch.frame(index))
        yield Path(scratch)


def measure(tool: str, batch: Batch, scratch: Path, limit: float) -> Measurement:
    """Short commands run up to three times, and the quickest run counts."""
    if (tool, batch.recipe.transform) in NOT_OFFERED:
        raise NoResult(f"no {batch.recipe.transform} transform")
    out = scratch / "run"
    costs: list[list[float]] = []
    while len(costs) < _MOST_REPEATS and sum(cost[0] for cost in costs) < _REPEAT_SECONDS:
        shutil.rmtree(out, ignore_errors=True)
        costs.append(cost_of(_command(tool, batch, scratch / "frames", out), limit))
    return Measurement(*_errors(FinishedRun(out), batch), *min(costs))


def cost_of(command: list[str | Path], limit: float) -> list[float]:
    """Seconds, CPU seconds and peak resident megabytes."""
    here = Path(__file__).parent
    watched = [sys.executable, here / "stopwatch.py", str(limit), *command]
    done = subprocess.run(watched, capture_output=True, text=True, cwd=here.parent)
    cost = json.loads(done.stdout or "[0]")
    if done.returncode and cost[0] >= limit:
        raise NoResult(f"over {limit:g} s")
    if done.returncode:
        print(done.stderr, file=sys.stderr)
        raise NoResult("crashed")
    return cost


def tfmttp_command(tool: str, frames: Path, out: Path) -> list[str | Path]:
    return [
        Path(sys.executable).with_name("tfmttp"),
        "align",
        frames,
        "--out",
        out,
        "--outputs",
        _OUTPUTS[tool],
    ]


def _command(tool: str, batch: Batch, frames: Path, out: Path) -> list[str | Path]:
    if tool in _OUTPUTS:
        return tfmttp_command(tool, frames, out)
    despeckle = ["--despeckle"] if batch.recipe.impulses else []
    return [sys.executable, "-m", "benchmarks.peers", tool, frames, out, batch.recipe.transform, *despeckle]


def _errors(run: FinishedRun, batch: Batch) -> tuple[float, float, float]:
    records = run.transforms.images
    matrices = np.array([record.matrix for record in records])
    errors = Scorer(matrices, batch.matrices, batch.size).pixel_errors()
    reconstruction = np.nan
    if run.has("denoised"):
        chosen = range(0, batch.count, -(-batch.count // _MOST_IMAGES_SCORED))
        reconstruction = Scorer(matrices[chosen], batch.matrices[chosen], batch.size).reconstruction_error(
            (run.image("denoised", records[index]) for index in chosen), map(batch.clean, chosen)
        )
    return float(np.median(errors)), float(errors.max()), reconstruction
