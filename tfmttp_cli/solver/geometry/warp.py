"""Resampling. `matrix` sends input pixels to output pixels; a `pose` is its inverse."""

from __future__ import annotations

import math
from dataclasses import dataclass

import cv2
import numpy as np

from .groups import Size, corners, project, translation

_FLAGS = {
    "nearest": cv2.INTER_NEAREST,
    "linear": cv2.INTER_LINEAR,
    "cubic": cv2.INTER_CUBIC,
    "opencv-cubic": cv2.INTER_CUBIC,
    "lanczos": cv2.INTER_LANCZOS4,
}
LONGEST_SIDE = 32000  # OpenCV refuses 32767
_EXACT_CHANNELS = (1, 3, 4)  # with others, OpenCV rounds positions to 1/32 px
# Twelve times the kernel's cubics for distances from 0, 1 and 2 pixels.
_KEYS = (16, -28, 0, 12), (-7, 36, -59, 30), (1, -8, 21, -18)


@dataclass(frozen=True)
class Field:
    """A pose that is no matrix."""

    points: np.ndarray
    """(2, height, width) float32: the x and y that each output pixel samples."""
    line_offset: float = 0.0
    """How much further to the right it samples the odd rows."""

    def as_map(self) -> np.ndarray:
        """(height, width, 2), for cv2.remap. Each pixel has the line offset of its nearest row."""
        x, y = self.points
        return np.dstack([x + np.float32(self.line_offset) * (np.rint(y) % 2), y])

    def sample(self, image: np.ndarray, interpolation: str, border: int) -> np.ndarray:
        (x, y), flag = self.points, _FLAGS[interpolation]
        if not self.line_offset:
            return cv2.remap(image, x, y, flag, None, border)
        if interpolation == "nearest":
            return cv2.remap(image, self.as_map(), None, flag, None, border)
        # Interpolation is linear, so the even and the odd rows can each add their share.
        even, odd = image.copy(), image.copy()
        even[1::2] = odd[::2] = 0
        shifted = x + np.float32(self.line_offset)
        return cv2.remap(even, x, y, flag, None, border) + cv2.remap(odd, shifted, y, flag, None, border)


def sample(
    image: np.ndarray,
    pose: np.ndarray | Field,
    size: Size,
    interpolation: str = "linear",
    border: int = cv2.BORDER_CONSTANT,
    out: np.ndarray | None = None,
) -> np.ndarray:
    """The image at `pose` · (x, y, 1) for each pixel of a grid of `size`."""
    if isinstance(pose, Field):
        return pose.sample(image, interpolation, border)
    if interpolation == "nearest" and border == cv2.BORDER_CONSTANT and is_shift(pose):
        x, y = (math.floor(part + 0.5) for part in pose[:2, 2].tolist())
        return move(
            image, x, y, np.empty((*size[::-1], *image.shape[2:]), image.dtype) if out is None else out
        )
    if max(*size, *image.shape) > LONGEST_SIDE:
        return _sample_in_halves(image, pose, size, interpolation, border, out)
    flags = _FLAGS[interpolation] | cv2.WARP_INVERSE_MAP
    across, down, depth = pose[2].tolist()
    if not (across or down):
        return cv2.warpAffine(image, pose[:2] if depth == 1 else pose[:2] / depth, size, out, flags, border)
    return cv2.warpPerspective(image, pose, size, out, flags, border)


def is_shift(pose: np.ndarray) -> bool:
    return pose[:, :2].tolist() == [[1, 0], [0, 1], [0, 0]] and pose[2, 2] == 1


def move(image: np.ndarray, x: int, y: int, out: np.ndarray) -> np.ndarray:
    """`image` from (x, y) on, and 0 outside it."""
    (height, width), (rows, columns) = image.shape[:2], out.shape[:2]
    top, left = min(max(-y, 0), rows), min(max(-x, 0), columns)
    bottom, right = max(min(height - y, rows), top), max(min(width - x, columns), left)
    out[:top] = out[bottom:] = out[:, :left] = out[:, right:] = 0
    out[top:bottom, left:right] = image[top + y : bottom + y, left + x : right + x]
    return out


def _sample_in_halves(
    image: np.ndarray, pose: np.ndarray, size: Size, interpolation: str, border: int, out: np.ndarray | None
) -> np.ndarray:
    result = np.zeros((*size[::-1], *image.shape[2:]), image.dtype) if out is None else out
    axis = int(size[1] > size[0])
    middle = size[axis] // 2
    last = np.array(image.shape[1::-1]) - 1
    for begin, end in ((0, middle), (middle, size[axis])):
        if begin == end:
            continue
        part = (size[0], end - begin) if axis else (end - begin, size[1])
        moved = pose @ (translation(0, begin) if axis else translation(begin, 0))
        reach = project(moved, corners(part))
        left, top = np.clip(reach.min(axis=0) - 3, 0, last).astype(int)
        right, bottom = np.clip(reach.max(axis=0) + 4, 0, last).astype(int) + 1
        window = np.s_[begin:end] if axis else np.s_[:, begin:end]
        crop = image[top:bottom, left:right]
        result[window] = sample(crop, translation(-left, -top) @ moved, part, interpolation, border)
    return result


def sample_channels(
    image: np.ndarray, pose: np.ndarray | Field, size: Size, interpolation: str
) -> np.ndarray:
    """`sample` for (height, width, channels), with the edge pixels repeated outside."""
    if interpolation == "cubic" and not isinstance(pose, Field) and is_shift(pose):
        return _shifted(image, pose[:2, 2], size)
    whole = image.shape[2] in _EXACT_CHANNELS
    parts = [image] if whole else [np.ascontiguousarray(plane) for plane in np.moveaxis(image, 2, 0)]
    warped = [np.atleast_3d(sample(part, pose, size, interpolation, cv2.BORDER_REPLICATE)) for part in parts]
    return warped[0] if whole else np.concatenate(warped, axis=2)


def _shifted(image: np.ndarray, shift: np.ndarray, size: Size) -> np.ndarray:
    """By Keys's six-point cubic. OpenCV's would move smooth content by 0.297 px for a shift of 0.25."""
    kernels, kept, margins = [], [], []
    for part, side, room in zip(shift.tolist(), image.shape[1::-1], size, strict=True):
        kernels.append(np.array([_keys(abs(tap - part % 1)) for tap in range(-2, 4)]))
        first, length = math.floor(part) - 2, room + 5
        start = min(max(first, 0), side - 1)
        stop = min(max(first + length, start + 1), side)
        before = min(max(start - first, 0), length - (stop - start))
        kept.append(slice(start, stop))
        margins.append((before, length - before - (stop - start)))
    (left, right), (top, bottom) = margins
    window = cv2.copyMakeBorder(image[kept[1], kept[0]], top, bottom, left, right, cv2.BORDER_REPLICATE)
    moved = cv2.sepFilter2D(window, -1, kernels[0], kernels[1], anchor=(0, 0))
    return np.atleast_3d(moved)[: size[1], : size[0]]


def _keys(gap: float) -> float:
    cubic, square, linear, constant = _KEYS[min(int(gap), 2)]
    return (((cubic * gap + square) * gap + linear) * gap + constant) / 12


def replaced(image: np.ndarray, where: np.ndarray, other: np.ndarray) -> np.ndarray:
    """A copy of `image` that takes the pixels `where` from `other`. It is several times as quick as NumPy."""
    return cv2.copyTo(other, np.ascontiguousarray(where).view(np.uint8), image.copy()).reshape(image.shape)


def fill_holes(image: np.ndarray, known: np.ndarray) -> np.ndarray:
    """A float32 image whose unknown pixels hold the mean of the nearest known ones."""
    if known.all():
        return image
    if not known.any():
        return np.zeros_like(image)
    weight = known.astype(np.float32)
    spread = (...,) if image.ndim == 2 else (..., None)
    kept = replaced(np.zeros_like(image), known, image)
    near = cv2.GaussianBlur(weight, (3, 3), 0.6)
    guess = cv2.GaussianBlur(kept, (3, 3), 0.6).reshape(image.shape) / (near + np.float32(1e-9))[spread]
    if not near.all():
        small_weight = cv2.pyrDown(weight)
        small = cv2.pyrDown(kept).reshape(*small_weight.shape, *image.shape[2:])
        small = fill_holes(small / np.maximum(small_weight, 1e-6)[spread], small_weight > 0)
        far = cv2.resize(small, known.shape[::-1]).reshape(image.shape)
        guess = replaced(far, near > 0, guess)
    return replaced(guess, known, image)


def resample(
    pixels: np.ndarray,
    matrix: np.ndarray | Field,
    size: Size,
    interpolation: str,
    missing: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """A (height, width, channels) frame on the output grid, and where it is real.

    An output pixel is real if its nearest input pixel exists and is not missing. Nearest keeps the
    input's type; otherwise the values are floats that are neither rounded nor clipped.
    """
    pose = matrix if isinstance(matrix, Field) else np.linalg.inv(matrix)
    known = np.ones(pixels.shape[:2], bool) if missing is None else ~missing
    if pixels.dtype.kind == "f":
        known &= np.isfinite(pixels).all(axis=2)
    real = sample(known.view(np.uint8), pose, size, "nearest").view(bool)
    if not isinstance(pose, Field) and is_shift(pose) and np.array_equal(pose, np.rint(pose)):
        moved = _nearest(pixels, pose, size)  # a whole-pixel move needs no arithmetic
        return (moved if interpolation == "nearest" else _finite_floats(moved)), real
    if interpolation == "nearest":
        return _nearest(pixels, pose, size), real
    values = _finite_floats(pixels)
    if values.dtype == np.float32:
        return sample_channels(fill_holes(values, known), pose, size, interpolation), real
    # OpenCV is exact only in float32, so wide types go through it as offsets within their own range.
    low, high = (values[known].min(), values[known].max()) if known.any() else (0.0, 0.0)
    span = (high - low) or 1.0
    scaled = fill_holes(((values - low) / span).astype(np.float32), known)
    return sample_channels(scaled, pose, size, interpolation).astype(np.float64) * span + low, real


def _finite_floats(pixels: np.ndarray) -> np.ndarray:
    values = pixels.astype(np.result_type(pixels.dtype, np.float32), order="C", copy=False)
    if pixels.dtype.kind == "f" and not np.isfinite(values).all():
        return np.where(np.isfinite(values), values, 0)
    return values


def _nearest(pixels: np.ndarray, pose: np.ndarray | Field, size: Size) -> np.ndarray:
    """Moves raw bytes, so that every type comes through untouched."""
    raw = np.ascontiguousarray(pixels).view(np.uint8)
    return np.ascontiguousarray(sample_channels(raw, pose, size, "nearest")).view(pixels.dtype)
