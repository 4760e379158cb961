"""What a fit tells about itself, from the solver to transforms.json."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Fit:
    """The parameters that the solver used, and how it ended.

    λ and ρ are in the paper's units: each whole frame has unit Frobenius norm.
    """

    lambda_: float
    p: float
    rho: tuple[float, ...]
    multi_rank: tuple[int, ...]
    converged: bool


STRUCTURE_LIMIT = 0.01
"""A residual with structure in more than this share of its pixels earns a warning."""
LARGE_SHARE = 0.25
"""If more than this share of the change went to `sparse`, the other choice of errors is worth naming."""


@dataclass(frozen=True)
class SplitFacts:
    """What became of the batch's change."""

    errors: str | None
    """objects or pixels; None if the frames were fitted whole and neither was asked for."""
    sparse_share: float
    """The share of the energy of the change, noise aside, that is in `sparse`."""
    structure: float
    """The share of the residual's pixels that hold more than noise."""

    def describe(self) -> str:
        what = {"objects": "Objects went", "pixels": "Only impulses and hot pixels went", None: "Errors went"}
        text = f"{what[self.errors]} to sparse: {self.sparse_share:.0%} of the batch's change."
        if self.errors == "objects" and self.sparse_share > LARGE_SHARE:
            text += " To keep them in denoised, use --errors pixels."
        if self.errors == "pixels":
            text += " To remove what comes and goes, use --errors objects."
        return text

    def warning(self) -> str | None:
        if self.structure <= STRUCTURE_LIMIT:
            return None
        return (
            f"{self.structure:.1%} of the residual holds structure, which is in neither denoised nor sparse. "
            "Look at it with --outputs residual before you measure anything in denoised."
        )
