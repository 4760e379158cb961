"""Putting the blocks of a chunk's frames together again, and writing their layers."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache

import cv2
import numpy as np

from ...files.reading import read_metadata
from ...files.writing import cast
from ...solver.split.audit import Audit, audit_frame
from ...solver.split.blocks import Block
from ..execution.job import Job
from ..execution.partition import Chunk, Span
from ..execution.threads import Crew
from .denoising import denoised_key
from .parts import Sink, write_parts
from .views import keep_excerpts, unpacked

Window = tuple[slice, slice]


@dataclass(frozen=True)
class Assembly:
    blocks: Sequence[Block]
    sinks: Mapping[str, Sink]
    places: Sequence[Window]
    """Where the report traces the brightness."""
    fills: bool
    """Whether L is written outside the frames."""


def assemble_chunk(job: Job, assembly: Assembly, chunk: Chunk, spans: Sequence[Span], crew: Crew) -> None:
    stored = job.store.get(chunk.key("aligned"))
    aligned = stored["aligned"]
    real, seen, inside = unpacked(stored["flags"], aligned.shape[-1])
    denoised, errors = _joined(job, assembly.blocks, chunk, spans, aligned.shape)
    errors &= seen
    if (padding := real ^ seen).any():  # it is no scene, but nor is it painted over
        np.copyto(denoised, aligned, where=padding[:, None])

    read = cache(lambda frame: read_metadata(frame) if job.pictures is None else job.read(frame).metadata)
    # The pages of a file share their metadata, which is slow to read.
    firsts = {finding.frame.path: finding.frame for finding in reversed(chunk.findings)}

    def write(place: int) -> Audit:
        frame, wrong = chunk.findings[place].frame, errors[place]
        if chunk.start + place in chunk.audited:
            keep_excerpts(job.store, chunk.start + place, denoised[place], wrong, seen[place])
        before, clean = _interleaved(aligned[place]), _interleaved(denoised[place])
        sparse, residual = (_difference(before, clean, where) for where in (wrong, real[place] ^ wrong))
        audit = audit_frame(clean, sparse, residual, seen[place])
        parts = {"denoised": clean, "sparse": sparse, "residual": residual}
        # Beyond padding, a fill would stand as a bright rim.
        fills, metadata = assembly.fills and not padding[place].any(), read(firsts[frame.path])
        shown = None if fills else inside[place]
        write_parts(job, assembly.sinks, frame, metadata, parts, chunk.previews.get(frame), shown)
        return audit

    audit = Audit.total(crew.map(write, range(len(chunk))))
    traces = np.zeros((len(chunk), len(assembly.places), 2), np.float32)
    for number, window in enumerate(assembly.places):
        for side, layer in enumerate((aligned, denoised)):
            means = layer[:, :, *window].mean(axis=(1, 2, 3))
            traces[:, number, side] = np.where(real[:, *window].all(axis=(1, 2)), means, np.nan)
    job.store.put(chunk.key("assembled"), {"traces": traces} | audit.to_arrays())


def _joined(
    job: Job, blocks: Sequence[Block], chunk: Chunk, spans: Sequence[Span], shape: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """L, as (frames, channels, height, width), and where its errors are."""
    denoised, errors = None, np.zeros((shape[0], *shape[2:]), bool)
    for index, block in enumerate(blocks):
        keys = [(denoised_key(span, index), span.part(chunk)) for span in spans]
        parts = [job.store.get_rows(key, "denoised", rows) for key, rows in keys]
        denoised = np.empty(shape, parts[0].dtype) if denoised is None else denoised
        if len(spans) > 1:
            blend = np.zeros((len(chunk), *parts[0].shape[1:]), np.float32)
            for span, part in zip(spans, parts, strict=True):
                blend[chunk.part(span)] += part * span.weights()[span.part(chunk), None, None, None]
            parts = [cast(blend, denoised.dtype.name)]
        denoised[:, :, *block.window] = parts[0]
        for span, (key, rows) in zip(spans, keys, strict=True):
            if (packed := job.store.get_rows(key, "errors", rows)).any():
                errors[chunk.part(span), *block.window] |= np.unpackbits(packed, -1, block.size[0]).view(bool)
    assert denoised is not None
    return denoised, errors


def _difference(first: np.ndarray, second: np.ndarray, where: np.ndarray) -> np.ndarray:
    """Signed, and zero elsewhere."""
    dtype, depth = (np.int16, cv2.CV_16S) if second.itemsize == 1 else (np.float32, cv2.CV_32F)
    result = np.zeros(first.shape, dtype)
    if where.any():
        cv2.subtract(first, second, result, where.view(np.uint8), depth)
    return result


def _interleaved(planes: np.ndarray) -> np.ndarray:
    """(height, width, channels), from (channels, height, width)."""
    return np.atleast_3d(planes[0] if len(planes) == 1 else cv2.merge(list(planes)))
