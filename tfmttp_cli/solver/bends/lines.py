"""The offset between the odd and the even rows of a bidirectional scan."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..geometry.groups import translation
from ..geometry.warp import sample_channels

_FINENESS = 50  # lags to a pixel
_BLUR = 1.0  # pixels. The finest detail along a row is noise and aliasing.
_SIGNIFICANCE = 5.0  # standard errors
_LEAST_OFFSET = 0.1  # pixels
_STRIPS = 8


def row_spectra(image: np.ndarray, used: np.ndarray | None) -> np.ndarray:
    """(strips, frequencies): the cross-spectra of odd and even rows of a (height, width, channels) frame.

    Each odd row meets the rows above and below it, so that a slanting edge does not pass for an offset.
    """
    slopes = np.diff(image.mean(axis=2), axis=1)
    known = np.isfinite(slopes) if used is None else np.isfinite(slopes) & used[:, 1:] & used[:, :-1]
    slopes = np.where(known, slopes, 0)
    reach = 4 * np.abs(slopes).mean() + 1e-30  # so that no hot pixel or bright frame decides
    spectra = np.fft.rfft((slopes / reach).clip(-1, 1) * np.hanning(slopes.shape[1]))
    products = spectra[1:-1:2] * np.conj(spectra[:-2:2] + spectra[2::2])
    products *= np.exp(-np.square(2 * np.pi * _BLUR * np.fft.rfftfreq(slopes.shape[1])))
    return np.array([strip.sum(axis=0) for strip in np.array_split(products, _STRIPS)])


def line_offset(spectra: Sequence[np.ndarray], width: int) -> float:
    """From the `row_spectra` of frames of this `width`; 0 unless their strips agree on it."""
    strips, length = np.sum(spectra, axis=0), (width - 1) * _FINENESS

    def peak(spectrum: np.ndarray) -> float:
        return (
            (int(np.fft.irfft(spectrum, length).argmax()) + length // 2) % length - length // 2
        ) / _FINENESS

    offset = peak(strips.sum(axis=0))
    error = np.std([peak(strips.sum(axis=0) - strip) for strip in strips]) * np.sqrt(_STRIPS - 1)  # jackknife
    return offset if abs(offset) > max(_SIGNIFICANCE * error, _LEAST_OFFSET) else 0.0


def with_lines_met(image: np.ndarray, offset: float) -> np.ndarray:
    """A float32 frame whose odd rows have moved to meet the even ones."""
    if not offset or len(image) < 2:
        return image
    result, odd = image.copy(), np.ascontiguousarray(image[1::2])
    result[1::2] = sample_channels(odd, translation(offset, 0), (odd.shape[1], len(odd)), "linear")
    return result
