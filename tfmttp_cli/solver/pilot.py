"""The default pilot run: it finds the occluders, the noise level and the data's U for Algorithm 2.

It starts from the median frame and admits slices a few at a time, marking patches in between. An
occluder is thus set aside before a slice can learn it, while shading is learnt before it is marked.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .knobs import K
from .patches import find_patches, pooled_energy, recurring, usual_energies
from .running import Run, blocks
from .unitary import data_unitary

_MOST_SLICES = 64
_MOST_ROUNDS = K("ROUNDS", 10)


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
    def __init__(self, frames: np.ndarray, trust: np.ndarray, floor: float, given: float | None, run: Run) -> None:
        self.frames, self.trust, self.floor, self.given, self.run = frames, trust, floor, given, run
        self.count = len(frames)
        self.blocks = blocks(self.count, frames[0].size)
        self.filled = np.empty_like(frames)
        self.rows = self.filled.reshape(self.count, -1)
        self.patches = np.zeros(trust.shape, bool)
        self.spared = np.zeros(trust.shape, bool)
        self.usual = np.zeros(self.count, np.float32)
        self.roughness = np.ones(trust.shape[1:], np.float32)
        self.coefficients, self.slices = _median_model(frames, trust)

    def each_block(self, work) -> None:
        list(self.run(work, self.blocks))

    def low_rank(self, block: slice | np.ndarray) -> np.ndarray:
        return np.dot(self.coefficients[block], self.slices).reshape(-1, *self.frames.shape[1:])

    def measure_roughness(self) -> None:
        """Edges, bright spots and moving lips are noisier than the rest, in most frames alike."""
        if self.count >= 5 and self.given is None:
            chosen = _spread(self.count, 15)
            trust = self.trust[chosen]
            energy = pooled_energy(self.frames[chosen] - self.low_rank(chosen), trust)
            ratios = energy / np.maximum(usual_energies(energy, trust), self.floor)[:, None, None]
            self.roughness = np.maximum(np.sort(ratios, axis=0)[int(K("RQ", 0.4) * len(chosen))], 1)

    def mark(self, block: slice) -> None:
        low_rank, trust = self.low_rank(block), self.trust[block]
        residual = self.frames[block] - low_rank
        energy = pooled_energy(residual, trust)
        self.usual[block] = np.maximum(usual_energies(energy, trust), self.floor)
        usual = self.usual[block, None, None] * self.roughness if self.given is None else np.float32(self.given)
        self.patches[block] = find_patches(energy, usual) & ~self.spared[block]
        self.fill(block, low_rank, residual)

    def fill(self, block: slice, low_rank: np.ndarray | None = None, residual: np.ndarray | None = None) -> None:
        if low_rank is None or residual is None:
            low_rank = self.low_rank(block)
            residual = self.frames[block] - low_rank
        residual *= (self.trust[block] * ~self.patches[block])[:, None]
        np.add(low_rank, residual, out=self.filled[block])

    def spare_recurring(self) -> bool:
        def residual(block: slice) -> None:
            self.filled[block] = (self.frames[block] - self.low_rank(block)) * self.trust[block, None]

        self.each_block(residual)
        found = recurring(self.patches, self.filled, self.usual)
        self.spared |= found
        self.patches &= ~found
        self.each_block(self.fill)
        return bool(found.any())

    def learn(self, most: int) -> None:
        gram = (self.rows @ self.rows.T).astype(float)
        self.coefficients = _shared_patterns(gram, len(self.slices), most).astype(np.float32)
        self.slices = np.dot(self.coefficients.T, self.rows)


def run_pilot(
    frames: np.ndarray, trust: np.ndarray, most: int | None, least_noise: float, given_noise: float | None, run: Run
) -> Pilot:
    """`frames` is (n, channels, height, width). `given_noise` is what a user's λ implies."""
    search = _Search(frames, trust, least_noise**2, given_noise and given_noise**2, run)
    most = min(most or _MOST_SLICES, len(frames))
    settled = 0
    for turn in range(_MOST_ROUNDS):
        if turn < 2 or settled == 0:
            search.measure_roughness()
        search.each_block(search.mark)
        if turn in (1, 3) and len(frames) >= 5:
            search.spare_recurring()
        before = len(search.slices)
        search.learn(max(1, min(most, len(frames) // 2)))
        settled = settled + 1 if len(search.slices) <= before else 0
        if K("V", 0): print(turn, len(search.slices), search.patches.mean(), search.spared.mean(), np.median(search.usual) ** 0.5)
        if settled >= 2 and turn >= 3:
            break
    search.each_block(search.fill)
    shared = len(search.slices)
    unitary = data_unitary(search.filled)
    noise = float(np.sqrt(np.sort(search.usual)[len(frames) // 2] * len(frames) / max(len(frames) - shared, 1)))
    return Pilot(search.filled, ~search.patches & (trust > 0.05), unitary, shared, noise, search.roughness)


def _spread(count: int, most: int) -> np.ndarray:
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def _median_model(frames: np.ndarray, trust: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each frame's gain, and the median frame once the gains are taken out."""
    count = len(frames)
    stride = (trust[0].size // 4000) | 1
    values = frames.reshape(count, frames.shape[1], -1)[..., ::stride].mean(axis=1)
    seen = trust.reshape(count, -1)[:, ::stride] > 0.3
    typical = _masked_median(values, seen, 0)
    bright = seen & (np.abs(typical) >= np.abs(typical).mean() / 2) & (typical != 0)
    gains = _masked_median(values / np.where(typical == 0, 1, typical), bright, 1)
    gains = np.where(bright.any(axis=1) & (gains > 1e-3), gains, 1).astype(np.float32)
    chosen = _spread(count, 25)
    seen = np.broadcast_to((trust[chosen] > 0.3)[:, None], (len(chosen), *frames.shape[1:]))
    middle = _masked_median(frames[chosen] / gains[chosen, None, None, None], seen, 0)
    if not (covered := seen.any(axis=0)).all():
        mean = np.einsum("nchw,nhw->chw", frames, trust) / (np.tensordot(gains, trust, 1) + 1e-6)
        middle = np.where(covered, middle, np.where(trust.any(axis=0), mean, frames.mean(axis=0)))
    return gains[:, None], middle.reshape(1, -1).astype(np.float32)


def _masked_median(values: np.ndarray, seen: np.ndarray, axis: int) -> np.ndarray:
    """The median of what is seen, or 0."""
    ordered = np.sort(np.where(seen, values, np.float32(np.inf)), axis=axis)
    count = seen.sum(axis=axis, keepdims=True)
    low, high = (np.take_along_axis(ordered, index, axis) for index in (np.maximum(count - 1, 0) // 2, count // 2))
    return np.where(count > 0, (low + high) / 2, 0).squeeze(axis)


def _shared_patterns(gram: np.ndarray, known: int, most: int) -> np.ndarray:
    """Orthonormal patterns across the frames, from what different frames have in common.

    The diagonal of the Gram matrix holds each frame's own noise and errors, so it is replaced by what
    the patterns predict. Noise then spreads evenly about zero, and the lowest eigenvalue marks its edge.
    """
    energies, vectors = np.linalg.eigh(gram)
    if most == 1:
        return vectors[:, -1:]
    common = gram.copy()
    for turn in range(4):
        np.fill_diagonal(common, vectors[:, -known:] ** 2 @ (energies[-known:] - (turn == 0) * energies[:-known].mean()))
        energies, vectors = np.linalg.eigh(common)
    edge = max(-K("PEDGE", 1.3) * energies[0], K("PREL", 0.1) * energies[-known - 1], 1e-7 * energies[-1])
    if K("V", 0): print(energies[::-1][:12] / -energies[0])
    return vectors[:, ::-1][:, : np.clip((energies > edge).sum(), 1, most)]
