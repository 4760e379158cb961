"""Putting the blocks of a chunk's frames together again, and writing their layers."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from ...files.reading import read_metadata
from ...files.writing import cast
from ...solver.split.audit import Audit, audit_frame
from ...solver.split.blocks import Block
from ..execution.job import Job
from ..execution.pieces import Chunk, Span
from ..execution.threads import Crew
from .denoising import denoised_key
from .parts import Sink, write_parts
from .views import MISSING, STRUCK

Window = tuple[slice, slice]


@dataclass(frozen=True)
class Assembly:
    blocks: Sequence[Block]
    sinks: Mapping[str, Sink]
    without_objects: bool
    places: Sequence[Window]
    """Where the report traces the brightness."""


def assemble_chunk(job: Job, assembly: Assembly, chunk: Chunk, spans: Sequence[Span], crew: Crew) -> None:
    stored = job.store.get(chunk.key("aligned"))
    aligned, flags = stored["aligned"], stored["flags"]
    denoised, errors = _denoised(job, assembly, chunk, spans, aligned), flags == STRUCK
    for span in spans if assembly.without_objects and spans[0].good else ():
        for index, block in enumerate(assembly.blocks):
            objects = job.store.get_rows(denoised_key(span, index), "objects", span.part(chunk))
            errors[chunk.part(span), *block.window] |= objects

    def write(place: int) -> Audit:
        frame, real = chunk.findings[place].frame, flags[place] != MISSING
        clean = _interleaved(denoised[place])
        residual = cv2.subtract(_interleaved(aligned[place]), clean, dtype=cv2.CV_32F).reshape(clean.shape)
        sparse, wrong = np.zeros_like(residual), errors[place] & real
        sparse[wrong] = residual[wrong]
        residual[wrong | ~real] = 0
        audit = audit_frame(clean, sparse, residual, real)
        metadata = job.read(frame).metadata if job.pictures is not None else read_metadata(frame)
        parts = {"denoised": clean, "sparse": sparse, "residual": residual}
        write_parts(job, assembly.sinks, frame, metadata, parts, chunk.previews.get(frame))
        return audit

    audit = Audit.total(crew.map(write, range(len(chunk))))
    traces = np.zeros((len(chunk), len(assembly.places), 2), np.float32)
    for number, window in enumerate(assembly.places):
        real = flags[:, None, *window] != MISSING
        for side, layer in enumerate((aligned, denoised)):
            means = layer[:, :, *window].mean(axis=(1, 2, 3))
            traces[:, number, side] = np.where(real.all(axis=(1, 2, 3)), means, np.nan)
    job.store.put(chunk.key("assembled"), {"traces": traces} | audit.to_arrays())


def _denoised(
    job: Job, assembly: Assembly, chunk: Chunk, spans: Sequence[Span], like: np.ndarray
) -> np.ndarray:
    result = np.empty_like(like)
    for index, block in enumerate(assembly.blocks):
        parts = [
            job.store.get_rows(denoised_key(span, index), "denoised", span.part(chunk)) for span in spans
        ]
        if len(spans) > 1:
            blend = np.zeros((len(chunk), *parts[0].shape[1:]), np.float32)
            for span, part in zip(spans, parts, strict=True):
                blend[chunk.part(span)] += part * span.weights()[span.part(chunk), None, None, None]
            parts = [cast(blend, like.dtype.name)]
        result[:, :, *block.window] = parts[0]
    return result


def _interleaved(planes: np.ndarray) -> np.ndarray:
    """(height, width, channels), from (channels, height, width)."""
    return np.atleast_3d(planes[0] if len(planes) == 1 else cv2.merge(list(planes)))
