"""When a frame counts as failed, given how well the batch's frames usually agree."""

BLANK = "it is blank"
UNMATCHED = "it does not match the other frames"

CERTAIN_SCORE = 0.45
"""If most frames match this well, neither shading nor occluders have misled the start."""
LUCKY_SCORE = 0.1
"""What a search over many poses can reach in pure noise."""
LUCKY_EVIDENCE = 0.015
"""The same for the slower search's measure."""
MOST_FORESHORTENING = 5.0
"""A frame that ends steeper than this has run off towards the horizon."""
SURE_SHARE = 0.8
"""Of the usual score or evidence. A frame that has less is worth the slower search."""


def _floor(usual: float) -> float:
    """If even the usual frame is at chance, the ones a little above it are only lucky."""
    return 0.02 if usual >= 0.02 else LUCKY_SCORE


def least_score(usual: float) -> float:
    return max(0.35 * usual, _floor(usual))


def doubtful_score(usual: float) -> float:
    return max(0.65 * usual, _floor(usual))


def confirming_score(usual: float) -> float:
    """What takes a failed frame back on the next finer level, where chance gives far less."""
    return max(0.22 * usual, 0.04)


def least_evidence(usual: float) -> float:
    return 0.12 * usual
