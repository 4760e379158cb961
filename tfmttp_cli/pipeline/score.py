"""Measure a run against a truth."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..errors import TfmttpError
from ..files.transforms import FrameRecord
from ..synthetic.scoring import BendScorer, Scorer
from .finished import FinishedRun

_OWN_TRUTH = "Give the truth that `tfmttp synth` wrote beside the run's frames."


@dataclass(frozen=True)
class Score:
    frames: Sequence[FrameRecord]
    """Failed frames are scored too, so that giving up on a frame never improves a score."""
    pixel_errors: np.ndarray
    reconstruction_error: float | None
    """None without a `denoised` layer on both sides, or where they do not overlap."""
    unscored: int
    """Frames of the truth that the run skipped or never had."""


def score_run(run_path: Path, truth_path: Path) -> Score:
    run = FinishedRun(run_path)
    truth = FinishedRun(truth_path / "truth" if (truth_path / "truth").is_dir() else truth_path)
    if run.transforms.output_slices:
        raise TfmttpError(
            f"{run_path} is a run of volumes, and score is for flat frames. Use `tfmttp compare`."
        )
    found = [record for record in run.records.values() if record.status != "skipped"]
    if len(found) < 2:
        raise TfmttpError(f"{run_path} has fewer than two frames to score. Give a run of the whole batch.")
    true = [_counterpart(record, truth) for record in found]
    size = truth.transforms.output_size
    scorer: Scorer | BendScorer
    if any(record.bend for record in (*found, *true)):
        ours_moved, truly_moved = ([(each.matrix, each.bend) for each in side] for side in (found, true))
        scorer = BendScorer(ours_moved, truly_moved, size, run.transforms.output_size)
    else:
        scorer = Scorer(
            np.array([each.matrix for each in found]), np.array([each.matrix for each in true]), size
        )
    error = np.nan
    if run.has("denoised") and truth.has("denoised"):
        ours, theirs = next(_denoised(run, found)), next(_denoised(truth, true))
        if (ours.shape[2], ours.dtype) != (theirs.shape[2], theirs.dtype):
            raise TfmttpError(f"{run_path} and {truth_path} differ in channels or depth. {_OWN_TRUTH}")
        error = scorer.reconstruction_error(_denoised(run, found), _denoised(truth, true))
    return Score(
        found, scorer.pixel_errors(), error if np.isfinite(error) else None, len(truth.records) - len(found)
    )


def _counterpart(record: FrameRecord, truth: FinishedRun) -> FrameRecord:
    true = truth.records.get((record.name, record.page))
    if true is None or true.size != record.size:
        raise TfmttpError(
            f"{truth.folder} has no frame {record.label} of {record.size[0]}x{record.size[1]} pixels. "
            f"{_OWN_TRUTH}"
        )
    return true


def _denoised(run: FinishedRun, records: Sequence[FrameRecord]) -> Iterator[np.ndarray]:
    for record in records:
        image = run.image("denoised", record)
        if image is None:
            raise TfmttpError(
                f"{run.folder / 'denoised'} has no image for {record.label}. "
                "Write the run again, or remove that folder to score the motion alone."
            )
        yield image
