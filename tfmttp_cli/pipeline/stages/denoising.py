"""L and S of one block, through one span of frames."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest

import numpy as np

from ...files.writing import cast
from ...solver.split.algorithm import split_block
from ...solver.split.backdrop import Backdrop
from ...solver.split.blocks import Block
from ...solver.split.dials import Dials
from ...solver.split.observed import Channel, Observed
from ..execution.job import Job
from ..execution.partition import FrameRange, Span
from ..execution.threads import Crew
from .blocks import read_block
from .survey import SURVEY, Survey

_HIDDEN = 0.3  # an enlarged mask reaches a little beyond its cells: an object's rim may lie just outside


@dataclass(frozen=True)
class Cube:
    """A block through a span, and where its input is in the store."""

    index: int
    block: Block
    pixel_range: slice
    span: Span
    chunks: Sequence[FrameRange]
    groups: Sequence[FrameRange]
    fresh: np.ndarray
    """Which of its frames are no repeats."""
    matrices: np.ndarray | None
    """Of its frames; None if any has salt or pepper."""
    shrink: int
    without_objects: bool
    saves_detail: bool


def denoised_key(span: FrameRange, index: int) -> str:
    return span.key(f"denoised-{index}")


def detail_key(index: int) -> str:
    return f"detail-{index}"


def denoise_cube(job: Job, cube: Cube, dials: Dials, dtype: str, crew: Crew) -> None:
    block, observed = cube.block, _observed(job, cube)
    parts = split_block(observed, dials)
    denoised = np.empty((len(cube.span), job.units.channels, *block.size[::-1]), dtype)
    for channel, low_rank in enumerate(parts.low_ranks):
        denoised[:, channel] = cast(low_rank[:, *block.core], dtype)
    if cube.saves_detail:
        pairs = zip(observed.channels, parts.low_ranks, strict=True)
        details = [each.backdrop.detail_of(low_rank.reshape(len(low_rank), -1)) for each, low_rank in pairs]
        job.store.put(detail_key(cube.index), {"detail": np.array(details)})
    outcome = [parts.converged, *map(max, zip_longest(*parts.ranks, fillvalue=0))]
    job.store.put(
        denoised_key(cube.span, cube.index),
        {
            "denoised": denoised,
            "errors": np.packbits(parts.errors[:, *block.core], axis=-1),
            "outcome": np.array(outcome, int),
        },
    )


def _observed(job: Job, cube: Cube) -> Observed:
    survey, block, span = job.shared(SURVEY, Survey.from_arrays), cube.block, cube.span
    background, shape = survey.background, (len(span), *block.shape)
    reduced = background.clipped.shape
    coefficients = np.concatenate(
        [job.store.get_rows(group.key("marked"), "coefficients", group.part(span)) for group in cube.groups]
    )
    values, trust, impulses = read_block(
        job.store, cube.index, cube.pixel_range, span, cube.chunks, job.units.channels
    )
    saved = job.store.get(detail_key(cube.index))["detail"] if job.options.model else [None] * len(values)
    window, channels = block.reduced_window(cube.shrink, reduced), []
    for channel, noise in enumerate(survey.noises):
        backdrop = Backdrop(
            block.enlarged(background.light.terms[channel][:, *window], cube.shrink, reduced),
            background.in_input_units(coefficients[:, channel]),
            background.patterns(coefficients, channel),
            background.levels(coefficients, channel),
            saved[channel],
        )
        channels.append(Channel(values[channel].reshape(shape), *impulses[channel], noise, backdrop))
    objects = _objects(job, cube, reduced).reshape(shape) if cube.without_objects else None
    poses = None if cube.matrices is None else np.linalg.solve(cube.matrices, block.to_output[None])
    return Observed(channels, trust.reshape(shape), objects, cube.fresh, block.repeats(), span.good, poses)


def _objects(job: Job, cube: Cube, reduced: tuple[int, ...]) -> np.ndarray:
    """(frames, pixels). The objects were marked on frames of the `reduced` shape."""
    rows, columns = cube.block.reduced_window(cube.shrink, reduced)
    parts = []
    for group in cube.groups:
        packed = job.store.get_rows(group.key("marked"), "objects", rows)[:, columns]
        parts.append(np.unpackbits(packed, axis=-1)[..., group.part(cube.span)])
    small = np.moveaxis(np.concatenate(parts, axis=-1), -1, 0)
    objects, some = np.zeros((len(small), math.prod(cube.block.shape)), bool), small.any(axis=(1, 2))
    if some.any():
        objects[some] = cube.block.enlarged(small[some], cube.shrink, reduced) > _HIDDEN
    return objects
