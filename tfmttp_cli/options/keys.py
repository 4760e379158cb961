"""How a key of the parameter file is declared."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, TypeVar

from .values import Value

T = TypeVar("T")


@dataclass(frozen=True)
class Key:
    value: Value
    help: str
    methods: tuple[str, ...] | None
    """The methods that honour the key; None for all of them."""


def key(default: T, value: Value, help: str, methods: tuple[str, ...] | None = None) -> Any:
    return field(default=default, metadata={"key": Key(value, help, methods)})
