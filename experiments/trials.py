"""One run on moved and noisy faces, scored against their truth."""

import io
import time
from contextlib import redirect_stdout
from dataclasses import dataclass
from typing import NamedTuple

import cv2
import numpy as np

from tfmttp_cli import align
from tfmttp_cli.solver.geometry.groups import translation
from tfmttp_cli.synthetic.batch import Batch
from tfmttp_cli.synthetic.recipe import Recipe
from tfmttp_cli.synthetic.scoring import Scorer

from .columns import PACKAGE, Column
from .datasets import Pictures
from .journal import Journal, Record
from .protocol import CROP_SIZE, Cell, Scale

BORDER = 5
"""The `rasl` package returns frames without this margin, so no column is scored on it."""


class Score(NamedTuple):
    error: float
    """The paper's ‖L − L₀‖ / ‖L₀‖."""
    pixels: float
    """The median frame's misplacement."""
    seconds: float
    """CPU time."""


@dataclass(frozen=True)
class Trials:
    faces: Pictures
    scale: Scale
    journal: Journal

    def describe(self) -> str:
        return (
            f"{len(self.faces.images)} faces ({self.faces.origin}), {self.scale.copies} copies of each, "
            f"cropped to {CROP_SIZE[0]}×{CROP_SIZE[1]}. Trials averaged: {self.scale.trials}."
        )

    def batch(self, cell: Cell, seed: int) -> Batch:
        pictures = [face for face in self.faces.images for _ in range(self.scale.copies)]
        recipe = Recipe(
            frames=len(pictures),
            size=CROP_SIZE,
            shift=cell.s / 2,
            degrees=cell.alpha / 2,
            impulses=cell.noise.impulses,
            noise=cell.noise.variance**0.5,
            depth=8,
            seed=seed * 10_000 + cell.s * 100 + cell.alpha,
        )
        return Batch(pictures, recipe)

    def score(self, column: Column, cell: Cell, seed: int) -> Score:
        task = f"{cell.noise}, s = {cell.s}, α = {cell.alpha}, {self.scale.copies} copies, seed {seed}"
        record = self.journal.recall(
            column, task, self.faces.images, lambda: _measure(column, self.batch(cell, seed))
        )
        return Score(**record)

    def mean(self, column: Column, cell: Cell) -> Score:
        """Over the seeds from 1 up. Seed 0 is kept for the parameter search."""
        scores = [self.score(column, cell, seed + 1) for seed in range(self.scale.trials)]
        return Score(*np.mean(scores, axis=0))


def _measure(column: Column, batch: Batch) -> Record:
    frames = batch.frames()
    start = time.process_time()
    matrices, denoised = _by_package(frames) if column.name == PACKAGE else _by_tfmttp(frames, column)
    seconds = time.process_time() - start
    scorer = Scorer(matrices, batch.matrices, batch.size)
    error = scorer.reconstruction_error(denoised, map(batch.clean, range(len(frames))))
    return Score(error, float(np.median(scorer.pixel_errors())), seconds)._asdict()


def _by_tfmttp(frames: list[np.ndarray], column: Column) -> tuple[np.ndarray, np.ndarray]:
    result = align(frames, jobs=1, **column.keys | {"transform": "euclidean", "outputs": "denoised"})
    return translation(-BORDER, -BORDER) @ result.matrices, result.denoised[:, BORDER:-BORDER, BORDER:-BORDER]


def _by_package(frames: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    from benchmarks.peers import rasl

    # It has no impulse filter of its own, and would be a straw man without one. It prints at every step.
    with redirect_stdout(io.StringIO()):
        matrices, denoised = rasl([cv2.medianBlur(frame, 3) for frame in frames], "euclidean")
    return matrices, np.clip(denoised, 0, 255)
