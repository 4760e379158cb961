"""The split of the resampled frames: their noise and background, then L and S block by block."""

from __future__ import annotations

import statistics
from bisect import bisect_left, bisect_right
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import zip_longest
from typing import TypeVar

import cv2
import numpy as np

from ...files.store import Arrays
from ...fit import Fit
from ...solver.geometry.groups import Size
from ...solver.split.choice import choose_errors, fills_margins
from ...solver.split.dials import Dials, Scale, choose_dials
from ..execution.job import Job
from ..execution.partition import Blocking, Chunk, FrameRange
from ..execution.plan import Plan
from ..execution.threads import Workers
from .assembly import Assembly, Window, assemble_chunk
from .denoising import Cube, denoise_cube, denoised_key
from .parts import Sink
from .survey import FRESH, SURVEY, Survey, mark_objects, survey_sample
from .views import stored_type

T = TypeVar("T", bound=FrameRange)

_TRACED_PLACES = 4
_FEW_LEVELS = 2.5  # of contrast: the steps of rounding then show, and so does what it drops
_WEAK_NOISE = 2.0  # in levels squared; rounding adds a twelfth


@dataclass(frozen=True)
class Terms:
    """What holds for the whole batch, in however many slabs it is split."""

    dials: Dials
    fit: Fit
    """Its ranks are not known yet."""
    coarse: bool
    """Whether rounding to whole numbers would undo much of the denoising."""
    floats: bool = False
    """Whether L is kept as float32."""


@dataclass(frozen=True)
class Split:
    errors: str
    """objects or pixels."""
    energies: np.ndarray
    """Of the objects that pass and of what stays, from which `auto` chose."""
    fit: Fit
    places: Sequence[Window]
    """The most active ones."""
    is_even: bool
    """Whether the noise of every channel is."""


def survey_batch(
    job: Job, plan: Plan, workers: Workers, blocking: Blocking, chunks: Sequence[Chunk]
) -> np.ndarray:
    """Returns the variance of the noise, and the contrast."""
    if FRESH not in job.store:
        workers.run(
            "Surveying", [partial(survey_sample, job, chunks, blocking.shrink)], plan.surveying(blocking)
        )
    survey = Survey.from_arrays(job.store.get(SURVEY))
    return np.array([statistics.fmean(each.typical for each in survey.noises), survey.background.scale])


def settle_terms(job: Job, surveyed: np.ndarray, chunks: Sequence[Chunk], size: Size) -> Terms:
    """From what `survey_batch` gave for each slab."""
    norms = [finding.stats.norm for chunk in chunks for finding in chunk.findings if finding.stats]
    variance, contrast = np.median(surveyed, axis=0).tolist()
    whole = np.dtype(job.units.dtype).kind != "f"
    dials, fit = choose_dials(
        job.options, Scale(statistics.median(norms), variance, contrast, float(whole), size, len(norms))
    )
    return Terms(dials, fit, whole and 0 < variance < _WEAK_NOISE and surveyed[:, 1].max() < _FEW_LEVELS)


def split_batch(
    job: Job,
    plan: Plan,
    workers: Workers,
    blocking: Blocking,
    chunks: Sequence[Chunk],
    terms: Terms,
    sinks: Mapping[str, Sink],
    earlier: np.ndarray | None = None,
    saving: bool = False,
) -> Split:
    """`earlier` holds a saved model's `energies`. With `saving`, the store gets all that a model needs."""
    spans, groups = plan.spans(chunks, blocking), plan.groups(chunks, blocking)
    marks = [
        partial(mark_objects, job, group, [chunk.bare for chunk in _meeting(group, chunks)], terms.dials)
        for group in groups
        if group.key("marked") not in job.store
    ]
    workers.run("Marking", marks, plan.marking(blocking))
    good = [group for group in groups if _meeting(group, spans)[0].good]
    own, activity, change = _activity(job, good)
    energies = own if earlier is None else own + earlier
    survey = Survey.from_arrays(job.store.get(SURVEY))
    background, is_even = survey.background, all(noise.is_even for noise in survey.noises)
    errors = choose_errors(background, energies) if job.options.errors == "auto" else job.options.errors

    fresh, last = job.store.get(FRESH)[FRESH], [span for span in spans if span.good][-1]
    findings = [finding for chunk in chunks for finding in chunk.findings]
    salted = any(finding.stats and finding.stats.impulse_values for finding in findings)
    matrices = np.array([finding.matrix for finding in findings])
    cubes = [
        Cube(
            *(
                index,
                block,
                pixel_range,
                span,
                [chunk.bare for chunk in _meeting(span, chunks)],
                _meeting(span, groups),
            ),
            fresh=np.append(True, fresh[span.start + 1 : span.stop]),
            matrices=None if salted else matrices[span.start : span.stop],
            shrink=blocking.shrink,
            without_objects=errors == "objects" and span.good,
            saves_detail=saving and span is last,  # later frames will follow on from it
        )
        for span in spans
        for index, (block, pixel_range) in enumerate(zip(blocking.blocks, blocking.pixel_ranges, strict=True))
    ]
    dtype = "float32" if terms.floats else stored_type(job.units)
    waiting = [cube for cube in cubes if denoised_key(cube.span, cube.index) not in job.store]
    tasks = [partial(denoise_cube, job, cube, terms.dials, dtype) for cube in waiting]
    frames = chunks[-1].stop * len(tasks) // len(cubes)  # each has a share of every frame
    workers.run("Denoising", tasks, plan.denoising(blocking), frames)
    for chunk in chunks:
        job.store.drop(chunk.key("blocks"))
        job.store.drop(chunk.key("guides"))

    fills = fills_margins(errors, change)
    assembly = Assembly(blocking.blocks, sinks, _most_active(activity, blocking.shrink), fills)
    unwritten = [chunk for chunk in chunks if chunk.key("assembled") not in job.store]
    tasks = [partial(assemble_chunk, job, assembly, chunk, _meeting(chunk, spans)) for chunk in unwritten]
    workers.run("Writing", tasks, plan.assembling(blocking), sum(map(len, unwritten)))
    job.release()
    return Split(errors, energies, _fit(job, terms.fit, cubes), assembly.places, is_even)


def _meeting(frames: FrameRange, others: Sequence[T]) -> Sequence[T]:
    """The `others`, which are in order, that share a frame with `frames`."""
    first = bisect_right(others, frames.start, key=lambda other: other.stop)
    return others[first : bisect_left(others, frames.stop, key=lambda other: other.start)]


def _activity(job: Job, groups: Sequence[FrameRange]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    def merged(first: Arrays, second: Arrays) -> Arrays:
        return {
            "energies": first["energies"] + second["energies"],
            "activity": np.maximum(first["activity"], second["activity"]),
            "change": first["change"] + second["change"],
        }

    found = reduce(merged, (job.store.get(group.key("activity")) for group in groups))
    return found["energies"], found["activity"], found["change"]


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


def _fit(job: Job, chosen: Fit, cubes: Sequence[Cube]) -> Fit:
    """With the most rank that each slice has in any tile."""
    keys = [denoised_key(cube.span, cube.index) for cube in cubes if cube.span.good]
    outcomes = [job.store.get_rows(key, "outcome", slice(None)).tolist() for key in keys]
    ranks = tuple(map(max, zip_longest(*(outcome[1:] for outcome in outcomes), fillvalue=0)))
    caps = job.options.rank or max(ranks, default=0), job.options.components
    ranks = tuple(min(rank, caps[0]) for rank in ranks[: caps[1]])
    return replace(chosen, multi_rank=ranks, converged=all(outcome[0] for outcome in outcomes))
