"""The paper's noise levels, motions and batch sizes, and how much of them a run covers."""

from dataclasses import dataclass
from itertools import product

from tfmttp_cli.solver.geometry.groups import Size

FACES = 8
FACE_SIZE = (60, 80)
CROP_SIZE = (40, 50)


@dataclass(frozen=True)
class Noise:
    name: str
    impulses: float = 0
    variance: float = 0

    def __str__(self) -> str:
        parts = [f"{self.impulses:.0%} impulses"] * bool(self.impulses)
        parts += [f"Gaussian noise of variance {self.variance}"] * bool(self.variance)
        return " and ".join(parts) or "no added noise"


@dataclass(frozen=True)
class Cell:
    """One row of the paper's Tables 1 and 2: shifts within ±s/2 pixels and turns within ±α/2 degrees."""

    noise: Noise
    s: int
    alpha: int


NOISES = (Noise("impulse", 0.3), Noise("mixed", 0.2, 0.01))
MIDDLE = (5, 6)


@dataclass(frozen=True)
class Scene:
    """One of the paper's batches without a truth."""

    name: str
    size: Size
    cropped: bool
    """Whether frames are cut to `size` about their centre. Otherwise they are resized."""
    transform: str
    impulses_alone: float
    impulses_mixed: float

    @property
    def noises(self) -> tuple[Noise, ...]:
        return (
            Noise("plain"),
            Noise("impulse", self.impulses_alone),
            Noise("mixed", self.impulses_mixed, 0.05),
        )


SCENES = (
    Scene("windows", (200, 200), True, "projective", 0.2, 0.3),
    Scene("digits", (29, 29), False, "euclidean", 0.1, 0.1),
    Scene("talking", (60, 80), False, "affine", 0.2, 0.15),
)


@dataclass(frozen=True)
class Scale:
    motions: tuple[tuple[int, int], ...]
    """Pairs of s and α."""
    trials: int
    copies: int
    """Moved copies of each face."""
    scene_frames: int
    scene_side: int
    """Larger scenes are reduced to this longer side."""


SMALL = Scale(((3, 3), MIDDLE, (7, 9)), trials=1, copies=5, scene_frames=24, scene_side=64)
FULL = Scale(tuple(product((3, 5, 7), (3, 6, 9))), trials=10, copies=15, scene_frames=140, scene_side=200)
