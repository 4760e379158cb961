"""How the frames hold each other: the Hessian of the joint objective in all their poses at once.

L predicts frame i as Σⱼ Aᵢⱼ · frame j, so the Hessian is the Laplacian of a graph of the frames, with weights
Aᵢⱼ · JᵢᵀJⱼ. It is soft along motion that the slices can absorb, and along a chain of overlaps.
A frame that steps alone barely moves in those directions; Newton's step does.
"""

from __future__ import annotations

import numpy as np

from ..geometry.flows import Flows
from .subspace import Subspace

_DAMPING = 0.002  # of a frame's own stiffness
_WEAK_CUT = 0.4  # likewise: frames that all hold each other give about 1
_MOST_LEVERAGE = 0.85  # a lone object has no other cells, and is not unknown for that


class Coupling:
    """Parameters are ordered by kind and then by frame, so that each group's are a leading block."""

    def __init__(
        self,
        subspace: Subspace,
        coefficients: np.ndarray,
        weight: np.ndarray,
        noise_variance: np.ndarray,
        flows: Flows,
    ) -> None:
        across, down = subspace.gradients
        tensor = [np.einsum("khw,khw->hw", a, b) for a, b in ((across, across), (across, down), (down, down))]
        energy = tensor[0] + tensor[2]
        cell_energy = flows.cell_sums(energy[None])[0]
        live = cell_energy >= 1e-6 * cell_energy.max()
        self._normals = flows.cell_normals(*tensor)[live]
        shares = (flows.cell_sums(weight * energy) / (cell_energy + 1e-20)).T[live].astype(np.float32)

        basis = (coefficients / subspace.kept).astype(np.float32)
        rows = np.concatenate([across, down], axis=1).reshape(len(across), -1)
        likeness = basis @ (rows @ rows.T / (energy.sum() + np.float32(1e-20))) @ basis.T
        # In each cell, the weighted ridge regression that gives the slices from the frames.
        weighted = shares[..., None] * basis
        ridge = np.diag(1 / subspace.kept - 1 + 1e-4).astype(np.float32)
        hat = weighted @ np.linalg.inv(basis.T @ weighted + ridge) @ np.swapaxes(weighted, 1, 2)
        self._weights = (hat * likeness).reshape(len(hat), -1)
        self._live, self._shares = live, shares * np.diag(likeness)
        self._own = np.tensordot(self._shares, self._normals, (0, 0))
        filled = 1 - float(
            cell_energy[live] @ shares.mean(axis=1) ** 2 / (cell_energy[live] @ shares.mean(axis=1) + 1e-20)
        )
        self.lag = 0.0 if len(across) == 1 else 0.005 + filled**2 / 4
        """The damping that a step needs because what is filled in follows the frames one sweep late."""
        self._prior = 3 * noise_variance + 1e-5 * np.trace(self._own[:, :2, :2], axis1=1, axis2=2)

    def _own_block(self, dof: int) -> np.ndarray:
        return self._own[:, :dof, :dof] + self._prior[:, None, None] * np.eye(dof)

    def own_inverse(self, dof: int) -> np.ndarray:
        """(frames, dof, dof): the inverse of each frame's own block, were all the others held still."""
        return np.linalg.inv(self._own_block(dof))

    def loose_group(self) -> np.ndarray:
        """The smaller of two groups of frames that hardly hold each other, by the Fiedler vector."""
        count, stiffness = len(self._own), np.sqrt(np.einsum("naa->n", self._own_block(2)))
        shifts = np.einsum("anam->nm", self.hessian(2)[0].reshape(2, count, 2, count))
        values, vectors = np.linalg.eigh(shifts / np.outer(stiffness, stiffness))
        mode = vectors[:, 1] / stiffness
        ordered = np.sort(mode)
        side, gap = mode > ordered[np.diff(ordered).argmax()], np.diff(ordered).max()
        # A slow change is a weak chain too, but its vector has no gap.
        apart = values[1] < _WEAK_CUT and gap > np.ptp(mode) / 3
        return (side if 2 * side.sum() < count else ~side) & apart

    def dissent(self, pulls: np.ndarray) -> np.ndarray:
        """The (frames, cells, dof) pulls as each would be if its frame had been fitted to the other cells."""
        dof = pulls.shape[2]
        whole = self._own_block(dof)[:, None]
        parts = self._shares.T[..., None, None] * self._normals[:, :dof, :dof]
        delta = np.linalg.solve(whole, pulls.sum(axis=1)[:, None, :, None])
        left = pulls[:, self._live, :, None] - parts @ delta
        return (whole @ np.linalg.solve(whole - _MOST_LEVERAGE * parts, left))[..., 0]

    def votes(self, pulls: np.ndarray, damping: float = 0.0) -> np.ndarray:
        """Newton's step for each of (frames, dof, cells) pulls, less what moves all frames alike."""
        count, dof, _ = pulls.shape
        if not dof:
            return pulls
        steps = np.linalg.solve(
            self.hessian(dof, damping)[0], np.swapaxes(pulls, 0, 1).reshape(dof * count, -1)
        )
        steps = np.swapaxes(steps.reshape(dof, count, -1), 0, 1)
        return steps.mean(axis=0) - steps

    def hessian(self, dof: int, damping: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
        """The matrix and its Cholesky factor. Far from the solution it needs more damping to have one."""
        count, each = len(self._own), np.arange(len(self._own))
        normals = self._normals[:, :dof, :dof].reshape(-1, dof * dof).astype(np.float32)
        matrix = (
            -(normals.T @ self._weights)
            .reshape(dof, dof, count, count)
            .transpose(0, 2, 1, 3)
            .astype(float, "C")
        )
        matrix[:, each, :, each] -= matrix.sum(axis=3).transpose(1, 0, 2)
        matrix[:, each, :, each] += self._prior[:, None, None] * np.eye(dof)
        flat, first = matrix.reshape(dof * count, -1), damping + _DAMPING
        damping = first
        while True:
            matrix[:, each, :, each] += damping * self._own[:, :dof, :dof]
            try:
                factor = np.linalg.cholesky(flat)
            except np.linalg.LinAlgError:
                damping *= 4
                continue
            if damping == first:
                return flat, factor
            matrix[:, each, :, each] += damping * self._own[:, :dof, :dof]  # or it might be all but singular
            return flat, np.linalg.cholesky(flat)
