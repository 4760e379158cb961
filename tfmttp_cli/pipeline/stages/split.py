"""The split of the resampled frames: noise and background, then objects, then L block by block."""

from __future__ import annotations

import math
from bisect import bisect_left, bisect_right
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from itertools import zip_longest
from typing import TypeVar

import cv2
import numpy as np

from ...files.store import Arrays
from ...fit import Fit
from ...solver.paper.parameters import choose_constants, summarise
from ...solver.split.choice import choose_errors
from ...solver.split.cosines import SIDE
from ..execution.job import Job
from ..execution.pieces import Chunk, Pieces, Span, Stretch
from ..execution.plan import Plan
from ..execution.threads import Workers
from .assembly import Assembly, Window, assemble_chunk
from .denoising import Cube, denoise_cube, denoised_key
from .parts import Sink
from .survey import SURVEY, Survey, mark_objects, survey_sample

T = TypeVar("T", bound=Stretch)

_TRACED_PLACES = 4


@dataclass(frozen=True)
class Split:
    errors: str
    """objects or pixels."""
    energies: np.ndarray
    """Of the objects that pass and of those that stay put, from which `auto` chose."""
    fit: Fit
    places: Sequence[Window]
    """The most active ones."""


def split_batch(
    job: Job,
    plan: Plan,
    workers: Workers,
    pieces: Pieces,
    chunks: Sequence[Chunk],
    sinks: Mapping[str, Sink],
    earlier: np.ndarray | None,
    saving: bool,
) -> Split:
    """`earlier` holds a saved model's `energies`. With `saving`, the store gets all that a model needs."""
    if SURVEY not in job.store:
        sampled = sum(len(chunk.sampled) for chunk in chunks)
        workers.run(
            "Surveying", [partial(survey_sample, job, sampled, pieces.shrink)], plan.surveying(pieces)
        )
    survey = Survey.from_arrays(job.store.get(SURVEY))
    spans, groups = plan.spans(chunks, pieces), plan.groups(chunks, pieces)

    marks = [
        partial(mark_objects, job, group, [chunk.bare for chunk in _meeting(group, chunks)])
        for group in groups
        if group.key("marked") not in job.store
    ]
    workers.run("Marking", marks, plan.marking(pieces))
    good = [group for group in groups if _meeting(group, spans)[0].good]
    energies, activity = _activity(job, good)
    energies = energies if earlier is None else energies + earlier
    errors = (
        choose_errors(survey.background, energies) if job.options.errors == "auto" else job.options.errors
    )

    cubes = _cubes(pieces, spans, chunks, groups, errors == "objects", saving)
    tasks = [partial(denoise_cube, job, c) for c in cubes if denoised_key(c.span, c.index) not in job.store]
    frames = chunks[-1].stop * len(tasks) // len(cubes)  # each has a share of every frame
    workers.run("Denoising", tasks, plan.denoising(pieces), frames)
    for chunk in chunks:
        job.store.drop(chunk.key("blocks"))
        job.store.drop(chunk.key("guides"))

    assembly = Assembly(pieces.blocks, sinks, errors == "objects", _most_active(activity, pieces.shrink))
    waiting = [chunk for chunk in chunks if chunk.key("assembled") not in job.store]
    tasks = [partial(assemble_chunk, job, assembly, chunk, _meeting(chunk, spans)) for chunk in waiting]
    workers.run("Writing", tasks, plan.assembling(pieces), sum(map(len, waiting)))
    job.release()
    return Split(errors, energies, _fit(job, survey, chunks, cubes), assembly.places)


def _meeting(frames: Stretch, others: Sequence[T]) -> Sequence[T]:
    """The `others`, which are in order, that share a frame with `frames`."""
    first = bisect_right(others, frames.start, key=lambda other: other.stop)
    return others[first : bisect_left(others, frames.stop, key=lambda other: other.start)]


def _activity(job: Job, groups: Sequence[Stretch]) -> tuple[np.ndarray, np.ndarray]:
    def merged(first: Arrays, second: Arrays) -> Arrays:
        return {
            "energies": first["energies"] + second["energies"],
            "activity": np.maximum(first["activity"], second["activity"]),
        }

    found = reduce(merged, (job.store.get(group.key("activity")) for group in groups))
    return found["energies"], found["activity"]


def _cubes(
    pieces: Pieces,
    spans: Sequence[Span],
    chunks: Sequence[Chunk],
    groups: Sequence[Stretch],
    without_objects: bool,
    saving: bool,
) -> list[Cube]:
    last = [span for span in spans if span.good][-1]  # later frames will follow on from it
    cubes = []
    for span in spans:
        inputs = ([chunk.bare for chunk in _meeting(span, chunks)], _meeting(span, groups))
        settings = pieces.shrink, without_objects and span.good, saving and span is last
        for index, (block, stretch) in enumerate(zip(pieces.blocks, pieces.stretches, strict=True)):
            cubes.append(Cube(index, block, stretch, span, inputs[0], inputs[1], *settings))
    return cubes


def _most_active(activity: np.ndarray, shrink: int) -> list[Window]:
    """Squares around the highest peaks that lie well apart, on the output grid."""
    apart = max(max(activity.shape) // 8, 3) | 1
    peaks = np.flatnonzero(
        (activity == cv2.dilate(activity, np.ones((apart, apart), np.uint8))) & (activity > 0)
    )
    peaks = peaks[np.argsort(-activity.ravel()[peaks], kind="stable")[:_TRACED_PLACES]]
    return [
        (
            slice(max(row - 1, 0) * shrink, (row + 2) * shrink),
            slice(max(column - 1, 0) * shrink, (column + 2) * shrink),
        )
        for row, column in (divmod(peak, activity.shape[1]) for peak in peaks.tolist())
    ]


def _fit(job: Job, survey: Survey, chunks: Sequence[Chunk], cubes: Sequence[Cube]) -> Fit:
    """λ and ρ are what the noise implies for a tile's slice, in the units of a frame of unit norm."""
    norms = [finding.stats.norm for chunk in chunks for finding in chunk.findings if finding.stats]
    noise = math.sqrt(np.median([np.median(each.variances) for each in survey.noises]))
    constants = choose_constants(job.options, None, noise / (np.median(norms) or 1), (SIDE, SIDE), 1)
    ranks = (
        job.store.get_rows(denoised_key(cube.span, cube.index), "ranks", slice(None)).tolist()
        for cube in cubes
        if cube.span.good
    )
    highest = np.trim_zeros([max(each) for each in zip_longest(*ranks, fillvalue=0)], "b")
    return summarise(constants, 1, tuple(highest), True)
