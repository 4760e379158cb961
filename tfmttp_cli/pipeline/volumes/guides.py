"""The first reading of each volume, and its projection as a frame for the flat solver."""

from __future__ import annotations

import hashlib
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ...files.frames import Frame, Picture, UnreadableError
from ...files.store import pack, unpack
from ...files.units import Units
from ...solver.depth.guides import VolumeGuide, guide_volume
from ...solver.guides import FrameStats
from ..execution.job import Finding, Job
from ..execution.plan import chunks
from ..execution.threads import Crew, Workers
from ..stages.motion import used_pixels
from .plan import VolumePlan


@dataclass(frozen=True)
class Projecting(Job):
    """A job whose frames are the projections of the volumes."""

    @classmethod
    def of(cls, job: Job) -> Projecting:
        return cls(replace(job.options, channel=None), Units(1, "float32"), job.store)

    def read(self, frame: Frame) -> Picture:
        if problem := _facts(self, frame).get("problem"):
            raise UnreadableError(frame.label, problem)
        projection = self.store.get(_key("projection", frame))["projection"]
        missing = np.isnan(projection)
        return Picture(projection[..., None], missing if missing.any() else None)


def read_volumes(job: Job, plan: VolumePlan, workers: Workers) -> None:
    unread = [frame for frame in plan.flat.frames if _key("facts", frame) not in job.store]
    tasks = [partial(_read, job, some, plan.shrink) for some in chunks(unread, plan.task_length)]
    workers.run("Projecting", tasks, plan.reading())


def stored_guide(job: Job, frame: Frame) -> VolumeGuide:
    arrays = job.store.get(_key("guide", frame))
    return VolumeGuide(arrays["detail"].astype(np.float32), arrays["seen"], arrays["present"])


def drop_guides(job: Job, frames: Sequence[Frame]) -> None:
    for frame in frames:
        job.store.drop(_key("guide", frame))
        job.store.drop(_key("projection", frame))


def of_whole_volume(job: Job, finding: Finding) -> Finding:
    """A projection's finding, with the digest and the statistics of its volume."""
    if finding.status == "skipped":
        return finding
    facts = _facts(job, finding.frame)
    return replace(finding, sha256=facts["sha256"], stats=FrameStats(**facts["stats"]))


def checksum(picture: Picture) -> int:
    return zlib.crc32(picture.little_endian())


def checksums(job: Job, frame: Frame) -> list[int]:
    """Of each slice, when it was first read."""
    return _facts(job, frame)["checksums"]


def _key(what: str, frame: Frame) -> str:
    return f"{what}-{hashlib.sha256(f'{frame.name}:{frame.page}'.encode()).hexdigest()[:20]}"


def _facts(job: Job, frame: Frame) -> dict[str, Any]:
    return unpack(job.store.get(_key("facts", frame))["facts"])


def _read(job: Job, frames: Sequence[Frame], shrink: int, crew: Crew) -> None:
    def one(frame: Frame) -> None:
        try:
            facts = _guide(job, frame, shrink)
        except UnreadableError as error:
            if not job.options.skip_unreadable:
                raise
            facts = {"problem": error.reason}
        job.store.put(_key("facts", frame), {"facts": pack(facts)})

    list(crew.map(one, frames))


def _guide(job: Job, frame: Frame, shrink: int) -> dict[str, Any]:
    digest, sums = hashlib.sha256(), []

    def images() -> Iterator[np.ndarray]:
        for z in range(frame.slices):
            picture = job.read(frame.at(z))
            digest.update(picture.little_endian())
            sums.append(checksum(picture))
            yield job.units.to_image(picture)

    guide, projection, stats = guide_volume(images(), shrink, job.options, used_pixels(job, frame.size))
    job.store.put(_key("guide", frame), vars(guide) | {"detail": guide.detail.astype(np.float16)})
    job.store.put(_key("projection", frame), {"projection": projection})
    return {"sha256": digest.hexdigest(), "checksums": sums, "stats": asdict(stats)}
