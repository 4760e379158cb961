"""The joint step: Δτ together with the frames' light, for the default run.

With U from the data and no cap on the rank, L = X ⋄ Y is a sum of a few slices, each times one
coefficient a frame. X, Y and S then have closed forms, and only Δτ is left to solve for.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import TYPE_CHECKING

import numpy as np

from ..geometry.flows import flows_on
from ..geometry.groups import PARAMETERS, Size, centre, project
from ..geometry.pyramid import Grid, Layer, Warped, warp_all
from ..paper.factors import leading_svd
from ..paper.gauss_newton import Step
from ..running import Run, blocks, gram
from ..statistics import median
from .coupling import Coupling
from .residuals import (
    ERROR_ENERGY,
    FIXED_ERROR_ENERGY,
    GRAIN,
    LEAST_SHARED,
    SHARP_PACE,
    cell_pulls,
    normals,
    separate,
    unshared,
)
from .subspace import Subspace, mixed

if TYPE_CHECKING:
    from ...options import Options

_PAN = 0.75  # of a side, between the frames' centres
_OWN_SLICE = 0.7
_PLAIN_STEPS = 3  # most batches have settled by then
_TINY = np.float32(1e-12)


@dataclass(frozen=True)
class Context:
    """What every step of one run shares."""

    size: Size
    options: Options
    run: Run = map
    persistence: float = 1.0
    """The share of their likeness that frames keep over a third of the batch."""

    @property
    def search_dof(self) -> int:
        """`auto` searches among affine transforms. Refinement finds a tilt from there."""
        return PARAMETERS.get(self.options.transform, 6)

    @property
    def evolving(self) -> bool:
        """Near neighbours are clearly the most alike."""
        return self.persistence < 0.6

    @property
    def decorrelated(self) -> bool:
        """Nothing lasts that could hold distant frames together."""
        return self.persistence < 0.15

    def most_slices(self, count: int) -> int:
        """Light needs three to eight. More would learn the occluders, unless frames abound."""
        most = min(max(count // 6, 8), 16)
        return max(1, min(self.options.components or most, most, max(count // 3, 3 * (count >= 6))))


class JointStep:
    """Steps for one set of frames on one level. Given a `subspace` it keeps that, and else learns one.

    The first step or sweep must be at the `poses` that it was made with.
    """

    def __init__(
        self,
        layers: Sequence[Layer],
        poses: np.ndarray,
        context: Context,
        subspace: Subspace | None = None,
        seen_by: int = 2,
    ) -> None:
        self.layers, self.context, self.size = layers, context, context.size
        self.learning = subspace is None
        self.grid = Grid.around(layers, poses, seen_by) if subspace is None else subspace.grid
        self.cleaned = np.empty((len(layers), *self.grid.shape), np.float32)
        self.weight = np.empty_like(self.cleaned)
        self.blocks = blocks(len(layers), self.grid.area)
        self.subspace = subspace or _mean(
            lambda block: self.warp(block, poses[block]), len(layers), self.grid, context.run
        )
        self.coefficients = np.zeros((len(layers), len(self.subspace.slices)))
        self.noise_variance = np.ones(len(layers))
        self.qualities = np.zeros(len(layers))
        """The correlation of each frame's detail with L, from 0 to 1."""
        self.flows = flows_on(self.grid, self.size)
        # Where most of the canvas is filled in, further slices would only keep what they had filled in.
        places = np.sort(project(np.linalg.inv(poses), centre(self.size)[None])[:, 0], axis=0) / self.size
        pans = (
            places[-1 - len(places) // 8] - places[len(places) // 8]
        ).max() > _PAN and not context.evolving
        self._most_slices = 1 if pans else context.most_slices(len(layers))
        self.fresh, self._steps = True, 0
        self._pulls: np.ndarray | None = None
        self._unshared: np.ndarray | None = None
        self._normals: np.ndarray | None = None
        self._coupling: Coupling | None = None

    def step(self, poses: np.ndarray, dof: int) -> Step:
        """Of frames that are learning their model. `following.follow` moves frames against a fixed one."""
        self.sweep(poses)
        objective = float(self.noise_variance.mean())
        if not dof:
            return Step(np.zeros((len(poses), 0)), objective)
        pulls = np.swapaxes(self.cell_pulls()[..., :dof], 1, 2)
        coupling = self.coupling()
        votes, inverse = coupling.votes(pulls, coupling.lag), coupling.own_inverse(dof)
        self._steps += 1
        if self._steps > _PLAIN_STEPS:
            # The coupling is an average over cells, too stiff for a frame whose best edges are hidden.
            votes -= (np.linalg.inv(self.normals()[:, :dof, :dof]) - inverse) @ pulls
        delta = votes.sum(axis=2)
        if self.layers[0].sharp:
            delta *= SHARP_PACE
        noise = GRAIN * self.noise_variance * np.einsum("naa->n", inverse)
        # The cells of a frame that is still partly wrong disagree too, and that is no reason to stop.
        dissent = np.square(votes).sum(axis=(1, 2))
        return Step(delta, objective, np.sqrt(np.maximum(noise, np.minimum(dissent, 2 * median(dissent)))))

    def coupling(self) -> Coupling:
        if self._coupling is None:
            self._coupling = Coupling(
                self.subspace, self.coefficients, self.weight, self.noise_variance, self.flows
            )
        return self._coupling

    def normals(self) -> np.ndarray:
        if self._normals is None:
            self._normals = self._of_blocks(
                lambda at: normals(
                    self.weight[at], self.coefficients[at], self.noise_variance[at], self.subspace, self.flows
                )
            )
        return self._normals

    def cell_pulls(self) -> np.ndarray:
        if self._pulls is None:
            self._pulls = self._of_blocks(
                lambda at: cell_pulls(self._residual(at), self.coefficients[at], self.subspace, self.flows)
            )
        return self._pulls

    def inverses(self, dof: int) -> tuple[np.ndarray, np.ndarray]:
        """Of each frame's JᵀWJ, and of the part of it that really holds the frame."""
        if self._unshared is None:
            count, subspace = len(self.layers), self.subspace
            self._unshared = self._of_blocks(
                lambda at: unshared(self._residual(at), self.coefficients[at], subspace, self.flows, count)
            )
        root = np.linalg.inv(np.linalg.cholesky(self.normals()[:, :dof, :dof]))
        lost, axes = np.linalg.eigh(root @ self._unshared[:, :dof, :dof] @ np.swapaxes(root, 1, 2))
        axes = np.swapaxes(root, 1, 2) @ axes
        held = axes / np.clip(1 - lost, LEAST_SHARED, 1)[:, None]
        return axes @ np.swapaxes(axes, 1, 2), held @ np.swapaxes(axes, 1, 2)

    def _of_blocks(self, function: Callable[[slice], np.ndarray]) -> np.ndarray:
        return np.concatenate(list(self.context.run(function, self.blocks)))

    def sweep(self, poses: np.ndarray) -> None:
        """Warp the frames, update S, and then X, Y and U."""
        sums = reduce(
            np.add, self.context.run(lambda block: self._separate(block, poses[block]), self.blocks)
        )
        self.fresh, self._coupling, self._pulls, self._unshared = False, None, None, None
        if self.learning:
            self._learn(*sums)
            self._normals = None  # against a fixed model, they hardly change from step to step

    def warp(self, block: slice, poses: np.ndarray) -> Warped:
        return warp_all(self.layers[block], poses, self.grid, out=(self.cleaned[block], self.weight[block]))

    def _separate(self, block: slice, poses: np.ndarray) -> np.ndarray:
        """Leave in `cleaned` a block of frames, with L in place of what is missing or in error."""
        subspace = self.subspace
        frames, weight = self.cleaned[block], self.weight[block]
        if not (self.fresh and self.learning):  # or they lie there from taking the mean
            self.warp(block, poses)
        if not self.learning:
            weight *= subspace.seen
        known = None if self.fresh else self.coefficients[block]
        error_energy = ERROR_ENERGY if self.learning else FIXED_ERROR_ENERGY
        found = separate(frames, weight, subspace, known, self.context.options.p, error_energy)
        self.coefficients[block], self.qualities[block] = found.coefficients, found.qualities
        self.noise_variance[block] = found.noise_variance
        sums = np.zeros((3, 1), np.float32)
        if self.learning:
            gains, flat = found.coefficients[:, 0].astype(np.float32), (len(frames), -1)
            weight = weight.reshape(flat)
            sums = np.array(
                [np.dot(gains, frames.reshape(flat)), np.dot(gains * gains, weight), weight.sum(axis=0)]
            )
        frames += found.low_rank
        return sums

    def _learn(self, pull: np.ndarray, mass: np.ndarray, cover: np.ndarray) -> None:
        count = len(self.layers)
        cleaned, gains = self.cleaned.reshape(count, -1), self.coefficients[:, 0].astype(np.float32)
        # Filling in alone moves the first slice slowly where few frames see it; this is its exact step.
        change = pull / (mass + np.float32(1e-3) * (gains @ gains) / count + _TINY)

        def correct(block: slice) -> None:
            cleaned[block] += (1 - self.weight[block].reshape(-1, len(change))) * (
                gains[block, None] * change
            )

        list(self.context.run(correct, self.blocks))
        most = self._most_slices
        if most == 1:
            basis, kept = (gains / (np.linalg.norm(gains) + _TINY))[:, None], np.ones(1)
        else:
            energies, vectors = np.linalg.eigh(gram(cleaned, self.context.run))
            energies = np.maximum(energies[::-1], 1e-7 * energies[-1] + 1e-12)
            kept = 1 - np.minimum(1.2 * energies[most] / energies[:most], 1)
            kept[0] = 1
            # A slice that is mostly one frame's would bend to meet that frame, wherever it lay.
            live = (kept > 0.2) & (np.square(vectors[:, ::-1][:, :most]).max(axis=0) < _OWN_SLICE)
            live[0] = True
            basis, kept = vectors[:, ::-1][:, :most][:, live], kept[live]
            basis[:, 0] *= np.sign(basis[:, 0].sum()) or 1
        slices = np.dot(basis.T.astype(np.float32), cleaned).reshape(-1, *self.grid.shape)
        if (rank := self.context.options.rank) is not None and rank < min(self.grid.shape):
            for matrix in slices:
                left = leading_svd(matrix, 0)[0][:, :rank]
                matrix[:] = left @ (left.T @ matrix)
        self.subspace = Subspace.covering(self.grid, slices, kept, cover)
        self.coefficients = basis * kept

    def linearise(self, block: slice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The gradients of L, and the weighted residual."""
        across, down = (mixed(self.coefficients[block], part) for part in self.subspace.gradients)
        return across, down, self._residual(block)

    def _residual(self, block: slice) -> np.ndarray:
        low_rank = self.subspace.predict(self.coefficients[block])
        return np.subtract(self.cleaned[block], low_rank, out=low_rank)


def fitted_step(layers: Sequence[Layer], poses: np.ndarray, context: Context) -> JointStep:
    """With the model of frames that stay where they are."""
    step = JointStep(layers, poses, context, seen_by=1)
    for _ in range(2):
        step.sweep(poses)
    return step


def mean_subspace(
    layers: Sequence[Layer],
    poses: np.ndarray,
    run: Run,
) -> Subspace:
    """The mean frame, as a model with one slice."""
    grid = Grid.around(layers, poses, 1)
    return _mean(lambda block: warp_all(layers[block], poses[block], grid), len(layers), grid, run)


def _mean(warp: Callable[[slice], Warped], count: int, grid: Grid, run: Run) -> Subspace:
    def totals(block: slice) -> np.ndarray:
        frames, trust = warp(block)
        return np.array([np.einsum("nhw,nhw->hw", frames, trust), trust.sum(axis=0)])

    total, cover = reduce(np.add, run(totals, blocks(count, grid.area)))
    return Subspace.covering(grid, total / (cover + np.float32(1e-3)), np.ones(1), cover)
