"""What tifffile leaves to its caller of OME-XML: limits, companion files and calibration."""

from __future__ import annotations

import math
import re
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from .. import limits
from ..names import native

_CALIBRATION = re.compile("(PhysicalSize[XYZ]|TimeIncrement)(Unit)?")
_LARGEST_COMPANION = 1 << 30


def parse(xml: str) -> ElementTree.Element:
    if "<!ENTITY" in xml:
        raise ValueError("its OME-XML defines entities, which can expand without bound")
    try:
        root = ElementTree.fromstring(xml)
    except ElementTree.ParseError as error:
        raise ValueError(f"its OME-XML is corrupt ({error}), so its axes are unknown") from error
    # tifffile makes a list as long as any of these says.
    sizes = [
        [int(pixels.get(f"Size{axis}", 1)) for axis in "ZCT"] for pixels in root.iterfind(".//{*}Pixels")
    ]
    limits.check_count(sum(map(math.prod, sizes)))
    for part in root.iterfind(".//{*}TiffData"):
        limits.check_count(max(int(part.get(name, 0)) for name in ("PlaneCount", "NumPlanes")))
    return root


def read_companion(path: Path) -> str:
    if not path.is_file() or path.stat().st_size > _LARGEST_COMPANION:
        raise ValueError("its companion is not a file of OME-XML")
    data = path.read_bytes()
    if data.startswith((b"\xff\xfe", b"\xfe\xff")):
        return re.sub(r"^<\?xml[^>]*>", "", data.decode("utf-16"))
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        return data.decode("latin-1")


def metadata_file(root: ElementTree.Element) -> str | None:
    """Where a file that has pixels alone says that its description is."""
    pointer = root.find("{*}BinaryOnly")
    return None if pointer is None else native(pointer.get("MetadataFile", ""))


def files(root: ElementTree.Element) -> dict[str, str]:
    """The name of each file of the data set, by its identifier."""
    return {uuid.text or "": uuid.get("FileName", "") for uuid in root.iterfind(".//{*}TiffData/{*}UUID")}


def says_more(root: ElementTree.Element) -> bool:
    """Whether it holds anything besides the axes and `calibration`."""
    return any(
        root.find(f".//{{*}}{name}") is not None
        for name in ("Instrument", "Plane", "ROI", "StructuredAnnotations")
    )


def calibration(root: ElementTree.Element, image: int) -> dict[str, Any]:
    """Pixel size, time step and channel names, as tifffile's writer takes them."""
    if not (images := root.findall("{*}Image/{*}Pixels")):
        return {}
    pixels = images[min(image, len(images) - 1)]
    kept: dict[str, Any] = {key: value for key, value in pixels.items() if _CALIBRATION.fullmatch(key)}
    names = [channel.get("Name") for channel in pixels.iterfind("{*}Channel")]
    if names and all(names):
        kept["Channel"] = {"Name": names}
    return kept
