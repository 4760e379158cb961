"""The one search: where a frame lies on a template, which is another frame or a likeness from the model.

It works on grids of about 100×100, where threads would only wait for the interpreter's lock.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..geometry.groups import centre, nearest, project, translation
from ..running import evenly
from .detail import Band, Detail, affine_generators, agreement, linearised
from .proposals import by_features, by_shift, by_turn, plausibility

LEAST_EVIDENCE = 12.0
"""In nats. Unrelated pictures reach it in about one search of a thousand."""
_PARAMETER_COST = 2.0  # nats: four times what fitting one gains from noise
CLEAR_GAIN = 1.3  # a turn or a zoom can gain up to this by following a scene's own change
_MOST_STEPS = 8
_SETTLED = 0.2  # grid pixels
_LONGEST_STEP = 2.0
PROBES = 4
_NEAR = 0.1  # of the diagonal
_DISTINCT = 2.5  # grid pixels


@dataclass(frozen=True)
class Match:
    pose: np.ndarray
    """From the template's pixels to the frame's."""
    evidence: float
    """The information in the agreement, less what it takes to say how the pose differs from the hint."""
    correlation: float
    ambiguous: bool = False
    """The scene repeats, and a wrong repeat would match as well."""

    @property
    def holds(self) -> bool:
        return self.evidence >= LEAST_EVIDENCE

    @property
    def is_certain(self) -> bool:
        return self.evidence >= 4 * LEAST_EVIDENCE


@dataclass(frozen=True)
class Pair:
    """A frame to be placed on a template, by a transform with `dof` parameters, probably near `hint`."""

    template: Detail
    frame: Detail
    hint: np.ndarray
    dof: int
    enough: float = 0.5
    """A correlation that leaves no room for a better pose."""

    def quick(self) -> Match:
        """The best match among shifts of the hint, and the slight turns that refining them finds."""
        return self.best_of(by_shift(self.template, self.frame, self.hint))

    def wide(self) -> Match:
        """The best match among all turns and zooms."""
        if self.dof <= 2:
            return self.quick()
        found = self.best_of(by_features(self.template, self.frame, self.hint))
        if found.holds and found.correlation >= self.enough:
            return found
        found = better(found, self.best_of(by_turn(self.template, self.frame, self.hint), most=6))
        found = self.refined(self.refined(found))  # a strong shear takes more steps
        if found.evidence < 0 or found.correlation >= self.enough:
            return found
        # The wrong repeat of a pattern has about the right turn and zoom, under which the right one shows.
        middle = centre(self.frame.size)[None]
        there, here = (project(np.linalg.inv(pose), middle)[0] for pose in (found.pose, self.hint))
        return better(
            found,
            self.best_of(
                by_shift(self.template, self.frame, found.pose @ translation(*there - here)), most=8
            ),
        )

    def best_of(self, proposals: Sequence[np.ndarray], most: int = 4) -> Match:
        """The best after the `most` hopeful have been refined."""
        matches = sorted(
            map(self.at, self.distinct(proposals) or [self.hint]), key=lambda match: -match.evidence
        )
        hopeful = [matches[0], *(each for each in matches[1:most] if each.evidence > matches[0].evidence / 3)]
        return better(*map(self.refined, hopeful))

    def distinct(self, proposals: Sequence[np.ndarray]) -> list[np.ndarray]:
        found: list[np.ndarray] = []
        for pose in proposals:
            if all(sum(self._departure(pose, other)) > _DISTINCT for other in found):
                found.append(pose)
        return found

    def is_sure(self, match: Match) -> bool:
        """It is far beyond chance, and too near the hint to be a repeat or an occluder."""
        near = sum(self._departure(match.pose, self.hint)) * self.frame.step < _NEAR * math.hypot(
            *self.frame.size
        )
        return near and match.is_certain

    def at(self, pose: np.ndarray) -> Match:
        found = agreement(self.template, self.frame, pose)
        shift, deformation = self._departure(pose, self.hint)
        # The farther a search may go, the more poses it has in which to be lucky.
        cost = math.log1p(shift**2)
        if deformation > 1e-3:
            cost += (min(self.dof, 6) - 2) * (_PARAMETER_COST + math.log1p(deformation))
        leap = math.hypot(shift, deformation / 3**0.5) * self.frame.step / math.hypot(*self.frame.size)
        return Match(pose, found.information * plausibility(leap) - cost, found.correlation)

    def refined(self, match: Match) -> Match:
        """Each band in turn may improve the match. A shift stays a shift unless more does clearly better."""
        dof, best = min(self.dof, 6), match
        for fixed, moving in reversed(list(zip(self.template.bands, self.frame.bands, strict=True))):
            # A coarse band has too few pixels to tell a shear.
            pose = _lucas_kanade(
                fixed, moving, best.pose, dof if fixed.step == self.frame.step else min(dof, 4)
            )
            if pose is not best.pose:
                best = better(best, self.at(pose))
        if best is match or (
            dof > 2
            and best.evidence < CLEAR_GAIN * match.evidence
            and self._departure(match.pose, self.hint)[1] < 1e-3
        ):
            return match
        return (
            replace(best, pose=nearest(best.pose[None], dof, self.frame.size)[0]) if dof in (3, 4) else best
        )

    def _departure(self, pose: np.ndarray, other: np.ndarray) -> tuple[float, float]:
        """How far apart two poses are, in grid pixels: by a shift, and by what else they do."""
        change = pose / pose[2, 2] - other / other[2, 2]
        (a, b, c), (d, e, f) = change[:2].tolist()
        x, y = (side / 2 for side in self.template.size)
        deformation = ((a * a + d * d) * x * x + (b * b + e * e) * y * y) ** 0.5
        return float(
            np.hypot(a * x + b * y + c, d * x + e * y + f)
        ) / self.frame.step, deformation / self.frame.step


def better(*matches: Match) -> Match:
    return max(matches, key=lambda match: match.evidence)


def widened(pairs: Sequence[Pair], matches: Sequence[Match]) -> list[Match]:
    """`matches`, or what the wide search finds. It is costly, so it goes on only if it helps a few pairs."""
    found, probes = list(matches), evenly(range(len(pairs)), PROBES)
    for chosen in (probes, [index for index in range(len(pairs)) if index not in probes]):
        for index in chosen:
            if (match := pairs[index].wide()).holds and match.evidence > CLEAR_GAIN * found[index].evidence:
                found[index] = match
        if all(found[index] is matches[index] for index in chosen):
            break
    return found


def _lucas_kanade(fixed: Band, moving: Band, pose: np.ndarray, dof: int) -> np.ndarray:
    """Inverse-compositional steps. Regressing the view on the template and its Jacobian gives gain × Δτ."""
    basis, algebra = linearised(fixed)[: dof + 1], affine_generators(fixed.size)[:dof]
    trust = fixed.view(moving.trust, pose)
    normal = ((basis * trust) @ basis.T).astype(float)
    if normal[0, 0] < 1:
        return pose
    inverse = np.linalg.inv(normal + np.eye(dof + 1) * (1 + 1e-3 * normal[0, 0]))
    for taken in range(_MOST_STEPS):
        fitted = inverse @ (basis @ fixed.view(moving.image, pose))
        if not fitted[0]:
            break
        delta = fitted[1:] / fitted[0]
        length = float(np.sqrt(delta @ delta))
        if length < _SETTLED and not taken:
            break
        pose = pose - pose @ (delta @ algebra).reshape(3, 3) * (
            fixed.step * min(1, _LONGEST_STEP / (length + 1e-9))
        )
        if length < _SETTLED:
            break
    return pose
