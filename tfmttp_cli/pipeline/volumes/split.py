"""The flat split and the flat averages, slab after slab."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest

import numpy as np

from ...files.frames import Frame
from ...files.metadata import Metadata
from ...files.store import Arrays, Store, pack, unpack
from ...files.transforms import plain_fit, read_fit
from ...fit import Fit, SplitFacts
from ...solver.split.audit import Audit
from ..execution.job import Job
from ..execution.memory import Need
from ..execution.pieces import Chunk
from ..execution.plan import Plan
from ..execution.threads import Task, Workers
from ..stages.averages import take_averages
from ..stages.parts import PARTS, Sink
from ..stages.split import split_batch
from ..stages.tallies import Trace, audit_of, traces_of
from .layers import Slab
from .projections import Projection

_TRACES = 4


@dataclass(frozen=True)
class Finished:
    averages: Arrays
    """Each is (slices, height, width, channels)."""
    fit: Fit | None = None
    facts: SplitFacts | None = None
    traces: Sequence[Trace] = ()


def finish_slabs(
    job: Job,
    plan: Plan,
    workers: Workers,
    slabs: Sequence[Slab],
    sinks: Mapping[str, Sink],
    chunks: Sequence[Chunk],
) -> Finished:
    """What comes and goes in a slice is most often passing through it, so `errors: auto` keeps it."""
    errors = "pixels" if job.options.errors == "auto" else job.options.errors
    job = replace(job, options=replace(job.options, errors=errors))
    for slab in slabs:
        if (key := f"finished-{slab.name}") not in job.store:
            named = _Named(workers, f" {slab.slices.stop}/{slabs[-1].slices.stop}" * (len(slabs) > 1))
            job.store.put(key, _finish(job, plan, named, slab, slabs[-1].slices.stop, sinks, chunks))
        job.store.drop_within(slab.name)
    entries = [job.store.get(f"finished-{slab.name}") for slab in slabs]
    names: list[str] = [name for name in ("mean", "median") if name in job.options.outputs]
    averages = {name: np.concatenate([entry.pop(name) for entry in entries]) for name in names}
    if not slabs[0].pieces:
        return Finished(averages)

    said = [unpack(entry.pop("said")) for entry in entries]
    fits = [read_fit(each["fit"]) for each in said]
    ranks = tuple(map(max, zip_longest(*(fit.multi_rank for fit in fits), fillvalue=0)))
    traces = [Trace(x, y, z, np.array(levels)) for each in said for x, y, z, levels in each["traces"]]
    traces.sort(key=lambda trace: -np.ptp(trace.levels[np.isfinite(trace.levels[:, 1]), 1].tolist() or [0]))
    sums = {name: [entry[name] for entry in entries] for name in entries[0]}
    audit = Audit.from_arrays(
        {
            name: np.concatenate(parts, None) if parts[0].ndim else np.sum(parts)
            for name, parts in sums.items()
        }
    )
    facts = SplitFacts(errors, audit.sparse_share, audit.structure)
    return Finished(averages, replace(fits[len(fits) // 2], multi_rank=ranks), facts, traces[:_TRACES])


def _finish(
    job: Job,
    plan: Plan,
    workers: Workers,
    slab: Slab,
    slices: int,
    sinks: Mapping[str, Sink],
    chunks: Sequence[Chunk],
) -> Arrays:
    own, height, entry = slab.job(job), slab.size[1], {}
    if slab.pieces:
        previews = {frame: index for chunk in chunks for frame, index in chunk.previews.items()}
        cut: dict[str, Sink] = {
            name: _Cutter(name, sinks.get(name), slab.slices, slices, job.store, previews)
            for name in PARTS
            if name in sinks or previews
        }
        unpictured = [replace(chunk, previews={}) for chunk in chunks]
        split = split_batch(own, plan, workers, slab.pieces, unpictured, cut, None, False)
        traces = [
            (each.x, each.y % height, slab.slices.start + each.y // height, each.levels.tolist())
            for each in traces_of(own.store, chunks, split)
        ]
        entry = audit_of(own.store, chunks).to_arrays() | {
            "said": pack({"fit": plain_fit(split.fit), "traces": traces})
        }
    shares = [chunk.key("written") for chunk in chunks if chunk.findings[0].status == "ok"]
    for name, image in take_averages(own, plan, workers, slab.tall, shares).items():
        entry[name] = image.reshape(len(slab.slices), height, *image.shape[1:])
    return entry


@dataclass(frozen=True)
class _Named:
    """Says in each stage's title how far through the slices the run has come."""

    workers: Workers
    suffix: str

    def run(self, title: str, tasks: Sequence[Task], need: Need, frames: int = 0) -> None:
        self.workers.run(title + self.suffix, tasks, need, frames)


@dataclass(frozen=True)
class _Cutter:
    """Takes a slab as one tall frame, and hands on its slices."""

    layer: str
    sink: Sink | None
    own: range
    slices: int
    store: Store
    previews: Mapping[Frame, int]

    def write(
        self,
        frame: Frame,
        values: np.ndarray,
        metadata: Metadata | None = None,
        real: np.ndarray | None = None,
        fill: float = 0,
    ) -> None:
        planes = dict(zip(self.own, np.split(values, len(self.own)), strict=True))
        if self.sink:
            for z, plane in planes.items():
                self.sink.write(frame.at(z), plane, metadata)
        if (index := self.previews.get(frame)) is not None:
            projection = Projection(self.layer, self.slices)
            projection.recall(self.store, index)
            for z, plane in planes.items():
                projection.add(z, np.abs(plane) if self.layer == "sparse" else plane)
            projection.keep(self.store, index)
