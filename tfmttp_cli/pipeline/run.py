"""The stages of an alignment, in order. The command and the library both come through here."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..errors import TfmttpError
from ..files.frames import Frame
from ..files.limits import check_size
from ..files.store import Arrays
from ..files.transforms import FrameRecord, Transforms
from ..files.units import common_units
from ..files.writing import Kind
from ..fit import Fit, SplitFacts
from ..options import Options
from ..solver.geometry.bends import placed
from ..solver.geometry.groups import Size
from ..solver.running import evenly
from .execution.job import Finding, Job
from .execution.memory import Budget, Need
from .execution.pieces import Chunk, Pieces
from .execution.plan import Plan
from .execution.threads import Workers
from .records import frame_record
from .saved import Model, load_arrays, read_model, settled_keys
from .stages.averages import take_averages
from .stages.bends import find_bends
from .stages.canvas import Canvas
from .stages.layers import Target, write_layers
from .stages.motion import Motion, align_others, find_motion
from .stages.parts import PARTS, Sink
from .stages.split import Split, split_batch
from .stages.tallies import Trace, audit_of, traces_of
from .stages.tiles import Tile
from .stages.whole_frames import fit_tiles, fits_whole_frames
from .steering import check_bendable, read_steering

MakeSink = Callable[[str, Size, Kind, Sequence[FrameRecord], int], Sink]
"""Takes a layer's name, size and kind, the records, and its slices."""


@dataclass(frozen=True)
class Outcome:
    transforms: Transforms
    model: Model | None
    """None for volumes."""
    history: Sequence[float]
    averages: Arrays
    previewed: Sequence[int]
    traces: Sequence[Trace]


def on_canvas(finding: Finding, canvas: Canvas) -> Finding:
    bend = finding.bend and placed(finding.bend, canvas.anchor)
    return replace(finding, matrix=canvas.place(finding.matrix), bend=bend)


def run_for(frames: Sequence[Frame], options: Options, whole_model: bool = False) -> Run:
    if any(frame.slices > 1 for frame in frames):
        from .volumes.run import VolumeRun

        return VolumeRun(frames, options, whole_model)
    return Run(frames, options, whole_model)


class Run:
    """Making one checks all that can be checked without decoding a frame."""

    def __init__(self, frames: Sequence[Frame], options: Options, whole_model: bool = False) -> None:
        """With `whole_model`, the frames are split even if no layer needs that."""
        self.frames = frames
        readable = [frame for frame in frames if not frame.problem]
        self.units = common_units(readable)
        self.saved = read_model(options.model) if options.model else None
        if self.saved:
            options = self.saved.options_for(options)
            if self.saved.channels != self.units.channels:
                raise TfmttpError(
                    f"The model is of frames with {self.saved.channels} channels, and these have "
                    f"{self.units.channels}. Convert them, or fit a new model."
                )
        elif len(readable) < 2:
            raise TfmttpError(
                f"There is only one frame to align, {readable[0].label}. Give at least two, or a --model."
            )
        self.options = options
        self.steering = read_steering(readable, self.units.channels, options)
        self.plan = Plan(readable, self.units.channels, options)
        self.splits = not set(PARTS).isdisjoint(options.outputs)
        self._saving = whole_model
        self._whole_frames = bool(self.saved.tiles) if self.saved else fits_whole_frames(options)
        self._fits = (self.splits or whole_model) and not self.saved
        kinds: dict[str, Kind] = {
            "aligned": "image",
            "denoised": "image",
            "sparse": "signed" if options.sparse == "signed" else "image",
            "residual": "signed",
            "mask": "mask",
        }
        self.layers = {name: kind for name, kind in kinds.items() if name in options.outputs}

    def needs(self, size: Size | None = None) -> list[Need]:
        """What each stage will hold, for an output of `size`; by default, of the size that is expected."""
        plan, reference = self.plan, self.steering.reference
        size = size or (self.saved.canvas.size if self.saved else reference.size if reference else plan.size)
        tiles, pieces = self._tiles(size), self._pieces(size)
        needs = [plan.writing(size, tiles if self.splits else (), pieces), plan.finishing(size)]
        if not self.saved:
            needs.append(plan.aligning())
        if self.saved or len(plan.motion_sample()) < len(plan.frames):
            needs.append(plan.tracking())
        if self.options.bend != "none":
            needs += [plan.bending(plan.tracking())] + [plan.bending(plan.aligning())] * (not self.saved)
        if tiles and self._fits:
            needs.append(plan.fitting(tiles))
        if pieces:
            needs += [
                stage(pieces) for stage in (plan.surveying, plan.marking, plan.denoising, plan.assembling)
            ]
        if not {"mean", "median"}.isdisjoint(self.options.outputs):
            needs.append(plan.averaging(size))
        return needs

    def perform(self, job: Job, workers: Workers, budget: Budget | None, make_sink: MakeSink) -> Outcome:
        self._share_steering(job)
        motion, findings = self._find_motion(job, workers)
        bends, settled = None, True
        if self.options.bend != "none":
            findings, bends, settled = find_bends(job, self.plan, workers, findings, self.steering.reference)
        good = [finding for finding in findings if finding.status == "ok"]
        canvas = self.saved.canvas if self.saved else self._canvas(motion, findings, good)
        last_pose = good[-1].matrix if good else np.eye(3)
        if bends:
            check_bendable("The output", canvas.size)
        if budget:
            # As found, as placed, and once more while they are written.
            budget.held += 3 * sum(finding.bend.coefficients.nbytes for finding in good if finding.bend)
            budget.require(self.needs(canvas.size))
        findings = [
            finding if finding.status == "skipped" else on_canvas(finding, canvas) for finding in findings
        ]

        tiles, pieces = self._tiles(canvas.size), self._pieces(canvas.size)
        sample = self._sample(findings, canvas.size, pieces)
        fit = fit_tiles(job, self.plan, workers, tiles, sample) if tiles and sample else None

        records = self._records(findings, canvas.size)
        previewed = self._previewed(records)
        previews = {self.frames[index]: index for index in previewed}
        chunks = self.plan.writing_chunks(findings, canvas.size, previews, sample)
        sinks = {name: make_sink(name, canvas.size, kind, records, 1) for name, kind in self.layers.items()}
        if "field" in self.options.outputs:
            sinks["field"] = make_sink("field", canvas.size, "signed", records, 1)
        target = Target(canvas.size, sinks, tiles if self.splits else (), pieces)
        wanted = self.options.outputs or pieces
        shares = write_layers(job, self.plan, workers, target, chunks) if wanted else []
        earlier, saving = self.saved.energies if self.saved else None, self._saving and self._fits
        split = None
        if pieces:
            split = split_batch(job, self.plan, workers, pieces, chunks, sinks, earlier, saving)
            fit = split.fit
        averages = take_averages(job, self.plan, workers, canvas.size, shares)

        keys, energies = settled_keys(self.options), split.energies if split else None
        model = self.saved or Model(
            keys, self.units.channels, motion, last_pose, canvas, tiles, fit, pieces, energies
        )
        fit = (self.splits and (fit or model.fit)) or motion.fit
        transforms = replace(
            self._transforms(
                job, motion, canvas.size, replace(fit, converged=fit.converged and settled), records
            ),
            bend=bends,
            bending_left=None if bends or self.saved else motion.bending_left or None,
            split=self._facts(job, chunks, split) if self.splits else None,
        )
        traces = traces_of(job.store, chunks, split) if split and self.splits else []
        return Outcome(transforms, model, motion.history, averages, previewed, traces)

    def _share_steering(self, job: Job) -> None:
        for key, array in self.steering.arrays.items():
            job.store.put(key, {key: array})

    def _transforms(
        self, job: Job, motion: Motion, size: Size, fit: Fit, records: Sequence[FrameRecord]
    ) -> Transforms:
        return Transforms(
            method=self.options.method,
            transform=motion.transform,
            output_size=size,
            interpolation=self.options.interpolation,
            fill=self.options.fill,
            missing=job.missing,
            fit=replace(fit, converged=fit.converged and motion.fit.converged),
            images=records,
        )

    def _find_motion(self, job: Job, workers: Workers) -> tuple[Motion, list[Finding]]:
        frames, starts = self.plan.frames, self.steering.starts
        if self.saved is None:
            return find_motion(job, self.plan, workers, starts)
        assert self.options.model is not None
        load_arrays(self.options.model, self.saved, job.store)
        hints = {frame: [self.saved.last_pose] for frame in frames}
        for frame, start in starts.items():
            hints[frame].insert(0, np.linalg.solve(self.saved.canvas.anchor, start))
        return self.saved.motion, align_others(job, self.plan, workers, (), hints)

    def _canvas(self, motion: Motion, findings: Sequence[Finding], good: Sequence[Finding]) -> Canvas:
        canvas = Canvas(np.eye(3), motion.size)
        if frame := self.steering.reference:
            finding = next(finding for finding in findings if finding.frame == frame)
            if finding.status != "ok":
                raise TfmttpError(
                    f"The reference {frame.label} could not be aligned: {finding.reason}. Choose another."
                )
            canvas = Canvas(np.linalg.inv(finding.matrix), frame.size)
        if good:
            canvas = canvas.framed(
                self.options.canvas,
                [f.matrix for f in good],
                [f.frame.size for f in good],
                [f.bend for f in good],
            )
        check_size(canvas.size, "The union canvas", "Use --canvas input.")
        return canvas

    def _tiles(self, size: Size) -> list[Tile]:
        if self.saved:
            return self.saved.tiles
        return self.plan.tiles(size) if self._fits and self._whole_frames else []

    def _pieces(self, size: Size) -> Pieces | None:
        """None unless the default split is to run."""
        if self._whole_frames or not (self.splits or self._fits):
            return None
        return self.saved.pieces if self.saved else self.plan.pieces(size)

    def _sample(self, findings: Sequence[Finding], size: Size, pieces: Pieces | None) -> list[Finding]:
        """The frames that the background, or a fit to whole frames, is learnt from."""
        read = [finding for finding in findings if finding.status != "skipped"]
        # With no good frame, a poor fit is of more use than none.
        candidates = [finding for finding in read if finding.status == "ok"] or read
        count = self.plan.survey_count(pieces) if pieces else self.plan.appearance_count(size)
        return evenly(candidates, count) if self._fits else []

    def _facts(self, job: Job, chunks: Sequence[Chunk], split: Split | None) -> SplitFacts:
        audit = audit_of(job.store, chunks)
        errors = split.errors if split else None if self.options.errors == "auto" else self.options.errors
        return SplitFacts(errors, audit.sparse_share, audit.structure)

    def _records(self, findings: Sequence[Finding], output_size: Size) -> list[FrameRecord]:
        found = {finding.frame: finding for finding in findings}
        records, slices = [], self.plan.frames[0].slices
        for frame in self.frames:
            finding = found.get(frame) or Finding(frame, np.eye(3), "skipped", frame.problem)
            record = frame_record(
                frame.name,
                frame.size if all(frame.size) else output_size,
                finding.matrix,
                page=frame.page,
                output=None if finding.status == "skipped" else frame.output,
                sha256=finding.sha256,
                status=finding.status,
                reason=finding.reason,
                quality=finding.quality,
                uncertainty=finding.uncertainty,
                bend=finding.bend,
                slices=slices,
                depth_shift=finding.depth_shift or 0.0 if slices > 1 else None,
                depth_uncertainty=finding.depth_uncertainty,
            )
            records.append(record)
        return records

    def _previewed(self, records: Sequence[FrameRecord]) -> list[int]:
        if "report" not in self.options.outputs:
            return []
        from ..report import previewed_frames

        return previewed_frames([record.status for record in records])
