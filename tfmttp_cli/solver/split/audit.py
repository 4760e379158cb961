"""A check of the finished layers against `aligned`."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields, replace

import cv2
import numpy as np

from ...fit import Flaws
from ..geometry.pyramid import tall
from ..statistics import median, second_differences, thinned
from .stacks import pooled

_MOST_PIXELS = 30_000  # of a frame; they are taken in bands of rows
_BAND = 16
_SQUARE, _BROAD = 5, 65
_SIGMAS = 3  # of the grain: white noise, averaged over a square, has a fifth of one
_VISIBLE = 0.01  # of the picture's contrast
_GRAINY = 0.02  # of the range of the values: noise from which a picture looks grainy
_BOLD = 0.1  # likewise, for a thing that catches the eye
_ALIKE = 0.6  # a correlation: serial sections have 0.4, and noisy movies 0.9 once they are denoised
_AROUND = np.ones((_SQUARE, _SQUARE), np.uint8)
_RUNS, _RUN = 3, 4
_EXCERPT_PIXELS, _EXCERPT_WIDTH = 24_000, 256


@dataclass(frozen=True)
class Audit:
    """Sums over some frames, on the same sample of each one's pixels."""

    counts: np.ndarray
    """How many frames saw each pixel."""
    sums: np.ndarray
    squares: np.ndarray
    """Of `denoised`, at each pixel."""
    sparse_energy: np.ndarray
    sparse_pixels: np.ndarray
    structured: np.ndarray
    """How many pixels of the residual hold structure."""

    @classmethod
    def total(cls, audits: Iterable[Audit]) -> Audit:
        parts = iter(audits)
        sums = {name: array.astype(float) for name, array in vars(next(parts)).items()}
        for audit in parts:
            for name, array in vars(audit).items():
                sums[name] += array
        return cls(**sums)

    @classmethod
    def joined(cls, audits: Sequence[Audit]) -> Audit:
        """Of different pixels of the same frames."""
        columns = zip(*(vars(each).values() for each in audits), strict=True)
        return cls(*(np.concatenate(parts, None) if parts[0].ndim else np.sum(parts) for parts in columns))

    def to_arrays(self) -> dict[str, np.ndarray]:
        return vars(self)

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray]) -> Audit:
        return cls(*(arrays[field.name] for field in fields(cls)))

    @property
    def sparse_share(self) -> float:
        """Of the energy by which the frames differ from their mean, noise aside."""
        kept = max(float((self.squares - self.sums**2 / np.maximum(self.counts, 1)).sum()), 0)
        return float(self.sparse_energy) / (float(self.sparse_energy) + kept or 1)

    @property
    def flagged(self) -> float:
        """The share of the pixels that are errors."""
        return float(self.sparse_pixels / max(self.counts.sum(), 1))

    @property
    def structure(self) -> float:
        """The share of the pixels."""
        return float(self.structured / max(self.counts.sum(), 1))


def audit_frame(denoised: np.ndarray, sparse: np.ndarray, residual: np.ndarray, real: np.ndarray) -> Audit:
    """The layers are (height, width, channels). Structure is a local mean that outweighs the grain."""
    # `sparse` is counted in full, since a small object could lie between the bands.
    flat, samples = sparse.reshape(len(sparse), -1), max(np.count_nonzero(real) * sparse.shape[2], 1)
    flagged = cv2.countNonZero(flat) / samples
    bands = np.arange(len(real)) // _BAND
    rows = np.flatnonzero(bands % max(real.size // _MOST_PIXELS, 1) == 0)
    clean, errors, rest = (_grey(layer[rows]) for layer in (denoised, sparse, residual))
    real = real[rows]
    local = cv2.blur(rest, (_SQUARE, _SQUARE))
    counted = (real & (errors == 0)).view(np.uint8)
    grain = cv2.meanStdDev(rest - local, mask=counted)[1].item()
    contrast = cv2.meanStdDev(clean, mask=counted)[1].item()
    structured = np.count_nonzero(np.abs(local) > _SIGMAS * max(grain, _VISIBLE * contrast))
    seen, values = real[:, ::2], (clean * real)[:, ::2].astype(float)
    return Audit(
        seen,
        values,
        np.square(values),
        np.array(cv2.norm(flat, cv2.NORM_L2SQR) * seen.sum() / samples),
        np.array(flagged * seen.sum()),
        np.array(structured * seen.size / real.size),
    )


def _grey(image: np.ndarray) -> np.ndarray:
    channels = image.shape[2]
    return (
        image[..., 0].astype(np.float32)
        if channels == 1
        else image @ np.full(channels, 1 / channels, np.float32)
    )


def audited_frames(count: int) -> frozenset[int]:
    """A few runs of consecutive frames, spread over the batch."""
    starts = np.linspace(0, max(count - _RUN, 0), _RUNS).round().astype(int)
    return frozenset(at for start in starts.tolist() for at in range(start, min(start + _RUN, count)))


def excerpt(planes: np.ndarray) -> np.ndarray:
    """A few bands across the middle of (..., height, width) planes."""
    height, width = planes.shape[-2:]
    length = min(width, _EXCERPT_WIDTH)
    count = _EXCERPT_PIXELS // (length * _BAND)
    columns = slice((width - length) // 2, (width + length) // 2)
    if count * _BAND >= height:
        return planes[..., columns]
    tops = (np.arange(1, count + 1) * (height - _BAND) // (count + 1))[:, None]
    return planes[..., columns][..., (tops + np.arange(_BAND)).ravel(), :]


def find_flaws(
    aligned: np.ndarray, denoised: np.ndarray, errors: np.ndarray, seen: np.ndarray, is_even: bool = True
) -> Flaws:
    """From the `excerpt`s of the `audited_frames`: (frames, channels, height, width), and masks for them.

    `is_even` is the `Noise`'s.
    """
    whole = cv2.erode(tall(seen.view(np.uint8)), _AROUND).reshape(seen.shape).view(bool)
    before, after = (np.ascontiguousarray(each.swapaxes(0, 1), np.float32) for each in (aligned, denoised))
    found = [_flaws_of(one, other, errors, whole) for one, other in zip(before, after, strict=True)]
    worst = Flaws(*(max(figures, key=abs) for figures in zip(*found, strict=True)))
    clear = whole & ~errors
    kept, pictures = _centred(after, clear), _centred(before, clear)
    removed, left, contrast = (
        _rms(each, np.broadcast_to(clear, each.shape)) for each in (before - after, kept, pictures)
    )
    # Noise is measured on what the frames do not share. If their bold parts differ, so may their texture.
    unlike = left > removed and _likeness(kept) < _ALIKE
    return worst if is_even and not unlike else replace(worst, texture=removed / (contrast or 1))


def _centred(frames: np.ndarray, clear: np.ndarray) -> np.ndarray:
    """Each about its own mean, and 0 where it is not `clear`."""
    weights = clear / np.maximum(clear.sum(axis=(1, 2), keepdims=True), 1)
    return (frames - (frames * weights).sum(axis=(2, 3), keepdims=True)) * clear


def _likeness(frames: np.ndarray) -> float:
    """Of (channels, frames, height, width): the usual frame's correlation with the next, or 1."""
    cross = np.einsum("cnhw,cnhw->n", frames[:, 1:], frames[:, :-1])
    norms = np.sqrt(np.einsum("cnhw,cnhw->n", frames, frames))
    return median(np.abs(cross) / (norms[1:] * norms[:-1] + 1e-300)) if cross.size else 1.0


def _flaws_of(
    aligned: np.ndarray, denoised: np.ndarray, errors: np.ndarray, seen: np.ndarray
) -> tuple[float, ...]:
    clear, residual = seen & ~errors, aligned - denoised
    values = np.sort(thinned(aligned)[thinned(clear)]).astype(float)
    if not values.size or not (contrast := values[-1 - len(values) // 1000] - values[len(values) // 1000]):
        return 0, 0, 0, 0
    noise = _rms(residual, clear)

    # A fill comes from other frames, but all else from around the pixel in its own.
    low, high = (rule(tall(aligned), _AROUND).reshape(aligned.shape) for rule in (cv2.erode, cv2.dilate))
    low, high = np.where(errors, low.min(axis=0), low), np.where(errors, high.max(axis=0), high)
    bold = _BOLD * contrast + _SIGMAS * noise
    beyond = np.maximum(denoised - high, low - denoised) > bold
    beyond |= _painted_over(aligned, residual, errors, bold)
    invented = np.count_nonzero(beyond & seen) / np.count_nonzero(seen)

    # Errors count too, if hardly any is larger than the noise.
    sizes = np.abs(residual[errors & seen])
    counted = seen if np.count_nonzero(sizes > _SIGMAS * noise) < len(sizes) / 20 else clear
    light = values.mean() - values[len(values) // 1000]
    bias = -float(residual[counted].mean(dtype=float)) / max(light, _BOLD * contrast, noise / 10)

    pairs = clear[1:] & clear[:-1]
    if not pairs.any():
        return invented, bias, 0, 0
    before, after = np.diff(aligned, axis=0), np.diff(denoised, axis=0)
    grains = [_rms(second_differences(tall(each)), _inside(pairs), robust=True) for each in (before, after)]
    noise_kept = grains[1] / grains[0] if grains[0] > _GRAINY * contrast else 0.0

    # Noise that was kept comes and goes from frame to frame, no stronger than the noise that went.
    kept, gone, picture = (pooled(each, _SQUARE) for each in (after, before - after, denoised))
    kept -= pooled(kept, _BROAD)  # a lamp flickers too
    steady = picture - cv2.blur(picture.mean(axis=0), (_BROAD, _BROAD))
    spread = _rms(np.broadcast_to(steady.mean(axis=0), steady.shape), clear)
    turns = np.minimum(np.abs(kept[1:]), np.abs(kept[:-1])) * (kept[1:] * kept[:-1] < 0)
    blotchy = (turns > spread) & (turns < _SIGMAS * _rms(gone, pairs)) & pairs[1:] & pairs[:-1]
    return invented, bias, np.count_nonzero(blotchy) / (np.count_nonzero(pairs[1:]) or 1), noise_kept


def _painted_over(aligned: np.ndarray, residual: np.ndarray, errors: np.ndarray, bold: float) -> np.ndarray:
    """Where a third of the frames lost one and the same thing. That was the scene, under a ghost."""
    lost = _inside(errors).reshape(errors.shape) & (np.abs(residual) > bold)
    counts = lost.sum(axis=0)
    if not (often := counts >= max(len(lost) / 3, _RUN + 1)).any():
        return often
    spread = np.where(lost, aligned, -np.inf).max(axis=0) - np.where(lost, aligned, np.inf).min(axis=0)
    return lost & often & (spread < bold / 2)


def _inside(mask: np.ndarray) -> np.ndarray:
    return cv2.erode(tall(mask.view(np.uint8)), np.ones((3, 3), np.uint8)).view(bool)


def _rms(values: np.ndarray, where: np.ndarray, robust: bool = False) -> float:
    """With `robust`, it comes from the mean size, in which sharp changes count for less."""
    some = thinned(values)[thinned(where)].astype(float)
    if not some.size:
        return 0.0
    return 1.25 * float(np.abs(some).mean()) if robust else float(np.sqrt(np.square(some).mean()))
