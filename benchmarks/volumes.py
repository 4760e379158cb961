"""Volumes over time, drawn from a formula so that nothing is interpolated: python -m benchmarks.volumes"""

import sys
import time
from dataclasses import dataclass, replace

import numpy as np

from tfmttp_cli import Result, align

from .markdown import heading, row


@dataclass(frozen=True)
class Specimen:
    """Spots that flash, under photon noise. Lengths are in pixels, and depths in slices."""

    times: int = 24
    shape: tuple[int, int, int] = (20, 80, 80)
    density: float = 2e-3
    """Spots a voxel."""
    thickness: float = 1.0
    """The least deviation of a spot in depth."""
    width: float = 1.3
    """And in the plane."""
    photons: float = 20
    shake: float = 2
    depth_shake: float = 0.6
    depth_drift: float = 2
    """From the first time point to the last."""
    degrees: float = 0
    flashing: float = 0.08
    bleaching: float = 1
    """The share of the light that is left at the end."""
    layer: tuple[float, float] | None = None
    """The depths between which the spots lie, if they do not fill the stack."""
    wander: float = 0
    """How far each spot moves by itself from one time point to the next."""


@dataclass(frozen=True)
class Series:
    volumes: np.ndarray
    clean: np.ndarray
    matrices: np.ndarray
    depth_shifts: np.ndarray

    def errors(self, matrices: np.ndarray, depth_shifts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each time point's, in pixels and in slices, once the common pose is removed."""
        height, width = self.volumes.shape[2:]
        x, y = np.meshgrid(np.linspace(0.15, 0.85, 3) * width, np.linspace(0.15, 0.85, 3) * height)
        landed = (matrices @ np.linalg.inv(self.matrices) @ [x.ravel(), y.ravel(), np.ones(9)])[:, :2]
        across = np.sqrt(np.square(landed - np.median(landed, axis=0)).sum(axis=1).mean(axis=1))
        deep = depth_shifts - self.depth_shifts
        return across, np.abs(deep - np.median(deep))

    def errors_of(self, result: Result) -> tuple[np.ndarray, np.ndarray]:
        """Of the time points that are ok."""
        good = [frame.status == "ok" for frame in result.frames]
        kept = replace(self, matrices=self.matrices[good], depth_shifts=self.depth_shifts[good])
        return kept.errors(result.matrices[good], result.depth_shifts[good])


def record(specimen: Specimen, seed: int = 0) -> Series:
    rng, times, sides = np.random.default_rng(seed), specimen.times, np.array(specimen.shape)
    margin = np.array([specimen.depth_drift / 2 + 5, *[specimen.shake + 8] * 2])
    low, high = -margin, sides + margin
    low[0], high[0] = specimen.layer or (low[0], high[0])
    count = round(specimen.density * np.prod(high - low))
    places, resting = rng.uniform(low, high, (count, 3)), rng.uniform(0.3, 1, count)
    widths = rng.uniform(1, 2, (count, 1)) * [specimen.thickness, specimen.width, specimen.width]

    shifts = rng.uniform(-1, 1, times) * specimen.depth_shake
    shifts += np.linspace(-0.5, 0.5, times) * specimen.depth_drift
    turns = np.exp(1j * np.radians(specimen.degrees * rng.uniform(-1, 1, times)))
    middle = complex(*(sides[:0:-1] - 1) / 2)
    offsets = middle * (1 - turns) + specimen.shake * rng.uniform(-1, 1, (times, 2)) @ [1, 1j]
    matrices = np.array(
        [
            [[turn.real, -turn.imag, offset.real], [turn.imag, turn.real, offset.imag], [0, 0, 1]]
            for turn, offset in zip(turns, offsets, strict=True)
        ]
    )

    clean, flash = np.empty((times, *sides), np.float32), np.zeros(count)
    for at, light in enumerate(np.geomspace(1, specimen.bleaching, times)):
        flash = np.maximum(flash / 2, rng.random(count) < specimen.flashing)
        places += rng.normal(0, specimen.wander, places.shape) * [1 / 3, 1, 1]
        seen = (places[:, 2] + 1j * places[:, 1] - offsets[at]) / turns[at]
        z, y, x = (
            np.exp(-0.5 * np.square((np.arange(side)[:, None] - centre) / width)).astype(np.float32)
            for side, centre, width in zip(
                sides, (places[:, 0] - shifts[at], seen.imag, seen.real), widths.T, strict=True
            )
        )
        z *= resting * (1 + 2 * flash)
        clean[at] = specimen.photons * light * (0.2 + (z[:, None] * y) @ x.T)
    return Series(np.uint16(100 + 10 * rng.poisson(clean)), 100 + 10 * clean, matrices, shifts)


_USUAL = Specimen()
SPECIMENS = {
    "drift": _USUAL,
    "turning": replace(_USUAL, degrees=4),
    "dim": replace(_USUAL, photons=1.5),
    "wide and dim": replace(_USUAL, shape=(16, 160, 160), width=5, density=1.5e-4, photons=3),
    "long": replace(_USUAL, times=120, shape=(10, 64, 64)),
    "six slices": replace(_USUAL, shape=(6, 80, 80), depth_drift=1),
    "drifts out of the stack": replace(_USUAL, times=40, depth_drift=30),
    "jumps in depth": replace(_USUAL, depth_shake=4),
    "bleaches to a tenth": replace(_USUAL, bleaching=0.1),
    "one layer of cells": replace(_USUAL, layer=(12, 14), density=1e-2),
    "spots that wander": replace(_USUAL, times=40, wander=0.5),
    "thin spots": replace(_USUAL, thickness=0.4),
    "slices far apart": replace(_USUAL, thickness=0.1, density=1e-2, depth_shake=0.05, depth_drift=0.1),
}


def main(seeds: int = 3) -> None:
    print(
        heading("specimen", "error, px", "error, slices", "stated, px", "stated, slices", "failed", "CPU s")
    )
    for name, specimen in SPECIMENS.items():
        errors, frames, seconds = [], [], 0.0
        for seed in range(seeds):
            series, start = record(specimen, seed), time.process_time()
            result = align(series.volumes, axes="TZYX", outputs=("aligned",), jobs=1)
            seconds += time.process_time() - start
            errors.append(series.errors_of(result))
            frames += result.frames
        found = [f"{np.median(each):.3f} / {each.max():.3f}" for each in np.hstack(errors)]
        stated = [
            f"{np.median(values):.3f}"
            if (values := [v for f in frames if (v := getattr(f, key))])
            else "held"
            for key in ("uncertainty", "depth_uncertainty")
        ]
        failed = sum(frame.status != "ok" for frame in frames)
        print(row(name, *found, *stated, f"{failed} of {len(frames)}", f"{seconds / seeds:.1f}"), flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
