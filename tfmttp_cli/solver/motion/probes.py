"""A few pairs of frames, whose matches tell what a batch shares before all of it is searched."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..geometry.pyramid import build_layers, level_count, search_level
from ..guides import Guide
from ..running import evenly
from .detail import Detail, agreement
from .joint import Context
from .matching import LEAST_EVIDENCE, Match, Pair, widened
from .prepare import centred

Pairs = Sequence[tuple[int, int]]

_PAIRS = 8
_LAG = 3
GRADUAL = 0.8  # most series have over 0.95, and photographs sorted by person under 0.65


def neighbours(count: int) -> Pairs:
    return [(first, first + 1) for first in evenly(range(count - 1), _PAIRS)]


def near_and_far(count: int) -> Pairs:
    """Near pairs resemble each other in any scene, and far ones have moved in any drift."""
    lags = np.geomspace(1, max(count // 2, 1), 3).round().astype(int).tolist()
    firsts = evenly(range(count - 1), _PAIRS)
    return sorted({(first, (first + lags[at % 3]) % count) for at, first in enumerate(firsts)})


def frames_of(pairs: Pairs) -> list[int]:
    return sorted({index for pair in pairs for index in pair})


def detail_of(guide: Guide, context: Context) -> Detail:
    levels = level_count(context.size, guide.shrink)
    first = search_level(context.size, guide.shrink, levels)
    return Detail(build_layers(guide, min(first + 2, levels), smoothing=True, detail=True, first=first))


def changes_gradually(
    guides: Sequence[Guide], matrices: np.ndarray, context: Context, share: float = GRADUAL
) -> bool:
    """A sign test: whether this `share` of the frames are more like a neighbour than one further on."""
    details = [detail_of(guide, context) for guide in guides]

    def likeness(lag: int) -> np.ndarray:
        poses = np.linalg.solve(matrices[lag:], matrices[:-lag])
        return np.array(
            [agreement(*each).correlation for each in zip(details, details[lag:], poses, strict=False)]
        )

    if len(guides) <= _LAG:
        return False
    near, far = likeness(1), likeness(_LAG)
    return bool(np.mean([near[: len(far)] > far, near[-len(far) :] > far]) > share)


@dataclass(frozen=True)
class Probes:
    pairs: Sequence[Pair]
    matches: Sequence[Match]

    @classmethod
    def of(
        cls,
        guides: Sequence[Guide] | Mapping[int, Guide],
        pairs: Pairs,
        context: Context,
        treated: Callable[[Guide], Guide] = lambda guide: guide,
    ) -> Probes:
        chosen = frames_of(pairs)
        made = context.run(lambda index: detail_of(treated(guides[index]), context), chosen)
        details = dict(zip(chosen, made, strict=True))
        searches = [
            Pair(details[i], details[j], centred(guides[j].size, guides[i].size), context.search_dof)
            for i, j in pairs
        ]
        return cls(searches, [pair.quick() for pair in searches])

    def widened(self) -> Probes:
        return Probes(self.pairs, widened(self.pairs, self.matches))

    @property
    def evidence(self) -> np.ndarray:
        """No lower than chance, so that ratios of it mean something."""
        return np.maximum([match.evidence for match in self.matches], LEAST_EVIDENCE)

    @property
    def certain_share(self) -> float:
        return sum(match.is_certain for match in self.matches) / len(self.matches)

    @property
    def is_one_surface(self) -> bool:
        """Over a quarter match beyond doubt, as two photographs of a face hardly ever do."""
        return self.certain_share > 0.25
