"""The search for each rival's parameters, on a batch that no table scores."""

from typing import Any

from .columns import Column
from .markdown import table
from .protocol import MIDDLE, NOISES, Cell, Noise
from .trials import Trials

# A walk is a run of values that leads away from a key's default. It is followed while the error falls.
_SCALES = ((1.4, 2, 2.8, 4, 8), (0.7, 0.5, 0.35, 0.25, 0.12, 0.06))
_CONCAVE = {"noise_scale": _SCALES, "lambda_scale": _SCALES, "concavity": ((1,), (0.25, 0))}
WALKS: dict[str, dict[str, tuple[tuple[Any, ...], ...]]] = {
    "rasl": {"lambda_scale": _SCALES},
    "t-grasta": {"subspace_rank": ((3, 2, 1), (4,), (6, 10, 15)), "geodesic_step": ((1,), (0.25, 0.1))},
    "nqlsd": _CONCAVE,
    "lp-admm": {
        "lambda_scale": _SCALES,
        "p": ((0.75, 0.9, 1), (0.25, 0.1)),
        "spatial_weight": ((0.3, 0.67, 0.9), (0.03,)),
    },
    "ncalts": _CONCAVE,
}
_SEED = 0


def tuned(trials: Trials, column: Column, noise: Noise) -> Column:
    """The column with the best keys found, one key after another. Only the rivals have keys to search."""
    best = column
    for key, walks in WALKS.get(column.name, {}).items():
        start = best
        for walk in walks:
            last = start
            for value in walk:
                candidate = start.changed(**{key: value})
                if not _error(trials, candidate, noise) <= _error(trials, last, noise):
                    break
                last = candidate
            best = min(best, last, key=lambda each: _error(trials, each, noise))
    return best


def report(trials: Trials, columns: list[Column]) -> str:
    rows = []
    for column in (column for column in columns if column.name in WALKS):
        for noise in NOISES:
            best = tuned(trials, column, noise)
            chosen = ", ".join(f"`{key}: {value}`" for key, value in best.keys.items() if key != "method")
            errors = (f"{_error(trials, each, noise):.4f}" for each in (column, best))
            rows.append([column.name, noise.name, chosen or "its defaults", *errors])
    return (
        "# The rivals' parameters\n\n"
        f"Searched on a batch of its own for each noise, with s = {MIDDLE[0]} and α = {MIDDLE[1]}.\n\n"
        + table(["method", "noise", "chosen", "error with defaults", "error as chosen"], rows)
    )


def _error(trials: Trials, column: Column, noise: Noise) -> float:
    return trials.score(column, Cell(noise, *MIDDLE), _SEED).error
