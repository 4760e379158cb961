"""tfmttp config"""

from __future__ import annotations

import click

from ..options import Options


@click.command("config")
def command() -> None:
    """Print a commented parameter file of the defaults.

    \b
    Example:
      tfmttp config > mine.yaml
      tfmttp align ./frames --out ./run --config mine.yaml
    """
    from ..files.parameters import format_parameters

    click.echo(format_parameters(Options()).encode(), nl=False)
