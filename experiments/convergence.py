"""Ours: how fast the outer loop aligns, and how Algorithm 2's objective falls."""

from dataclasses import replace
from functools import partial

import numpy as np
from matplotlib.figure import Figure

from tfmttp_cli import Options
from tfmttp_cli.solver.guides import make_guide
from tfmttp_cli.solver.whole_frames.appearance import Placed, fit_appearance
from tfmttp_cli.synthetic.batch import Batch

from .columns import DEFAULT, PAPER, Column
from .journal import Record
from .protocol import MIDDLE, NOISES, Cell
from .trials import Trials

_CAPS = (1, 2, 4, 8)
_CELL = Cell(NOISES[1], *MIDDLE)


def draw(trials: Trials, columns: list[Column]) -> Figure:
    figure = Figure(figsize=(11, 4.2), layout="constrained")
    figure.suptitle(f"Convergence (ours, not the paper's): {_CELL.noise}, s = {_CELL.s}, α = {_CELL.alpha}")
    outer, inner = figure.subplots(1, 2)
    batch = trials.batch(_CELL, 1)
    for column in columns:
        misses = [trials.score(column.changed(outer_iterations=cap), _CELL, 1).pixels for cap in _CAPS]
        (line,) = outer.loglog(_CAPS, misses, "o-", label=column.name)
        if column.name in (DEFAULT, PAPER):
            record = trials.journal.recall(
                column, "Algorithm 2", batch.frames(), partial(_descent, column, batch)
            )
            excess = np.maximum(record["history"][:-1] / record["history"][-1] - 1, 1e-7)  # float32's limit
            inner.semilogy(
                np.arange(len(excess)) + 1, excess, ".-", color=line.get_color(), label=column.name
            )
    outer.set(
        xlabel="most outer steps on each level", ylabel="median misplacement, pixels", title="Algorithm 1"
    )
    outer.set_xticks(_CAPS, map(str, _CAPS))
    outer.set_xticks([], minor=True)
    outer.legend()
    inner.set(xlabel="sweep", ylabel="objective / final objective − 1", title="Algorithm 2, frames aligned")
    return figure


def _descent(column: Column, batch: Batch) -> Record:
    """The objective after each sweep, held to a tolerance far below the usual one to show the tail."""
    options = replace(Options(**column.keys), inner_tolerance=1e-6, inner_iterations=60)
    images = [np.atleast_3d(frame).astype(np.float32) for frame in batch.frames()]
    placed = [
        Placed(image, matrix, make_guide(image, 1, options).stats)
        for image, matrix in zip(images, batch.matrices, strict=True)
    ]
    return {"history": np.array(fit_appearance(placed, batch.size, options).history)}
