"""Shrinking a tile's time courses, which are either brief events or slow changes."""

from __future__ import annotations

import cv2
import numpy as np

_EVENT_FRAMES = 2.0  # a course is judged by its energy under a Gaussian of this deviation
_EVENT_ENERGY = 1.5  # times the noise's: so smoothed, noise stays below it in five frames of six
_LONE_SIGMAS = 3.5  # a single frame stands out by itself beyond this
_CAUTION = 2  # shrinking in frequency rounds an onset a little, so it must do this many times better


def shrink_courses(courses: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """(tiles, rank, frames), given the (tiles, 1, frames) variance of their noise.

    Each is shrunk in time or in frequency, whichever lets less of the noise through.
    """
    count = courses.shape[2]
    courses = courses - np.sort(courses)[..., count // 2, None]
    in_time = _gains(np.square(courses) / variance)
    spectrum = np.fft.rfft(np.concatenate([courses, courses[..., ::-1]], axis=2))
    in_frequency = _gains(np.square(np.abs(spectrum)) / (2 * variance.sum(axis=2, keepdims=True)))
    slow = _CAUTION * in_frequency.sum(axis=2) < in_time.sum(axis=2)
    courses *= in_time
    courses[slow] = np.fft.irfft(spectrum[slow] * in_frequency[slow])[:, :count]
    return courses


def _gains(energies: np.ndarray) -> np.ndarray:
    """Wiener's, from energies along the last axis in units of the noise's."""
    energies = energies + np.float32(1e-6)
    rows = energies.reshape(-1, energies.shape[2])
    nearby = cv2.GaussianBlur(rows, (0, 1), _EVENT_FRAMES).reshape(energies.shape)
    return np.maximum(1 - np.minimum(_EVENT_ENERGY / nearby, np.square(_LONE_SIGMAS**2 / energies)), 0)
