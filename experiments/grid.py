"""The paper's Tables 1 and 2: every method over a grid of shifts and turns."""

from .columns import Column
from .markdown import table
from .protocol import NOISES, Cell
from .search import tuned
from .trials import Trials

_MEASURES = (
    ("error", "Reconstruction error ‖L − L₀‖ / ‖L₀‖", ".4f"),
    ("seconds", "CPU seconds", ".1f"),
    ("pixels", "Median misplacement in pixels (our measure)", ".2f"),
)


def report(trials: Trials, columns: list[Column]) -> str:
    heads = ["noise", "s", "α", *(column.name for column in columns)]
    cells = [Cell(noise, *motion) for noise in NOISES for motion in trials.scale.motions]
    scores = [[trials.mean(tuned(trials, column, cell.noise), cell) for column in columns] for cell in cells]
    parts = [
        "# The paper's Tables 1 and 2\n",
        f"{trials.describe()} The best figure of each row is bold.\n",
        "".join(f"- {noise.name}: {noise}\n" for noise in NOISES),
    ]
    for measure, title, style in _MEASURES:
        rows = []
        for cell, row in zip(cells, scores, strict=True):
            texts = [format(getattr(score, measure), style) for score in row]
            marked = [f"**{text}**" if text == min(texts, key=float) else text for text in texts]
            rows.append([cell.noise.name, cell.s, cell.alpha, *marked])
        parts += [f"## {title}\n", table(heads, rows)]
    return "\n".join(parts)
