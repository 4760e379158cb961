"""The joint step with a richer τ: the same model and weights, and a bend beside each frame's matrix."""

from __future__ import annotations

from collections.abc import Sequence

import cv2
import numpy as np

from ..geometry.bends import moved, pixel_grid, unfolded
from ..geometry.flows import Flows
from ..geometry.groups import scaling
from ..geometry.pyramid import Grid, Layer, Warped
from ..motion.joint import JointStep, Setting
from ..motion.subspace import Subspace
from ..paper.gauss_newton import Step
from ..running import blocks, evenly
from .basis import Basis, Box, resized
from .equations import Equations, Linearised
from .prior import Prior, bands, learnt_modes, learnt_scales, learnt_variances

# The noise is measured on finer waves than any bend's, where it is weaker by up to this much.
_NOISE_MARGIN = 1.5
_TINY = np.float32(1e-10)
_UNFITTED = 0.15  # pixels by which aliasing and unfitted waves misplace an edge
_PATCH = 15  # grid pixels: as large as the holes that the weights leave in an occluder
_DRAWS = 3  # what lies under one occluder has few ways to be wrong, so one draw would be a gamble
_PROBED_GROUPS = 3
_LEAST_CELLS = 2000  # as which a small frame counts, so that groups stay short enough to share out


class BendStep(JointStep):
    """Each step also moves the frames' `bends`. Without a `subspace`, it learns the `prior` too."""

    def __init__(
        self,
        layers: Sequence[Layer],
        poses: np.ndarray,
        setting: Setting,
        box: Box,
        bends: np.ndarray,
        scales: np.ndarray,
        prior: Prior,
        subspace: Subspace | None = None,
    ) -> None:
        counts = box.counts(layers[0].step, setting.options.bend)
        if subspace or prior.power.any():
            # A level can find waves an octave shorter than the one before it did.
            reach = prior.variances.shape[1:] if subspace else 2 * np.array(prior.extent) + 4
            down, across = np.minimum(counts, reach).tolist()
            counts = down, across
        self.box, self.bends, self.prior = box, resized(bends, counts), prior.resized(counts)
        self.scales = scales
        """Each frame's deviation, in those of the prior. Its equations are in that unit."""
        grid = subspace.grid if subspace else Grid.around(layers, poses)
        self.basis, self._points = Basis(box, grid, counts), moved(grid.to_model, pixel_grid(grid.size))
        self._seen = np.empty((len(layers), *self.basis.cells[::-1]), np.float32)
        super().__init__(layers, poses, setting, subspace)
        self._groups = blocks(len(layers), 4 * max(self.basis.cells[0] * self.basis.cells[1], _LEAST_CELLS))
        self._frames: list[Linearised] = []

    def warp(self, block: slice, poses: np.ndarray) -> Warped:
        frames, trust = self.cleaned[block], self.weight[block]
        for layer, pose, bend, frame, seen in zip(
            self.layers[block], poses, self.bends[block], frames, trust, strict=True
        ):
            points = self._points + self.basis.rows @ bend @ self.basis.columns.T
            x, y = moved(scaling(1 / layer.step) @ pose, points)
            cv2.remap(layer.trust, x, y, cv2.INTER_LINEAR, seen)
            if layer.precise:
                cv2.remap(cv2.pyrUp(layer.image), 2 * x, 2 * y, cv2.INTER_LINEAR, frame)
            else:
                cv2.remap(layer.image, x, y, cv2.INTER_LINEAR, frame)
        self._seen[block] = [self.basis.thinned(seen) for seen in trust]
        return frames, trust

    def step(self, poses: np.ndarray, dof: int) -> Step:
        self.sweep(poses)
        run, flows = self.setting.run, Flows(self.grid, self.size, dof)
        self._flows = flows.at(*self.basis.centres)
        self._frames = list(run(lambda group: self._linearised(group, flows), self._groups))
        each = np.concatenate([frames.information(self.basis) for frames in self._frames])
        information = each.mean(axis=(0, 2, 3), keepdims=True)[0] + np.float32(1e-6)
        self._variances = self.prior.awake(information) if self.learning else self.prior.variances + _TINY
        scales = self._solved_scales = self.scales[:, None, None, None]
        start = self.bends / scales
        solved = run(lambda at: self._equations(at).solve(start[self._groups[at]]), range(len(self._groups)))
        bends, own, delta = map(np.concatenate, zip(*solved, strict=True))
        bends, delta = bends * scales, delta * scales[:, 0, 0]
        shares = 1 - 1 / (1 + self._variances * each)
        self.scales = learnt_scales(self.scales, own, shares, self.prior.variances > 0)
        if self.learning:
            bends -= bends.mean(axis=0)
            delta -= delta.mean(axis=0)
            self.scales /= np.sqrt(np.square(self.scales).mean())
            self._learn_prior(bends / scales, own - own.mean(axis=0), information, shares)
            self._variances = self.prior.variances + _TINY
        else:  # `shares` overstate Γ, and without the batch's mean nothing would stop the scales shrinking
            self.scales = np.maximum(self.scales, 1)
        bends = np.array(list(run(lambda bend: unfolded(bend, self.box.size), bends)))
        lengths = np.concatenate(
            [
                _root_mean_square(
                    self.basis.on_cells(bends[group] - self.bends[group])
                    + np.tensordot(delta[group], self._flows, 1),
                    frames.cover,
                )
                for group, frames in zip(self._groups, self._frames, strict=True)
            ]
        )
        self.bends, step = bends, self.grid.step
        # Where nothing bends, the matrices were right already.
        spread = self._errors(0, self._frames[0].cover, 1).mean() / step if self.prior.power.any() else np.inf
        return Step(delta.astype(float) / step, float(self.noise_variance.mean()), spread, lengths / step)

    def errors(self) -> np.ndarray:
        """The RMS error to expect of each frame's field, hidden places included, as of the last step."""
        groups = enumerate(self._groups)
        each = self.setting.run(lambda pair: self._errors(pair[0], self._seen[pair[1]], _DRAWS), groups)
        return np.concatenate(list(each))

    def _errors(self, at: int, cover: np.ndarray, draws: int) -> np.ndarray:
        equations, rng = self._equations(at), np.random.default_rng(0)
        squares = [_root_mean_square(equations.draw(rng), cover) ** 2 for _ in range(draws)]
        return np.sqrt(np.mean(squares, axis=0)) * self._solved_scales[self._groups[at]].ravel()

    def _equations(self, at: int) -> Equations:
        return Equations(self._frames[at], self.basis, self._variances, self.prior.modes, self._flows)

    def _linearised(self, group: slice, flows: Flows) -> Linearised:
        basis, step, parts = self.basis, self.grid.step, []
        for index in range(group.start, group.stop):
            (across,), (down,), (residual,) = self.linearise(slice(index, index + 1))
            # The weights let through the plain inside of an occluder. A matrix shrugs that off, but a bend
            # would wander there, so what lies among errors is distrusted too.
            shown = np.square(np.square(cv2.blur(self.weight[index], (_PATCH, _PATCH))))
            # On a sharp edge, the waves that are too fine to fit leave more than the noise does.
            shown /= 1 + np.float32((_UNFITTED / step) ** 2 / self.noise_variance[index]) * (
                across * across + down * down
            )
            weight, residual = self.weight[index] * shown, residual * shown
            weighted = across * weight
            tensor = np.array(
                [basis.pooled(a) for a in (weighted * across, weighted * down, down * down * weight)]
            )
            pulls = basis.rows.T @ np.array([across * residual, down * residual])
            # Pixels do not err alone, nor alike. What counts is how much they pull where no bend can be.
            beyond = np.square(pulls @ basis.beyond).mean(axis=(1, 2)).sum()
            noise = np.float32(_NOISE_MARGIN * beyond / (tensor[::2].sum() + 1e-12) + 1e-6)
            unit = self.scales[index] / step
            matrix_pull = flows.project(across[None], down[None], residual[None])[0].astype(np.float32)
            parts.append(
                (
                    tensor * (unit * unit / noise),
                    pulls @ basis.columns * (-unit / noise),
                    matrix_pull * (-unit / noise),
                    basis.thinned(weight),
                )
            )
        return Linearised(*map(np.array, zip(*parts, strict=True)))

    def _learn_prior(
        self, bends: np.ndarray, own: np.ndarray, information: np.ndarray, shares: np.ndarray
    ) -> None:
        """`shares` are each frame's Γ, were its detail spread evenly."""
        probed = evenly(range(len(self._groups)), _PROBED_GROUPS)
        probes = self.setting.run(lambda at: self._equations(at).resolved(np.random.default_rng(at)), probed)
        # The probed frames may be clearer or dimmer than the rest.
        theirs = np.concatenate([shares[self._groups[at]] for at in probed])
        resolved, squared = (
            np.concatenate(part).mean(axis=0)
            * (shares**power).mean(axis=0)
            / ((theirs**power).mean(axis=0) + 1e-20)
            for power, part in enumerate(zip(*probes, strict=True), 1)
        )
        labels = bands(self.basis.counts, self.box.size, self.setting.options.bend == "auto")
        count = max(len(bends) - 1, 1)  # the mean is held
        energy = np.square(own).sum(axis=0) / count
        variances = learnt_variances(self._variances, labels, energy, resolved, squared, count)
        self.prior = Prior(
            variances, learnt_modes(bends, np.maximum(variances, self._variances), information)
        )


def _root_mean_square(fields: np.ndarray, cover: np.ndarray) -> np.ndarray:
    """Of a field on the cells for each frame."""
    return np.sqrt(np.einsum("nchw,nchw,nhw->n", fields, fields, cover) / (cover.sum(axis=(1, 2)) + 1e-9))
