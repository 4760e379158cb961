"""The last stage: the mean and the median of the good frames, a strip of pixels at a time."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from functools import partial

import numpy as np

from ...files.store import Arrays
from ...files.writing import cast
from ...solver.geometry.groups import Size
from ..execution.job import Job
from ..execution.plan import Plan
from ..execution.threads import Crew, Workers


def chunk_share(images: Sequence[np.ndarray], outputs: Collection[str]) -> Arrays:
    """What the averages need of a chunk's aligned images (NaN where missing), with a row for each pixel."""
    share: Arrays = {}
    rows = [image.reshape(-1, image.shape[2]) for image in images]
    if rows and "mean" in outputs:
        total, count = np.zeros_like(rows[0]), np.zeros((len(rows[0]), 1), np.uint8)
        for values in rows:
            real = ~np.isnan(values[:, :1])
            np.add(total, values, out=total, where=real)
            count += real
        share |= {"total": total, "count": count}
    if rows and "median" in outputs:
        share["values"] = np.stack(rows, axis=2) if len(rows) > 1 else rows[0][..., None]
    return share


def take_averages(job: Job, plan: Plan, workers: Workers, size: Size, shares: Sequence[str]) -> Arrays:
    """`shares` are the store's keys for what `chunk_share` gave."""
    names = [name for name in ("mean", "median") if name in job.options.outputs]
    if not names:
        return {}
    strips = {f"strip-{index}": strip for index, strip in enumerate(plan.strips(size))} if shares else {}
    tasks = [
        partial(_average, job, key, strip, shares) for key, strip in strips.items() if key not in job.store
    ]
    workers.run("Averaging", tasks, plan.averaging(size))
    images: Arrays = {
        name: np.full((*size[::-1], job.units.channels), job.options.fill, job.units.dtype) for name in names
    }
    for key, strip in strips.items():
        for name, values in job.store.get(key).items():
            images[name].reshape(-1, job.units.channels)[strip] = values
    return images


def _average(job: Job, key: str, strip: slice, shares: Sequence[str], crew: Crew) -> None:
    def parts(name: str) -> Iterator[np.ndarray]:
        return (job.store.get_rows(share, name, strip) for share in shares)

    averages = {}
    if "mean" in job.options.outputs:
        total, count = (sum(part.astype(float) for part in parts(name)) for name in ("total", "count"))
        averages["mean"] = np.where(count, total / np.maximum(count, 1), job.options.fill)
    if "median" in job.options.outputs:
        values = np.concatenate(list(parts("values")), axis=2)
        values.sort(axis=2)  # NaN goes last
        known = np.count_nonzero(~np.isnan(values), axis=2, keepdims=True)
        middle = np.take_along_axis(values, np.concatenate([(known - 1) // 2, known // 2], axis=2), axis=2)
        averages["median"] = np.where(known[..., 0], middle.mean(axis=2), job.options.fill)
    job.store.put(key, {name: cast(values, job.units.dtype) for name, values in averages.items()})
