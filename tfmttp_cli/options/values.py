"""The kinds of value that a key can hold.

Each takes text, as typed on the command line or in a parameter file, or the Python value itself.
"""

from __future__ import annotations

import math
import numbers
import os
import re
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from difflib import get_close_matches
from pathlib import Path
from typing import Any

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.IGNORECASE | re.ASCII)
_DECIMAL_COMMA = re.compile(r"[+-]?\d+,\d+(e[+-]?\d+)?", re.IGNORECASE)


class Unfit(ValueError):
    """A value of the wrong kind. Its text, if any, is a hint to add to the message."""


class Value(ABC):
    @property
    @abstractmethod
    def expected(self) -> str:
        """What is allowed, in words that can follow "must be"."""

    @abstractmethod
    def convert(self, raw: Any) -> Any:
        """The value that `raw` stands for; raises `Unfit`."""

    def plain(self, value: Any) -> Any:
        """The value as a parameter file spells it."""
        return list(value) if isinstance(value, tuple) else value

    def parse(self, raw: Any) -> Any:
        """Like `convert`, but the error is a whole complaint that can follow the key's name."""
        try:
            return self.convert(raw.strip() if isinstance(raw, str) else raw)
        except Unfit as hint:
            shown = "nothing" if raw is None else repr(raw)
            shown = shown if len(shown) <= 60 else shown[:57] + "..."
            raise Unfit(f"must be {self.expected}, not {shown}. {hint}".strip()) from None


def suggestion(word: str, known: Iterable[str]) -> str:
    close = get_close_matches(word[:100], list(known), n=1)
    return f"Did you mean {close[0]}?" if close else ""


def _either(words: Iterable[str]) -> str:
    *others, last = words
    return f"{', '.join(others)} or {last}" if others else last


def _is_word(raw: Any, *words: str) -> bool:
    return isinstance(raw, str) and raw.strip().lower() in words


def _items(raw: Any) -> list[Any]:
    if isinstance(raw, str):
        return re.findall(r"[^\s,]+", raw)
    return list(raw) if isinstance(raw, Iterable) and not isinstance(raw, Mapping) else [raw]


@dataclass(frozen=True)
class Number(Value):
    """A finite number. `least` and `most` are allowed themselves; `above` and `below` are not."""

    least: float | None = None
    above: float | None = None
    most: float | None = None
    below: float | None = None

    @property
    def expected(self) -> str:
        return f"a number {self._range}".strip()

    @property
    def _range(self) -> str:
        bounds = {"of at least": self.least, "above": self.above, "up to": self.most, "below": self.below}
        return " and ".join(f"{word} {bound:.10g}" for word, bound in bounds.items() if bound is not None)

    def convert(self, raw: Any) -> Any:
        if isinstance(raw, str):
            raw = raw.strip().replace("−", "-")
            if not _NUMBER.fullmatch(raw):
                raise Unfit("Write a decimal point, not a comma." if _DECIMAL_COMMA.fullmatch(raw) else "")
        elif isinstance(raw, bool) or not isinstance(raw, numbers.Real):
            raise Unfit
        try:
            number = float(raw)
        except OverflowError:
            raise Unfit from None
        if (
            not math.isfinite(number)
            or (self.least is not None and number < self.least)
            or (self.above is not None and number <= self.above)
            or (self.most is not None and number > self.most)
            or (self.below is not None and number >= self.below)
        ):
            raise Unfit
        return number


class Whole(Number):
    @property
    def expected(self) -> str:
        return f"a whole number {self._range}".strip()

    def convert(self, raw: Any) -> int:
        number = super().convert(raw)
        if not number.is_integer() or abs(number) >= 2**31:
            raise Unfit
        return int(number)


@dataclass(frozen=True)
class Numbers(Value):
    """`count` numbers; one stands for all of them."""

    each: Number
    count: int

    @property
    def expected(self) -> str:
        return f"{self.each.expected}, or {self.count} of them"

    def convert(self, raw: Any) -> tuple[float, ...]:
        items = _items(raw)
        if len(items) not in (1, self.count):
            raise Unfit("Write a decimal point, not a comma." if _DECIMAL_COMMA.search(str(raw)) else "")
        return tuple(self.each.convert(item) for item in items) * (self.count // len(items))


class ByteCount(Value):
    expected = "a size such as 800MB, 1.5GB or 2GiB"

    def convert(self, raw: Any) -> int:
        found = re.fullmatch(r"(\d{1,18}(?:\.\d*)?|\.\d+) *(?:([kmgt])(i?))?b?", str(raw).lower())
        if not found or not float(found[1]):
            raise Unfit
        power = " kmgt".index(found[2] or " ")
        return math.ceil(float(found[1]) * (1024 if found[3] else 1000) ** power)


class Rectangle(Value):
    expected = "X,Y,W,H in whole pixels, with X and Y from 0 and W and H from 1"

    def convert(self, raw: Any) -> tuple[int, ...]:
        items = _items(raw)
        if len(items) != 4:
            raise Unfit
        return tuple(
            Whole(least=least).convert(item) for item, least in zip(items, (0, 0, 1, 1), strict=True)
        )


class Switch(Value):
    expected = "true or false"

    def convert(self, raw: Any) -> bool:
        if raw is True or _is_word(raw, "true", "yes", "on", "1"):
            return True
        if raw is False or _is_word(raw, "false", "no", "off", "0"):
            return False
        raise Unfit


@dataclass(frozen=True)
class Choice(Value):
    words: tuple[str, ...]
    aliases: Mapping[str, str] = field(default_factory=dict)

    @property
    def expected(self) -> str:
        return _either(self.words)

    def convert(self, raw: Any) -> str:
        if not isinstance(raw, str):
            raise Unfit
        word = raw.strip().lower().replace("_", "-")
        for known in (*self.words, *self.aliases):
            if word == known.replace("_", "-"):
                return self.aliases.get(known, known)
        raise Unfit(suggestion(word, (*self.words, *self.aliases)))


@dataclass(frozen=True)
class Subset(Value):
    """Any of `words`, kept in their order."""

    words: tuple[str, ...]

    @property
    def expected(self) -> str:
        return f"a list from {', '.join(self.words)}; or none"

    def convert(self, raw: Any) -> tuple[str, ...]:
        if _is_word(raw, "none"):
            return ()
        chosen = {Choice(self.words).convert(item) for item in _items(raw)}
        if isinstance(raw, str) and not chosen:
            raise Unfit
        return tuple(word for word in self.words if word in chosen)


class FrameName(Value):
    expected = "a frame, as NAME or NAME:PAGE"

    def convert(self, raw: Any) -> str:
        # Frames given to the library as arrays are named by their index.
        if isinstance(raw, bool) or not isinstance(raw, str | os.PathLike | numbers.Integral) or raw == "":
            raise Unfit
        return str(raw)


class SeriesName(Value):
    expected = "a name, or a number from 0"

    def convert(self, raw: Any) -> str:
        if isinstance(raw, bool) or not isinstance(raw, str | numbers.Integral) or raw == "":
            raise Unfit
        return str(raw)


class AxisLetters(Value):
    expected = "letters from T, Z, C, S, P, Y and X, such as TCYX"

    def convert(self, raw: Any) -> str:
        letters = raw.upper() if isinstance(raw, str) else ""
        if not set("YX") <= set(letters) <= set("TZCSPYX") or len(set(letters)) < len(letters):
            raise Unfit("Y and X must be among them, and none twice.")
        return letters


class File(Value):
    expected = "the path of a file"

    def convert(self, raw: Any) -> Path:
        if not isinstance(raw, str | os.PathLike) or raw == "" or "\0" in str(raw):
            raise Unfit
        return Path(os.path.expanduser(raw))  # noqa: PTH111 - Path.expanduser raises on a name such as ~a.png


@dataclass(frozen=True)
class OrFile(Value):
    value: Value
    suffix: str

    @property
    def expected(self) -> str:
        return f"{self.value.expected}, or a {self.suffix} file"

    def convert(self, raw: Any) -> Any:
        is_file = isinstance(raw, str | os.PathLike) and str(raw).lower().endswith(self.suffix)
        return (File() if is_file else self.value).convert(raw)


@dataclass(frozen=True)
class OrNumber(Value):
    value: Choice

    @property
    def expected(self) -> str:
        return _either([*self.value.words, "a number"])

    def convert(self, raw: Any) -> str | float:
        return (self.value if _is_word(raw, *self.value.words) else Number()).convert(raw)


@dataclass(frozen=True)
class OrAuto(Value):
    """A value, or `None` for the `word` that leaves the choice to the run."""

    value: Value
    word: str = "auto"

    @property
    def expected(self) -> str:
        return f"{self.word} or {self.value.expected}"

    def convert(self, raw: Any) -> Any:
        return None if raw is None or _is_word(raw, self.word) else self.value.convert(raw)

    def plain(self, value: Any) -> Any:
        return self.word if value is None else self.value.plain(value)
