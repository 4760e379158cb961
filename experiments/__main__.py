"""Run the paper's experiments and ours, and write their tables and figures.

Finished runs are kept in OUT/runs/COLUMN/, so the same command resumes. Delete such a folder to repeat it.
"""

from collections.abc import Iterator
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path

import click
from matplotlib.figure import Figure

from tfmttp_cli import TfmttpError
from tfmttp_cli.pipeline.execution.threads import single_threaded_libraries

from . import ablations, convergence, grid, montages, search
from .columns import NAMES, PACKAGE, Column, column
from .datasets import load_faces, load_scene
from .journal import Journal
from .protocol import FULL, SCENES, SMALL
from .trials import Trials

PARTS = ("tables", "ablations", "convergence", "montages")


@click.command(help=__doc__)
@click.option("--full", is_flag=True, help="The paper's whole grid, ten times, at its sizes.")
@click.option(
    "--data",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    help="A folder of aligned faces, or one with any of the folders faces, windows, digits and talking.",
)
@click.option("--out", type=click.Path(file_okay=False, path_type=Path), default="out/experiments")
@click.option("--part", "parts", type=click.Choice(PARTS), multiple=True, help="Only this; may be repeated.")
@click.option(
    "--column", "names", type=click.Choice(NAMES), multiple=True, help="Only this; may be repeated."
)
@click.option("--package", is_flag=True, help="Add the rasl package to the tables.")
@click.option("--copies", type=click.IntRange(1, 1000), help="Moved copies of each face; the paper has 15.")
@click.option("--trials", type=click.IntRange(1), help="Batches averaged in each row; the paper has 10.")
def main(
    full: bool,
    data: Path | None,
    out: Path,
    parts: tuple[str, ...],
    names: tuple[str, ...],
    package: bool,
    copies: int | None,
    trials: int | None,
) -> None:
    chosen = set(names or set(NAMES) - {PACKAGE}) | ({PACKAGE} if package else set())
    if PACKAGE in chosen and not find_spec("rasl"):
        raise click.ClickException('The rasl package is not installed. Run: pip install ".[bench]"')
    scale = FULL if full else SMALL
    scale = replace(scale, copies=copies or scale.copies, trials=trials or scale.trials)
    try:
        columns = [column(name) for name in NAMES if name in chosen]
        faces = Trials(load_faces(data), scale, Journal(out / "runs"))
        out.mkdir(parents=True, exist_ok=True)
        with single_threaded_libraries():
            for name, content in _results(parts or PARTS, faces, columns, data):
                if isinstance(content, Figure):
                    content.savefig(out / name)
                else:
                    (out / name).write_text(content, encoding="utf-8")
                click.echo(out / name)
    except (TfmttpError, OSError) as error:
        raise click.ClickException(str(error)) from None


def _results(
    parts: tuple[str, ...], trials: Trials, columns: list[Column], data: Path | None
) -> Iterator[tuple[str, Figure | str]]:
    # Read first, so that a bad file is refused now and not hours later.
    scenes = {scene: load_scene(data, scene, trials.scale) for scene in SCENES if "montages" in parts}
    ours = [column for column in columns if column.name != PACKAGE]
    if "tables" in parts:
        yield "search.md", search.report(trials, columns)
        yield "tables.md", grid.report(trials, columns)
    if "ablations" in parts:
        yield "ablations.md", ablations.report(trials)
    if "convergence" in parts and ours:
        yield "convergence.png", convergence.draw(trials, ours)
    if scenes and ours:
        yield from montages.compare(trials.journal, scenes, ours)


if __name__ == "__main__":
    main()
