"""The arguments and options that several commands share, and the flags that derive from keys."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
from click.shell_completion import CompletionItem

from ..options import DECLARED
from ..options.values import Choice, File, OrAuto, OrFile, OrNumber, Subset, Switch, Unfit, Value, Whole

CHECK_FAILED = 3
"""The exit code when the work was done but a check failed."""

# Paths are checked where they are opened, so that a missing one is bad input and not wrong use.
PATH = click.Path(path_type=Path, readable=False)


class Parsed(click.ParamType):
    """Lets click check and complete a `Value`."""

    def __init__(self, value: Value) -> None:
        self.value = value
        self.name = "N" if isinstance(value, Whole) else "VALUE"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return self.value.parse(value)
        except Unfit as complaint:
            self.fail(f"it {complaint}", param, ctx)

    def shell_complete(
        self, ctx: click.Context, param: click.Parameter, incomplete: str
    ) -> list[CompletionItem]:
        value = self.value.value if isinstance(self.value, OrAuto | OrFile | OrNumber) else self.value
        before, comma, last = incomplete.rpartition(",")
        words = value.words if isinstance(value, Choice | Subset) else ()
        matches = [CompletionItem(before + comma + word) for word in words if word.startswith(last)]
        if not matches and (isinstance(value, File) or isinstance(self.value, OrFile)):
            return [CompletionItem(incomplete, type="file")]
        return matches


def key_option(attribute: str, metavar: str = "VALUE") -> Callable[[Any], Any]:
    """The flag for a key of the parameter file. Its value is None when it is not given."""
    declared = DECLARED[attribute]
    flag, value = "--" + declared.name.replace("_", "-"), declared.key.value
    if isinstance(value, Switch):
        return click.option(flag, attribute, is_flag=True, default=None, help=declared.key.help)
    default = value.plain(declared.default)
    default = ",".join(default) if isinstance(default, list) else default
    listed = isinstance(value, Choice | Subset | OrFile | OrNumber)
    takes = f" Takes {value.expected}." if listed else ""
    help = f"{declared.key.help}{takes}  [default: {default}]"
    return click.option(flag, attribute, type=Parsed(value), metavar=metavar, help=help)


def given(values: dict[str, Any]) -> dict[str, Any]:
    """Those of a command's `values` that were typed, even as `auto`."""
    source = click.get_current_context().get_parameter_source
    return {
        name: value
        for name, value in values.items()
        if source(name) is click.core.ParameterSource.COMMANDLINE
    }


inputs = click.argument("inputs", metavar="INPUT...", nargs=-1, required=True, type=PATH)
out = click.option("--out", "-o", type=PATH, metavar="DIR", required=True, help="The folder to write.")
overwrite = click.option("--overwrite", is_flag=True, help="Replace an earlier run in --out.")
jobs = click.option(
    "--jobs", "-j", type=Parsed(Whole(least=1, most=1024)), help="Threads.  [default: the CPUs it may use]"
)
quiet = click.option("--quiet", "-q", is_flag=True, help="Print only warnings and errors.")
as_json = click.option("--json", "as_json", is_flag=True, help="Print a summary on standard output.")
