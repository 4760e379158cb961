"""Which pages of a TIFF are frames, and which are channels of one frame."""

from __future__ import annotations

import json
import math
import re
import struct
from collections.abc import Sequence

import numpy as np
import tifffile

from .. import limits
from ..frames import Layout

ABSENT = -1

_AXIS_NAMES = {"T": "time points", "Z": "slices", "C": "channels", "R": "positions"}


def page_at(tiff: tifffile.TiffFile, offset: int) -> tifffile.TiffPage:
    """The page whose tags start at `offset`, without a walk through the pages before it."""
    if offset == tiff.pages.first.offset:
        return tiff.pages.first
    tiff.filehandle.seek(offset)
    return tifffile.TiffPage(tiff, index=1)


def arrange(tiff: tifffile.TiffFile) -> tuple[Layout, list[int]]:
    """The layout, and for each of its pages the offset of its tags (of its data, if contiguous) or ABSENT."""
    offsets, whole = _chain(tiff)
    first = tiff.pages.first
    if (first.is_ome or first.is_stk or first.is_fluoview or first.is_scanimage) and (
        found := _from_series(tiff, offsets, whole)
    ):
        return found

    axes = _imagej_axes(tiff) if first.is_imagej else _shaped_axes(first)
    count = math.prod(length for _, length in axes)
    if count > len(offsets):
        start = first.dataoffsets[0]
        if first.is_final and (
            not whole or (len(offsets) == 1 and start + 2 * first.nbytes <= tiff.filehandle.size)
        ):
            return _contiguous(axes, start, first.nbytes)
        if not whole:
            limits.check_count(count)
            return _layout(axes), offsets + [ABSENT] * (count - len(offsets))
        # Otherwise the description is left over from a stack that these pages were cut from.
    elif count == len(offsets) and whole:
        return _layout(axes), offsets
    elif count > 1 and len(offsets) % count == 0 and "C" in dict(axes) and whole:  # appended block by block
        others = [(axis, length) for axis, length in axes if axis != "C" and length > 1]
        channels = dict(axes)["C"]
        if len(others) < 2 and axes[-1][0] == "C":
            return _layout(
                [(others[0][0] if others else "T", len(offsets) // channels), ("C", channels)]
            ), offsets

    pages = offsets[:1] if len(offsets) == 1 else _without_previews(tiff, offsets)
    pages += [] if whole else [ABSENT]
    return _layout([("I", len(pages))]), pages


def _chain(tiff: tifffile.TiffFile) -> tuple[list[int], bool]:
    """The offset of each page's tags, and whether the chain of them ends as it should."""
    file, form = tiff.filehandle, tiff.tiff
    offsets: dict[int, None] = {}
    offset = tiff.pages.first.offset
    while offset and offset not in offsets and offset < file.size:
        try:
            file.seek(offset)
            (tags,) = struct.unpack(form.tagnoformat, file.read(form.tagnosize))
            file.seek(min(offset + form.tagnosize + tags * form.tagsize, file.size))
            (following,) = struct.unpack(form.offsetformat, file.read(form.offsetsize))
        except struct.error:
            break
        offsets[offset] = None
        limits.check_count(len(offsets))
        offset = following
    return list(offsets), offset == 0


def _without_previews(tiff: tifffile.TiffFile, offsets: list[int]) -> list[int]:
    def is_preview(offset: int) -> bool:
        try:
            page = page_at(tiff, offset)
        except Exception:  # it stays a frame, and is reported as a corrupt one
            return False
        return page.is_reduced or page.is_mask

    return [offset for offset in offsets if not is_preview(offset)] or offsets


def _imagej_axes(tiff: tifffile.TiffFile) -> list[tuple[str, int]]:
    said = dict(
        re.findall(r"^(images|frames|slices|channels)=(\d+)", tiff.pages.first.description, re.MULTILINE)
    )
    axes = [
        (axis, int(said.get(key, 1)))
        for axis, key in zip("TZC", ("frames", "slices", "channels"), strict=True)
    ]
    if (
        tiff.pages.first.samplesperpixel == axes[2][1]
        and int(said.get("images", 1)) == axes[0][1] * axes[1][1]
    ):
        axes.pop()  # the channels are the colours within each page
    return axes if math.prod(length for _, length in axes) > 1 else [("I", int(said.get("images", 1)))]


def _shaped_axes(first: tifffile.TiffPage) -> list[tuple[str, int]]:
    """The axes over pages, from the description that tifffile writes."""
    try:
        said = json.loads(first.shaped_description or "")
        shape = [int(length) for length in said["shape"]]
        axes = list(zip(str(said.get("axes") or "I" * len(shape)).upper(), shape, strict=True))
    except (ValueError, KeyError, TypeError, RecursionError):
        return []
    within_page = 1
    while axes and within_page < first.size:
        within_page *= axes.pop()[1]
    return axes if within_page == first.size else []


def _from_series(tiff: tifffile.TiffFile, offsets: list[int], whole: bool) -> tuple[Layout, list[int]] | None:
    """The layout that OME or a microscope's own tags give, cut down to what is in this file."""
    if not whole:
        raise ValueError("it is truncated")
    # tifffile makes a list as long as the XML claims.
    limits.check_count(
        sum(
            math.prod(int(length) for length in re.findall(r"""Size[TZC]\s*=\s*["']\s*(\d+)""", element))
            for element in re.findall(r"<(?:\w+:)?Pixels\b[^>]*", tiff.pages.first.description)
        )
    )
    present = [series for series in tiff.series if series.kind not in ("generic", "uniform")]
    if len(present) > 1:
        raise ValueError(
            f"it holds {len(present)} series, such as stage positions; save each in a file of its own"
        )
    if not present:
        return None
    series = present[0]
    axes = [
        (axis, length) for axis, length in zip(series.axes, series.shape, strict=True) if axis not in "YXS"
    ]
    if series.is_truncated and series.dataoffset:
        return _contiguous(axes, series.dataoffset, series.keyframe.nbytes)
    grid = np.array([ABSENT if page is None else offsets[page.index] for page in series])
    grid = grid.reshape([length for _, length in axes])
    for axis in range(grid.ndim):
        others = tuple(other for other in range(grid.ndim) if other != axis)
        grid = grid.compress((grid != ABSENT).any(others), axis)
    return _layout(
        [(axis, length) for (axis, _), length in zip(axes, grid.shape, strict=True)]
    ), grid.ravel().tolist()


def _contiguous(axes: Sequence[tuple[str, int]], start: int, page_bytes: int) -> tuple[Layout, list[int]]:
    count = math.prod(length for _, length in axes)
    limits.check_count(count)
    return _layout(axes, contiguous=True), [start + page * page_bytes for page in range(count)]


def _layout(axes: Sequence[tuple[str, int]], contiguous: bool = False) -> Layout:
    axes = [(axis, length) for axis, length in axes if length > 1]
    letters = "".join(axis for axis, _ in axes)
    frame_axis = letters.replace("C", "", 1)
    if len(frame_axis) > 1 or letters == "CC":
        found = " × ".join(f"{length} {_AXIS_NAMES.get(axis, 'pages')}" for axis, length in axes)
        raise ValueError(
            f"it has the axes {letters}YX ({found}), and only one axis besides channels can be aligned; "
            "save a projection, or each slice or position as a stack of its own"
        )
    return Layout(letters, tuple(length for _, length in axes), frame_axis, contiguous)
