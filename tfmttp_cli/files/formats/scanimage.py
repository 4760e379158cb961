"""What ScanImage's settings say of a file's pages. Each of its generations has its own names for them."""

from __future__ import annotations

import re
from pathlib import Path

import tifffile


def channels_and_slices(page: tifffile.TiffPage) -> tuple[int, int]:
    text = f"{page.software}\n{page.description}"

    def setting(*names: str) -> str:
        found = (re.search(rf"\.{re.escape(name)} ?= ?([^\r\n]*)", text) for name in names)
        return next((match[1].strip() for match in found if match), "")

    saved = re.findall(r"\d+", setting("channelSave", "channelsSave"))
    channels = len(saved) or int(setting("numberOfChannelsSave") or 1)
    slices = setting("actualNumSlices", "numSlices", "stackNumSlices", "numberOfZSlices")
    is_stack = slices.isdecimal() and setting("hStackManager.enable") not in ("false", "0")
    return max(channels, 1), int(slices) if is_stack else 1


def next_file(path: Path) -> Path | None:
    """Of the same acquisition: the first number in a name counts acquisitions, and the second their files."""
    if not (name := re.fullmatch(r"(.*_\d+_)(\d+)", path.stem)):
        return None
    return path.with_stem(f"{name[1]}{int(name[2]) + 1:0{len(name[2])}}")
