"""What commands print. People read standard error; scripts read standard output."""

from __future__ import annotations

import codecs
import io
import json
import logging
import os
import re
import sys
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import click

from ..pipeline.execution.progress import Advance, Progress

if TYPE_CHECKING:
    from ..files.transforms import FrameRecord

_MOST_NAMED = 20
_IN_ASCII = {"λ": "lambda", "ρ": "rho", "Δ": "delta ", "τ": "tau", "ℓ": "l", "×": "x", "°": " degrees"}

# Control codes, bytes that were not UTF-8, line separators, and the marks that reorder text.
_ACTIVE = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff\u2028-\u202e\u2066-\u2069]")


def inert(text: str) -> str:
    """Spell out what a terminal would obey, since file names can hold anything."""
    return _ACTIVE.sub(lambda found: ascii(found[0])[1:-1].replace("\\udc", "\\x"), text)


def prepare_streams() -> None:
    """A standard stream that is closed, or that cannot spell λ, must not end a run."""
    for descriptor in range(3):
        try:
            os.fstat(descriptor)
        except OSError:
            # The next file to be opened would get its number, and with it what C libraries print.
            os.open(os.devnull, os.O_RDWR)
    for name in ("stdout", "stderr"):
        if (stream := getattr(sys, name)) is None:
            setattr(sys, name, os.fdopen(os.open(os.devnull, os.O_WRONLY), "w", encoding="utf-8"))
        elif isinstance(stream, io.TextIOWrapper):
            codecs.register_error("spell_out", _spell_out)
            stream.reconfigure(errors="spell_out")


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    letters = error.object[error.start : error.end]
    return "".join(_IN_ASCII.get(letter) or ascii(letter)[1:-1] for letter in letters), error.end


def silence_libraries() -> None:
    """What matters of a file's faults is raised. Only the command does this, since the process is its own."""
    logging.getLogger().addHandler(logging.NullHandler())
    warnings.filterwarnings("ignore", module=r"(PIL|tifffile|imageio|astropy|mrcfile|nd2|zarr|h5py)\b")


def say(line: str) -> None:
    try:
        click.echo(inert(line), err=True)
    except OSError:  # no one is listening, which is no reason to fail
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stderr.fileno())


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

    def warn(self, line: str) -> None:
        warn(line)

    @contextmanager
    def stage(self, title: str, total: int, frames: int = 0) -> Iterator[Advance]:
        start = time.perf_counter()
        if self.bars:
            from tqdm import tqdm

            layout = (
                "{desc:12}{percentage:3.0f}% |{bar}| "
                + "{rate_noinv_fmt}, " * bool(frames)
                + "{remaining} left"
            )
            with tqdm(
                desc=title,
                total=(steps := frames or total),
                leave=False,
                bar_format=layout,
                unit=" frames",
                smoothing=0,
            ) as bar:
                yield lambda amount: bar.update(min(amount * steps / total, steps - bar.n))
        else:
            yield lambda amount: None
        self.detail(f"{title}: {time.perf_counter() - start:.2f} s")
