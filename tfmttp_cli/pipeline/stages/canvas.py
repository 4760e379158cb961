"""The output's grid: --reference and --canvas, on top of the poses that the solver found."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest

import numpy as np

from ...bend import Bend
from ...errors import TfmttpError
from ...files.frames import Frame
from ...files.limits import check_size
from ...solver.geometry.bends import landings, moved, placed
from ...solver.geometry.groups import Size, corners, project, translation
from ..execution.job import Finding

# A pixel is real if it comes from within half a pixel of a frame's outer pixel centres.
_REACH = 0.5 - 1e-3
_EDGE_POINTS = 512  # four to half a wave of the finest bend


@dataclass(frozen=True, eq=False)
class Canvas:
    anchor: np.ndarray
    """Maps the motion model's pixels to output pixels."""
    size: Size
    slices: int = 1
    depth: float = 0.0
    """The shift in depth that leaves a volume where it is."""

    def holding(self, finding: Finding) -> Finding:
        """The same frame, on this grid."""
        bend = finding.bend and placed(finding.bend, self.anchor)
        # Rounded, so that the reference's is whole.
        shift = round((finding.depth_shift or 0.0) - self.depth, 12) if finding.frame.slices > 1 else None
        return replace(finding, matrix=self.place(finding.matrix), bend=bend, depth_shift=shift)

    def place(self, pose: np.ndarray) -> np.ndarray:
        """The matrix from input pixels to output pixels."""
        matrix = self.anchor @ pose
        matrix /= matrix[2, 2]
        # The reference must come out untouched, whatever its inverse rounded to.
        whole = np.round(matrix)
        return whole + 0.0 if np.abs(matrix - whole).max() < 1e-9 else matrix

    def framed(
        self,
        extent: str,
        poses: Sequence[np.ndarray],
        sizes: Sequence[Size],
        bends: Sequence[Bend | None] = (),
    ) -> Canvas:
        """The same grid, cut or grown by whole pixels to the `extent` of the given frames."""
        if extent == "input":
            return self
        outlines = np.array(
            [
                project(self.place(pose), _outline(size) + _bent_edges(pose, bend, size, extent == "union"))
                for pose, size, bend in zip_longest(poses, sizes, bends)
            ]
        )
        left, top, right, bottom = _union(outlines) if extent == "union" else _common(outlines)
        return Canvas(translation(-left, -top) @ self.anchor, (right - left + 1, bottom - top + 1))


def choose_canvas(extent: str, size: Size, findings: Sequence[Finding], reference: Frame | None) -> Canvas:
    canvas, depth = Canvas(np.eye(3), size), 0.0
    if reference:
        finding = next(finding for finding in findings if finding.frame == reference)
        if finding.status != "ok":
            raise TfmttpError(
                f"The reference {reference.label} could not be aligned: {finding.reason}. Choose another."
            )
        canvas, depth = Canvas(np.linalg.inv(finding.matrix), reference.size), finding.depth_shift or 0.0
    first, slices = 0, max(finding.frame.slices for finding in findings)
    if good := [finding for finding in findings if finding.status == "ok"]:
        parts = [f.matrix for f in good], [f.frame.size for f in good], [f.bend for f in good]
        canvas = canvas.framed(extent, *parts)
        if slices > 1 and extent != "input":
            first, slices = _depth_range(extent, [(f.depth_shift or 0.0) - depth for f in good], slices)
    check_size(canvas.size, "The union canvas", "Use --canvas input.")
    return replace(canvas, slices=slices, depth=depth + first)


def _depth_range(extent: str, shifts: Sequence[float], slices: int) -> tuple[int, int]:
    """The first and the number of the slices that the `extent` keeps."""
    low, high = sorted([min(shifts), max(shifts)], reverse=extent == "common")
    first, last = math.ceil(low - _REACH), math.floor(high + slices - 1 + _REACH)
    if last < first:
        raise TfmttpError("No slice is common to all the aligned volumes. Use --canvas input or union.")
    return first, last - first + 1


def _outline(size: Size) -> np.ndarray:
    return corners(size) + _REACH * np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])


def _bent_edges(matrix: np.ndarray, bend: Bend | None, size: Size, outermost: bool) -> np.ndarray:
    """How to move a frame's corners so that straight edges lie all outside its bent ones, or all inside."""
    if bend is None:
        return np.zeros((4, 2))
    ends, shares = _outline(size), np.linspace(0, 1, _EDGE_POINTS)
    edges = (ends.T[..., None] * (1 - shares) + np.roll(ends, -1, 0).T[..., None] * shares).astype(np.float32)
    landed = landings(matrix, bend, edges)
    x, y = moved(np.linalg.inv(matrix), landed) - edges
    x = np.concatenate([x, x - bend.line_offset], axis=1)
    low, high = (np.min, np.max) if outermost else (np.max, np.min)
    top, right, bottom, left = low(y[0]), high(x[1]), high(y[2]), low(x[3])
    return np.array([[left, top], [right, top], [right, bottom], [left, bottom]])


def _union(outlines: np.ndarray) -> tuple[int, int, int, int]:
    (left, top), (right, bottom) = np.ceil(outlines.min((0, 1))), np.floor(outlines.max((0, 1)))
    return int(left), int(top), int(right), int(bottom)


def _common(outlines: np.ndarray) -> tuple[int, int, int, int]:
    """The largest rectangle of pixels inside all of (n, 4, 2) convex outlines."""
    heights = outlines[..., 1]
    rows = np.arange(np.ceil(heights.min(1).max()), np.floor(heights.max(1).min()) + 1)
    (x0, y0), (x1, y1) = outlines.reshape(-1, 2).T, np.roll(outlines, -1, 1).reshape(-1, 2).T
    slope = (x1 - x0) / np.where(y1 == y0, 1, y1 - y0)
    left, right = np.empty((2, len(rows)))
    for index, y in enumerate(rows):
        crosses = ((np.minimum(y0, y1) <= y) & (y <= np.maximum(y0, y1))).reshape(-1, 4)
        x = (x0 + (y - y0) * slope).reshape(-1, 4)
        left[index] = np.ceil(x.min(1, where=crosses, initial=np.inf).max())
        right[index] = np.floor(x.max(1, where=crosses, initial=-np.inf).min())

    # The intersection is convex too, so a rectangle's top and bottom rows decide how wide it can be.
    largest, best = 0, None
    for top in range(len(rows)):
        lefts, rights = np.maximum(left[top], left[top:]), np.minimum(right[top], right[top:])
        areas = (rights - lefts + 1) * np.arange(1, len(lefts) + 1)
        if areas[last := areas.argmax()] > largest:
            largest = areas[last]
            best = int(lefts[last]), int(rows[top]), int(rights[last]), int(rows[top + last])
    if best is None:
        raise TfmttpError("No pixel is common to all the aligned frames. Use --canvas input or union.")
    return best
