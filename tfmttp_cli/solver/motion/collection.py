"""Collections: pictures of one kind of thing, such as faces or digits, that are no views of one surface.

No two of them match well enough for the search by pairs, but their edges have a mean. It gives each frame its
start, and tells which places the batch shares. The joint step then finishes on those places.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import cv2
import numpy as np

from ..geometry.groups import PARAMETERS, Size, centre, distance, middle_pose, nearest, scaling, translation
from ..geometry.pyramid import Grid, level_count, search_level
from ..geometry.warp import sample
from ..guides import Guide
from ..paper.gauss_newton import Stop, gauss_newton
from ..statistics import median
from .congealing import ELSEWHERE, EdgeStep, departures, leads, scores, search, spread_of
from .edges import UNSIGNED, Edges, MeanEdges, blurred
from .joint import Context
from .prepare import centred


class _Level(NamedTuple):
    side: int
    """Of a square with as many pixels as its grid, whatever the frames' size."""
    sigma: float
    selective: bool


_ROUGH, _COARSE, _FINE = _Level(64, 2.0, False), _Level(64, 1.2, True), _Level(96, 1.2, True)
_STOP = Stop(6, 0.05)
# Correlations with the mean. Unrelated pictures reach 0.1 to 0.2, press photographs 0.3 to 0.6, digits 0.75.
_CHANCE, _LEAST_USUAL, _PLAIN = 0.2, 0.28, 0.68
# What a richer group removes. Turns and zooms: 0.003 from noise, and over 0.03 from faces that were already
# aligned. A stretch: under 0.04 from faces, and over 0.2 from digits. Following corners and not the
# outline: 0.05 to 0.4 from portraits. A relief can gain as much, so `outdoes` asks for more.
_LEAST_GAIN, _RICHER_GAIN = 0.012, 0.07
_SAME_CORNERS = 0.55  # an unsigned correlation: reliefs stay under 0.45, and portraits reach 0.64
_CORNERS_LEAD = 2.4  # an eclipse has 1.8, and portraits 3 and more
_WELL_SHARED = 0.3
_CLEAR_LEAD = 1.2  # what strangers reach
# The usual frame's likeness is 1.3. One stranger in 100 passes this bar, and one real face in 200 fails.
_LEAD_WEIGHT, _LEAST_LIKENESS = 0.3, 0.6
_FEW_FRAMES = 24  # among more, a frame's own part is under a quarter of its score
_LEAST_FRAMES = 5  # fewer can be made to resemble their mean whatever they show


@dataclass(frozen=True)
class Placed:
    starts: np.ndarray
    poses: np.ndarray
    members: np.ndarray
    """Whether each frame is of the collection's kind."""
    least_errors: np.ndarray
    """In pixels. They are large for a frame that would match about as well in another pose."""
    likeness: np.ndarray
    """Each frame's correlation with the mean, whatever the edges' signs, over the usual frame's."""

    def only(self, some: list[int]) -> Placed:
        return Placed(*(each[some] for each in vars(self).values()))


@dataclass(frozen=True)
class Collection:
    size: Size
    dof: int
    coarse: MeanEdges
    fine: MeanEdges
    spread: np.ndarray
    """How far its frames had lain from their starts, in each parameter."""
    correlation: float
    """Of its usual frame with the mean of the others."""
    unsigned: float
    """The same, whatever the edges' signs."""
    lead: float
    """Of that frame's pose over any other."""
    corners: bool
    """Only corners steer. The outline of a head slides as it turns, while eyes and lips stay on it."""

    @property
    def is_plain(self) -> bool:
        """The pictures show little but the thing."""
        return self.correlation > _PLAIN

    @property
    def steers_everywhere(self) -> bool:
        return self.is_plain and not self.corners

    def outdoes(self, guides: Sequence[Guide], poses: np.ndarray) -> bool:
        """Whether its frames agree well whatever the edges' signs, and clearly better than in these `poses`.

        Under a moving light, the signed edges of a relief agree best half a bump off. A disc has no corners.
        """
        if self.unsigned < _SAME_CORNERS or self.lead < _CORNERS_LEAD:
            return False
        other = MeanEdges.of(_Frames(guides, self.size, poses, poses, self.corners).edges(_FINE))
        return _gain(other, self.fine) > _RICHER_GAIN

    def judged(self, frames: _Frames, edges: Edges, leads: np.ndarray, included: bool) -> Placed:
        """A stranger matches weakly, and as well in another pose. A plain ground gives it no such luck."""
        # Light and ground turn a member's signs, while a stranger was placed where its own agree.
        likeness = self.fine.correlations(edges, included, UNSIGNED) / self.unsigned
        if self.is_plain:
            members = self.fine.correlations(edges, included) > _CHANCE
        else:
            ahead = np.log(np.maximum(leads, 1e-3)) / np.log(self.lead)
            members = likeness + _LEAD_WEIGHT * ahead > _LEAST_LIKENESS
        # A thing that resembles itself when shifted, as a stroke does, gives no frame much of a lead.
        errors = (leads < self.lead ** (1 / 3)) * ELSEWHERE * np.sqrt(self.size[0] * self.size[1])
        return Placed(frames.starts, frames.poses, members, errors, likeness)

    def place(self, guides: Sequence[Guide]) -> Placed:
        """Frames that had no part in it."""
        starts = np.array([_start(guide, self.size, self.dof) for guide in guides])
        frames = _Frames(guides, self.size, starts, starts, self.corners).searched(self.coarse, self.dof)
        for level, template in ((_COARSE, self.coarse), (_FINE, self.fine)):
            frames, edges = frames.descended(level, min(self.dof, 6), template, self.spread)
        return self.judged(frames, edges, leads(edges, self.fine, self.dof, False), included=False)

    def rectified(self, guide: Guide, pose: np.ndarray) -> Guide:
        """The frame at `pose` for the joint step: small, and trusted only in the places that are shared."""
        shrink = 1 << search_level(self.size, 1, level_count(self.size, 1))
        width, height = (-(-side // shrink) for side in self.size)
        grey, trust = _view(guide, pose @ scaling(shrink), (width, height))
        trust *= self.weights(Grid(0, 0, (width, height), shrink))
        return replace(guide, grey=grey, trust=None, weight=trust, shrink=shrink, size=self.size)

    def weights(self, grid: Grid) -> np.ndarray:
        if self.steers_everywhere:
            return np.ones(grid.shape, np.float32)
        to_edges = np.linalg.solve(_grid(self.size, _FINE)[0], grid.to_model)
        if self.corners:
            return sample(self.fine.strength, to_edges, grid.size, border=cv2.BORDER_REPLICATE)
        shared = sample(self.fine.shared, to_edges, grid.size, border=cv2.BORDER_REPLICATE)
        return np.minimum(shared / min(_WELL_SHARED, float(shared.max())), 1)

    def finished(self, poses: np.ndarray, changes: np.ndarray) -> np.ndarray:
        """The matrices after the joint step's `changes`. On photographs, it and the edges err as much."""
        if not self.steers_everywhere:
            changes = nearest((np.eye(3) + changes) / 2, self.dof, self.size)
        return np.linalg.inv(poses @ changes)

    def stated(self, placed: Placed, errors: np.ndarray, changes: np.ndarray, usual: float = 0) -> np.ndarray:
        """The error to expect, given the joint step's own `errors` and its `changes` to the edges' poses.

        The middle of two measures errs by half their difference. One frame's may be small by luck, so none is
        under the `usual` one. An error grows as the frame's correlation falls (the Cramér-Rao bound).
        """
        apart = distance(changes, np.eye(3), self.size) / 2
        stated = np.sqrt(errors**2 + apart**2 + median(apart) ** 2)
        stated = np.maximum(stated, usual or median(stated)) / np.clip(placed.likeness, _CHANCE, 1)
        return np.maximum(stated, placed.least_errors)

    def to_arrays(self) -> dict[str, np.ndarray]:
        means = {"coarse": self.coarse, "fine": self.fine}
        arrays = {f"{level}_{name}": getattr(each, name) for level, each in means.items() for name in _PARTS}
        return arrays | {
            "spread": self.spread,
            "likeness": np.array([self.correlation, self.unsigned, self.lead]),
            "corners": np.array([self.corners]),
        }

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray], size: Size, dof: int) -> Collection:
        coarse, fine = (
            MeanEdges(*(arrays[f"{level}_{name}"] for name in _PARTS)) for level in ("coarse", "fine")
        )
        correlation, unsigned, lead = arrays["likeness"].tolist()
        corners = bool(arrays.get("corners", [False])[0])
        return cls(size, dof, coarse, fine, arrays["spread"], correlation, unsigned, lead, corners)


_PARTS = "mean", "variance", "shared"


def congeal(
    guides: Sequence[Guide], given: Sequence[np.ndarray | None], context: Context, corners: bool
) -> tuple[Collection, Placed] | None:
    """`given` holds a pose, or None, for each frame.

    None if the frames share no more than chance gives, or if they differ only in noise.
    """
    if len(guides) < _LEAST_FRAMES:
        return None
    size, told = context.size, PARAMETERS.get(context.options.transform)
    dof = min(told or 4, 4)
    starts = np.array(
        [
            _start(guide, size, dof) if pose is None else pose
            for guide, pose in zip(guides, given, strict=True)
        ]
    )
    frames = _Frames(guides, size, starts, starts, corners)
    for level in (_ROUGH, _ROUGH, _COARSE):
        frames, edges = frames.descended(level, dof)
    if len(guides) > _FEW_FRAMES:
        frames = frames.searched(MeanEdges.of(edges), dof, edges)
    else:
        frames, edges = frames.searched_among_others(dof, edges).descended(_COARSE, dof)
        frames = frames.searched_among_others(dof, edges)
    middle = middle_pose(frames.moves, dof, size)
    frames, edges = replace(frames, poses=frames.poses @ np.linalg.inv(middle)).descended(_COARSE, dof)
    coarse = MeanEdges.of(edges)
    shifted = replace(frames, poses=frames.starts @ nearest(frames.moves, 2, size))
    if dof > 2 and _gain(MeanEdges.of(shifted.edges(_COARSE)), coarse) < _LEAST_GAIN:
        return None
    if (told or (4 if corners else 6)) >= 6:  # a stretch would change whose face it is
        stretched, edges = frames.descended(_COARSE, 6)
        if told or _gain(coarse, MeanEdges.of(edges)) > _RICHER_GAIN:
            (frames, edges), dof = stretched.descended(_COARSE, 6), 6
            coarse = MeanEdges.of(edges)
    frames, edges = frames.descended(_FINE, dof)
    fine = MeanEdges.of(edges)
    correlation, unsigned = (median(fine.correlations(edges, True, each)) for each in (slice(None), UNSIGNED))
    if correlation < _LEAST_USUAL:
        return None
    spread = spread_of(departures(frames.moves, size))
    ahead = leads(edges, fine, dof, included=True)
    collection = Collection(
        size, told or dof, coarse, fine, spread, correlation, unsigned, median(ahead), corners
    )
    if collection.lead < _CLEAR_LEAD and not collection.is_plain:  # its usual frame is as a stranger would be
        return None
    return collection, collection.judged(frames, edges, ahead, included=True)


def _gain(before: MeanEdges, after: MeanEdges) -> float:
    """The share of the frames' differences that has gone; none, if they share no place."""
    was = before.unshared(after.places)
    return 1 - after.unshared(after.places) / was if was else 0.0


@dataclass(frozen=True)
class _Frames:
    guides: Sequence[Guide]
    size: Size
    starts: np.ndarray
    poses: np.ndarray
    corners: bool

    @property
    def moves(self) -> np.ndarray:
        return np.linalg.solve(self.starts, self.poses)

    def edges(self, level: _Level) -> Edges:
        to_model, size = _grid(self.size, level)
        pairs = zip(self.guides, self.poses, strict=True)
        return Edges.of(
            [_view(guide, pose @ to_model, size) for guide, pose in pairs], level.sigma, self.corners
        )

    def descended(
        self, level: _Level, dof: int, template: MeanEdges | None = None, spread: np.ndarray | None = None
    ) -> tuple[_Frames, Edges]:
        """After Gauss-Newton on one level; and their edges there."""
        to_model = _grid(self.size, level)[0]
        to_grid, edges = np.linalg.inv(to_model), self.edges(level)
        step = EdgeStep(edges, to_grid @ self.moves @ to_model, level.selective, template, spread)
        still = np.tile(np.eye(3), (len(self.poses), 1, 1))
        changes = gauss_newton(step, still, dof, _STOP, hold_pose=template is None).poses
        return replace(self, poses=self.poses @ to_model @ changes @ to_grid), edges.warped(changes)

    def searched_among_others(self, dof: int, edges: Edges) -> _Frames:
        """A frame matches its own part of the mean best where it lies, and among few that part is large."""
        template, found = MeanEdges.of(edges), []
        for at, others in enumerate(template.of_others(edges, included=True)):
            one = slice(at, at + 1)
            frame = replace(self, guides=self.guides[one], starts=self.starts[one], poses=self.poses[one])
            own = Edges(edges.planes[one], edges.trust[one])
            found.append(frame.searched(replace(template, mean=others), dof, own))
        starts, poses = np.concatenate([(each.starts, each.poses) for each in found], axis=1)
        return replace(self, starts=starts, poses=poses)

    def searched(self, template: MeanEdges, dof: int, edges: Edges | None = None) -> _Frames:
        """Each frame in its best pose. Those that it has, with these `edges`, compete.

        A picture of another size may have been scaled or cropped, so the search begins at both.
        """
        to_model = _grid(self.size, _COARSE)[0]
        to_grid, starts, poses = np.linalg.inv(to_model), self.starts.copy(), self.poses.copy()
        best = np.full(len(poses), -np.inf)
        if edges is not None:
            best = scores(edges, to_grid @ self.moves @ to_model, template)
        cropped = np.array([centred(guide.size, self.size) for guide in self.guides])
        other = np.abs(np.log(np.abs(np.linalg.det(self.starts)))) > 0.2
        for origins, which in ((self.starts, np.arange(len(poses))), (cropped, np.flatnonzero(other))):
            if not len(which):
                continue
            guides = [self.guides[at] for at in which.tolist()]
            some = replace(self, guides=guides, starts=origins[which], poses=origins[which])
            found, heights = search(some.edges(_COARSE), template, dof)
            higher = heights > best[which]
            at = which[higher]
            starts[at], poses[at] = origins[at], origins[at] @ to_model @ found[higher] @ to_grid
            best[at] = heights[higher]
        return replace(self, starts=starts, poses=poses)


def _start(guide: Guide, size: Size, dof: int) -> np.ndarray:
    """The pose that lays the model on the whole of a frame, if it may zoom."""
    zoom = np.sqrt(guide.size[0] * guide.size[1] / (size[0] * size[1])) if dof >= 4 else 1.0
    return translation(*centre(guide.size)) @ scaling(zoom) @ translation(*-centre(size))


def _grid(size: Size, level: _Level) -> tuple[np.ndarray, Size]:
    """From a level's pixels to the model's, and the size of its grid."""
    step = np.sqrt(size[0] * size[1]) / level.side
    shape = max(round(size[0] / step), 4), max(round(size[1] / step), 4)
    return translation(*centre(size)) @ scaling(step) @ translation(*-centre(shape)), shape


def _view(guide: Guide, pose: np.ndarray, size: Size) -> tuple[np.ndarray, np.ndarray]:
    """The guide and its trust on a grid, without aliasing. `pose` leads to the frame's pixels."""
    grey, to_guide = guide.grey, scaling(1 / guide.shrink) @ pose
    seen = sample(np.ones_like(grey) if guide.trust is None else guide.trust, to_guide, size)
    while (step := np.sqrt(abs(np.linalg.det(to_guide)))) >= 3:
        grey, to_guide = cv2.pyrDown(grey), scaling(0.5) @ to_guide
    if step > 1.2:
        grey = blurred(grey, 0.45 * step)
    return sample(grey, to_guide, size, "cubic" if step <= 1.2 else "linear", cv2.BORDER_REFLECT), seen
