"""report.html: one offline page that shows whether a run worked."""

from .content import FrameFacts, Preview, Report, previewed_frames
from .page import write_report
from .pictures import thumbnail

__all__ = ["FrameFacts", "Preview", "Report", "previewed_frames", "thumbnail", "write_report"]
