"""The default split. All frames are resampled and surveyed first, and then split slab after slab."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import astuple, replace
from functools import partial
from itertools import zip_longest

import numpy as np

from ...files.frames import Kind
from ...files.store import Arrays, pack, unpack
from ...files.transforms import plain_fit, read_fit
from ...fit import Flaws
from ...solver.geometry.groups import Size
from ...solver.split.audit import Audit
from ..execution.job import Job
from ..execution.memory import Need
from ..execution.partition import Blocking
from ..execution.threads import Workers
from ..results import Arrangement, OpenLayer, Written
from ..stages.parts import PARTS, Sink
from ..stages.slabs import Slab, SlabWorkers, finish_slabs
from ..stages.split import Terms, settle_terms, split_batch, survey_batch
from ..stages.tallies import Trace, audit_of, flaws_of, split_facts, traces_of
from .base import Splitter

_TERMS = "surveyed"
_TRACES = 4


class SmallTiles(Splitter):
    def blocking(self, size: Size, impulsive: bool) -> Blocking | None:
        return self.saved.blocking if self.saved else self.plan.blocking(size, impulsive)

    def sample_count(self, slab: Slab) -> int:
        assert slab.blocking is not None
        return self.plan.survey_count(slab.blocking)

    def needs(self, slab: Slab) -> list[Need]:
        assert slab.blocking is not None
        plan = self.plan
        stages = plan.surveying, plan.marking, plan.denoising, plan.assembling
        return [plan.writing(slab.tall, (), slab.blocking), *(stage(slab.blocking) for stage in stages)]

    def write(self, job: Job, workers: Workers, arranged: Arrangement, open_layer: OpenLayer) -> Written:
        sinks = {name: open_layer(name, kind) for name, kind in self.layers.items() if name not in PARTS}
        self.shape.resample(job, workers, arranged, sinks)
        terms = self._survey(job, workers, arranged)
        precision = self._precision(terms.coarse)
        sinks = {name: open_layer(name, kind) for name, kind in self._parts(precision).items()}
        terms = replace(terms, floats=precision == "float")
        split = partial(self._split, job, arranged, terms, sinks)
        averages, entries = finish_slabs(job, self.plan, workers, arranged.slabs, arranged.chunks, split)
        return _merged(averages, entries, precision)

    def _survey(self, job: Job, workers: Workers, arranged: Arrangement) -> Terms:
        """All slabs come first, so that one λ and one ρ hold for a whole volume."""
        slabs, chunks = arranged.slabs, arranged.chunks
        if _TERMS not in job.store:
            surveyed = [
                survey_batch(slab.job(job), self.plan, SlabWorkers.of(workers, slab, slabs), blocking, chunks)
                for slab in slabs
                if (blocking := slab.blocking)
            ]
            job.store.put(_TERMS, {_TERMS: np.array(surveyed)})
        return settle_terms(job, job.store.get(_TERMS)[_TERMS], chunks, slabs[0].size)

    def _precision(self, coarse: bool) -> str:
        """`auto` never renames a file: scripts count on its name. The library's arrays have none."""
        asked = self.plan.options.precision
        if asked == "float":
            return "float"
        if not coarse or "denoised" not in self.layers:
            return "same"
        renamed = any(f.format and f.output_file("float") != f.output_file() for f in self.plan.frames)
        return "coarse" if renamed or asked == "same" else "float"

    def _parts(self, precision: str) -> dict[str, Kind]:
        return {
            name: "float" if name == "denoised" and precision == "float" else kind
            for name, kind in self.layers.items()
            if name in PARTS
        }

    def _split(
        self,
        job: Job,
        arranged: Arrangement,
        terms: Terms,
        sinks: Mapping[str, Sink],
        workers: Workers,
        slab: Slab,
    ) -> Arrays:
        """Splits one slab, and gives what is to outlast its part of the store."""
        assert slab.blocking is not None
        job, sinks, chunks = self.shape.as_flat(job, arranged, slab, sinks)
        earlier = self.saved.energies if self.saved else None
        split = split_batch(
            job, self.plan, workers, slab.blocking, chunks, terms, sinks, earlier, self.saving
        )
        traces = traces_of(job.store, chunks, split.places)
        said = {
            "fit": plain_fit(split.fit),
            "errors": split.errors,
            "energies": split.energies.tolist(),
            "flaws": astuple(flaws_of(job.store, chunks, split.is_even)),
            "traces": [(each.x, *slab.row_and_slice(each.y), each.levels.tolist()) for each in traces],
        }
        return audit_of(job.store, chunks).to_arrays() | {"said": pack(said)}


def _merged(averages: Arrays, entries: Sequence[Arrays], precision: str) -> Written:
    """From what `_split` gave for each slab."""
    said = [unpack(entry.pop("said")) for entry in entries]
    fits = [read_fit(each["fit"]) for each in said]
    ranks = tuple(map(max, zip_longest(*(fit.multi_rank for fit in fits), fillvalue=0)))
    fit = replace(fits[0], multi_rank=ranks, converged=all(fit.converged for fit in fits))
    traces = [Trace(x, y, z, np.array(levels)) for each in said for x, y, z, levels in each["traces"]]
    traces.sort(key=lambda trace: -np.ptp(trace.levels[np.isfinite(trace.levels[:, 1]), 1].tolist() or [0]))
    flaws = Flaws(*np.mean([each["flaws"] for each in said], axis=0).tolist())
    facts = split_facts(said[0]["errors"], Audit.joined([Audit.from_arrays(each) for each in entries]), flaws)
    facts = replace(facts, tile="small", precision=precision)
    return Written(averages, fit, facts, np.array(said[0]["energies"]), traces[:_TRACES])
