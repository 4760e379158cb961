"""tfmttp synth"""

from __future__ import annotations

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from ..options.model import TRANSFORM_ALIASES, TRANSFORMS
from ..options.values import Choice, Number, Unfit, Value, Whole
from ..synthetic.recipe import Recipe
from . import shared
from .terminal import Terminal, say


class _Size(Value):
    expected = "WxH in whole pixels, such as 160x120"

    def convert(self, raw: Any) -> tuple[int, int]:
        sides = re.split("[xX×,]", raw)
        if len(sides) != 2:
            raise Unfit
        return Whole(least=1).convert(sides[0]), Whole(least=1).convert(sides[1])


def _recipe_option(name: str, value: Value, metavar: str, help: str) -> Callable[[Any], Any]:
    return click.option(
        f"--{name.replace('_', '-')}",
        type=shared.Parsed(value),
        default=getattr(Recipe, name),
        show_default=True,
        metavar=metavar,
        help=help,
    )


_PIXELS = Number(least=0, most=100_000)
_SHARE = Number(least=0, most=1)


@click.command("synth")
@click.argument("inputs", metavar="IMAGE...", nargs=-1, required=True, type=shared.PATH)
@shared.out
@_recipe_option(
    "frames", Whole(least=2, most=1_000_000), "N", "[default: one a picture, or 20 of a lone one]"
)
@_recipe_option("size", _Size(), "WxH", "Cut the frames from the centre.  [default: the pictures' size]")
@_recipe_option("transform", Choice(TRANSFORMS, TRANSFORM_ALIASES), "NAME", f"{', '.join(TRANSFORMS)}.")
@_recipe_option("shift", _PIXELS, "PX", "Largest shift along each axis.")
@_recipe_option("drift", _PIXELS, "PX", "Steady travel from the first frame to the last.")
@_recipe_option("degrees", Number(least=0, most=180), "ANGLE", "Largest turn.")
@_recipe_option("deform", Number(least=0, most=0.25), "SHARE", "Largest scale, shear and perspective.")
@_recipe_option("bend", _PIXELS, "PX", "RMS of a bend that is new in each frame.")
@_recipe_option("bend_kind", Choice(("smooth", "rows")), "KIND", "smooth, or rows as in a raster scan.")
@_recipe_option("wavelength", Number(least=8, most=100_000), "PX", "Shorter waves of a bend are weak.")
@_recipe_option("light", _SHARE, "SHARE", "Most darkening by exposure and shade.")
@_recipe_option("occluders", _SHARE, "SHARE", "Area of each frame under two patches.")
@_recipe_option("noise", _SHARE, "SHARE", "Gaussian σ, as a share of the full range.")
@_recipe_option("impulses", _SHARE, "SHARE", "Pixels turned black or white.")
@click.option("--depth", type=click.Choice([8, 16]), help="Bits.  [default: 8 for 8-bit pictures, else 16]")
@_recipe_option("seed", Whole(least=0), "N", "The same seed gives the same batch.")
@shared.overwrite
@shared.quiet
def command(inputs: tuple[Path, ...], out: Path, overwrite: bool, quiet: bool, **recipe: Any) -> None:
    """Make a batch with known motion and damage.

    Writes DIR/frames/, and DIR/truth/ laid out like a run. Several pictures are taken in turn, and must
    be aligned already. Beyond its edges a picture is mirrored. A SHARE runs from 0 to 1.

    \b
    Example:
      tfmttp synth photo.jpg --out batch --impulses 0.1 --occluders 0.05
      tfmttp align batch/frames --out run
      tfmttp score run batch/truth
    """
    from ..pipeline.synth import synthesise

    batch = synthesise(inputs, out, Recipe(**recipe), overwrite, Terminal(quiet))
    if not quiet:
        width, height = batch.size
        say(f"Wrote {batch.count} frames of {width}x{height} to {out}: frames/ and truth/.")
