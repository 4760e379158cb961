"""The fourth stage: resample and split each frame, and write its layers."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np

from ...errors import TfmttpError
from ...files.frames import Frame, Picture
from ...files.metadata import Metadata
from ...files.store import Arrays
from ...files.writing import cast
from ...solver.geometry.groups import Size
from ...solver.geometry.warp import resample
from ..execution.job import Finding, Job
from ..execution.plan import Plan
from ..execution.threads import Crew, Workers
from .averages import chunk_share
from .split import split_frame
from .tiles import Tile


class Sink(Protocol):
    """A layer on disk, or the library's array."""

    def write(
        self,
        frame: Frame,
        values: np.ndarray,
        metadata: Metadata | None = None,
        real: np.ndarray | None = None,
        fill: float = 0,
    ) -> None: ...


@dataclass(frozen=True)
class Target:
    size: Size
    sinks: Mapping[str, Sink]
    tiles: Sequence[Tile]
    """Empty if no layer needs the frames split."""


@dataclass(frozen=True, slots=True)
class Order:
    """What to do with one frame."""

    finding: Finding
    member: int | None
    """Its place in the appearance fit, if it had one."""
    preview: int | None
    """Its place in the report, if that pictures it."""


def write_layers(
    job: Job, plan: Plan, workers: Workers, target: Target, orders: Sequence[Order]
) -> list[str]:
    """Returns the keys of the entries that hold each chunk's share of the averages."""
    chunks = {
        f"written-{index}": chunk for index, chunk in enumerate(plan.writing_chunks(orders, target.size))
    }
    tasks = [
        partial(_write_chunk, job, target, key, chunk)
        for key, chunk in chunks.items()
        if key not in job.store
    ]
    workers.run("Writing", tasks, plan.writing(target.size, target.tiles))
    job.release()
    return [key for key, chunk in chunks.items() if any(order.finding.status == "ok" for order in chunk)]


def preview_key(index: int) -> str:
    return f"preview-{index}"


def _write_chunk(job: Job, target: Target, key: str, orders: Sequence[Order], crew: Crew) -> None:
    images = [image for image in crew.map(partial(_write_frame, job, target), orders) if image is not None]
    job.store.put(key, chunk_share(images, job.options.outputs))


def _write_frame(job: Job, target: Target, order: Order) -> np.ndarray | None:
    """Returns the aligned image if the averages need it."""
    finding, options = order.finding, job.options
    picture = job.read(finding.frame)
    if job.pictures is None and picture.sha256() != finding.sha256:
        raise TfmttpError(f"{finding.frame.label} changed during the run. Run again once it is complete.")
    previews = _write_split(job, target, picture, order) if target.tiles else {}
    averaged = finding.status == "ok" and not {"mean", "median"}.isdisjoint(options.outputs)
    needs_image = averaged or order.preview is not None
    if not needs_image and {"aligned", "mask"}.isdisjoint(target.sinks):
        return None
    aligned = write_aligned(
        target, finding.frame, picture, finding.matrix, options.interpolation, options.fill
    )
    image = job.units.to_image(aligned) if needs_image else None
    if image is not None and order.preview is not None:
        previews |= _thumbnails(input=job.units.to_image(picture), aligned=image)
        job.store.put(preview_key(order.preview), previews)
    return image if averaged else None


def write_aligned(
    target: Target, frame: Frame, picture: Picture, matrix: np.ndarray, interpolation: str, fill: float
) -> Picture:
    """The one resampling behind both `align` and `apply`."""
    values, real = resample(picture.pixels, matrix, target.size, interpolation, picture.missing)
    pixels = cast(values, frame.dtype)
    del values
    if "aligned" in target.sinks:
        target.sinks["aligned"].write(frame, pixels, picture.metadata, real, fill)
    if "mask" in target.sinks:
        target.sinks["mask"].write(frame, real, picture.metadata)
    return Picture(pixels, ~real, picture.alpha)


def _write_split(job: Job, target: Target, picture: Picture, order: Order) -> Arrays:
    """Returns the previews of the two layers, if they are wanted."""
    frame = order.finding.frame
    denoised, sparse = split_frame(job, target.tiles, picture, order.finding, order.member)
    if job.options.sparse == "magnitude":
        np.abs(sparse, out=sparse)
    for name, image in (("denoised", denoised), ("sparse", sparse)):
        if name in target.sinks:
            target.sinks[name].write(frame, job.units.from_image(image, frame), picture.metadata)
    return {} if order.preview is None else _thumbnails(denoised=denoised, sparse=np.abs(sparse, out=sparse))


def _thumbnails(**images: np.ndarray) -> Arrays:
    from ...report import thumbnail

    return {name: thumbnail(image) for name, image in images.items()}
