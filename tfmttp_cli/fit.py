"""What a fit tells about itself, from the solver to transforms.json."""

import math
from collections.abc import Sequence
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


MANY_FAILED = 0.25
UNSURE_PIXELS = 1.0
"""An uncertainty from which the user would see the error."""
_UNSURE_SPECIMEN = 0.05  # of the side. Specimens differ in shape, so faces state up to 0.04.

STEERING = {
    "collection": "They show one kind of thing, not one surface, so only the places they share steered.",
    "channels": "The channels differ, and those that the frames share steered.",
    "glare": "Glare in some frames did not steer.",
    "pattern": "The sensor's fixed pattern did not steer.",
    "fixed": "Places that do not move with the scene did not steer.",
    "bands": "Bands along the rows or columns did not steer.",
    "edges": "The contrast inverts, so only the strength of the edges steered.",
}
"""What a run may learn of its batch: the words in transforms.json, and their lines in the summary."""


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

    def describe(self, deep: bool = False, steering: Sequence[str] = ()) -> list[str]:
        """`deep` frames are volumes, whose depth is told apart."""
        if self.failed_share == 1:
            return []
        moved = f"They had moved by up to {self.largest_shift:.1f} px"
        moved += f" (the usual frame by {self.median_shift:.1f})"
        moved += f"; turned by up to {_two_digits(self.largest_turn)}°" * (self.largest_turn > 1e-4)
        moved += f"; zoomed by up to {_two_digits(100 * self.largest_zoom)}%" * (self.largest_zoom > 1e-5)
        if max(self.largest_shift, self.largest_turn, self.largest_zoom) < 1e-5:
            moved = "They had not moved measurably" + (
                " in the plane" if deep else ", and are left as they came"
            )
        return [
            *(STEERING[each] for each in steering if each in STEERING),
            f"{moved}.",
            f"Expect an error of {_two_digits(self.median_uncertainty)} px in the usual frame, "
            f"and {_two_digits(self.largest_uncertainty)} px at worst.",
        ]

    def warnings(self, steering: Sequence[str] = (), side: float = math.inf) -> list[str]:
        """`side` is that of a square as large as the output."""
        found = []
        if self.failed_share > MANY_FAILED:
            found.append(
                f"{self.failed_share:.0%} of the frames failed, and are left as they came. If they show "
                "one scene, mark what they share with --roi or --mask, or give rough poses with --init."
            )
        if "collection" in steering:
            if self.largest_uncertainty > _UNSURE_SPECIMEN * side:
                found.append(
                    "Some poses are unsure, so look at the report. Crop each picture to its specimen, "
                    "roughly centred and upright."
                )
        elif self.median_uncertainty > UNSURE_PIXELS:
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
    "The solver did not converge, so look at the result. If a part of the scene stays the same, mark it with "
    "--roi or --mask. The key outer_iterations in a --config file allows more steps."
)

STRUCTURE_LIMIT = 0.01
"""A residual with structure in more than this share of its pixels earns a warning."""
_INVENTED, _BIAS, _BLOTCHES, _NOISE_KEPT, _TEXTURE = 2e-4, 0.03, 0.03, 0.8, 0.1


@dataclass(frozen=True)
class Flaws:
    """What a person would hold against `denoised`, measured on a sample of it."""

    invented: float = 0.0
    """The share of the pixels that are unlike all around them in `aligned`."""
    bias: float = 0.0
    """How much brighter it is than `aligned`, as a share."""
    blotches: float = 0.0
    """The share of the pixels that flicker like noise, and as boldly as the picture."""
    noise_kept: float = 0.0
    """The share of the grain that is left, if the frames are grainy."""
    texture: float = 0.0
    """The share of the frames' contrast that went as noise, if that may have been more than noise."""


@dataclass(frozen=True)
class SplitFacts:
    """What became of the batch's change."""

    errors: str | None
    """objects or pixels; None if the frames were fitted whole and neither was asked for."""
    sparse_share: float
    """The share of the energy of the change, noise aside, that is in `sparse`."""
    structure: float
    """The share of the residual's pixels that hold more than noise."""
    sparse_pixels: float | None = None
    """The share of the pixels that are in `sparse`."""
    tile: str | None = None
    """`small` or `whole`."""
    precision: str | None = None
    """Of `denoised`: `same`, `float`, or `coarse` if it is the same and rounding has undone much."""
    flaws: Flaws = Flaws()

    def describe(self) -> str:
        what = {"objects": "Objects went", "pixels": "Only impulses and hot pixels went", None: "Errors went"}
        pixels = "" if self.sparse_pixels is None else f"{_percent(self.sparse_pixels)} of the pixels"
        change = f"{self.sparse_share:.0%} of what differs between the frames"
        if self.errors == "pixels":
            text = f"{what[self.errors]} to sparse: {pixels or change}."
            text = "Nothing went to sparse." if self.sparse_pixels == 0 else text
            text += " To remove what comes and goes, use --errors objects."
        else:
            text = f"{what[self.errors]} to sparse: {pixels}{', and ' * bool(pixels)}{change}."
        if self.errors == "objects":
            text += " To keep them in denoised, use --errors pixels."
        if self.tile == "whole" or self.errors is None:
            text += " One L was fitted to whole frames (tile: whole), so a local change can be lost."
        return text + " denoised is float32." * (self.precision == "float")

    def warning(self) -> str | None:
        """All of the `warnings`, as one text."""
        return " ".join(self.warnings()) or None

    def warnings(self) -> list[str]:
        flaws, coarse = self.flaws, self.precision == "coarse"
        simpler = "Leave out the keys that fit whole frames." if self.tile == "whole" else None
        way, dial = "brighter" if flaws.bias > 0 else "darker", "what --verbose shows"
        checks = [
            (
                self.structure > STRUCTURE_LIMIT,
                f"{self.structure:.1%} of the residual holds structure, which is in neither denoised nor "
                "sparse. Look at it with --outputs residual before you measure anything in denoised.",
            ),
            (
                coarse,
                "denoised is rounded to whole numbers, which undoes much of the denoising of so few levels. "
                "Add --precision float.",
            ),
            (
                flaws.invented > _INVENTED,
                f"{_percent(flaws.invented)} of denoised shows what its frames do not. "
                + (simpler or "Use --errors pixels, and leave --rank and --components on auto."),
            ),
            (
                abs(flaws.bias) > _BIAS and not coarse,
                f"denoised is {abs(flaws.bias):.0%} {way} than its frames. "
                + (simpler or "Measure brightness in aligned, or give a larger --lambda."),
            ),
            (
                flaws.blotches > _BLOTCHES,
                f"{flaws.blotches:.0%} of denoised flickers in blotches that may be noise. "
                f"To remove more, set --rho to 1.3 times {dial}.",
            ),
            (
                flaws.noise_kept > _NOISE_KEPT,
                f"denoised keeps {min(flaws.noise_kept, 1):.0%} of the frames' grain, which could not be "
                f"told from real change. If it is noise, set --rho to 2 or more times {dial}.",
            ),
            (
                flaws.texture > _TEXTURE,
                "Part of the grain that denoised has lost may be real texture that the frames do not share. "
                f"To keep more, set --rho to half {dial}.",
            ),
        ]
        return [text for found, text in checks if found]


def _percent(share: float) -> str:
    return (
        f"{share:.0%}"
        if share >= 0.0095 or not share
        else f"{100 * share:.1g}%"
        if share > 1e-6
        else "under 0.0001%"
    )


def _two_digits(value: float) -> str:
    """With no exponent for 100 and more."""
    return f"{value:.2g}" if value < 10 else f"{value:.0f}"
