"""Proposed impulses that a neighbouring frame or another channel shows too. They are detail of the scene."""

from __future__ import annotations

from dataclasses import replace

import cv2
import numpy as np

from .observed import Channel, Observed

_RING = np.array([(-2, 0), (2, 0), (0, -2), (0, 2), (-2, -2), (-2, 2), (2, -2), (2, 2)])
_ECHO, _SIGMAS = 1 / 3, 3  # of the height, and of the noise
_CELL, _FRAMES = 12, 65  # the pixels and the frames over which the sensor's faults are counted
_FOOTPRINT = np.ones((5, 5), np.uint8)


def without_echoes(block: Observed) -> Observed:
    """L is fitted without the proposals, and so could never explain these. They are put back beforehand."""
    return replace(block, channels=[_restored(channel, block) for channel in block.channels])


def _restored(channel: Channel, block: Observed) -> Channel:
    values, impulses, heights = channel.values, channel.impulses, channel.heights
    if not impulses.size:
        return channel
    frames, rows, columns = np.unravel_index(impulses, values.shape)
    if not (rare := np.flatnonzero(~_is_common(frames, rows, columns, values.shape))).size:
        return channel
    frames, rows, columns = frames[rare], rows[rare], columns[rare]
    bar = np.maximum(
        _ECHO * np.abs(heights[rare]), _SIGMAS * np.sqrt(channel.noise.variance(values.take(impulses[rare])))
    )
    distinct, rises = np.flatnonzero(block.fresh), [np.zeros(len(rare), np.float32)]
    for step in (-1, 1) if block.related else ():
        beside = (np.cumsum(block.fresh) - 1)[frames] + step
        other = distinct[np.clip(beside, 0, len(distinct) - 1)]
        rise = _rises(values, other, rows, columns) + _heights(channel, other, rows, columns)
        rises.append(rise * (beside >= 0) * (beside < len(distinct)))
    # A highlight that only some channels propose would be left as a coloured dot.
    rises += [_rises(each.values, frames, rows, columns) for each in block.channels if each is not channel]
    echoed = (rises * np.sign(heights[rare]) > bar).any(axis=0)

    # Resampling spreads an impulse, and its highest pixel speaks for the others.
    spared = np.zeros(len(impulses), bool)
    for frame in np.unique(frames[echoed]).tolist():
        own = frames == frame
        place, sizes = (rows[own], columns[own]), np.abs(heights[rare[own]])
        highest = np.zeros((2, *values.shape[1:]), np.float32)
        highest[0][place], highest[1][place] = sizes, sizes * echoed[own]
        spared[rare[own]] = np.equal(*(cv2.dilate(each, _FOOTPRINT)[place] for each in highest))
    values.put(impulses[spared], values.take(impulses[spared]) + heights[spared])
    return replace(channel, impulses=impulses[~spared], heights=heights[~spared])


def _is_common(
    frames: np.ndarray, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, ...]
) -> np.ndarray:
    """Whether most frames have a proposal near each: a hot pixel, or salt and pepper, echoes itself."""
    cells = frames, rows // _CELL, columns // _CELL
    struck = np.zeros((shape[0], shape[1] // _CELL + 2, shape[2] // _CELL + 1), np.uint8)
    struck[cells] = 1
    near = cv2.dilate(struck.reshape(-1, struck.shape[2]), np.ones((3, 3), np.uint8))
    shares = cv2.blur(near.reshape(shape[0], -1).astype(np.float32), (1, _FRAMES))
    return shares.reshape(struck.shape)[cells] > 0.5


def _rises(values: np.ndarray, frames: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """How far these pixels stand above those around them."""
    ring = np.ravel_multi_index(
        (frames[:, None], rows[:, None] + _RING[:, 0], columns[:, None] + _RING[:, 1]), values.shape, "clip"
    )
    return values[frames, rows, columns] - np.sort(values.take(ring))[:, 3:5].mean(axis=1)


def _heights(channel: Channel, frames: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Of the impulses that were taken out of these pixels, or 0."""
    pixels = np.ravel_multi_index((frames, rows, columns), channel.values.shape)
    found = np.minimum(np.searchsorted(channel.impulses, pixels), len(channel.impulses) - 1)
    return channel.heights[found] * (channel.impulses[found] == pixels)
