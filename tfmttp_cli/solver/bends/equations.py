"""The normal equations for Δτ: each frame's matrix and bend at once, solved by conjugate gradients.

A bend is √variances · u + modes · z, where u and z have a unit Gaussian prior. The unknowns of a frame are u,
z and the change of its matrix, in that order.
"""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass

import numpy as np

from .basis import Basis

_MOST_ITERATIONS = 40
# Of the first residual. A Gauss-Newton step may be rough, for the next goes on from where it stopped.
_TOLERANCE, _STEP_TOLERANCE = 0.005, 0.03
_MOST_MISFIT = 0.02  # χ² for each unknown
_HOLE = 0.1  # of a frame
_STIFF = 8.0  # a cosine on which the data outweigh the prior by this much slows conjugate gradients down
_MOST_STIFF = 100  # cosines, which the preconditioner solves for exactly
_MATRIX_PRIOR = 5.0  # pixels: wide enough to hold nothing but what a frame cannot tell


@dataclass(frozen=True)
class Linearised:
    """Some frames' JᵀWJ and -JᵀWr, over the variance of their noise, for displacements in pixels."""

    tensor: np.ndarray
    """(n, 3, cells down, cells across): xx, xy and yy."""
    pull: np.ndarray
    """(n, 2, cells down, cells across)."""
    cover: np.ndarray
    """(n, cells down, cells across): how much of each cell the frame shows, errors aside."""

    def first(self, count: int | None) -> Linearised:
        return Linearised(self.tensor[:count], self.pull[:count], self.cover[:count])

    def information(self, basis: Basis) -> np.ndarray:
        """The diagonal of JᵀWJ, (n, 2, down, across)."""
        return np.square(basis.cell_rows).T @ self.tensor[:, ::2] @ np.square(basis.cell_columns)


class Equations:
    def __init__(
        self, frames: Linearised, basis: Basis, variances: np.ndarray, modes: np.ndarray, flows: np.ndarray
    ) -> None:
        """`flows` are those of the matrix's parameters on the cells."""
        self._frames, self._basis, self._own = frames, basis, variances.size
        self._deviations, self._modes = np.sqrt(variances), modes.reshape(len(modes), variances.size)
        shared = np.concatenate([basis.on_cells(modes), np.float32(_MATRIX_PRIOR) * flows])
        self._shared = shared.reshape(len(shared), -1)
        stiffness = variances * frames.information(basis)
        self._diagonal = 1 / (1 + stiffness).reshape(-1, self._own)
        down, across = _corner(stiffness.mean(axis=0).max(axis=0) > _STIFF)
        corner = np.arange(self._own).reshape(variances.shape)[:, :down, :across].ravel()
        self._exact = np.concatenate([corner, self._own + np.arange(len(shared))])
        # The frames show one scene, so their mean serves to precondition all that have no hole of their own.
        cover = frames.cover.mean(axis=0)
        holed = np.maximum(cover - frames.cover, 0).mean(axis=(1, 2)) > _HOLE * cover.mean()
        self._blocks = [
            (members, self._inverse_block(frames.tensor[members].mean(axis=0), shared, down, across))
            for members in (np.flatnonzero(~holed), *np.argwhere(holed))
            if len(members)
        ]

    def first(self, count: int) -> Equations:
        """Those of the first frames alone."""
        some = copy(self)
        some._frames, some._diagonal = self._frames.first(count), self._diagonal[:count]
        some._blocks = [(members[members < count], block) for members, block in self._blocks]
        return some

    def _inverse_block(self, tensor: np.ndarray, shared: np.ndarray, down: int, across: int) -> np.ndarray:
        """Of the equations for the first cosines, the modes and the matrix."""
        scale = self._deviations[:, :down, :across].ravel()
        xx, xy, yy = self._basis.normals(tensor, down, across)
        block, own = np.empty((len(self._exact),) * 2), len(scale)
        block[:own, :own] = np.block([[xx, xy], [xy, yy]]) * np.outer(scale, scale)
        block[own:] = self._transposed(_weighted(tensor[None], shared))[:, self._exact]
        block[:, own:] = block[own:].T.copy()
        # The ridge covers the rounding of float32, by which the block might not be positive.
        return np.linalg.inv(block + np.diag(1 + 1e-5 * np.diag(block))).astype(np.float32)

    def solve(self, bends: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """From the frames' present bends: the new ones, their u, and the matrices' steps."""
        count, own, modes = len(bends), self._own, self._modes
        deviations, matrices = self._deviations.ravel(), own + len(modes)
        # The split of the present bends that the prior likes best.
        whitened, scaled = bends.reshape(count, -1) / deviations, (modes / deviations).astype(float)
        z = np.linalg.solve(scaled @ scaled.T + np.eye(len(modes)), scaled @ whitened.T).T
        start = np.zeros((count, own + len(self._shared)), np.float32)
        start[:, :own], start[:, own:matrices] = whitened - z @ scaled, z
        found = start + self._inverse(self._transposed(self._frames.pull) - start, _STEP_TOLERANCE)
        new = found[:, :own] * deviations + found[:, own:matrices] @ modes
        return (
            new.reshape(bends.shape),
            found[:, :own].reshape(bends.shape),
            _MATRIX_PRIOR * found[:, matrices:],
        )

    def resolved(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Hutchinson's estimates of the diagonals of Γ and Γ². Γ is the share of u that data decide."""
        shape = len(self._frames.pull), *self._deviations.shape
        probe = np.zeros((shape[0], self._own + len(self._shared)), np.float32)
        probe[:, : self._own] = rng.choice([-1, 1], (shape[0], self._own))
        answer = self._inverse(self._transposed(_weighted(self._frames.tensor, self._fields(probe))))
        return (probe * answer)[:, : self._own].reshape(shape), np.square(answer[:, : self._own]).reshape(
            shape
        )

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """For each frame, an error of its field on the cells, drawn from the posterior."""
        xx, xy, yy = np.moveaxis(self._frames.tensor, 1, 0)
        first, second = rng.standard_normal((2, *xx.shape), np.float32)
        root = np.sqrt(np.abs(xx)) + np.float32(1e-12)
        noise = np.stack(
            [root * first, xy / root * first + np.sqrt(np.abs(yy - (xy / root) ** 2)) * second], 1
        )
        pull = self._transposed(noise)
        return self._fields(
            self._inverse(pull + rng.standard_normal(pull.shape, np.float32), _STEP_TOLERANCE)
        )

    def _fields(self, unknowns: np.ndarray) -> np.ndarray:
        own = unknowns[:, : self._own].reshape(-1, *self._deviations.shape) * self._deviations
        fields = self._basis.on_cells(own)
        fields += (unknowns[:, self._own :] @ self._shared).reshape(fields.shape)
        return fields

    def _transposed(self, fields: np.ndarray) -> np.ndarray:
        own = self._basis.from_cells(fields) * self._deviations
        return np.hstack([own.reshape(len(own), -1), fields.reshape(len(own), -1) @ self._shared.T])

    def _preconditioned(self, residual: np.ndarray) -> np.ndarray:
        result = np.empty_like(residual)
        np.multiply(residual[:, : self._own], self._diagonal, out=result[:, : self._own])
        exact = residual[:, self._exact]
        for members, block in self._blocks:
            exact[members] = exact[members] @ block
        result[:, self._exact] = exact
        return result

    def _inverse(self, residual: np.ndarray, tolerance: float = _TOLERANCE) -> np.ndarray:
        solution, direction = np.zeros_like(residual), self._preconditioned(residual)
        energy = _dots(residual, direction)
        # A start that the prior all but forbids has a huge residual, a small share of which is still far off.
        enough = np.minimum(tolerance**2 * energy, _MOST_MISFIT * residual.shape[1])
        for _ in range(_MOST_ITERATIONS):
            product = direction + self._transposed(_weighted(self._frames.tensor, self._fields(direction)))
            length = energy / _dots(direction, product)
            solution += length * direction
            residual = residual - length * product
            better = self._preconditioned(residual)
            before, energy = energy, _dots(residual, better)
            if np.all(energy <= enough + 1e-12):
                break
            direction = better + energy / before * direction
        return solution


def _corner(stiff: np.ndarray) -> tuple[int, int]:
    """How many cosines down and across hold the most of the `stiff` ones, within what can be afforded."""
    area = np.outer(*(np.arange(1, side + 1) for side in stiff.shape))
    held = stiff.cumsum(axis=0).cumsum(axis=1) * (area <= _MOST_STIFF)
    down, across = np.unravel_index(np.argmax(held - area / 4), stiff.shape)
    return int(down) + 1, int(across) + 1


def _dots(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.einsum("nk,nk->n", first, second)[:, None] + np.float32(1e-20)


def _weighted(tensor: np.ndarray, fields: np.ndarray) -> np.ndarray:
    result = tensor[:, ::2] * fields
    result += tensor[:, 1:2] * fields[:, ::-1]
    return result
