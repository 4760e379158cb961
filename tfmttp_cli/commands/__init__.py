"""The command line. Each command is a thin module here that defines `command` and imports its work late."""

from __future__ import annotations

import atexit
import gc
import os
import signal
import sys
from importlib import import_module
from typing import Any

import click

from ..errors import TfmttpError
from ..version import __version__
from .terminal import inert, prepare_streams, say, silence_libraries

COMMANDS = ("align", "apply", "compare", "config", "synth", "score")
INTERRUPTED = 130

_THREAD_SETTINGS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        return import_module(f"{__name__}.{cmd_name}").command if cmd_name in COMMANDS else None

    def invoke(self, ctx: click.Context) -> Any:
        """Turns every failure into one message and an exit code."""
        try:
            return super().invoke(ctx)
        except click.ClickException as error:
            error.message = inert(error.message)  # type: ignore[misc]
            raise
        except (click.exceptions.Exit, click.Abort, BrokenPipeError):
            raise
        except KeyboardInterrupt as interruption:
            say(f"Interrupted. {interruption}".strip())
            ctx.exit(INTERRUPTED)
        except Exception as error:
            if os.environ.get("TFMTTP_TRACEBACK"):
                raise
            raise click.ClickException(inert(_explained(error))) from None


def _explained(error: Exception) -> str:
    if isinstance(error, TfmttpError):
        return str(error)
    if isinstance(error, MemoryError):
        return "Out of memory. Give a --memory that this machine can spare."
    if isinstance(error, OSError):
        place = f"{os.fsdecode(error.filename)}: " if isinstance(error.filename, str | bytes) else ""
        return f"{place}{error.strerror or error}. Check the path, its permissions and the free space."
    return (
        f"A fault in tfmttp: {type(error).__name__}: {error}. "
        "Please report it, with what TFMTTP_TRACEBACK=1 shows."
    )


@click.group("tfmttp", cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="tfmttp")
def cli() -> None:
    """Align a batch of images, and split each into a clean image and its sparse errors.

    \b
    Examples:
      tfmttp align ./faces --out ./aligned
      tfmttp apply ./aligned/transforms.json ./labels --out ./moved --interpolation nearest
    """


def main() -> None:
    prepare_streams()
    silence_libraries()
    # Our threads run over frames. Those of the numerical libraries would fight them, and would make
    # sums depend on the machine's cores. The libraries read these settings once, as they load.
    os.environ.update(dict.fromkeys(_THREAD_SETTINGS, "1"))
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    # Searching the freshly loaded modules for garbage, and again at exit, would add a fifth to the start-up.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    try:
        cli(prog_name="tfmttp")
    except SystemExit as end:
        if end.code == INTERRUPTED:
            sys.stderr.flush()
            os._exit(INTERRUPTED)  # without waiting for threads that are deep in a computation
        raise
