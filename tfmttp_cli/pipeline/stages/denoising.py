"""L and the objects of one block, through one span of frames."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...files.writing import cast
from ...solver.split.blocks import Block
from ...solver.split.channel import Backdrop, split_channel
from ..execution.job import Job
from ..execution.pieces import Span, Stretch
from ..execution.threads import Crew
from .survey import SURVEY, Survey
from .views import stored_type

_HIDDEN = (
    0.3  # an enlarged mask reaches a little beyond its cells, since an object's rim may lie just outside
)


@dataclass(frozen=True)
class Cube:
    """A block through a span, and where its input is in the store."""

    index: int
    block: Block
    stretch: slice
    span: Span
    chunks: Sequence[Stretch]
    groups: Sequence[Stretch]
    shrink: int
    without_objects: bool
    saves_detail: bool


def denoised_key(span: Stretch, index: int) -> str:
    return span.key(f"denoised-{index}")


def detail_key(index: int) -> str:
    return f"detail-{index}"


def denoise_cube(job: Job, cube: Cube, crew: Crew) -> None:
    survey, block, span = job.shared(SURVEY, Survey.from_arrays), cube.block, cube.span
    background, channels = survey.background, job.units.channels
    reduced = background.clipped.shape
    coefficients = np.concatenate(
        [job.store.get_rows(group.key("marked"), "coefficients", group.part(span)) for group in cube.groups]
    )
    values, trust = _read(job, cube, "values", channels), _read(job, cube, "trust", 1)[:, 0]
    objects = _objects(job, cube, reduced) if cube.without_objects else None
    if objects is not None:
        trust *= ~objects
    saved = job.store.get(detail_key(cube.index))["detail"] if job.options.model else [None] * channels

    denoised = np.empty((len(span), channels, *block.size[::-1]), stored_type(job.units))
    window, ranks, details = block.reduced_window(cube.shrink, reduced), [], []
    for channel, noise in enumerate(survey.noises):
        backdrop = Backdrop(
            block.enlarged(background.light.terms[channel][:, *window], cube.shrink, reduced),
            background.in_input_units(coefficients[:, channel]),
            background.patterns(coefficients, channel),
            saved[channel],
        )
        planes = values[:, channel].astype(np.float32)
        low_rank, found = split_channel(block, planes, trust, backdrop, noise, span.good)
        del planes
        denoised[:, channel] = cast(_core(low_rank, block), denoised.dtype.name)
        ranks.append(found)
        if cube.saves_detail:
            details.append(backdrop.detail_of(low_rank))
    if details:
        job.store.put(detail_key(cube.index), {"detail": np.array(details)})
    highest = np.zeros(max(map(len, ranks)), int)
    for each in ranks:
        highest[: len(each)] = np.maximum(highest[: len(each)], each)
    hidden = {} if objects is None else {"objects": _core(objects, block)}
    job.store.put(denoised_key(span, cube.index), {"denoised": denoised, **hidden, "ranks": highest})


def _read(job: Job, cube: Cube, name: str, channels: int) -> np.ndarray:
    """(frames, channels, pixels)."""
    parts = []
    for chunk in cube.chunks:
        depth = len(chunk) * channels
        rows = slice(depth * cube.stretch.start, depth * cube.stretch.stop)
        part = job.store.get_rows(chunk.key("blocks"), name, rows).reshape(len(chunk), channels, -1)
        parts.append(part[chunk.part(cube.span)])
    return np.concatenate(parts)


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


def _core(rows: np.ndarray, block: Block) -> np.ndarray:
    """(frames, height, width) without the halo, from (frames, pixels)."""
    return rows.reshape(-1, *block.shape)[:, *block.core]
