"""What OME-XML says about the file that it is in.

tifffile would open the other files of a data set, or else drop the axes; here each file stands alone.
"""

from __future__ import annotations

import math
import re
from typing import Any
from xml.etree import ElementTree

import numpy as np

from .. import limits

ABSENT = -1

_CALIBRATION = re.compile("(PhysicalSize[XYZ]|TimeIncrement)(Unit)?")


def images(xml: str, file_name: str, page_count: int, samples: int) -> list[tuple[str, np.ndarray]]:
    """For each image with pages in this file: its axes, and a grid of page numbers or ABSENT."""
    root = _parse(xml)
    files = {(uuid.text, uuid.get("FileName")) for uuid in root.iterfind(".//{*}TiffData/{*}UUID")}
    here = (
        {uuid for uuid, _ in files if uuid == root.get("UUID")}
        or {uuid for uuid, name in files if name == file_name}
        or {uuid for uuid, _ in files if len(files) == 1}  # it was renamed
    )
    found = []
    claimed = 0
    for pixels in root.iterfind("{*}Image/{*}Pixels"):
        parts = pixels.findall("{*}TiffData")
        local = [part for part in parts if (uuid := part.find("{*}UUID")) is None or uuid.text in here]
        if not local:
            continue
        axes = pixels.attrib["DimensionOrder"][:1:-1]
        shape = [
            max(int(pixels.attrib[f"Size{axis}"]) // (samples if axis == "C" else 1), 1) for axis in axes
        ]
        claimed += math.prod(shape)
        limits.check_count(claimed)
        grid = _grid(local, axes, shape, page_count)
        for axis in range(grid.ndim):
            others = tuple(other for other in range(grid.ndim) if other != axis)
            grid = grid.compress((grid != ABSENT).any(others), axis)
        if grid.size:
            found.append((axes, grid))
    return found


def calibration(xml: str) -> dict[str, Any]:
    """Pixel size, time step and channel names, as tifffile's writer takes them."""
    if (pixels := _parse(xml).find("{*}Image/{*}Pixels")) is None:
        return {}
    kept: dict[str, Any] = {key: value for key, value in pixels.items() if _CALIBRATION.fullmatch(key)}
    names = [channel.get("Name") for channel in pixels.iterfind("{*}Channel")]
    if names and all(names):
        kept["Channel"] = {"Name": names}
    return kept


def _parse(xml: str) -> ElementTree.Element:
    if "<!ENTITY" in xml:
        raise ValueError("its OME-XML defines entities, which can expand without bound")
    try:
        return ElementTree.fromstring(xml)
    except ElementTree.ParseError as error:
        raise ValueError(f"its OME-XML is corrupt ({error}), so its axes are unknown") from error


def _grid(parts: list[ElementTree.Element], axes: str, shape: list[int], page_count: int) -> np.ndarray:
    grid = np.full(math.prod(shape), ABSENT)
    for part in parts:
        firsts = [int(part.get(f"First{axis}", 0)) for axis in axes]
        if not all(0 <= first < length for first, length in zip(firsts, shape, strict=True)):
            continue
        start, page = int(np.ravel_multi_index(firsts, shape)), int(part.get("IFD", 0))
        count = int(part.get("PlaneCount", part.get("NumPlanes", 1 if "IFD" in part.attrib else page_count)))
        count = max(min(count, page_count - page, grid.size - start), 0)
        grid[start : start + count] = np.arange(page, page + count)
    return grid.reshape(shape)
