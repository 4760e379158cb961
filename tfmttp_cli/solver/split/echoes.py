"""Proposed impulses that other frames or another channel show too. They are detail of the scene."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import cv2
import numpy as np

from ..geometry.groups import project
from ..running import evenly
from ..statistics import thinned
from .observed import Channel, Observed

_RING = np.array([(-2, 0), (2, 0), (0, -2), (0, 2), (-2, -2), (-2, 2), (2, -2), (2, 2)])
_ECHO, _SIGMAS = 1 / 3, 3  # of the height, and of the noise
_CELL, _FRAMES = 12, 65  # the pixels and the frames over which the sensor's faults are counted
_COMPARED = 16  # frames
_CHANCE = 1e-3  # that other impulses happen to lie where one's echoes would
_CHOICES = np.array([[math.comb(n, k) for k in range(_COMPARED + 1)] for n in range(_COMPARED + 1)])
_APART = 3  # pixels of the sensor: resampling spreads a hot one, and its echo is sought a pixel around
_NEAR, _FOOTPRINT = np.ones((3, 3), np.uint8), np.ones((5, 5), np.uint8)


class _Proposals(NamedTuple):
    frames: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    bars: np.ndarray
    """The rise that is an echo of each. It is negative for a dark one."""


def without_echoes(block: Observed) -> Observed:
    """L is fitted without the proposals, and so could never explain these. They are put back beforehand.

    That holds for all channels together, or a speck would be left in a false colour.
    """
    echoed = np.concatenate([channel.impulses[_echoed(channel, block)] for channel in block.channels])
    return replace(block, channels=[_restored(channel, echoed) for channel in block.channels])


def _echoed(channel: Channel, block: Observed) -> np.ndarray:
    values, heights, echoed = channel.values, channel.heights, np.zeros(len(channel.impulses), bool)
    if not echoed.size:
        return echoed
    deviations = np.sqrt(channel.noise.variance(values.take(channel.impulses)))
    bars = np.copysign(np.maximum(_ECHO * np.abs(heights), _SIGMAS * deviations), heights)
    frames, rows, columns = np.unravel_index(channel.impulses, values.shape)
    proposals = _Proposals(frames, rows, columns, bars)
    if (rare := ~_is_common(proposals, values.shape)).any():
        echoed[rare] = _shown_beside(_Proposals(*(each[rare] for each in proposals)), channel, block)
    if block.related and block.poses is not None:
        echoed |= _moves_with_scene(proposals, channel, block, block.poses)
    return echoed


def _restored(channel: Channel, echoes: np.ndarray) -> Channel:
    """Resampling spreads an impulse, and its highest pixel speaks for the others."""
    values, impulses, heights = channel.values, channel.impulses, channel.heights
    if not (echoed := np.isin(impulses, echoes)).any():
        return channel
    (frames, pixels), spared = np.divmod(impulses, values[0].size), np.zeros(len(impulses), bool)
    for frame in np.unique(frames[echoed]).tolist():
        own = slice(*np.searchsorted(frames, [frame, frame + 1]))
        highest, sizes = np.zeros((2, *values.shape[1:]), np.float32), np.abs(heights[own])
        highest.reshape(2, -1)[:, pixels[own]] = sizes, sizes * echoed[own]
        spared[own] = np.equal(*(cv2.dilate(each, _FOOTPRINT).take(pixels[own]) for each in highest))
    values.put(impulses[spared], values.take(impulses[spared]) + heights[spared])
    return replace(channel, impulses=impulses[~spared], heights=heights[~spared])


def _is_common(proposals: _Proposals, shape: tuple[int, ...]) -> np.ndarray:
    """Whether most frames have a proposal near each: a hot pixel, or salt and pepper, echoes itself."""
    cells = proposals.frames, proposals.rows // _CELL, proposals.columns // _CELL
    struck = np.zeros((shape[0], shape[1] // _CELL + 2, shape[2] // _CELL + 1), np.uint8)
    struck[cells] = 1
    near = cv2.dilate(struck.reshape(-1, struck.shape[2]), _NEAR)
    shares = cv2.blur(near.reshape(shape[0], -1).astype(np.float32), (1, _FRAMES))
    return shares.reshape(struck.shape)[cells] > 0.5


def _shown_beside(proposals: _Proposals, channel: Channel, block: Observed) -> np.ndarray:
    """Whether a neighbouring frame shows each, or another channel that has not proposed it."""
    frames, rows, columns, bars = proposals
    distinct, rises = np.flatnonzero(block.fresh), [np.zeros(len(frames), np.float32)]
    for step in (-1, 1) if block.related else ():
        beside = (np.cumsum(block.fresh) - 1)[frames] + step
        other = distinct[np.clip(beside, 0, len(distinct) - 1)]
        rise = _rises(channel.values, other, rows, columns) + _heights(channel, other, rows, columns)
        rises.append(rise * (beside >= 0) * (beside < len(distinct)))
    rises += [_rises(each.values, frames, rows, columns) for each in block.channels if each is not channel]
    return np.asarray((rises * np.sign(bars) > np.abs(bars)).any(axis=0))


def _moves_with_scene(
    proposals: _Proposals, channel: Channel, block: Observed, poses: np.ndarray
) -> np.ndarray:
    """Whether most frames show each, of those that saw its place with other pixels of the sensor.

    Where impulses are many, some coincide. The binomial distribution tells how often.
    """
    frames, rows, columns, bars = proposals
    points, (compared, shown) = np.column_stack([columns, rows]), np.zeros((2, len(frames)), int)
    on_sensor, chance = project(poses[frames], points[:, None])[:, 0], np.ones(len(frames))
    for other in evenly(np.flatnonzero(block.fresh).tolist(), _COMPARED):
        moved = np.abs(project(poses[other], points) - on_sensor).max(axis=1)
        if not (apart := (moved > _APART) & (block.trust[other, rows, columns] > 0)).any():
            continue
        raw, own = channel.values[other].copy(), frames == other
        raw[rows[own], columns[own]] += channel.heights[own]
        raw -= cv2.medianBlur(raw, 5)
        compared += apart
        for sign in (1, -1):
            peaks, sought = cv2.dilate(sign * raw, _NEAR), np.flatnonzero(apart & (sign * bars > 0))
            echoes = sought[peaks[rows[sought], columns[sought]] > sign * bars[sought]]
            usual = np.sort(thinned(peaks))
            chance[echoes] *= 1 - np.searchsorted(usual, sign * bars[echoes], "right") / usual.size
            shown[echoes] += 1
    return (2 * shown > np.maximum(compared, 2)) & (_CHOICES[compared, shown] * chance < _CHANCE)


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
