"""tfmttp apply"""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

from ..options import DECLARED
from . import shared
from .terminal import Terminal, print_json, say, warn_of_frames


@click.command("apply")
@click.argument("transforms", type=shared.PATH)
@shared.inputs
@shared.out
@click.option(
    "--match",
    type=click.Choice(["name", "order"]),
    default="name",
    show_default=True,
    help="How a frame finds its transform.",
)
@click.option("--inverse", is_flag=True, help="Go from the aligned grid back to each input's.")
@click.option("--rescale", is_flag=True, help="The files are the same pictures at another size.")
@click.option(
    "--interpolation",
    type=shared.Parsed(DECLARED["interpolation"].key.value),
    metavar="KIND",
    help="cubic, linear, or nearest for labels.  [default: the run's]",
)
@click.option(
    "--fill",
    type=shared.Parsed(DECLARED["fill"].key.value),
    help="The value of pixels from outside a frame.  [default: the run's]",
)
@shared.key_option("format", "KIND")
@shared.key_option("series", "NAME")
@shared.key_option("axes", "LETTERS")
@shared.overwrite
@shared.jobs
@shared.as_json
@shared.quiet
def command(
    transforms: Path, inputs: tuple[Path, ...], out: Path, as_json: bool, quiet: bool, **how: Any
) -> None:
    """Move other files with saved transforms, into DIR/aligned.

    TRANSFORMS is a transforms.json, or the folder of a run.

    \b
    Examples:
      tfmttp apply run/transforms.json ./labels --out moved --interpolation nearest
      tfmttp apply run/transforms.json ./originals --out large --rescale
      tfmttp apply run/transforms.json run/denoised --out back --inverse
    """
    from ..files.names import spelt
    from ..pipeline.apply import apply_files

    records = apply_files(transforms, inputs, out, Terminal(quiet), **how)
    warn_of_frames(records)
    if not quiet:
        say(f"Wrote {len(records)} frame{'s' * (len(records) > 1)} to {out / 'aligned'}")
    if as_json:
        failed = sum(record.status == "failed" for record in records)
        print_json({"out": spelt(str(out)), "frames": len(records), "failed": failed})
