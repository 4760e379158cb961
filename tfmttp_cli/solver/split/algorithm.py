"""Algorithm 2 on one block of the aligned frames: L and S in turn, until S stays as it is."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .dials import Dials
from .echoes import without_echoes
from .errors import Occlusion, Suspects
from .observed import Channel, Observed
from .tiles import TileFit


@dataclass(frozen=True)
class Parts:
    low_ranks: Sequence[np.ndarray]
    """Each channel's L."""
    errors: np.ndarray
    """The support of S, which is D − L there."""
    ranks: Sequence[np.ndarray]
    """Each channel's multi-rank."""
    converged: bool


def split_block(block: Observed, dials: Dials) -> Parts:
    """L starts as what many frames share, since a tile's own U could explain any object."""
    block = without_echoes(block)
    occlusion, settled = Occlusion(block), True
    if occlusion.objects.any():
        settled = any(occlusion.step(dials) <= dials.tolerance for _ in range(dials.iterations))
    occlusion.fill()
    parts = _with_repeats(block, occlusion.hidden, dials)
    return replace(parts, errors=parts.errors | occlusion.objects, converged=parts.converged and settled)


def _in_tiles(block: Observed, hidden: np.ndarray, dials: Dials) -> Parts:
    """Each tile then gets its own U, and a single pixel is an error if even that L cannot explain it."""
    fits = [_first_fit(block, channel, dials) for channel in block.channels]
    suspects, converged = Suspects(block, fits, hidden), False
    for _ in range(dials.iterations):
        changed = suspects.step(dials)  # step 3: S, by the prox
        for fit in fits:
            fit.refit()  # steps 1 and 2: L, from D − S
        if converged := changed <= dials.tolerance:
            break
    return Parts(suspects.finish(dials), suspects.support(), [fit.ranks for fit in fits], converged)


def _first_fit(block: Observed, channel: Channel, dials: Dials) -> TileFit:
    # A saved background is the mean, so a few frames need not bring their own.
    saved = channel.backdrop.saved() if block.related else None
    light = channel.backdrop.light[: None if block.related and saved is None else 0]
    prior = None if saved is None else saved.reshape(channel.values.shape)
    # A change of level can be too faint for any one tile to see, and yet be plain in the whole frame.
    levels = channel.backdrop.levels if len(light) else None
    return TileFit(channel.values, light, channel.noise, block.mirrored, dials, prior, levels, block.guessed)


def _with_repeats(block: Observed, hidden: np.ndarray, dials: Dials) -> Parts:
    """A repeat holds the noise of its original again. So it gets the same L, plus whatever it differs in."""
    if (fresh := block.fresh).all():
        return _in_tiles(block, hidden, dials)
    originals, distinct = np.cumsum(fresh) - 1, [channel.only(fresh) for channel in block.channels]
    for channel, own in zip(block.channels, distinct, strict=True):
        channel.values[...] -= own.values[originals]
    parts = _in_tiles(replace(block, channels=distinct, trust=block.trust[fresh]), hidden[fresh], dials)
    errors = parts.errors[originals]
    for channel, low_rank in zip(block.channels, parts.low_ranks, strict=True):
        channel.values[...] += low_rank[originals]
        errors.put(channel.impulses[~fresh[channel.impulses // hidden[0].size]], True)
    return replace(parts, low_ranks=[channel.values for channel in block.channels], errors=errors)
