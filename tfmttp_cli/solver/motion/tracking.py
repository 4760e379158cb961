"""Aligning further frames to a fitted model."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ..geometry.groups import PARAMETERS, nearest
from ..guides import Guide
from .blanks import structure
from .collection import Collection
from .following import Followed, follow
from .joint import Context
from .matching import Match
from .model import MotionModel, Pose
from .prepare import Pyramid, centred, prepare
from .refinement import stop_on
from .tears import tears
from .templates import Placer
from .uncertainty import Uncertainty, followed_uncertainty, near_threshold
from .verdicts import BLANK, UNMATCHED, faults, reason_for, unmoved

if TYPE_CHECKING:
    from ...options import Options

_WHOLE = 0.95  # of the usual correlation. The least tear takes half of it from a tenth of the frame.
_MISSES = 2  # beyond the hits. A glance that misses costs half as much as the search.


class Tracker:
    """Aligns frames to a model that they had no part in. What depends on the model alone is made once."""

    def __init__(self, model: MotionModel, options: Options) -> None:
        self.model, self._context = model, Context(model.size, options)
        self._dof, level = PARAMETERS[model.transform], model.search_level
        self._judged = bool(self._dof and options.verdicts)
        enough = model.usual_match.correlation_for(0.6)
        self._placer = Placer(
            model.subspaces[level : level + 2], self._dof, enough, model.usual_match, self._context
        )

    def track(self, guides: Sequence[Guide], hints: Sequence[Sequence[np.ndarray]]) -> list[Pose]:
        """`hints` holds matrices worth trying for each frame."""
        model, size = self.model, self.model.size
        cleared = [model.steering.applied(guide) for guide in guides]
        if model.collection:
            return self._join(model.collection, cleared)
        frames = prepare(cleared, len(model.subspaces), model.search_level, self._context)
        tried = [
            [np.linalg.inv(matrix) @ model.to_middle for matrix in some[:2]]
            or [centred(guide.size, size) @ model.to_middle]
            for guide, some in zip(guides, hints, strict=True)
        ]
        matches = self._placed(frames, tried) if self._dof else [Match(each[0], 0, 0) for each in tried]
        refusals = [
            BLANK if self._is_blank(guide) else None if model.usual_match.admits(match) else reason_for(match)
            for guide, match in zip(guides, matches, strict=True)
        ]
        admitted = [at for at, reason in enumerate(refusals) if not (self._judged and reason)]
        found = self._refined([frames[at] for at in admitted], [matches[at] for at in admitted])
        refined = dict(zip(admitted, found, strict=True))
        return [
            refined.get(at) or Pose.failed(guide.size, size, refusals[at] or BLANK)
            for at, guide in enumerate(guides)
        ]

    def _placed(self, frames: Sequence[Pyramid], hints: Sequence[Sequence[np.ndarray]]) -> list[Match]:
        """At a glance, until that clearly fails more often than not; and the others by the whole search."""
        glances, credit = [], _MISSES
        for frame, some in zip(frames, hints, strict=True):
            glances.append(self._placer.glance(frame, some[0]) if credit > 0 else None)
            credit += 1 if glances[-1] else -1
        others = [at for at, match in enumerate(glances) if match is None]
        searched = iter(self._placer.place([frames[at] for at in others], [hints[at] for at in others]))
        return [match or next(searched) for match in glances]

    def _is_blank(self, guide: Guide) -> bool:
        return not guide.contrast or structure(guide) <= self.model.least_structure

    def _join(self, collection: Collection, guides: Sequence[Guide]) -> list[Pose]:
        """Pictures of one kind of thing come in no order, so their neighbours give no hint."""
        if not guides:
            return []
        size, placed = self.model.size, collection.place(guides)
        views = list(map(collection.rectified, guides, placed.poses))
        layers = [frame.layers[0] for frame in prepare(views, 1, 0, self._context)]
        still, stop = np.tile(np.eye(3), (len(guides), 1, 1)), stop_on(1, self._context)
        found = follow(layers, still, self.model.subspaces[0], self._dof, stop, self._context)
        errors = followed_uncertainty(found, layers, self._dof, size).own
        stated = collection.stated(placed, errors, found.poses, self.model.uncertainty)
        matrices = collection.finished(placed.poses, found.poses)
        return [
            Pose(matrices[at], float(found.qualities[at]), float(stated[at]))
            if placed.members[at] or not self._judged
            else Pose.failed(guide.size, size, BLANK if self._is_blank(guide) else UNMATCHED)
            for at, guide in enumerate(guides)
        ]

    def _tears(self, frames: Sequence[Pyramid], matches: Sequence[Match], found: Followed) -> np.ndarray:
        """A model holds the noise of its own frames, so in a dim batch all others have a lower quality.

        The usual match has no such bias, and a frame that reaches it has no large part out of place.
        """
        model, level = self.model, self.model.search_level
        whole = [match.correlation > _WHOLE * model.usual_match.correlation > 0 for match in matches]
        shares = np.where(whole, 1, found.qualities / model.quality)
        return tears([frame.layers[level] for frame in frames], found.poses, shares, model.subspaces[level])

    def _refined(self, frames: Sequence[Pyramid], matches: Sequence[Match]) -> Iterator[Pose]:
        if not frames:
            return
        model, size, dof = self.model, self.model.size, self._dof
        poses = np.array([match.pose for match in matches])
        for level in range(max(model.search_level - 1, 0), -1, -1):
            # Against a fixed model a step leaves about a fifth of itself, so the last need not be tiny.
            stop, layers = stop_on(level, self._context), [frame.layers[level] for frame in frames]
            stop = replace(stop, pixels=stop.pixels * (6 if level else 2), spreads=1.5)
            found = follow(layers, poses, model.subspaces[level], dof, stop, self._context)
            poses = found.poses
        matrices = nearest(model.to_middle @ np.linalg.inv(poses), dof or 8, size)
        doubt = followed_uncertainty(found, layers, dof, size)
        if model.quality and self._context.options.bend == "none":
            doubt = doubt.with_error(self._tears(frames, matches, found))
        reach, evidence = model.shrink << model.search_level, np.array([match.evidence for match in matches])
        stated = near_threshold(np.hypot(doubt.own, model.uncertainty), evidence, dof, reach)
        usual = near_threshold(np.array(model.uncertainty), np.array(model.usual_match.evidence), dof, reach)
        reasons = faults(matrices, replace(doubt, whole=stated), float(usual) or np.inf, size, reach)
        for layer, matrix, own, whole, quality, reason in zip(
            layers,
            matrices,
            doubt.own[:, None],
            stated.tolist(),
            found.qualities.tolist(),
            reasons,
            strict=True,
        ):
            if self._judged and reason:
                yield Pose.failed(layer.size, size, reason)
                continue
            if model.still:
                as_it_came = np.linalg.inv(centred(layer.size, size))
                still = unmoved(matrix[None], as_it_came[None], Uncertainty(own, own), size)
                matrix = as_it_came if still else matrix
            yield Pose(matrix, quality, whole)
