"""How a batch is cut into pieces, and what each stage then needs.

The pieces follow from the input alone, which is why --jobs, --memory and --scheduler cannot change a result.
"""

from __future__ import annotations

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TypeVar

import numpy as np

from ...errors import TfmttpError
from ...files.frames import Frame
from ...options import Options
from ...solver.geometry.groups import Size
from ...solver.guides import guide_bytes, shrink_for
from ...solver.running import evenly
from ...solver.split.appearance import CROP_MARGIN, appearance_bytes
from ..stages.tiles import Tile, cover
from .memory import MB, Need

T = TypeVar("T")

FIT_BYTES = 520 * MB
"""What one fit may hold: it sets the samples, and the size of a tile."""
MOST_SAMPLE = 256
LEAST_SAMPLE = 16
MOST_UNITARY = 512
CHUNK_BYTES = 32 * MB
MOST_CHUNK = 64
LEAST_CHUNKS = 16

_TINY_FRAME = 64 * 64
_PREVIEW_PIXELS = 32 * 4 * 384**2


def chunks(items: Sequence[T], length: int) -> list[Sequence[T]]:
    return [items[start : start + length] for start in range(0, len(items), length)]


@dataclass(frozen=True)
class Plan:
    frames: Sequence[Frame]
    channels: int
    options: Options

    def __post_init__(self) -> None:
        if self._all_in_sample and len(self.frames) > MOST_UNITARY:
            raise TfmttpError(
                f"A --unitary file ties all frames into one fit, which can hold {MOST_UNITARY}, "
                f"not {len(self.frames)}. Use --unitary data, dct or dft."
            )

    @cached_property
    def size(self) -> Size:
        width, height = zip(*(frame.size for frame in self.frames), strict=True)
        return statistics.median_high(width), statistics.median_high(height)

    @property
    def shrink(self) -> int:
        return shrink_for(self.size)

    @property
    def default_jobs(self) -> int | None:
        """None for all the cores. On tiny frames, threads only wait for the interpreter's lock."""
        return 1 if math.prod(self._largest) <= _TINY_FRAME else None

    @property
    def _all_in_sample(self) -> bool:
        return isinstance(self.options.unitary, Path)

    def _sample_count(self, bytes_a_frame: int) -> int:
        fitting = min(max(FIT_BYTES // bytes_a_frame, LEAST_SAMPLE), MOST_SAMPLE)
        return len(self.frames) if self._all_in_sample else min(fitting, len(self.frames))

    def motion_sample(self) -> list[Frame]:
        """The frames that are aligned jointly. The others are then aligned to their model."""
        return evenly(self.frames, self._sample_count(guide_bytes(self.size, self.shrink)))

    def appearance_count(self, size: Size) -> int:
        """How many frames the appearance is fitted on."""
        return self._sample_count(math.ceil(appearance_bytes(MOST_SAMPLE, size, self.channels) / MOST_SAMPLE))

    def tiles(self, size: Size) -> list[Tile]:
        count = self.appearance_count(size)
        if appearance_bytes(count, size, self.channels) <= 1.25 * FIT_BYTES:
            return cover(size, math.prod(size))
        # Half, so that two fit where one whole frame would.
        return cover(size, FIT_BYTES // 2 * 512**2 // appearance_bytes(count, (512, 512), self.channels))

    def _chunk_length(self, bytes_a_frame: int) -> int:
        shared_out = math.ceil(len(self.frames) / LEAST_CHUNKS)
        return max(1, min(CHUNK_BYTES // bytes_a_frame, MOST_CHUNK, shared_out))

    def _tracking_length(self) -> int:
        return self._chunk_length(guide_bytes(self.size, self.shrink) // 4)

    def tracking_chunks(self, frames: Sequence[T]) -> list[Sequence[T]]:
        return chunks(frames, self._tracking_length())

    def writing_chunks(self, frames: Sequence[T], size: Size) -> list[Sequence[T]]:
        return chunks(frames, self._chunk_length(self._floats(size)))

    def strips(self, size: Size) -> list[slice]:
        """Runs of output pixels whose mean and median can be taken at once."""
        depth = len(self.frames) if "median" in self.options.outputs else 4
        length = max(1, CHUNK_BYTES // (4 * self.channels * depth))
        return [slice(start, start + length) for start in range(0, math.prod(size), length)]

    # The needs. Their factors count the arrays alive at the peak, and were checked against real runs.

    def _floats(self, size: Size) -> int:
        return 4 * self.channels * math.prod(size)

    @cached_property
    def _largest(self) -> Size:
        return max((frame.size for frame in self.frames), key=math.prod)

    @cached_property
    def _decoding(self) -> int:
        return 3 * max(map(stored_bytes, self.frames))

    def _guiding(self) -> int:
        return self._decoding + self._floats(self._largest) + 32 * math.prod(self._largest)

    def aligning(self) -> Need:
        guides = sum(guide_bytes(frame.size, self.shrink) for frame in self.motion_sample())
        if self.options.method != "tfm-ttp" or not self.options.joint_step:
            guides *= 5  # every frame's Jacobian is held, beside the method's own copies of the batch
        return Need(task=guides, thread=self._guiding() + 4 * guide_bytes(self._largest, self.shrink))

    def tracking(self) -> Need:
        guide = guide_bytes(self._largest, self.shrink)
        return Need(shared=6 * guide, task=(self._tracking_length() + 4) * guide, thread=self._guiding())

    def cutting(self) -> Need:
        return Need(thread=self._decoding)

    def _fitting_bytes(self, tiles: Sequence[Tile]) -> int:
        largest = max((tile.size for tile in tiles), key=math.prod)
        return appearance_bytes(self.appearance_count(tiles[0].whole), largest, self.channels)

    def _crop_bytes(self, tiles: Sequence[Tile]) -> int:
        if len(tiles) == 1:
            return self._floats(self._largest)
        width, height = max((tile.size for tile in tiles), key=math.prod)
        return 2 * self._floats((width + 2 * CROP_MARGIN, height + 2 * CROP_MARGIN))  # turned by 45°

    def fitting(self, tiles: Sequence[Tile]) -> Need:
        crop = self._crop_bytes(tiles)
        crops = self.appearance_count(tiles[0].whole) * crop
        copies = 1 if self.options.method == "tfm-ttp" else 3  # a rival has its multipliers and full SVDs
        return Need(task=copies * self._fitting_bytes(tiles) + crops, thread=8 * crop)

    def writing(self, size: Size, tiles: Sequence[Tile]) -> Need:
        """With no `tiles`, nothing is decomposed."""
        thread = self._decoding + resampling_bytes(self.frames, size)
        averaged = {"mean", "median"} & set(self.options.outputs)
        task = (2 * self._chunk_length(self._floats(size)) + 1) * self._floats(size) if averaged else 0
        if not tiles:
            return Need(task=task, thread=thread)
        model, splitting = self._fitting_bytes(tiles) // 2, 20 * self._crop_bytes(tiles)
        if len(tiles) == 1:
            return Need(shared=model, task=task, thread=thread + splitting)
        return Need(task=task + model, thread=thread + splitting)

    def averaging(self, size: Size) -> Need:
        return Need(task=4 * min(CHUNK_BYTES, max(len(self.frames), 4) * self._floats(size)))

    def finishing(self, size: Size) -> Need:
        outputs = self.options.outputs
        previews = min(_PREVIEW_PIXELS, 4 * len(self.frames) * math.prod(self._largest)) * 4 * self.channels
        averages = 4 * self._floats(size) if {"mean", "median"} & set(outputs) else 0
        return Need(shared=averages + (2 * previews if "report" in outputs else 0))


def stored_bytes(frame: Frame) -> int:
    return math.prod(frame.size) * (frame.channels + frame.alpha) * np.dtype(frame.dtype).itemsize


def resampling_bytes(frames: Sequence[Frame], size: Size) -> int:
    """The peak of resampling and writing one frame, on top of decoding it."""

    def one(frame: Frame) -> int:
        dtype = np.dtype(frame.dtype)
        value = np.result_type(dtype, np.float32).itemsize * (frame.channels + frame.alpha)
        copies = 7 if frame.alpha or dtype.kind == "f" or dtype.itemsize > 2 else 1  # holes are filled first
        return (copies * value + 2) * math.prod(frame.size) + (3 * value + 2) * math.prod(size)

    return max(map(one, frames))
