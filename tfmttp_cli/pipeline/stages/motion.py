"""The first two stages: align a sample jointly, then align every other frame to its model."""

from __future__ import annotations

from bisect import bisect
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import TfmttpError
from ...files.frames import Frame, UnreadableError
from ...files.store import pack, unpack
from ...files.transforms import plain_fit, read_fit
from ...fit import Fit
from ...solver.geometry.groups import Size
from ...solver.guides import Guide, make_guide
from ...solver.motion.alignment import fit_motion
from ...solver.motion.model import MotionModel, Pose
from ...solver.motion.tracking import track
from ..execution.job import Finding, Job
from ..execution.plan import Plan
from ..execution.threads import Crew, Workers

MODEL = "motion"
"""The store's key for the motion model."""

Starts = Mapping[Frame, np.ndarray]


@dataclass(frozen=True)
class Motion:
    """How the joint fit ended."""

    transform: str
    size: Size
    fit: Fit
    history: Sequence[float]

    def plain(self) -> dict[str, Any]:
        return {
            "transform": self.transform,
            "size": [int(side) for side in self.size],
            "fit": plain_fit(self.fit),
            "history": [float(value) for value in self.history],
        }

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> Motion:
        width, height = plain["size"]
        return cls(plain["transform"], (width, height), read_fit(plain["fit"]), plain["history"])


def align_sample(job: Job, plan: Plan, workers: Workers, starts: Starts) -> tuple[Motion, list[Finding]]:
    sample = plan.motion_sample()
    if "sample" not in job.store:
        task = partial(_fit, job, sample, {f: starts[f] for f in sample if f in starts}, plan.shrink)
        workers.run("Aligning", [task], plan.aligning())
    return Motion.from_plain(unpack(job.store.get("sample")["motion"])), _findings(job, "sample", sample)


def align_others(
    job: Job, plan: Plan, workers: Workers, known: Sequence[Finding], hints: Mapping[Frame, list[np.ndarray]]
) -> list[Finding]:
    """The findings for all of the plan's frames, of which some are `known`."""
    found = {finding.frame: finding for finding in known}
    others = [frame for frame in plan.frames if frame not in found]
    chunks = {f"tracked-{index}": chunk for index, chunk in enumerate(plan.tracking_chunks(others))}
    tasks = [
        partial(_track, job, key, {frame: hints[frame] for frame in chunk})
        for key, chunk in chunks.items()
        if key not in job.store
    ]
    workers.run("Tracking", tasks, plan.tracking())
    job.release()
    for key, chunk in chunks.items():
        found.update(zip(chunk, _findings(job, key, chunk), strict=True))
    return [found[frame] for frame in plan.frames]


def hints_from_sample(
    frames: Sequence[Frame], sample: Sequence[Finding], starts: Starts
) -> dict[Frame, list[np.ndarray]]:
    """For each frame, the poses of the good sample frames on either side, and its start on their grid."""
    good = {finding.frame: finding.matrix for finding in sample if finding.status == "ok"}
    places = [index for index, frame in enumerate(frames) if frame in good]
    hints = {}
    for index, frame in enumerate(frames):
        after = bisect(places, index)
        near = sorted(places[max(after - 1, 0) : after + 1], key=lambda place: abs(place - index))
        neighbours = [frames[place] for place in near]
        started = [other for other in neighbours if other in starts and frame in starts][:1]
        hints[frame] = [good[other] @ np.linalg.solve(starts[other], starts[frame]) for other in started]
        hints[frame] += [good[other] for other in neighbours]
    return hints


def _findings(job: Job, key: str, frames: Sequence[Frame]) -> list[Finding]:
    rows = unpack(job.store.get(key)["findings"])
    return [Finding.from_plain(frame, row) for frame, row in zip(frames, rows, strict=True)]


def _fit(job: Job, frames: Sequence[Frame], starts: Starts, shrink: int, crew: Crew) -> None:
    findings, guides = _look(job, frames, shrink, crew)
    if len(guides) < 2:
        raise TfmttpError("Fewer than two frames can be read. Run without --skip-unreadable to see why.")
    if len(guides) < len(frames) and isinstance(job.options.unitary, Path):
        raise TfmttpError(
            "A --unitary file has a row for every frame, so none can be skipped. "
            "Run without --skip-unreadable to see which is unreadable."
        )
    fitted = fit_motion(
        list(guides.values()),
        job.options,
        starts=[starts.get(frame) for frame in guides] if starts else None,
        unitary=job.array("unitary"),
        run=crew.map,
        progress=crew.report,
    )
    motion = Motion(fitted.model.transform, fitted.model.size, fitted.fit, fitted.history)
    rows = _posed(findings, dict(zip(guides, fitted.poses, strict=True)))
    job.store.put(MODEL, fitted.model.to_arrays())
    job.store.put("sample", {"findings": rows, "motion": pack(motion.plain())})


def _track(job: Job, key: str, hints: Mapping[Frame, list[np.ndarray]], crew: Crew) -> None:
    model = job.shared(MODEL, MotionModel.from_arrays)
    findings, guides = _look(job, list(hints), model.shrink, crew)
    poses = track(model, list(guides.values()), [hints[f] for f in guides], job.options) if guides else []
    job.store.put(key, {"findings": _posed(findings, dict(zip(guides, poses, strict=True)))})


def _look(
    job: Job, frames: Sequence[Frame], shrink: int, crew: Crew
) -> tuple[list[Finding], dict[Frame, Guide]]:
    """What reading alone tells of each frame, and the guides of those that could be read."""

    def look(frame: Frame) -> tuple[Finding, Guide | None]:
        try:
            picture = job.read(frame)
        except UnreadableError as error:
            if not job.options.skip_unreadable:
                raise
            return Finding(frame, np.eye(3), "skipped", error.reason), None
        guide = make_guide(job.units.to_image(picture), shrink, job.options, _used(job, frame.size))
        return Finding(frame, np.eye(3), "ok", sha256=picture.sha256(), stats=guide.stats), guide

    seen = list(crew.map(look, frames))
    return [finding for finding, _ in seen], {finding.frame: guide for finding, guide in seen if guide}


def _used(job: Job, size: Size) -> np.ndarray | None:
    """The pixels that --roi and --mask leave to drive the alignment."""
    mask = job.array("mask")
    if job.options.roi is None:
        return mask
    x, y, width, height = job.options.roi
    inside = np.zeros(size[::-1], bool)
    inside[y : y + height, x : x + width] = True
    return inside if mask is None else inside & mask


def _posed(findings: Sequence[Finding], poses: Mapping[Frame, Pose]) -> np.ndarray:
    def posed(finding: Finding) -> Finding:
        if (pose := poses.get(finding.frame)) is None:
            return finding
        return replace(
            finding,
            matrix=pose.matrix,
            status="failed" if pose.reason else "ok",
            reason=pose.reason,
            quality=float(pose.quality),
        )

    return pack([posed(finding).plain() for finding in findings])
