"""The keys of the five compared methods."""

from __future__ import annotations

from dataclasses import dataclass

from .keys import key
from .values import Number, OrAuto, Whole

_SCALE = Number(least=0.01, most=100)


@dataclass(frozen=True, kw_only=True)
class RivalOptions:
    """The compared methods."""

    lambda_scale: float = key(
        1.0,
        _SCALE,
        "Multiplies a rival's λ. With lambda on auto, one value suits frames of any size.",
        ("rasl", "nqlsd", "lp-admm", "ncalts"),
    )
    penalty_growth: float | None = key(
        None,
        OrAuto(Number(above=1, most=10)),
        "Factor by which the Lagrangian's penalty μ grows in each inner iteration.",
        ("rasl", "t-grasta", "nqlsd", "lp-admm"),
    )
    subspace_rank: int | None = key(
        None,
        OrAuto(Whole(least=1)),
        "Rank of the tracked subspace; at most the frames less one.",
        ("t-grasta",),
    )
    geodesic_step: float = key(
        0.5,
        Number(above=0, most=1),
        "Largest share of a frame's error that one turn of the subspace takes in.",
        ("t-grasta",),
    )
    noise_scale: float = key(
        1.0,
        _SCALE,
        "Multiplies the measured noise, which sets the singular-value threshold.",
        ("nqlsd", "ncalts"),
    )
    concavity: float = key(
        0.5,
        Number(least=0, most=1),
        "How fast the logarithmic penalties flatten. 0 is the nuclear and the ℓ1 norm.",
        ("nqlsd", "ncalts"),
    )
    reweightings: int = key(
        1, Whole(least=0), "How often the penalties are linearised again after the convex start.", ("nqlsd",)
    )
    spatial_weight: float = key(
        0.1,
        Number(above=0, below=1),
        "Share of the low-rank penalty that falls on the row and column unfoldings.",
        ("lp-admm",),
    )
    step_ridge: float = key(
        0.001, Number(least=0, most=1e6), "Ridge on Δτ, relative to the mean curvature JᵀJ.", ("ncalts",)
    )
