"""The one place that decides whether a frame is `ok`, and whether a batch has moved at all."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..geometry.groups import Size, distance, foreshortening
from ..statistics import median
from .matching import LEAST_EVIDENCE, Match
from .uncertainty import Uncertainty

BLANK = "it is blank"
UNMATCHED = "it does not match the other frames"
AMBIGUOUS = "it matches no better than a wrong repeat of the pattern would"
UNDETERMINED = "it has too little detail to fix its pose"
TORN = "its parts disagree on its pose"

_ALIKE = 0.6  # of the usual correlation
_MOST_FORESHORTENING = 5.0  # steeper than this, a frame has run off towards the horizon
_MOST_UNCERTAINTY = 2.0  # pixels of the search's grid; beyond, the linearisation that estimates it fails
# A frame that matches in only one part has cells that pull every way, though it is no noisier than the rest.
# A face that is lit from the side, or a frame from before the cells light up, reaches seven times the usual.
_TORN_RATIO, _TORN_PIXELS = 10, 0.3


@dataclass(frozen=True)
class UsualMatch:
    """How well the batch's usual frame matches the others."""

    evidence: float
    correlation: float

    @classmethod
    def of(cls, matches: Sequence[Match]) -> UsualMatch:
        return cls(*map(median, np.array([(match.evidence, match.correlation) for match in matches]).T))

    @property
    def is_real(self) -> bool:
        """It is more than chance gives."""
        return self.evidence >= LEAST_EVIDENCE / 2

    @property
    def is_decisive(self) -> bool:
        """The usual frame is far beyond chance, or all but a copy, so one that is much weaker is suspect."""
        return self.evidence >= 10 * LEAST_EVIDENCE or (
            self.evidence >= 4 * LEAST_EVIDENCE and self.correlation > 0.98
        )

    def correlation_for(self, share: float) -> float:
        """At which a pixel holds this `share` of the usual information."""
        return (1 - (1 - min(self.correlation, 0.99) ** 2) ** share) ** 0.5

    def is_weak(self, match: Match) -> bool:
        """It holds under half of the usual information, in all and in each pixel."""
        return match.evidence < self.evidence / 2 and match.correlation < self.correlation_for(0.5)

    def admits(self, match: Match) -> bool:
        """The more the usual frame proves, the less likely it is that a weak match is one of them."""
        if match.ambiguous:
            return False
        if self.is_decisive:
            # A blurred frame proves little but agrees throughout. A stranger agrees only in, say, a caption.
            share = 1 / 25 if match.correlation >= _ALIKE / 2 * self.correlation else 1 / 10
            return match.evidence >= max(LEAST_EVIDENCE, share * self.evidence)
        if not self.is_real:  # the fit chose the luckiest poses
            return match.evidence >= 2 * LEAST_EVIDENCE
        # Small or dim frames prove little one by one, but a batch of them cannot all be lucky.
        return (
            match.holds
            or match.correlation >= _ALIKE * self.correlation
            or match.evidence >= self.evidence / 5
        )


def reason_for(match: Match) -> str:
    """Why a frame was not admitted."""
    return AMBIGUOUS if match.ambiguous and match.holds else UNMATCHED


def faults(
    matrices: np.ndarray, doubt: Uncertainty, usual: float, size: Size, step: int, usual_own: float = np.inf
) -> list[str | None]:
    """Why admitted frames fail all the same. `usual` is the batch's uncertainty, and `step` the search's."""
    found = {
        UNMATCHED: foreshortening(matrices, size) > _MOST_FORESHORTENING,
        TORN: is_torn(doubt.own, usual_own) | is_torn(doubt.whole, usual),
        UNDETERMINED: doubt.own > _MOST_UNCERTAINTY * step,
    }
    return [next((reason for reason, has in found.items() if has[at]), None) for at in range(len(matrices))]


def is_torn(
    errors: np.ndarray, usual: ArrayLike, ratio: float = _TORN_RATIO, least: ArrayLike = _TORN_PIXELS
) -> np.ndarray:
    return errors > np.maximum(np.multiply(ratio, usual), least)


def is_chance(scores: np.ndarray) -> bool:
    """Whether motions of so many times their errors could all be error."""
    return bool(scores.max(initial=0) < 3.5 and (len(scores) < 2 or np.mean(scores**2) < 1.5))


def unmoved(matrices: np.ndarray, as_they_came: np.ndarray, doubt: Uncertainty, size: Size) -> bool:
    """Whether the motion is smaller than its error, so that following it would do more harm than good."""
    moves = matrices @ np.linalg.inv(as_they_came)
    drift = distance(moves, np.eye(3), size) / doubt.whole
    # Drift that a changing scene leaves open must not hide a shake from one frame to the next.
    shake = distance(moves[1:], moves[:-1], size) / np.hypot(doubt.own[1:], doubt.own[:-1])
    return is_chance(drift) and is_chance(shake)
