"""The length that a container gives itself. FFmpeg and libheif read a cut one without a word."""

from __future__ import annotations

from typing import BinaryIO

_BOXES_OF_FRAMES = (b"mdat", b"moov", b"moof", b"meta")


def declared_bytes(file: BinaryIO, file_bytes: int) -> int:
    """Of an AVI, MP4, HEIC or Matroska file; 0 if it does not say."""
    file.seek(0)
    start = file.read(256)
    if start.startswith(b"\x1aE\xdf\xa3") and (segment := start.find(b"\x18S\x80g")) > 0:
        digits = 9 - start[segment + 4].bit_length()
        unknown = (1 << 7 * digits) - 1
        length = int.from_bytes(start[segment + 4 : segment + 4 + digits]) & unknown
        return 0 if length == unknown else segment + 4 + digits + length
    end = 0
    while end + 8 <= file_bytes:
        file.seek(end)
        box = file.read(16)
        if box.startswith(b"RIFF"):
            length = int.from_bytes(box[4:8], "little")
            length = 0 if length in (0, 2**32 - 1) else 8 + length  # written to a pipe, it has none
        elif start[4:8] == b"ftyp" and box[4:8].isalpha():
            length = int.from_bytes(box[8:16] if box.startswith(b"\0\0\0\1") else box[:4])
            if end + length > file_bytes and box[4:8] not in _BOXES_OF_FRAMES:
                break  # a trailer, such as phones and dashboard cameras add
        else:
            break
        if length < 8:
            break
        end += length
    return end
