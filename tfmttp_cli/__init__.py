"""Align a batch of images and split each into a clean image and its sparse errors."""

from typing import TYPE_CHECKING, Any

from .errors import TfmttpError
from .options import Options
from .version import __version__

if TYPE_CHECKING:
    from .library import Fit, FrameRecord, Result, align, apply

__all__ = ["Fit", "FrameRecord", "Options", "Result", "TfmttpError", "__version__", "align", "apply"]


def __getattr__(name: str) -> Any:
    # Late, so that the command line can answer, and can set the threads, before NumPy loads.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from . import library

    return getattr(library, name)


def __dir__() -> list[str]:
    return __all__
