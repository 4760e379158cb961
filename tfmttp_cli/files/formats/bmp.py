"""Uncompressed BMP of 8 or 24 bits, which is nearly all of them. Pillow reads the other kinds."""

from __future__ import annotations

import io
import struct
from fractions import Fraction
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from .. import limits
from ..frames import Frame
from ..metadata import CENTIMETRE, Metadata, resolution_of
from . import reader
from .samples import is_grey

_FILE_HEADER_BYTES = 14
_FIELDS = struct.Struct("<10xIIii2xHI4xiiI")


class _Header(NamedTuple):
    pixels_at: int
    length: int
    width: int
    height: int
    """Negative if the top row comes first."""
    bits: int
    compression: int
    across: int
    down: int
    colours: int

    @property
    def row_bytes(self) -> int:
        return (self.width * self.bits + 31) // 32 * 4


def probe(path: Path, file: BinaryIO) -> list[Frame]:
    header = _header(file)
    if header.length < 40 or header.compression or header.bits not in (8, 24):
        return reader("pillow").probe(path, file)
    width, height = header.width, abs(header.height)
    file_bytes = file.seek(0, io.SEEK_END)
    limits.check_frame(width, height, header.bits // 8, file_bytes)
    limits.check_room(width, height, header.pixels_at + header.row_bytes * height, file_bytes)
    grey = header.bits == 8 and is_grey(_palette(file, header))
    return [Frame(path, "bmp", (width, height), 1 if grey else 3)]


def decode(frame: Frame) -> tuple[np.ndarray, Metadata]:
    with frame.path.open("rb") as file:
        header = _header(file)
        width, height = frame.size
        file.seek(header.pixels_at)
        rows = np.frombuffer(file.read(height * header.row_bytes), np.uint8).reshape(height, header.row_bytes)
        rows = rows[:: -1 if header.height > 0 else 1, : width * header.bits // 8]
        if header.bits == 8:
            pixels = _palette(file, header)[:, : frame.channels][rows]
        else:
            pixels = rows.reshape(height, width, 3)[..., ::-1]
    resolution = resolution_of(Fraction(header.across, 100), Fraction(header.down, 100))
    return pixels, Metadata(resolution, CENTIMETRE)


def _header(file: BinaryIO) -> _Header:
    file.seek(0)
    return _Header(*_FIELDS.unpack(file.read(_FIELDS.size).ljust(_FIELDS.size, b"\0")))


def _palette(file: BinaryIO, header: _Header) -> np.ndarray:
    file.seek(_FILE_HEADER_BYTES + header.length)
    entries = file.read(4 * min(header.colours or 256, 256)).ljust(4 * 256, b"\0")
    return np.frombuffer(entries, np.uint8).reshape(256, 4)[:, 2::-1]
