"""What steers a batch. The frames propose each thing to set aside, and probe pairs put it to the test."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import cv2
import numpy as np

from ..geometry.groups import distance
from ..geometry.pyramid import gradients
from ..guides import Guide, Mix
from .glare import glare_limit, glare_share, without_glare
from .joint import Context
from .matching import CLEAR_GAIN, PROBES, better
from .pattern import fixed_pattern
from .probes import Probes, near_and_far, neighbours
from .sensor import Sensor, find_sensor

_MOVED = 1.5  # pixels. Less could be all that a sharp scene has moved, and the pattern would be that scene.
# Light that moves over a relief gains up to 4 without the sign, but the slices explain that better.
_UNSIGNED_GAIN = 5
_WELL_MATCHED = 0.5  # a correlation that leaves no room for such a gain


@dataclass(frozen=True)
class Steering:
    mix: Mix = None
    """`make_guide` applies it."""
    glare: float | None = None
    """How far from its median a frame's values may lie, if some lie beyond."""
    pattern: np.ndarray | None = None
    sensor: Sensor = Sensor()
    unsigned: bool = False
    """Parts of the scene invert their contrast, so only the strength of its edges steers."""

    def applied(self, guide: Guide) -> Guide:
        if self.glare:
            guide = without_glare(guide, self.glare)
        if self.pattern is not None and self.pattern.shape == guide.grey.shape and guide.contrast:
            guide = replace(guide, grey=guide.grey - self.pattern / np.float32(guide.contrast))
        guide = self.sensor.cleared(guide)
        return _edge_strength(guide) if self.unsigned else guide

    def to_arrays(self) -> dict[str, np.ndarray]:
        arrays = {
            "mix": self.mix,
            "glare": self.glare and [self.glare],
            "pattern": self.pattern,
            "fixed": self.sensor.fixed,
            "bands": [axis in self.sensor.bands for axis in (0, 1)],
            "unsigned": [self.unsigned],
        }
        return {name: np.asarray(value) for name, value in arrays.items() if value is not None}

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray]) -> Steering:
        return cls(
            tuple(arrays["mix"].tolist()) if "mix" in arrays else None,
            float(arrays["glare"][0]) if "glare" in arrays else None,
            arrays.get("pattern"),
            Sensor(arrays.get("fixed"), tuple(np.flatnonzero(arrays.get("bands", [])).tolist())),
            bool(arrays.get("unsigned", [False])[0]),
        )


def learn_steering(guides: Sequence[Guide], context: Context) -> tuple[Steering, Sequence[Guide], bool]:
    """Also gives the guides with it applied, and whether those clearly are views of one surface."""
    steering, options, run = Steering(), context.options, context.run
    if options.transform == "none" or len(guides) < 2:
        return steering, guides, True
    if options.search and (glare := _glare(guides, context)):
        steering = Steering(glare=glare)
        guides = list(run(steering.applied, guides))
    if options.sensor_defects and len({guide.size for guide in guides}) == 1:
        pattern = _pattern(guides, context)
        guides = list(map(Steering(pattern=pattern).applied, guides))
        steering = replace(steering, pattern=pattern, sensor=find_sensor(guides, context))
        guides = list(run(steering.sensor.cleared, guides))
    if not options.search:
        return steering, guides, True
    probes = Probes.of(guides, near_and_far(len(guides)), context)
    if _is_unsigned(guides, probes, context):
        return replace(steering, unsigned=True), list(run(_edge_strength, guides)), True
    if not probes.is_one_surface:
        probes = Probes.of(guides, neighbours(len(guides)), context)
    return steering, guides, probes.is_one_surface or probes.widened().is_one_surface


def _glare(guides: Sequence[Guide], context: Context) -> float | None:
    """The limit, if the frames that exceed it most match the others clearly better without what does.

    Also if they do not match the others with it, since it could then only tie them to each other.
    """
    limit = glare_limit(guides)
    shares = np.array([glare_share(guide, limit) for guide in guides])
    if shares.all() or not shares.any():
        return None
    others, chosen = np.flatnonzero(shares == 0), np.argsort(-shares)[: min(PROBES, np.count_nonzero(shares))]
    pairs = [(int(others[np.abs(others - at).argmin()]), at) for at in chosen.tolist()]
    plain = Probes.of(guides, pairs, context)
    if not any(match.holds for match in plain.matches):
        return limit
    cleared = Probes.of(guides, pairs, context, Steering(glare=limit).applied)
    return limit if cleared.evidence.sum() > CLEAR_GAIN * plain.evidence.sum() else None


def _pattern(guides: Sequence[Guide], context: Context) -> np.ndarray | None:
    """If the frames still match without it; and, unless it is plainly no scene, are then seen to move."""
    if (pattern := fixed_pattern(guides)) is None:
        return None
    probes = Probes.of(guides, near_and_far(len(guides)), context, Steering(pattern=pattern.offsets).applied)
    shown = [
        match.holds
        if pattern.is_bare
        else match.is_certain and distance(match.pose, np.eye(3), context.size) > _MOVED * guides[0].shrink
        for match in probes.matches
    ]
    return pattern.offsets if 4 * sum(shown) > len(shown) else None


def _is_unsigned(guides: Sequence[Guide], signed: Probes, context: Context) -> bool:
    """Whether the edges' strength matches far better in two probes than the frames themselves do there."""
    if sum(match.correlation < _WELL_MATCHED for match in signed.matches) < min(2, len(signed.matches)):
        return False
    probes = Probes.of(guides, near_and_far(len(guides)), context, _edge_strength)
    there = [
        better(own, pair.best_of([match.pose]))
        for pair, own, match in zip(signed.pairs, signed.matches, probes.matches, strict=True)
    ]
    gains = probes.evidence / Probes(signed.pairs, there).evidence
    return bool(np.count_nonzero(gains > _UNSIGNED_GAIN) >= min(2, len(gains)))


def _edge_strength(guide: Guide) -> Guide:
    return replace(guide, grey=cv2.magnitude(*gradients(cv2.GaussianBlur(guide.grey, (7, 7), 1.0))))
