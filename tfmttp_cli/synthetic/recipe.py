"""What is done to the pictures of a synthetic batch."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """Motions are drawn evenly from ± their bound. Those outside the `transform` group are not applied."""

    frames: int | None = None
    """None gives one for each picture, or 20 of a lone picture."""
    size: tuple[int, int] | None = None
    """Width and height of the frames, cut from the pictures' centre. None keeps the pictures' size."""
    transform: str = "euclidean"
    shift: float = 4
    """Pixels, along each axis."""
    drift: float = 0
    """Pixels of steady travel from the first frame to the last, on top of `shift`."""
    degrees: float = 3
    deform: float = 0.03
    """Scale, stretch, shear and perspective, each as a share of the frame."""
    bend: float = 0
    """Pixels RMS, drawn anew for each frame."""
    bend_kind: str = "smooth"
    wavelength: float = 100
    """Pixels. Shorter waves of a bend are weak."""
    light: float = 0
    """The most that exposure and a ramp of shade darken a pixel, as a share of its value."""
    occluders: float = 0
    """The share of each frame under two patches, one flat and one textured, which may overlap."""
    noise: float = 0
    """Gaussian σ, as a share of the full range."""
    impulses: float = 0
    """The share of pixels turned black or white."""
    depth: int | None = None
    """8 or 16 bits. None gives 8 for 8-bit pictures, else 16."""
    seed: int = 0
