"""Reports of made-up runs."""

from dataclasses import replace

from skimage import data

from tfmttp_cli.report import FrameFacts, Preview, Report, thumbnail
from tfmttp_cli.solver.geometry.groups import describe
from tfmttp_cli.synthetic.batch import Batch
from tfmttp_cli.synthetic.recipe import Recipe


def planted_report(count=6):
    """The report of a perfect run on a small colour batch."""
    batch = Batch([data.chelsea()[::2, ::2]], Recipe(frames=count, light=0.3, occluders=0.08, impulses=0.03))
    return Report(
        frames=[
            FrameFacts(f"f{index}.png", "ok", None, 0.9, *describe(matrix, batch.size)[:2])
            for index, matrix in enumerate(batch.matrices)
        ],
        previews={index: Preview(*map(thumbnail, batch.layers(index).values())) for index in range(count)},
        converged=True,
        history=[1 + 2.0**-step for step in range(12)],
        multi_rank=[41, 12, 3],
        parameters={"transform": "euclidean", "λ": 0.000412345, "ρ": (0.03, 0.03, 0.03)},
    )


def with_frame(report, index, **facts):
    frames = list(report.frames)
    frames[index] = replace(frames[index], **facts)
    return replace(report, frames=frames)
