"""The quick start of a batch, on its search level."""

from __future__ import annotations

import numpy as np

from ..impulses import median
from ..running import evenly
from .batch import Batch
from .judging import disorder
from .search import grow
from .verdicts import CERTAIN_SCORE, LUCKY_SCORE

_PROBE_FRAMES = 12


def find_start(batch: Batch) -> np.ndarray:
    """Move to the better of two starts, and return the poses from which that one set out.

    A mosaic of matching frames follows any motion, but also follows shading. Staying put and letting
    the slices learn the light follows no shading, but also no large motion.
    """
    good, given = batch.good, batch.poses[batch.good]
    if not batch.count or len(good) < 2:
        return given
    frames, layers = [batch.frames[index] for index in good], batch.layers(batch.level)

    def polished(poses: np.ndarray) -> np.ndarray:
        return batch.descend(poses, batch.level, 2)[1].poses

    stayed = None
    if not batch.options.search or len(good) > 3 * _PROBE_FRAMES:
        batch.poses[good] = stayed = polished(_from_the_top(batch, given))
        if not batch.options.search:
            return given
        some = evenly(range(len(good)), _PROBE_FRAMES)
        probed = grow(
            [frames[index] for index in some], given[some], batch.level, batch.count, batch.setting
        )[0]
        few = [layers[index] for index in some]
        if disorder(few, stayed[some]) < disorder(few, probed) + 0.01:
            return given
    grown, scores = grow(frames, given, batch.level, batch.count, batch.setting)
    batch.poses[good] = grown = batch.recentred(grown)
    if stayed is None and np.sort(scores)[len(scores) // 4] >= CERTAIN_SCORE:
        return grown
    stayed = polished(_from_the_top(batch, given)) if stayed is None else stayed
    moved = polished(grown)
    if median(scores) < LUCKY_SCORE or disorder(layers, stayed) < disorder(layers, moved):
        batch.poses[good] = stayed
        return given
    batch.poses[good] = moved
    return grown


def _from_the_top(batch: Batch, poses: np.ndarray) -> np.ndarray:
    for level in range(min(batch.level + 2, len(batch.frames[0]) - 1), batch.level, -1):
        poses = batch.descend(poses, level, count=min(batch.count, 4))[1].poses
    return poses
