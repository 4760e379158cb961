"""The first reading of each volume, and its projection as a frame for the flat solver."""

from __future__ import annotations

import hashlib
import zlib
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ...files.frames import Frame, Picture, UnreadableError
from ...files.store import pack, unpack
from ...files.units import Units
from ...solver.depth.guides import VolumeGuide, detail_scale, guide_volume
from ...solver.geometry.groups import rescaled
from ...solver.guides import FrameStats
from ...solver.running import evenly
from ..execution.job import Finding, Job
from ..execution.plan import chunks
from ..execution.threads import Crew, Workers
from ..stages.motion import used_pixels
from .plan import VolumePlan

_SCALE = "scale"
_SAMPLED_SLICES = 12


@dataclass(frozen=True)
class Projecting(Job):
    """A job whose frames are the projections of the volumes."""

    @classmethod
    def of(cls, job: Job) -> Projecting:
        return cls(replace(job.options, channel=None, roi=None), Units(1, "float32"), job.store)

    def array(self, key: str) -> None:
        """What --roi and --mask leave out is missing from the projections already."""

    def read(self, frame: Frame) -> Picture:
        if problem := _facts(self, frame).get("problem"):
            raise UnreadableError(frame.label, problem)
        projection = self.store.get(_key("projection", frame))["projection"]
        missing = np.isnan(projection)
        return Picture(projection[..., None], missing if missing.any() else None)


def read_volumes(job: Job, plan: VolumePlan, workers: Workers) -> tuple[int, int]:
    """Returns how many times the projections are reduced, and the guides."""
    if _SCALE not in job.store:
        workers.run("Sampling", [partial(_find_scale, job, evenly(plan.flat.frames, 3))], plan.reading())
    scale = int(job.store.get(_SCALE)[_SCALE])
    shrink = max(plan.shrink, scale)
    unread = [frame for frame in plan.flat.frames if _key("facts", frame) not in job.store]
    tasks = [partial(_read, job, some, scale, shrink) for some in chunks(unread, plan.task_length)]
    workers.run("Projecting", tasks, plan.reading(), len(unread))
    return scale, shrink


def stored_guide(job: Job, frame: Frame) -> VolumeGuide:
    arrays = job.store.get(_key("guide", frame))
    return VolumeGuide(arrays["detail"].astype(np.float32), arrays["seen"], arrays["present"])


def drop_guides(job: Job, frames: Sequence[Frame]) -> None:
    for frame in frames:
        job.store.drop(_key("guide", frame))
        job.store.drop(_key("projection", frame))


def of_whole_volume(job: Job, frame: Frame, finding: Finding, scale: int) -> Finding:
    """From the finding of a volume's projection."""
    if finding.status == "skipped":
        return replace(finding, frame=frame)
    facts = _facts(job, frame)
    return replace(
        finding,
        frame=frame,
        matrix=rescaled(finding.matrix, scale),
        uncertainty=finding.uncertainty and scale * finding.uncertainty,
        sha256=facts["sha256"],
        stats=FrameStats(**facts["stats"]),
        depth_shift=0.0,
    )


def checksum(picture: Picture) -> int:
    return zlib.crc32(picture.little_endian())


def checksums(job: Job, frame: Frame) -> list[int]:
    """Of each slice, when it was first read."""
    return _facts(job, frame)["checksums"]


def _key(what: str, frame: Frame) -> str:
    return f"{what}-{hashlib.sha256(f'{frame.name}:{frame.page}'.encode()).hexdigest()[:20]}"


def _facts(job: Job, frame: Frame) -> dict[str, Any]:
    return unpack(job.store.get(_key("facts", frame))["facts"])


def _find_scale(job: Job, frames: Sequence[Frame], crew: Crew) -> None:
    def images() -> Iterator[np.ndarray]:
        for frame in frames:
            for z in evenly(range(frame.slices), _SAMPLED_SLICES):
                with suppress(UnreadableError):  # the reading that follows tells of it
                    yield job.units.to_image(job.read(frame.at(z)))

    scale = detail_scale(images(), job.options, used_pixels(job, frames[0].size))
    job.store.put(_SCALE, {_SCALE: np.array(scale)})


def _read(job: Job, frames: Sequence[Frame], scale: int, shrink: int, crew: Crew) -> None:
    def one(frame: Frame) -> None:
        try:
            facts = _guide(job, frame, scale, shrink)
        except UnreadableError as error:
            if not job.options.skip_unreadable:
                raise
            facts = {"problem": error.reason}
        job.store.put(_key("facts", frame), {"facts": pack(facts)})

    list(crew.map(one, frames))


def _guide(job: Job, frame: Frame, scale: int, shrink: int) -> dict[str, Any]:
    digest, sums = hashlib.sha256(), []

    def images() -> Iterator[np.ndarray]:
        for z in range(frame.slices):
            picture = job.read(frame.at(z))
            digest.update(picture.little_endian())
            sums.append(checksum(picture))
            yield job.units.to_image(picture)

    guide, projection, stats = guide_volume(
        images(), scale, shrink, job.options, used_pixels(job, frame.size)
    )
    job.store.put(_key("guide", frame), vars(guide) | {"detail": guide.detail.astype(np.float16)})
    job.store.put(_key("projection", frame), {"projection": projection})
    return {"sha256": digest.hexdigest(), "checksums": sums, "stats": asdict(stats)}
