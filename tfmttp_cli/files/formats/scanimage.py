"""What ScanImage's settings say of a file's pages. Each of its generations has its own names for them."""

from __future__ import annotations

import re
from pathlib import Path

import tifffile

_OFF = ("false", "0")


def structure(page: tifffile.TiffPage) -> tuple[int, int, int]:
    """The channels, the slices, and the frames from one volume to the next, with those of the flyback."""
    saved = re.findall(r"\d+", _setting(page, "channelSave", "channelsSave"))
    channels = max(len(saved) or _count(page, "numberOfChannelsSave"), 1)
    slices = _count(page, "actualNumSlices", "numSlices", "stackNumSlices", "numberOfZSlices")
    if slices < 2 or _setting(page, "hStackManager.enable") in _OFF:
        return channels, 1, 1
    discards = (
        _is_fast(page) and _setting(page, "discardFlybackFrames", "fastZDiscardFlybackFrames") not in _OFF
    )
    flyback = _count(page, "numDiscardFlybackFrames", "fastZNumDiscardFrames") * discards
    period = _count(page, "numFramesPerVolumeWithFlyback") // _averaged(page) or slices + flyback
    return channels, slices, max(period, slices)


def repeats_slices(page: tifffile.TiffPage) -> bool:
    """Whether a stack has several frames at one depth before it goes on to the next."""
    if frames := _count(page, "hStackManager.numFramesPerVolume"):
        repeats = frames // structure(page)[1]
    else:
        repeats = (
            1 if _is_fast(page) else _count(page, "framesPerSlice", "acqNumFrames", "acq.numberOfFrames")
        )
    return repeats > _averaged(page)


def _averaged(page: tifffile.TiffPage) -> int:
    """How many frames go into each one that is saved."""
    return _count(page, "logAverageFactor", "loggingAvgFactor") or 1


def _is_fast(page: tifffile.TiffPage) -> bool:
    return _setting(page, "hFastZ.enable", "fastZEnable") in ("true", "1")


def _setting(page: tifffile.TiffPage, *names: str) -> str:
    text = f"{page.software}\n{page.description}"
    found = (re.search(rf"\.{re.escape(name)} ?= ?([^\r\n]*)", text) for name in names)
    return next((match[1].strip() for match in found if match), "")


def _count(page: tifffile.TiffPage, *names: str) -> int:
    return int(value) if (value := _setting(page, *names)).isdecimal() else 0


def next_file(path: Path) -> Path | None:
    """Of the same acquisition: the first number in a name counts acquisitions, and the second their files."""
    if not (name := re.fullmatch(r"(.*_\d+_)(\d+)", path.stem)):
        return None
    return path.with_stem(f"{name[1]}{int(name[2]) + 1:0{len(name[2])}}")
