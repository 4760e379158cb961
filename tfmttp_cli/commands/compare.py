"""tfmttp compare"""

from __future__ import annotations

from dataclasses import asdict
from pathlib import Path

import click

from ..options.values import Number
from . import shared
from .terminal import print_json, say, warn

_MOST_NAMED = 50
_BOUND = shared.Parsed(Number(least=0))


@click.command("compare")
@click.argument("first", metavar="DIR", type=shared.PATH)
@click.argument("second", metavar="DIR", type=shared.PATH)
@click.option(
    "--tolerance",
    type=_BOUND,
    default=0.01,
    show_default=True,
    metavar="PX",
    help="How far apart the runs may put a frame's corner, any point if it bends, or a volume's depth.",
)
@click.option("--levels", type=_BOUND, metavar="N", help="Also compare the images, to within N grey levels.")
@shared.as_json
def command(first: Path, second: Path, tolerance: float, levels: float | None, as_json: bool) -> None:
    """Check that two runs agree.

    Names each frame whose presence, status or transform differs, and then exits with 3.

    \b
    Example:
      tfmttp compare expected run --tolerance 0.05 --levels 2
    """
    from ..pipeline.compare import compare_runs

    result = compare_runs(first, second, tolerance, levels)
    differences = result.differences
    if result.changed_inputs:
        warn(f"the runs read different pixels for {result.changed_inputs} of their frames.")
    for difference in differences[:_MOST_NAMED]:
        say(f"{difference.subject}: {difference.what}")
    if len(differences) > _MOST_NAMED:
        say(f"... and {len(differences) - _MOST_NAMED} more; --json lists them all.")
    images = "" if result.largest_levels is None else f", images at most {result.largest_levels:.4g} levels"
    depths = "" if result.largest_slices is None else f", depths at most {result.largest_slices:.4g} slices"
    say(
        f"The runs {'differ' if differences else 'agree'}: {result.frames} frames, "
        f"corners at most {result.largest_pixels:.4g} px apart{depths}{images}."
    )
    if as_json:
        print_json({"agree": not differences} | asdict(result))
    if differences:
        click.get_current_context().exit(shared.CHECK_FAILED)
