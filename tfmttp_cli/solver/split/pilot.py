"""The default pilot run: it finds the occluders, the noise level and the data's U for Algorithm 2.

It starts from the median frame and admits slices a few at a time, marking patches in between. An
occluder is thus set aside before a slice can learn it, while shading is learnt before it is marked.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..geometry.pyramid import pooled
from ..impulses import median, noise_level
from ..paper.unitary import data_unitary
from ..running import Run, blocks, evenly, gram
from .consensus import ramped_model
from .patches import find_patches, pooled_cover, pooled_energy, recurring, usual_energies
from .shadows import foretold

_MOST_SLICES = 64
_CHANGE_MISSED = 0.03  # the share of a pixel's real change, in energy, that the slices may miss
_WORTH = 0.35  # a slice must hold this share of one frame's noise energy
_NEXT_SHARE = 0.1  # new slices are at least this share of the strongest new one
_GRAIN = 1.1  # resampled noise is not white, which lifts its edge
_CALM = 0.2  # a share of the frames
_MOST_OVER_CALM = 4
_MOST_ROUNDS = 10


@dataclass(frozen=True)
class Pilot:
    filled: np.ndarray
    """The frames, with the pilot's L in place of whatever is missing or in error."""
    known: np.ndarray
    unitary: np.ndarray
    slices: int
    """How many of U's leading rows hold more than noise."""
    noise: float
    roughness: np.ndarray
    """(height, width): how many times the frame's usual energy is usual at each pixel."""


class _Search:
    def __init__(
        self, frames: np.ndarray, trust: np.ndarray, floor: float, given: float | None, run: Run
    ) -> None:
        self.frames, self.trust, self.floor, self.given, self.run = frames, trust, floor, given, run
        self.count = len(frames)
        self.blocks = blocks(self.count, frames[0].size)
        self.cover = np.empty_like(trust)
        self.each_block(
            lambda block: np.copyto(self.cover[block], pooled_cover(trust[block], frames.shape[1]))
        )
        self.filled = np.empty_like(frames)
        self.rows = self.filled.reshape(self.count, -1)
        self.patches = np.zeros(trust.shape, bool)
        self.usual = np.zeros(self.count, np.float32)
        self.roughness = np.ones(trust.shape[1:], np.float32)
        self.misfit = 1.0
        self.coefficients, self.slices = ramped_model(frames, trust, run)
        self.learnt = 1
        """How many slices come from the data. The first model's ramps do not."""

    def each_block(self, work: Callable[[slice], None]) -> None:
        list(self.run(work, self.blocks))

    def low_rank(self, block: slice | list[int]) -> np.ndarray:
        return np.dot(self.coefficients[block], self.slices).reshape(-1, *self.frames.shape[1:])

    def measure_roughness(self) -> None:
        """Edges, bright spots and moving lips are noisier than the rest, and so is what changes a lot."""
        if self.count >= 5 and self.given is None:
            chosen = evenly(range(self.count), 25)
            energy = np.empty((len(chosen), *self.trust.shape[1:]), np.float32)
            usual, white = np.zeros((2, len(chosen)), np.float32)

            def measure(block: slice) -> None:
                trust = self.trust[chosen[block]]
                residual = self.frames[chosen[block]] - self.low_rank(chosen[block])
                found = pooled_energy(residual, trust, self.cover[chosen[block]])
                usual[block] = np.maximum(usual_energies(found, trust), self.floor)
                energy[block] = found / usual[block, None, None]
                for place in range(-block.start % 3, len(trust), 3):
                    white[block.start + place] = noise_level(residual[place, 0], trust[place] > 0.9) ** 2

            list(self.run(measure, blocks(len(chosen), self.frames[0].size)))
            # While the slices explain too little, the residual has heavy tails that are no errors.
            misfit = max(median(usual) / (2 * max(median(white[::3]), self.floor)), 1)
            self.misfit = misfit
            quantile = 0.4 + 0.1 * min(misfit - 1, 1)
            energy.sort(axis=0)
            # Where most frames are hidden, the calmest few still show how restless the place itself is.
            calm = np.float32(_MOST_OVER_CALM * misfit) * energy[int(_CALM * len(chosen))]
            self.roughness = np.maximum(np.minimum(energy[int(quantile * len(chosen))], calm), 1)
            self.roughness *= np.float32(min(misfit, 10) ** 0.5)
            if self.learnt > 1:
                changes = self.slices[1:].reshape(-1, *energy.shape[1:])
                change = pooled(np.einsum("khw,khw->hw", changes, changes)[None])[0] / (
                    self.count * self.frames.shape[1]
                )
                self.roughness += np.float32(_CHANGE_MISSED / median(self.usual)) * change

    def mark(self, block: slice) -> None:
        low_rank, trust = self.low_rank(block), self.trust[block]
        residual = self.frames[block] - low_rank
        energy = pooled_energy(residual, trust, self.cover[block])
        self.usual[block] = np.maximum(usual_energies(energy, trust), self.floor)
        # A frame pulls the fit towards itself, which shrinks its usual residual but not its patches.
        leverage = np.minimum(np.square(self.coefficients[block]).sum(axis=1), 0.5) * (self.learnt > 1)
        usual = (
            (self.usual[block] / (1 - leverage) ** 2)[:, None, None]
            if self.given is None
            else np.float32(self.given)
        )
        self.patches[block] = find_patches(energy, usual * self.roughness)
        self.fill(block, low_rank, residual)

    def fill(
        self, block: slice, low_rank: np.ndarray | None = None, residual: np.ndarray | None = None
    ) -> None:
        if low_rank is None or residual is None:
            low_rank = self.low_rank(block)
            residual = self.frames[block] - low_rank
        residual *= (self.trust[block] * ~self.patches[block])[:, None]
        np.add(low_rank, residual, out=self.filled[block])

    def spare(self) -> None:
        """Unmark the patches that are shading, and those that come and go in one place."""
        # While shading is still being learnt, a patch may be part shading and part occluder.
        shaded, fitted = self.learnt > 1, self.misfit < 2
        if not (shaded or fitted):
            return
        grey = self.filled[:, 0]

        def residual(block: slice) -> None:
            grey[block] = (self.frames[block] - self.low_rank(block)).mean(axis=1) * self.trust[block]

        self.each_block(residual)
        if shaded:
            self.patches &= ~foretold(self.patches, grey, self.coefficients, self.run)
        if fitted:
            scene = np.dot(self.coefficients.mean(axis=0), self.slices).reshape(self.frames.shape[1:])
            self.patches &= ~recurring(self.patches, grey, self.usual, scene.mean(axis=0), self.run)
        self.each_block(self.fill)

    def learn(self, most: int) -> None:
        least = _WORTH * median(self.usual) * self.rows.shape[1]
        patterns = _shared_patterns(gram(self.rows, self.run), self.learnt, most, least)
        self.coefficients, self.learnt = patterns.astype(np.float32), patterns.shape[1]
        self.slices = np.dot(self.coefficients.T, self.rows)


def run_pilot(
    frames: np.ndarray,
    trust: np.ndarray,
    most: int | None,
    least_noise: float,
    given_noise: float | None,
    run: Run,
) -> Pilot:
    """`frames` is (n, channels, height, width). `given_noise` is what a user's λ implies."""
    search = _Search(frames, trust, least_noise**2, given_noise and given_noise**2, run)
    most = max(1, min(most or _MOST_SLICES, len(frames) // 2))
    settled = 0
    for turn in range(_MOST_ROUNDS):
        if turn < 2 or settled == 0:
            search.measure_roughness()
        search.each_block(search.mark)
        if turn in (1, 2, 3) and len(frames) >= 5:
            search.spare()
        before = search.learnt
        search.learn(most)
        search.each_block(search.fill)  # patches were filled by the old slices; let the new ones do it
        search.learn(search.learnt)
        settled = settled + 1 if search.learnt <= before else 0
        if settled >= 2 and turn >= 3:
            break
    search.each_block(search.fill)
    shared = search.learnt
    unitary = data_unitary(search.filled)
    noise = float(
        np.sqrt(np.sort(search.usual)[len(frames) // 2] * len(frames) / max(len(frames) - shared, 1))
    )
    return Pilot(
        search.filled, ~search.patches & (trust > 0.2), unitary, shared, _GRAIN * noise, search.roughness
    )


def _shared_patterns(products: np.ndarray, known: int, most: int, least: float) -> np.ndarray:
    """Orthonormal patterns across the frames, from what different frames have in common.

    The diagonal of the Gram matrix holds each frame's own noise and errors, so it is replaced by what
    the patterns predict. Noise then spreads evenly about zero, and the lowest eigenvalue marks its edge.
    """
    energies, vectors = np.linalg.eigh(products)
    if most == 1:
        return vectors[:, -1:]
    common = products.copy()
    for turn in range(4):
        np.fill_diagonal(
            common, vectors[:, -known:] ** 2 @ (energies[-known:] - (turn == 0) * energies[:-known].mean())
        )
        energies, vectors = np.linalg.eigh(common)
    edge = max(-1.3 * energies[0], _NEXT_SHARE * energies[-known - 1], least)
    return vectors[:, ::-1][:, : np.clip((energies > edge).sum(), 1, most)]
