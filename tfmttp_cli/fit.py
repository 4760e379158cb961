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


UNSURE_PIXELS = 1.0
"""An uncertainty from which the user would see the error."""


@dataclass(frozen=True)
class MotionFacts:
    """What became of the batch's motion. Distances are in pixels, over the frames that are ok."""

    median_shift: float
    """Of a frame's centre from the batch's middle."""
    largest_shift: float
    largest_turn: float
    """In degrees."""
    largest_zoom: float
    """As a share."""
    agreement: float
    """The median quality."""
    median_uncertainty: float
    largest_uncertainty: float
    failed_share: float
    off_canvas: int
    """How many frames lie mostly outside the output."""

    def describe(self, deep: bool = False) -> list[str]:
        """`deep` frames are volumes, whose depth is told apart."""
        if self.failed_share == 1:
            return []
        moved = f"They had moved by {self.median_shift:.1f} px, and by {self.largest_shift:.1f} px at most"
        moved += f"; turned by up to {self.largest_turn:.2g}°" * (self.largest_turn > 1e-4)
        moved += f"; zoomed by up to {100 * self.largest_zoom:.2g}%" * (self.largest_zoom > 1e-5)
        if max(self.largest_shift, self.largest_turn, self.largest_zoom) < 1e-5:
            moved = "They had not moved measurably" + (
                " in the plane" if deep else ", and are left as they came"
            )
        return [
            f"{moved}.",
            f"Their detail now agrees to {self.agreement:.0%}. Expect an error of "
            f"{self.median_uncertainty:.2g} px, and {self.largest_uncertainty:.2g} px at worst.",
        ]

    def warnings(self) -> list[str]:
        found = []
        if self.failed_share > 0.25:
            found.append(
                f"{self.failed_share:.0%} of the frames failed, and are left as they came. If they show "
                "one scene, mark what they share with --roi or --mask, or give rough poses with --init."
            )
        if self.median_uncertainty > UNSURE_PIXELS:
            found.append(
                "The poses are unsure: the scene changes or bends, or has little detail. "
                "If a part of it stays the same, mark that with --roi or --mask."
            )
        if self.off_canvas:
            lie = "frame lies" if self.off_canvas == 1 else "frames lie"
            found.append(
                f"{self.off_canvas} {lie} mostly outside the output. --canvas union keeps all of them."
            )
        return found


@dataclass(frozen=True)
class DepthFacts:
    """What became of the volumes' motion in depth. Distances are in slices, over those that are ok."""

    slices: int
    """Of the output."""
    held: str | None = None
    """Why no shift in depth could be told."""
    drift: float | None = None
    """From the shallowest to the deepest."""
    median_uncertainty: float | None = None
    largest_uncertainty: float | None = None

    def describe(self) -> list[str]:
        if self.held:
            return [f"No shift in depth can be told, since {self.held}. The slices keep their depths."]
        if self.drift is None:
            return []
        moved = f"ranged over {self.drift:.1f} slices" if self.drift else "had not moved measurably"
        return [
            f"In depth they {moved}. Expect an error of {self.median_uncertainty:.2g} slices, "
            f"and {self.largest_uncertainty:.2g} at worst."
        ]


NOT_CONVERGED = (
    "The solver did not converge. Look at the result. If the frames move in a simpler way than was found, "
    "name it with --transform; if you have capped the iterations, lift the cap."
)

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
        if self.errors is None:
            text += " One L was fitted to whole frames, which can lose local change."
        return text

    def warning(self) -> str | None:
        if self.structure <= STRUCTURE_LIMIT:
            return None
        return (
            f"{self.structure:.1%} of the residual holds structure, which is in neither denoised nor sparse. "
            "Look at it with --outputs residual before you measure anything in denoised."
        )
