"""The descent from the search level to the finest, on which `auto` settles its group."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..geometry.groups import PARAMETERS, distance, nearest
from .batch import Batch
from .joint import JointStep
from .lost import reconsider
from .selection import simplest_group

_SLIGHT_BEND = 2.0  # pixels


def refine(batch: Batch, report: Callable[[int], None]) -> tuple[JointStep, bool]:
    if batch.options.transform == "auto":
        _straighten(batch)
    last = batch.finest_level()
    for level in range(max(batch.level - 1, last), last - 1, -1):
        good = batch.good
        step, descent = batch.descend(batch.poses[good], level)
        for _ in range(2 if batch.options.transform == "auto" else 0):
            if (count := simplest_group(step, descent.poses, batch.count)) == batch.count:
                break
            batch.count = count
            batch.subspaces.clear()
            del step
            step, descent = batch.descend(
                nearest(batch.recentred(descent.poses), count, batch.setting.size), level
            )
        batch.adopt(step, descent, level)
        due = level == batch.level - 1 and not batch.usual_evidence and (level > last or batch.reasons)
        if due and reconsider(batch, step, level) and level == last:
            del step
            step, descent = batch.descend(batch.poses[batch.good], level)
            batch.adopt(step, descent, level)
        report(level)
        if level > last:
            del step
    return step, descent.converged


def _straighten(batch: Batch) -> None:
    """A long mosaic bends a little as it grows. Take that out: a turn that is real will show again."""
    good, size = batch.good, batch.setting.size
    poses = batch.recentred(batch.poses[good])
    shifts = nearest(np.linalg.inv(poses), PARAMETERS["translation"], size)
    drifted = np.any(np.ptp(shifts[:, :2, 2], axis=0) > np.array(size) / 2)
    if drifted and distance(shifts, np.linalg.inv(poses), size).max() < _SLIGHT_BEND:
        batch.count, batch.poses[good] = PARAMETERS["translation"], np.linalg.inv(shifts)
        batch.subspaces.clear()
