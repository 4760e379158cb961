"""The things compared: the six methods, the paper's own settings, and the `rasl` package."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from tfmttp_cli.files.parameters import read_parameters
from tfmttp_cli.options.model import METHODS

DEFAULT, PAPER, PACKAGE = "tfm-ttp", "paper.yaml", "rasl-package"
RIVALS = tuple(method for method in METHODS if method != DEFAULT)
NAMES = (PACKAGE, *RIVALS, PAPER, DEFAULT)


@dataclass(frozen=True)
class Column:
    name: str
    keys: dict[str, Any] = field(default_factory=dict)
    """Arguments of `align`."""

    def changed(self, **keys: Any) -> "Column":
        return replace(self, keys=self.keys | keys)


def column(name: str) -> Column:
    if name == PAPER:
        return Column(name, read_parameters(Path(__file__).parents[1] / "configs" / PAPER))
    return Column(name, {} if name == PACKAGE else {"method": name})
