"""One module a file format.

Each has `probe(path, file) -> list[Frame]`, which reads headers, and `decode(frame) -> (pixels, Metadata)`,
which gives the pixels before any turn. For a bad file, both raise ValueError with the reason.
"""

from __future__ import annotations

import re
from importlib import import_module
from pathlib import Path
from types import ModuleType

from ...errors import TfmttpError
from ..names import printable

IMAGE_SUFFIXES = frozenset(
    ".png .apng .jpg .jpeg .jpe .jfif .tif .tiff .btf .tf8 .bmp .dib .pbm .pgm .ppm .pnm .webp .gif".split()  # noqa: SIM905
)
VIDEO_SUFFIXES = frozenset(
    ".avi .mp4 .m4v .mov .mkv .webm .mpg .mpeg .mts .m2ts .wmv .flv .ogv .3gp .y4m .ser".split()  # noqa: SIM905
)
NAMES = "PNG, JPEG, TIFF, BMP, PGM, PPM, WebP or GIF"
TRUNCATED = "it is truncated"

_SIGNATURES = {
    "png": rb"\x89PNG\r\n\x1a\n",
    "jpeg": rb"\xff\xd8\xff",
    "tiff": rb"II[*+]\0|MM\0[*+]",
    "bmp": rb"BM.{12}[\x0c-\x7c]\0\0\0",
    "pnm": rb"P[1-6][\s#]",
    "pillow": rb"GIF8[79]a|RIFF....WEBP",
}


def identify(path: Path, start: bytes) -> str | None:
    """The format of a file that begins with `start`. An image's content counts, not its suffix."""
    for name, signature in _SIGNATURES.items():
        if re.match(signature, start, re.DOTALL):
            return name
    return "video" if path.suffix.lower() in VIDEO_SUFFIXES else None


def reader(name: str) -> ModuleType:
    return import_module(f"{__name__}.{name}")


def reason_for(error: Exception) -> str:
    """Why a file is unreadable. Decoders meet bad data with errors of every type."""
    if isinstance(error, MemoryError | TfmttpError):
        raise error
    if isinstance(error, OSError) and error.strerror:
        return error.strerror.lower()
    if type(error) is ValueError and re.match(r"(it|its|PyAV) ", str(error)):
        return str(error)
    # FFmpeg's messages end with the path; its strerror does not.
    return f"it is corrupt or truncated ({printable(getattr(error, 'strerror', None) or str(error))[:120]})"
