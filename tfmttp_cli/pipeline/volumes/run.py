"""The stages of an alignment of volumes, in order."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...errors import TfmttpError
from ...files.frames import Frame
from ...options import Options
from ...solver.geometry.groups import Size
from ..execution.job import Finding, Job
from ..execution.memory import Budget, Need
from ..execution.threads import Workers
from ..run import MakeSink, Outcome, Run, on_canvas
from ..stages.whole_frames import whole_frame_keys
from .layers import Slab, write_volumes
from .motion import find_volume_motion
from .plan import VolumePlan, slab_size, slabs_of
from .projections import compose_previews
from .split import finish_slabs

_REACH = 0.5 - 1e-3  # slices beyond the outer ones that still count as real


class VolumeRun(Run):
    def __init__(self, frames: Sequence[Frame], options: Options, whole_model: bool = False) -> None:
        _check_options(next(frame for frame in frames if frame.slices > 1), options, whole_model)
        super().__init__(frames, options)
        self.volumes = VolumePlan(self.plan)

    def needs(self, size: Size | None = None, slices: int | None = None) -> list[Need]:
        size, slices, plan = size or self.plan.size, slices or self.volumes.slices, self.volumes
        slab = self._slabs(size, slices)[0]
        frames = [Finding(frame, np.eye(3), "ok") for frame in self.plan.frames]
        together = len(self.plan.writing_chunks(frames, slab.tall, {}, [])[0])
        averages = len({"mean", "median"} & set(self.options.outputs))
        finishing = self.plan.finishing(size)
        voxels = slices * math.prod(size) * self.units.channels * np.dtype(self.units.dtype).itemsize
        return [
            *super().needs(slab.tall),
            *(plan.reading(), plan.fitting(), plan.tracking()),
            plan.writing(size, slab.tall, slab.pieces, together),
            Need(shared=finishing.shared * 3 // 2 + 2 * averages * voxels),
        ]

    def perform(self, job: Job, workers: Workers, budget: Budget | None, make_sink: MakeSink) -> Outcome:
        self._share_steering(job)
        motion, findings, held = find_volume_motion(job, self.volumes, workers, self.steering.starts)
        good = [finding for finding in findings if finding.status == "ok"]
        canvas = self._canvas(motion, findings, good)
        anchor, first, slices = self._depth_canvas(good)
        if budget:
            budget.require(self.needs(canvas.size, slices))
        findings = [
            each
            if each.status == "skipped"
            else replace(on_canvas(each, canvas), depth_shift=(each.depth_shift or 0.0) - anchor - first)
            for each in findings
        ]

        slabs, records = self._slabs(canvas.size, slices), self._records(findings, canvas.size)
        previewed = self._previewed(records)
        previews = {self.frames[index]: index for index in previewed}
        sample = self._sample(findings, slabs[0].tall, slabs[0].pieces)
        chunks = self.plan.writing_chunks(findings, slabs[0].tall, previews, sample)
        sinks = {
            name: make_sink(name, canvas.size, kind, records, slices) for name, kind in self.layers.items()
        }
        if self.options.outputs:
            write_volumes(job, self.volumes, workers, slabs, sinks, chunks)
        finished = finish_slabs(job, self.plan, workers, slabs, sinks, chunks)
        compose_previews(job.store, previewed)

        transforms = replace(
            self._transforms(job, motion, canvas.size, finished.fit or motion.fit, records),
            split=finished.facts,
            output_slices=slices,
            depth_held=held,
        )
        return Outcome(transforms, None, motion.history, finished.averages, previewed, finished.traces)

    def _slabs(self, size: Size, slices: int) -> list[Slab]:
        return [Slab(own, size, self._pieces(slab_size(size, own))) for own in slabs_of(size, slices)]

    def _depth_canvas(self, good: Sequence[Finding]) -> tuple[float, int, int]:
        """The shift of the --reference, and the first and the number of the slices that --canvas keeps."""
        shifts = {finding.frame: finding.depth_shift or 0.0 for finding in good}
        anchor, slices = shifts[frame] if (frame := self.steering.reference) else 0.0, self.volumes.slices
        if self.options.canvas == "input" or not good:
            return anchor, 0, slices
        low, high = sorted(
            [min(shifts.values()), max(shifts.values())], reverse=self.options.canvas == "common"
        )
        first, last = math.ceil(low - anchor - _REACH), math.floor(high - anchor + slices - 1 + _REACH)
        if last < first:
            raise TfmttpError("No slice is common to all the aligned volumes. Use --canvas input or union.")
        return anchor, first, last - first + 1


def _check_options(volume: Frame, options: Options, whole_model: bool) -> None:
    asked = {
        "--bend": options.bend != "none",
        "--model": options.model,
        "--save-model": whole_model,
        "--outputs field": "field" in options.outputs,
    }
    for name in (*(name for name, given in asked.items() if given), *whole_frame_keys(options)):
        raise TfmttpError(f"{name} is for flat frames, and {volume.label} is a volume. Leave it out.")
