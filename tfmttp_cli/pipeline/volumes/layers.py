"""Resample each volume and write what needs no other; keep its slabs for the split and the averages."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from itertools import islice

import numpy as np

from ...errors import TfmttpError
from ...files.frames import Frame, Picture
from ...files.writing import cast
from ...solver.split.observed import FULL_TRUST
from ..execution.job import Finding, Job
from ..execution.partition import Chunk
from ..execution.plan import Plan
from ..execution.threads import Crew, Workers
from ..stages.averages import chunk_share
from ..stages.parts import Sink
from ..stages.slabs import Slab
from ..stages.views import View, keep_views, planes_of, stored_type, view_of
from .guides import checksum, checksums
from .plan import VolumePlan
from .projections import Projection
from .resampling import Plane, Slice, blended, moved_slices, write_slice


def write_volumes(
    job: Job,
    plan: Plan,
    workers: Workers,
    slabs: Sequence[Slab],
    sinks: Mapping[str, Sink],
    chunks: Sequence[Chunk],
) -> None:
    waiting = [chunk for chunk in chunks if chunk.key("written") not in job.store]
    tasks = [partial(_write_chunk, job, slabs, sinks, chunk) for chunk in waiting]
    title = "Resampling" if slabs[0].blocking else "Writing"
    workers.run(title, tasks, VolumePlan(plan).writing(slabs[0]), sum(map(len, waiting)))


def _write_chunk(
    job: Job, slabs: Sequence[Slab], sinks: Mapping[str, Sink], chunk: Chunk, crew: Crew
) -> None:
    streams = [_written(job, slabs, sinks, each, chunk.previews.get(each.frame)) for each in chunk.findings]
    for slab in slabs:
        kept = list(crew.map(partial(_next_slab, len(slab.slices)), streams))
        own = slab.job(job)
        if slab.blocking:
            keep_views(own, slab.blocking, chunk, [view for _, view in kept if view])
        images = [image for image, _ in kept if image is not None]
        own.store.put(chunk.key("written"), chunk_share(images, job.options.outputs))
    for stream in streams:
        next(stream, None)  # at its end, it keeps its projections
    job.store.put(chunk.key("written"), {})


_Kept = tuple[np.ndarray | None, View | None]
"""What the averages and the split need."""


def _next_slab(count: int, stream: Iterator[_Kept]) -> _Kept:
    images, views = zip(*islice(stream, count), strict=True)
    view = views[0] and View.stacked(views)
    return None if images[0] is None else np.concatenate(images), view


def _written(
    job: Job, slabs: Sequence[Slab], sinks: Mapping[str, Sink], finding: Finding, preview: int | None
) -> Iterator[_Kept]:
    """Writes a slice for each item that is taken."""
    options, frame, size, slices = job.options, finding.frame, slabs[0].size, slabs[-1].slices.stop
    averaged = finding.status == "ok" and not {"mean", "median"}.isdisjoint(options.outputs)
    sums, before, after = (
        checksums(job, frame),
        Projection("input", frame.slices),
        Projection("aligned", slices),
    )

    def read(one: Frame) -> Picture:
        picture = job.read(one)
        if checksum(picture) != sums[one.z]:
            raise TfmttpError(f"{frame.label} changed during the run. Run again once it is complete.")
        return picture

    views: dict[int, View] = {}
    shift = finding.depth_shift or 0.0
    for z, moved in enumerate(
        moved_slices(frame, read, finding.matrix, shift, size, slices, options.interpolation)
    ):
        write_slice(sinks, frame, z, moved, options.fill)
        image = job.units.to_image(moved.picture) if averaged or preview is not None else None
        if image is not None and preview is not None:
            after.add(z, image)
        view = None
        if slabs[0].blocking:
            views = {at: views.get(at) or _flat_view(job, finding, each) for at, each in moved.planes.items()}
            view = _view_between(job, moved, views)
        yield image if averaged else None, view
    if preview is not None:
        for z in range(frame.slices):
            before.add(z, job.units.to_image(job.read(frame.at(z))))
        before.keep(job.store, preview)
        after.keep(job.store, preview)


def _flat_view(job: Job, finding: Finding, plane: Plane) -> View:
    """Impulses are found in each input slice, before the slices are mixed."""
    values = planes_of(job.units, Picture(plane.values, alpha=plane.source.alpha).colour, finding.frame.dtype)
    return view_of(job, plane.source, values, plane.real, finding, finding.matrix, False)


def _view_between(job: Job, moved: Slice, views: Mapping[int, View]) -> View:
    """An output slice gets its share of each repair, and of each doubt."""
    dtype, colour = stored_type(job.units), moved.picture.colour
    if colour.dtype != dtype or colour.dtype.kind == "f":
        colour = np.nan_to_num(job.units.to_image(Picture(colour)), copy=False, posinf=0, neginf=0)
    aligned, trust = np.ascontiguousarray(np.moveaxis(colour, 2, 0)), moved.real * np.uint8(FULL_TRUST)
    if not (views := {z: views[z] for z in moved.weights}):
        return View(aligned, moved.real, moved.real, np.zeros(aligned.shape, np.float32), trust, None)

    def between(layers: Mapping[int, np.ndarray]) -> np.ndarray:
        planes = {z: np.moveaxis(layer, 0, 2) for z, layer in layers.items()}
        return np.moveaxis(blended(planes, moved.planes, moved.weights), 2, 0)

    values, impulses = between({z: view.values for z, view in views.items()}), None
    if any(view.impulses is not None for view in views.values()):
        impulses = between({z: 0 * values if v.impulses is None else v.impulses for z, v in views.items()})
    nearest = views[max(views, key=moved.weights.__getitem__)]
    if not all(np.array_equal(view.trust, trust) for view in views.values()):
        shares = np.abs(list(moved.weights.values()))
        mixed = cast(np.average([view.trust for view in views.values()], 0, shares), "uint8")
        trust = mixed * (moved.real & (nearest.trust > 0))
    return View(aligned, moved.real, moved.real | nearest.inside, values, trust, impulses)
