"""What commands print. People read standard error; scripts read standard output."""

from __future__ import annotations

import json
import re
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import click

from ..pipeline.execution.progress import Advance, Progress

if TYPE_CHECKING:
    from ..files.transforms import FrameRecord

_MOST_NAMED = 20

# Control codes, bytes that were not UTF-8, line separators, and the marks that reorder text.
_ACTIVE = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff\u2028-\u202e\u2066-\u2069]")


def inert(text: str) -> str:
    """Spell out what a terminal would obey, since file names can hold anything."""
    return _ACTIVE.sub(lambda found: ascii(found[0])[1:-1].replace("\\udc", "\\x"), text)


def say(line: str) -> None:
    click.echo(inert(line), err=True)


def warn(line: str) -> None:
    say(f"Warning: {line}")


def warn_of_frames(records: Sequence[FrameRecord]) -> None:
    troubled = [record for record in records if record.status != "ok"]
    for record in troubled[:_MOST_NAMED]:
        verdict = "was skipped" if record.status == "skipped" else "failed to align"
        warn(f"{record.label} {verdict}: {record.reason}")
    if len(troubled) > _MOST_NAMED:
        warn(f"{len(troubled) - _MOST_NAMED} more frames failed or were skipped; transforms.json names them.")


def print_json(summary: dict[str, Any]) -> None:
    click.echo(json.dumps(summary, indent=2, allow_nan=False))


class Terminal(Progress):
    """Bars on a terminal and none in a log; with `verbose`, also the plan and the time of each stage."""

    def __init__(self, quiet: bool = False, verbose: bool = False) -> None:
        self.bars = not quiet and sys.stderr.isatty()
        self.verbose = verbose

    def detail(self, line: str) -> None:
        if self.verbose:
            say(line)

    @contextmanager
    def stage(self, title: str, total: int) -> Iterator[Advance]:
        start = time.perf_counter()
        if self.bars:
            from tqdm import tqdm

            layout = "{desc:12}{percentage:3.0f}% |{bar}| {elapsed}<{remaining}"
            with tqdm(desc=title, total=total, leave=False, bar_format=layout) as bar:
                yield bar.update
        else:
            yield lambda amount: None
        self.detail(f"{title}: {time.perf_counter() - start:.2f} s")
