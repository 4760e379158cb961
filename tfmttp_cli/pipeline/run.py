"""The stages of an alignment, in order. The command and the library both come through here."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from ..errors import TfmttpError
from ..files.frames import Frame, Kind
from ..files.store import Arrays
from ..files.transforms import FrameRecord, Transforms
from ..files.units import common_units
from ..options import Options, whole_frame_keys
from ..solver.geometry.groups import Size
from ..solver.running import evenly
from .execution.job import Finding, Job
from .execution.memory import Budget, Need
from .execution.plan import Plan
from .execution.threads import Workers
from .given import check_bendable, check_flat, read_given
from .records import records_of
from .results import Arrangement, Poses, Written
from .saved import Model, settled_keys
from .shapes import Flat, Shape
from .splitters.base import Splitter
from .stages.canvas import Canvas, choose_canvas
from .stages.parts import Sink, asks_for_parts
from .stages.slabs import Slab

if TYPE_CHECKING:
    from .stages.tallies import Trace

MakeSink = Callable[[str, Size, Kind, Sequence[FrameRecord], int], Sink]
"""Takes a layer's name, size and kind, the records, and its slices."""


@dataclass(frozen=True)
class Outcome:
    transforms: Transforms
    model: Model
    history: Sequence[float]
    averages: Arrays
    previewed: Sequence[int]
    traces: Sequence[Trace]


class Run:
    """Making one checks all that can be checked without decoding a frame, and chooses the way to go."""

    def __init__(self, frames: Sequence[Frame], options: Options, whole_model: bool = False) -> None:
        """With `whole_model`, the frames are split even if no layer needs that."""
        self.frames = frames
        readable = [frame for frame in frames if not frame.problem]
        if volume := next((frame for frame in frames if frame.slices > 1), None):
            check_flat(volume, options, whole_model)
        self.units = common_units(readable)
        self.saved = _saved_model(options)
        if self.saved:
            options = self.saved.options_for(options, self.units.channels)
        elif len(readable) < 2:
            raise TfmttpError(
                f"There is only one frame to align, {readable[0].label}. Give at least two, or a --model."
            )
        self.options = options
        self.given = read_given(readable, self.units.channels, options)
        self.plan = Plan(readable, self.units.channels, options)
        self.splits = asks_for_parts(options)
        self.layers = _layers(options)
        self._shape = _volumes(self.plan) if volume else Flat(self.plan)
        self._splitter = self._choose_splitter(saving=whole_model and not self.saved)

    def perform(self, job: Job, workers: Workers, budget: Budget | None, make_sink: MakeSink) -> Outcome:
        self._share_given(job)
        poses = self._align(job, workers)
        poses = self._bend(job, workers, poses)
        arranged = self._arrange(poses)
        if budget:
            budget.require(self.needs(arranged.canvas))
        written = self._write(job, workers, arranged, make_sink)
        return self._outcome(job, poses, arranged, written)

    def needs(self, canvas: Canvas | None = None) -> list[Need]:
        """What each stage will hold for this `canvas`; by default, for the one that is expected."""
        plan, reference = self.plan, self.given.reference
        expected = Canvas(np.eye(3), reference.size if reference else plan.size, plan.frames[0].slices)
        canvas = canvas or (self.saved.canvas if self.saved else expected)
        slab = self._slabs(canvas)[0]
        needs = [
            *plan.motion_needs(fitted=not self.saved),
            *self._shape.needs(canvas, slab, self.units.dtype),
            *self._splitter.needs(slab),
            *plan.closing_needs(slab.tall),
        ]
        held = plan.bends_bytes() if self.options.bend != "none" else 0
        return [replace(need, shared=need.shared + held) for need in needs]

    @property
    def _whole_frames(self) -> bool:
        return bool(self.saved.tiles if self.saved else whole_frame_keys(self.options))

    def _choose_splitter(self, saving: bool) -> Splitter:
        if not (self.splits or saving):
            chosen = Splitter
        elif self._whole_frames:
            from .splitters.whole_frames import WholeFrames

            chosen = WholeFrames
        else:
            from .splitters.small_tiles import SmallTiles

            chosen = SmallTiles
        field: dict[str, Kind] = {"field": "signed"} if "field" in self.options.outputs else {}
        return chosen(self.plan, self._shape, self.layers | field, self.saved, saving)

    def _share_given(self, job: Job) -> None:
        for key, array in self.given.arrays.items():
            job.store.put(key, {key: array})

    def _for_motion(self, job: Job) -> Job:
        """The dials of small tiles mean nothing to the motion, whose model is of whole frames."""
        options = self.options
        if options.joint_step and not self._whole_frames:
            options = replace(
                options, lambda_=None, a=None, p=Options.p, rho=None, rank=None, components=None
            )
        return replace(job, options=options)

    def _align(self, job: Job, workers: Workers) -> Poses:
        if self.saved is None:
            return self._shape.align(self._for_motion(job), workers, self.given.starts)
        from .model_files import align_to_model

        return align_to_model(self._for_motion(job), self.plan, workers, self.saved, self.given.starts)

    def _bend(self, job: Job, workers: Workers, poses: Poses) -> Poses:
        if self.options.bend == "none":
            return poses
        from .stages.bends import find_bends

        found = find_bends(self._for_motion(job), self.plan, workers, poses.findings, self.given.reference)
        return Poses(poses.motion, *found)

    def _arrange(self, poses: Poses) -> Arrangement:
        canvas = self._canvas(poses)
        findings = [each if each.status == "skipped" else canvas.holding(each) for each in poses.findings]
        impulsive = any(each.stats.impulse_values for each in findings if each.stats)
        records, slabs = records_of(self.frames, findings, canvas.size), self._slabs(canvas, impulsive)
        previewed = _previewed(records) if "report" in self.options.outputs else []
        sample = [] if self.saved else _sample(findings, self._splitter.sample_count(slabs[0]))
        previews = {self.frames[index]: index for index in previewed}
        chunks = self.plan.writing_chunks(findings, slabs[0].tall, previews, sample)
        tiles = self._splitter.tiles(canvas.size)
        return Arrangement(canvas, records, previewed, sample, chunks, slabs, tiles)

    def _canvas(self, poses: Poses) -> Canvas:
        if self.saved:
            canvas = self.saved.canvas
        else:
            canvas = choose_canvas(
                self.options.canvas, poses.motion.size, poses.findings, self.given.reference
            )
        if poses.bends:
            check_bendable("The output", canvas.size)
        return canvas

    def _slabs(self, canvas: Canvas, impulsive: bool = False) -> list[Slab]:
        slabs = self._shape.slabs(canvas)
        return [replace(slab, blocking=self._splitter.blocking(slab.tall, impulsive)) for slab in slabs]

    def _write(self, job: Job, workers: Workers, arranged: Arrangement, make_sink: MakeSink) -> Written:
        def open_layer(name: str, kind: Kind) -> Sink:
            return make_sink(name, arranged.canvas.size, kind, arranged.records, arranged.canvas.slices)

        return self._shape.finish(job, arranged, self._splitter.write(job, workers, arranged, open_layer))

    def _outcome(self, job: Job, poses: Poses, arranged: Arrangement, written: Written) -> Outcome:
        motion, canvas = poses.motion, arranged.canvas
        model = self.saved or Model(
            keys=settled_keys(self.options),
            channels=self.units.channels,
            motion=motion,
            last_pose=poses.good[-1].matrix if poses.good else np.eye(3),
            canvas=canvas,
            tiles=list(arranged.tiles),
            fit=written.fit,
            blocking=arranged.slabs[0].blocking,
            energies=written.energies,
        )
        fit = (self.splits and (written.fit or model.fit)) or motion.fit
        transforms = Transforms(
            method=self.options.method,
            transform=motion.transform,
            output_size=canvas.size,
            interpolation=self.options.interpolation,
            fill=self.options.fill,
            missing=job.missing,
            fit=replace(fit, converged=fit.converged and poses.settled and motion.fit.converged),
            images=arranged.records,
            bend=poses.bends,
            bending_left=None if poses.bends or self.saved else motion.bending_left or None,
            split=written.facts if self.splits else None,
            output_slices=self._shape.output_slices(canvas),
            depth_held=poses.depth_held,
            steering=motion.steering,
        )
        traces = written.traces if self.splits else []
        return Outcome(transforms, model, motion.history, written.averages, arranged.previewed, traces)


def _saved_model(options: Options) -> Model | None:
    if options.model is None:
        return None
    from .model_files import read_model

    return read_model(options.model)


def _volumes(plan: Plan) -> Shape:
    from .volumes.shape import Volumes

    return Volumes(plan)


def _layers(options: Options) -> dict[str, Kind]:
    kinds: dict[str, Kind] = {
        "aligned": "image",
        "denoised": "float" if options.precision == "float" else "image",
        "sparse": "signed" if options.sparse == "signed" else "image",
        "residual": "signed",
        "mask": "mask",
    }
    return {name: kind for name, kind in kinds.items() if name in options.outputs}


def _previewed(records: Sequence[FrameRecord]) -> list[int]:
    from ..report import previewed_frames

    return previewed_frames([record.status for record in records])


def _sample(findings: Sequence[Finding], count: int) -> list[Finding]:
    read = [finding for finding in findings if finding.status != "skipped"]
    # With no good frame, a poor fit is of more use than none.
    return evenly([finding for finding in read if finding.status == "ok"] or read, count)
