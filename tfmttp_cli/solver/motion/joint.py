"""The joint step: Δτ together with the frames' light, for the default run.

With U from the data and no cap on the rank, L = X ⋄ Y is a sum of a few slices, each times one
coefficient a frame. X, Y and S then have closed forms, and only Δτ is left to solve for.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce

import cv2
import numpy as np

from ..geometry.flows import Flows
from ..geometry.groups import Size
from ..geometry.pyramid import Grid, Layer, Warped, gradients, tall, warp_all
from ..paper.factors import leading_svd
from ..paper.gauss_newton import Step
from ..running import Run, blocks, gram
from .subspace import Subspace

MOST_SLICES = 8
_ERROR_ENERGY = 6.0  # times the usual energy: from there on a residual loses weight
_SHARED_DAMPING = 0.01
_SHARED_PACE = 0.8  # filling in lags one step behind, so a whole step would overshoot
_SHARP_PACE = 0.85  # central differences understate sharp edges, which lengthens a step
_TINY = np.float32(1e-12)


@dataclass(frozen=True)
class Setting:
    """What every step of one run shares."""

    size: Size
    run: Run = map
    components: int = MOST_SLICES
    p: float = 0.5
    rank: int | None = None


def error_weights(
    residual: np.ndarray, trust: np.ndarray, slope: np.ndarray, p: float, error_energy: float
) -> tuple[np.ndarray, np.ndarray]:
    """The share of each residual that is not S, and each frame's usual residual energy.

    Errors come in patches, so they are found at half size. What is usual is judged where the model has
    `slope`, also at half size, or every edge on a flat ground would be an error.
    """
    count, height, width = trust.shape
    if height % 2 or width % 2:
        # Frames are halved as one tall image, so each needs even sides. A saved model's may be odd.
        even = [np.pad(part, ((0, 0), (0, height % 2), (0, width % 2))) for part in (residual, trust)]
        weight, usual = error_weights(even[0], even[1], slope, p, error_energy)
        return weight[:, :height, :width], usual
    squares = residual * residual
    squares *= trust
    energy, cover = (cv2.pyrDown(tall(part)).reshape(count, -1) for part in (squares, trust))
    energy = energy / (cover + np.float32(1e-3))
    stride = (energy.shape[1] // 300) | 1
    values = energy[:, ::stride]
    order = np.argsort(values, axis=1)
    each = np.arange(count)
    votes = (cover[:, ::stride] * slope.ravel()[::stride])[each[:, None], order].cumsum(axis=1)
    usual = values[each, order[each, (votes < 0.5 * votes[:, -1:]).sum(axis=1)]] + np.float32(1e-6)
    energy *= 1 / (np.float32(error_energy) * usual[:, None])
    ratio = np.reciprocal(np.clip(energy, 1, np.inf, out=energy), out=energy)
    ratio *= ratio * ratio if p == 0.5 else ratio ** (3 - 2 * p)
    weight = cv2.pyrUp(ratio.reshape(-1, width // 2)).reshape(trust.shape)
    weight *= trust
    return weight, usual


class JointStep:
    """Steps for one set of frames on one level. Given a `subspace` it keeps that, and else learns one.

    The first step or sweep must be at the `poses` that it was made with.
    """

    def __init__(
        self, layers: Sequence[Layer], poses: np.ndarray, setting: Setting, subspace: Subspace | None = None
    ) -> None:
        self.layers, self.setting, self.size = layers, setting, setting.size
        self.learning = subspace is None
        self.grid = Grid.around(layers, poses) if subspace is None else subspace.grid
        self.cleaned = np.empty((len(layers), *self.grid.shape), np.float32)
        self.weight = np.empty_like(self.cleaned)
        self.blocks = blocks(len(layers), self.grid.area)
        self.subspace = subspace or _mean(
            lambda block: self._warp(block, poses[block]), len(layers), self.grid, setting.run
        )
        self.coefficients = np.zeros((len(layers), len(self.subspace.slices)))
        self.usual = np.ones(len(layers))
        self.flows = Flows(self.grid, self.size, 8)
        self.fresh = True

    def step(self, poses: np.ndarray, count: int) -> Step:
        self.sweep(poses)
        found = list(self.setting.run(self._normal_equations, self.blocks))
        self.pull, self.normal = (np.concatenate(part) for part in zip(*found, strict=True))
        pull, normal = self.pull[:, :count], self.normal[:, :count, :count]
        ridge = 3 * self.usual + 1e-4 * (self.normal[:, 0, 0] + self.normal[:, 1, 1])
        inverse = np.linalg.inv(normal + ridge[:, None, None] * np.eye(count))
        delta = -(inverse @ pull[..., None])[..., 0]
        if self.learning and len(self.subspace.slices) > 1 and count:
            delta += self._shared_motion(pull, delta)
        if self.layers[0].sharp:
            delta *= _SHARP_PACE
        # Smoothing makes about eight pixels share one draw of the noise.
        self.spread = np.sqrt(8 * self.usual * np.einsum("naa->n", inverse))
        return Step(delta, float(self.usual.mean()), self.spread)

    def sweep(self, poses: np.ndarray) -> None:
        """Warp the frames, update S, and then X, Y and U."""
        across, down = gradients(self.subspace.slices)
        slope = cv2.pyrDown(np.sqrt((across * across + down * down).sum(axis=0))) + _TINY
        sums = reduce(
            np.add, self.setting.run(lambda block: self._separate(block, poses[block], slope), self.blocks)
        )
        self.fresh = False
        if self.learning:
            self._learn(*sums)

    def _warp(self, block: slice, poses: np.ndarray) -> Warped:
        return warp_all(self.layers[block], poses, self.grid, out=(self.cleaned[block], self.weight[block]))

    def _separate(self, block: slice, poses: np.ndarray, slope: np.ndarray) -> np.ndarray:
        """Leave in `cleaned` a block of frames, with L in place of what is missing or in error."""
        subspace = self.subspace
        frames, weight = self.cleaned[block], self.weight[block]
        if not (self.fresh and self.learning):  # or they lie there from taking the mean
            self._warp(block, poses)
        if not self.learning:
            weight *= subspace.seen
        coefficients = subspace.regress(frames, weight) if self.fresh else self.coefficients[block]
        residual = frames - subspace.predict(coefficients)
        # A fixed model cannot come to meet a frame, so matching to one is stricter.
        error_energy = _ERROR_ENERGY if self.learning else _ERROR_ENERGY / 2
        weight[:], self.usual[block] = error_weights(residual, weight, slope, self.setting.p, error_energy)
        self.coefficients[block] = coefficients = subspace.regress(frames, weight)
        low_rank = subspace.predict(coefficients)
        frames -= low_rank
        frames *= weight
        sums = np.zeros((3, 1), np.float32)
        if self.learning:
            gains, flat = coefficients[:, 0].astype(np.float32), (len(frames), -1)
            weight = weight.reshape(flat)
            sums = np.array(
                [np.dot(gains, frames.reshape(flat)), np.dot(gains * gains, weight), weight.sum(axis=0)]
            )
        frames += low_rank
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

        list(self.setting.run(correct, self.blocks))
        most = max(1, min(self.setting.components, count // 3))
        if most == 1:
            basis, kept = (gains / (np.linalg.norm(gains) + _TINY))[:, None], np.ones(1)
        else:
            energies, vectors = np.linalg.eigh(gram(cleaned, self.setting.run))
            energies = np.maximum(energies[::-1], 1e-7 * energies[-1] + 1e-12)
            kept = 1 - np.minimum(1.2 * energies[most] / energies[:most], 1)
            kept[0] = 1
            live = kept > 0.2
            basis, kept = vectors[:, ::-1][:, :most][:, live], kept[live]
            basis[:, 0] *= np.sign(basis[:, 0].sum()) or 1
        slices = np.dot(basis.T.astype(np.float32), cleaned).reshape(-1, *self.grid.shape)
        if self.setting.rank is not None and self.setting.rank < min(self.grid.shape):
            for matrix in slices:
                left = leading_svd(matrix, 0)[0][:, : self.setting.rank]
                matrix[:] = left @ (left.T @ matrix)
        self.subspace = Subspace.covering(self.grid, slices, kept, cover)
        self.coefficients = basis * kept
        # All frames' weight over that of those which see each pixel.
        self.scarcity = ((gains @ gains) / (mass + _TINY)).reshape(self.grid.shape)

    def linearise(self, block: slice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The gradients of L, which hold far less noise than the frames' own, and the weighted residual."""
        low_rank = self.subspace.predict(self.coefficients[block])
        across, down = gradients(low_rank)
        across *= self.subspace.seen
        down *= self.subspace.seen
        return across, down, np.subtract(self.cleaned[block], low_rank, out=low_rank)

    def _normal_equations(self, block: slice) -> tuple[np.ndarray, np.ndarray]:
        across, down, residual = self.linearise(block)
        weight = self.weight[block]
        if self.learning:
            # Where the model is mostly this frame it moves with the frame, and so does not hold it.
            held = weight * np.square(self.coefficients[block, :1, None], dtype=np.float32)
            held *= self.scarcity
            weight = weight * np.clip(2 - 2 * held, 0, 1, out=held)
        return self.flows.project(across, down, residual), self.flows.normal(across, down, weight)

    def _shared_motion(self, pull: np.ndarray, delta: np.ndarray) -> np.ndarray:
        """Newton's step for the motion that follows the frames' coefficients.

        The slices absorb such motion, so a frame alone barely feels it. Moving all frames at once
        changes the slices themselves, at the small cost of their ridges.
        """
        subspace, coefficients = self.subspace, self.coefficients
        (frames, count), slices = pull.shape, len(subspace.slices)
        basis = coefficients / subspace.kept
        patterns, strengths, _ = np.linalg.svd(basis - basis.mean(axis=0), full_matrices=False)
        patterns = patterns[:, strengths > 0.5]
        stride = self.grid.slice_stride
        share = (
            np.sqrt(np.abs(self.weight[:, ::stride, ::stride].mean(axis=0)))
            * subspace.seen[::stride, ::stride]
        )
        jacobians = self.flows.jacobians(*gradients(subspace.slices), stride)[:, :count] * share.ravel()
        jacobians = jacobians.reshape(slices * count, -1)
        inner = (jacobians @ jacobians.T).astype(float).reshape(slices, count, slices, count) * stride**2
        products = (patterns[:, :, None] * coefficients[:, None, :]).reshape(frames, -1)
        left_over = products - basis @ (subspace.kept[:, None] * (basis.T @ products))
        outer = (products.T @ left_over).reshape(patterns.shape[1], slices, patterns.shape[1], slices)
        normal = np.tensordot(outer, inner, ((1, 3), (0, 2))).transpose(0, 2, 1, 3)
        normal = normal.reshape(patterns.shape[1] * count, patterns.shape[1] * count)
        stiffness = (self.normal[:, 0, 0] + self.normal[:, 1, 1]).mean() / 2
        normal += (_SHARED_DAMPING * stiffness + self.usual.mean()) * np.eye(len(normal))
        shared = -np.linalg.solve(normal, (patterns.T @ pull).ravel()).reshape(-1, count)
        return _SHARED_PACE * patterns @ (shared - patterns.T @ delta)


def learnt_subspace(layers: Sequence[Layer], poses: np.ndarray, setting: Setting) -> Subspace:
    """The model of frames that stay where they are."""
    step = JointStep(layers, poses, setting)
    for _ in range(2):
        step.sweep(poses)
    return step.subspace


def mean_subspace(layers: Sequence[Layer], poses: np.ndarray, run: Run, seen_by: int = 2) -> Subspace:
    """The mean frame, as a model with one slice."""
    grid = Grid.around(layers, poses, seen_by)
    return _mean(lambda block: warp_all(layers[block], poses[block], grid), len(layers), grid, run)


def _mean(warp: Callable[[slice], Warped], count: int, grid: Grid, run: Run) -> Subspace:
    def totals(block: slice) -> np.ndarray:
        frames, trust = warp(block)
        return np.array([np.einsum("nhw,nhw->hw", frames, trust), trust.sum(axis=0)])

    total, cover = reduce(np.add, run(totals, blocks(count, grid.area)))
    return Subspace.covering(grid, total / (cover + np.float32(1e-3)), np.ones(1), cover)
