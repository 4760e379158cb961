"""report.html: one offline page that shows whether a run worked."""

from .content import FrameFacts, Mesh, Preview, Report, Trace, previewed_frames
from .page import write_report
from .pictures import thinning, thumbnail

__all__ = [
    "FrameFacts",
    "Mesh",
    "Preview",
    "Report",
    "Trace",
    "previewed_frames",
    "thinning",
    "thumbnail",
    "write_report",
]
