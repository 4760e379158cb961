"""What travels with the pixels from an input to its outputs."""

from __future__ import annotations

import struct
from dataclasses import dataclass, field, replace
from fractions import Fraction
from typing import Any

# TIFF's codes for the unit of a resolution.
NO_UNIT, INCH, CENTIMETRE = 1, 2, 3

_ORIENTATION_TAG = 274


@dataclass(frozen=True)
class Metadata:
    resolution: tuple[Fraction, Fraction] | None = None
    """Pixels per unit, across and down."""
    unit: int = NO_UNIT
    icc: bytes | None = None
    exif: bytes | None = None
    orientation: int = 1
    """EXIF's code for how the stored pixels are turned; 1 once they are upright."""
    png_colour: tuple[tuple[bytes, bytes], ...] = ()
    """PNG's own chunks on gamma and primaries."""
    imagej: dict[str, Any] | None = None
    ome: dict[str, Any] | None = None
    tiff: dict[str, Any] = field(default_factory=dict)
    """Arguments of tifffile's writer that keep the meaning of the samples."""
    no_data: float | None = None
    """The value that marks a missing pixel."""

    def upright(self) -> Metadata:
        """The metadata of the same picture after it has been turned upright."""
        resolution = self.resolution
        if resolution and self.orientation > 4:
            resolution = resolution[1], resolution[0]
        return replace(self, resolution=resolution, orientation=1, exif=self.exif and _reset(self.exif))

    def profile_for(self, channels: int) -> bytes | None:
        """The ICC profile, unless it is for another colour space, as after CMYK has become RGB."""
        return self.icc if self.icc and self.icc[16:20] == (b"RGB " if channels >= 3 else b"GRAY") else None


def resolution_of(across: float | Fraction, down: float | Fraction) -> tuple[Fraction, Fraction] | None:
    return (Fraction(across), Fraction(down)) if across > 0 and down > 0 else None


def upright_size(width: int, height: int, orientation: int) -> tuple[int, int]:
    return (height, width) if orientation > 4 else (width, height)


def exif_fields(block: bytes | None) -> dict[str, Any]:
    """The fields of `Metadata` that an EXIF block gives. A damaged block gives none, as in viewers."""
    exif = (block or b"").removeprefix(b"Exif\0\0")
    try:
        order, entries = _first_directory(exif)
        orientation = 1
        for entry in entries:
            tag, kind = struct.unpack_from(order + "HH", exif, entry)
            if tag == _ORIENTATION_TAG:
                (orientation,) = struct.unpack_from(order + ("I" if kind == 4 else "H"), exif, entry + 8)
    except (KeyError, struct.error):
        return {}
    return {"exif": exif, "orientation": orientation if 1 <= orientation <= 8 else 1}


def _first_directory(exif: bytes) -> tuple[str, range]:
    """The byte order, and where each entry of the first directory starts."""
    order = {b"II": "<", b"MM": ">"}[exif[:2]]
    (start,) = struct.unpack_from(order + "I", exif, 4)
    (count,) = struct.unpack_from(order + "H", exif, start)
    return order, range(start + 2, start + 2 + 12 * count, 12)


def _reset(exif: bytes) -> bytes:
    """Patches the block in place: rebuilding it would break the offsets in a camera maker's notes."""
    order, entries = _first_directory(exif)
    patched = bytearray(exif)
    for entry in entries:
        if struct.unpack_from(order + "H", exif, entry) == (_ORIENTATION_TAG,):
            patched[entry + 2 : entry + 12] = struct.pack(order + "HIHH", 3, 1, 1, 0)
    # The next directory is a thumbnail of the picture before it was turned and aligned.
    patched[entries.stop : entries.stop + 4] = bytes(4)
    return bytes(patched)
