"""Layers of output images, and single ones."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import numpy as np

from .disk import replacing
from .frames import Frame, Layout
from .metadata import Metadata

Kind = Literal["image", "signed", "mask"]

# Rounding works on this many samples at a time, so that it needs no second copy of a large frame.
_BLOCK = 1 << 20


@dataclass(frozen=True)
class Layer:
    """A folder with an output for each frame. Any thread or process may write any frame, also twice."""

    folder: Path
    kind: Kind
    stacks: dict[str, int]
    """Where the pixels start in each stack."""

    def write(
        self,
        frame: Frame,
        values: np.ndarray,
        metadata: Metadata | None = None,
        real: np.ndarray | None = None,
        fill: float = 0,
    ) -> None:
        """Writes `values`, opaque if they have no alpha. Where `real` is false: `fill`, and transparent."""
        form = _form(frame, self.kind)
        values = np.atleast_3d(values)
        if self.kind == "mask":
            values = (values != 0) * np.uint8(255)
        pixels = cast(values, form.dtype)
        if form.alpha and pixels.shape[2] == form.channels:
            opaque = 1 if pixels.dtype.kind == "f" else np.iinfo(pixels.dtype).max
            pixels = np.dstack([pixels, np.full_like(pixels[..., 0], opaque)])
        pixels = pixels[..., : form.channels + form.alpha]
        if real is not None and not real.all():
            blank = cast(np.array([[[fill] * form.channels + [0] * form.alpha]], np.float64), form.dtype)
            pixels = pixels.copy() if np.may_share_memory(pixels, values) else pixels
            pixels[~real] = blank[0, 0]

        name = frame.output_file(as_tiff=self.kind == "signed")
        if name in self.stacks:
            from .formats.tiff_writing import fill_frame

            fill_frame(self.folder / name, self.stacks[name], form.layout, frame.page or 0, pixels)
        else:
            _write_file(self.folder / name, pixels, form.alpha, form.layout, _suited(metadata, self.kind))


def make_layer(folder: Path, frames: Sequence[Frame], size: tuple[int, int], kind: Kind = "image") -> Layer:
    """Makes the folders and the empty stacks. What an interrupted run wrote there is kept."""
    for parent in {folder} | {(folder / name).parent for name in layer_files(frames, kind) if "/" in name}:
        parent.mkdir(parents=True, exist_ok=True)
    stacks: dict[str, int] = {}
    for frame in frames:
        if frame.layout.frame_axis and not frame.problem and (name := frame.output_file()) not in stacks:
            stacks[name] = _make_stack(folder / name, frame, size, kind)
    return Layer(folder, kind, stacks)


def layer_files(frames: Iterable[Frame], kind: Kind = "image") -> list[str]:
    return list(dict.fromkeys(frame.output_file(kind == "signed") for frame in frames if not frame.problem))


def summary_suffix(frames: Iterable[Frame]) -> str:
    return ".tif" if any(frame.is_tiff and not frame.problem for frame in frames) else ".png"


def write_image(
    path: Path, values: np.ndarray, dtype: str | None = None, metadata: Metadata | None = None
) -> None:
    """Writes one PNG or TIFF. In a PNG, a second or fourth channel is alpha."""
    values = np.atleast_3d(values)
    metadata = metadata or Metadata()
    channels = values.shape[2]
    # ImageJ knows channels other than 8-bit RGB only as pages.
    paged = (
        channels > 1 and "photometric" in metadata.tiff and (metadata.imagej, metadata.ome) != (None, None)
    )
    layout = Layout("C", (channels,)) if paged else Layout()
    _write_file(path, cast(values, dtype or values.dtype.name), False, layout, metadata)


def cast(values: np.ndarray, dtype: str) -> np.ndarray:
    """Rounds and clips to what `dtype` holds: an overshoot must not wrap round, nor become infinite."""
    if values.dtype == dtype:
        return values
    result = np.empty(values.shape, dtype)
    whole = result.dtype.kind != "f"
    bounds = np.iinfo(dtype) if whole else np.finfo(dtype)
    work = np.float32 if values.dtype == np.float32 and result.itemsize <= 2 else np.float64
    low, high = float(bounds.min), float(bounds.max)
    if high > bounds.max:  # the largest 64-bit integer rounds up as a float
        high = np.nextafter(high, 0)
    rows = max(_BLOCK // values[0].size, 1)
    for top in range(0, len(values), rows):
        block = np.clip(values[top : top + rows].astype(work, copy=False), low, high)
        if whole:
            np.rint(block, out=block)
            block[np.isnan(block)] = 0
        result[top : top + rows] = block
    return result


def _form(frame: Frame, kind: Kind) -> Frame:
    """The frame as a layer of this kind stores it."""
    if kind == "signed":
        return replace(frame, dtype="float32", alpha=False)
    if kind == "mask":
        axis = frame.layout.frame_axis
        layout = Layout(axis, (frame.layout.frames,), axis) if axis else Layout()
        return replace(frame, dtype="uint8", channels=1, alpha=False, layout=layout)
    return frame


def _suited(metadata: Metadata | None, kind: Kind) -> Metadata:
    """Errors and masks keep the calibration, but nothing that says how to show the picture's values."""
    if metadata is None or kind == "image":
        return metadata or Metadata()
    imagej = metadata.imagej and {
        key: value
        for key, value in metadata.imagej.items()
        if key not in ("min", "max", "Ranges", "LUTs", "Labels", "mode", "cf", "c0", "c1")
    }
    return replace(metadata, icc=None, exif=None, png_colour=(), imagej=imagej)


def _make_stack(path: Path, frame: Frame, size: tuple[int, int], kind: Kind) -> int:
    from .formats.tiff import file_metadata
    from .formats.tiff_writing import TiffPlan, first_pixel, lay_out

    if path.exists():
        return first_pixel(path)
    form = _form(frame, kind)
    plan = TiffPlan(size, form.channels, form.alpha, form.dtype, form.layout)
    with replacing(path) as partial:
        return lay_out(partial, plan, _suited(file_metadata(frame.path).upright(), kind))


def _write_file(path: Path, pixels: np.ndarray, alpha: bool, layout: Layout, metadata: Metadata) -> None:
    height, width, samples = pixels.shape
    # A worker that was given up for lost may still be writing the same frame.
    with replacing(path) as partial:
        if path.suffix == ".png":
            from .formats.png import encode

            with partial.open("wb") as file:
                file.writelines(encode(pixels, metadata))
        else:
            from .formats.tiff_writing import TiffPlan, fill_frame, lay_out

            plan = TiffPlan((width, height), samples - alpha, alpha, pixels.dtype.name, layout)
            fill_frame(partial, lay_out(partial, plan, metadata), layout, 0, pixels)
