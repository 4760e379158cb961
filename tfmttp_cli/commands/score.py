"""tfmttp score"""

from __future__ import annotations

from pathlib import Path
from statistics import fmean, median

import click

from . import shared
from .terminal import inert, print_json, warn


@click.command("score")
@click.argument("run", type=shared.PATH)
@click.argument("truth", type=shared.PATH)
@shared.as_json
def command(run: Path, truth: Path, as_json: bool) -> None:
    """Measure a run against the truth that synth wrote.

    A frame's pixel error is its root-mean-square misplacement, once the pose and the bend that all frames
    share are removed. The reconstruction error is ‖L − L₀‖ / ‖L₀‖ of the denoised images, over the
    pixels that each frame saw. Failed frames count in both.

    \b
    Example:
      tfmttp score run batch/truth --json
    """
    from ..pipeline.score import score_run

    score = score_run(run, truth)
    errors = score.pixel_errors.tolist()
    pixel_error = {"median": median(errors), "mean": fmean(errors), "worst": max(errors)}
    failed = sum(frame.status == "failed" for frame in score.frames)
    if score.unscored:
        warn(f"the run lacks {score.unscored} of the truth's frames, which are not scored.")
    if as_json:
        images = [
            {"frame": frame.label, "status": frame.status, "pixel_error": error}
            for frame, error in zip(score.frames, errors, strict=True)
        ]
        counts = {"frames": len(errors), "failed": failed, "unscored": score.unscored}
        figures = {"pixel_error": pixel_error, "reconstruction_error": score.reconstruction_error}
        print_json(counts | figures | {"images": images})
        return
    worst = score.frames[errors.index(max(errors))]
    reconstruction = "no denoised pixels to compare"
    if score.reconstruction_error is not None:
        reconstruction = f"{score.reconstruction_error:.4f}"
    figure_list = ", ".join(f"{name} {value:.3f}" for name, value in pixel_error.items())
    click.echo(f"frames                {len(errors)}, of which {failed} failed")
    click.echo(inert(f"pixel error           {figure_list} ({worst.label})"))
    click.echo(f"reconstruction error  {reconstruction}")
