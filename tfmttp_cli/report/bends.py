"""The bends of a few frames, drawn as grids."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .content import Mesh

_SEEN_SHARE = 0.015  # of the longer side: the RMS at which a bend is plain to see
_LINES = 12


def enlargement(meshes: Sequence[Mesh]) -> int:
    sizes = (
        max(mesh.size) * _SEEN_SHARE / (np.sqrt(2 * np.square(mesh.shifts).mean()) + 1e-3) for mesh in meshes
    )
    return max(round(min(sizes)), 1)


def drawing(mesh: Mesh, factor: int) -> str:
    (width, height), (_, rows, columns) = mesh.size, mesh.shifts.shape
    grid = np.meshgrid(np.linspace(0, width - 1, columns), np.linspace(0, height - 1, rows))
    points = np.moveaxis(grid + factor * mesh.shifts, 0, -1)
    lines = [*points[:: max(rows // _LINES, 1)], *np.swapaxes(points, 0, 1)[:: max(columns // _LINES, 1)]]
    path = "".join("M" + " ".join(f"{x:.1f},{y:.1f}" for x, y in line) for line in lines)
    margin = max(mesh.size) // 15
    return (
        f'<svg viewBox="{-margin} {-margin} {width + 2 * margin} {height + 2 * margin}" role="img" '
        f'aria-label="A grid as the frame bent it"><path d="{path}" fill="none" stroke="currentColor" '
        'vector-effect="non-scaling-stroke"/></svg>'
    )
