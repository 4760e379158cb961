"""Parameter files: YAML as people type it, and the commented file that a run leaves."""

from __future__ import annotations

import os
import re
import textwrap
import unicodedata
from pathlib import Path
from typing import Any

import yaml

from ..errors import TfmttpError
from ..options import DECLARED, GROUPS, Options, spelt
from ..options.values import Unfit, Whole, suggestion
from .names import native, portable
from .text import read_text

NAME = "config.yaml"
VERSION = 1
MOST_BYTES = 2**20
MOST_VALUES = 2000
MOST_DEPTH = 8

_ATTRIBUTES = {each.name: each.attribute for each in DECLARED.values()} | {"λ": "lambda_", "ρ": "rho"}
_FLAGS_ONLY = "out config jobs memory scheduler save_model overwrite resume strict quiet verbose json"
_NULLS = ("", "~", "null")


class _Fault(Exception):
    def __init__(self, line: int, complaint: str) -> None:
        super().__init__(f"line {line + 1}: {complaint}")


class _Composer(yaml.BaseLoader):
    """Leaves every scalar as text, since YAML's own guesses (`010` is 8) are traps, and expands no alias."""

    depth = count = 0

    def compose_node(self, parent: Any, index: Any) -> Any:
        self.depth += 1
        self.count += 1
        if self.depth > MOST_DEPTH or self.count > MOST_VALUES:
            raise _Fault(
                self.line,
                f"the limits are {MOST_VALUES} values and {MOST_DEPTH} levels of nesting. "
                "Write one `key: value` a line.",
            )
        node = super().compose_node(parent, index)
        self.depth -= 1
        return node


def read_parameters(path: Path) -> dict[str, Any]:
    """The keys that a file sets, as arguments for `Options`. Paths in it are relative to it."""
    try:
        # A comment in another code page does no harm.
        values = _parse(read_text(path, "parameter file", MOST_BYTES, errors="replace"))
    except _Fault as fault:
        raise TfmttpError(f"{path}, {fault}") from None
    files = {name: value for name, value in values.items() if isinstance(value, Path)}
    return values | {name: path.parent / native(str(file)) for name, file in files.items()}


def _parse(text: str) -> dict[str, Any]:
    values: dict[str, Any] = {}
    lines: dict[str, int] = {}
    for key_node, value_node in _entries(text):
        line = key_node.start_mark.line
        attribute = _attribute(_scalar(key_node), line)
        name = attribute.rstrip("_")
        if attribute in lines:
            raise _Fault(line, f"{name} was already set on line {lines[attribute] + 1}. Keep one of the two.")
        lines[attribute] = line
        try:
            if attribute != "version":
                values[attribute] = DECLARED[attribute].key.value.parse(_raw(value_node))
            elif (version := Whole(least=1).parse(_raw(value_node))) != VERSION:
                raise _Fault(line, f"this is version {version}, and only {VERSION} is known. Upgrade tfmttp.")
        except Unfit as complaint:
            raise _Fault(line, f"{name} {complaint}") from None
    return values


def _entries(text: str) -> list[tuple[yaml.Node, yaml.Node]]:
    # YAML forbids tabs as spacing, and text copied from a page brings no-break spaces.
    text = re.sub(r"(?m)(^|(?<=[:,-]))[\t \xa0]+|(?<![\t \xa0])[\t \xa0]+(?=#|\r?$)", _spaces, text)
    try:
        root = yaml.compose(text.rstrip("\x1a\0"), _Composer)
    except yaml.MarkedYAMLError as error:
        mark = error.context_mark or error.problem_mark
        raise _Fault(
            mark.line if mark else 0,
            f"this is not valid YAML ({error.problem}). Write one `key: value` a line, with no indent.",
        ) from None
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, error.position)
        raise _Fault(line, "there is a control character. Save the file as plain UTF-8 text.") from None
    except (ValueError, OverflowError):
        raise _Fault(0, "a backslash in double quotes is not valid YAML. Use single quotes.") from None
    if root is None or (isinstance(root, yaml.ScalarNode) and root.value in _NULLS):
        return []
    if not isinstance(root, yaml.MappingNode):
        raise _Fault(root.start_mark.line, "expected `key: value`, with a space after the colon.")
    return root.value


def _spaces(found: re.Match[str]) -> str:
    return " " * len(found[0])


def _attribute(typed: str, line: int) -> str:
    name = re.sub(r"[- ]", "_", unicodedata.normalize("NFKC", typed).strip().lower()).strip("_")
    if name == "version":
        return name
    if name in _ATTRIBUTES:
        return _ATTRIBUTES[name]
    if name in _FLAGS_ONLY.split():
        flag = "--" + name.replace("_", "-")
        raise _Fault(line, f"{name} does not shape the result. Give it on the command line, as {flag}.")
    remedy = suggestion(name, [*_ATTRIBUTES, "version"]) or "`tfmttp config` lists the keys."
    raise _Fault(line, f"{typed[:60]!r} is not a key. {remedy}")


def _raw(node: yaml.Node) -> str | list[str] | None:
    if isinstance(node, yaml.SequenceNode):
        return [_scalar(item) for item in node.value]
    text = _scalar(node)
    return None if text.lower() in _NULLS else text


def _scalar(node: yaml.Node) -> str:
    if not isinstance(node, yaml.ScalarNode):
        raise _Fault(node.start_mark.line, "nothing nests here. Give each key one value or one flat list.")
    if "\ufffd" in node.value:
        raise _Fault(node.start_mark.line, "this is not UTF-8 text. Save the file as UTF-8.")
    return node.value


def write_parameters(path: Path, options: Options, folder: Path) -> None:
    path.write_bytes(format_parameters(options, folder).encode())


def format_parameters(options: Options, folder: Path = Path()) -> str:
    """A commented file with every key, to be kept in `folder`."""
    values = spelt(options)
    lines = ["# Parameters for `tfmttp align --config`. Any key may be left out.", f"version: {VERSION}"]
    for group in GROUPS:
        members = [each for each in DECLARED.values() if each.group is group]
        if members:
            lines += ["", f"## {(group.__doc__ or '').split('.')[0]}"]
        for each in members:
            value = values[each.name]
            if isinstance(value, Path):
                value = portable(_relative(value, folder))
            only = f" Only for {', '.join(each.key.methods)}." if each.key.methods else ""
            comment = f"{each.key.help} Takes {each.key.value.expected}.{only}"
            lines += ["", *textwrap.wrap(comment, 100, initial_indent="# ", subsequent_indent="# ")]
            lines.append(_line(each.name, value))
    return "\n".join(lines) + "\n"


def _relative(path: Path, folder: Path) -> str:
    try:
        return Path(os.path.relpath(path.resolve(), folder.resolve())).as_posix()
    except ValueError:  # on another drive
        return path.resolve().as_posix()


def _line(name: str, value: Any) -> str:
    flow = None if isinstance(value, list) else False
    return yaml.safe_dump({name: value}, default_flow_style=flow, allow_unicode=True, width=2**16).rstrip()
