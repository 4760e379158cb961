"""When a frame counts as failed, given how well the batch's frames usually agree."""

BLANK = "it is blank"
UNMATCHED = "it does not match the other frames"

LUCKY_SCORE = 0.1
"""What a search over many poses can reach in pure noise."""


def least_score(usual: float) -> float:
    return max(0.35 * usual, 0.02)


def doubtful_score(usual: float) -> float:
    return max(0.65 * usual, 0.02)
