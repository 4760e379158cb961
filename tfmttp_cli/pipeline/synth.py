"""Write a synthetic batch: its frames, and its truth laid out like a run."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..errors import TfmttpError
from ..files.discovery import find_frames
from ..files.frames import Frame
from ..files.reading import read_frame
from ..files.staging import OutputFolder
from ..files.transforms import NAME, Transforms, write_transforms
from ..files.units import common_units
from ..files.writing import write_image
from ..synthetic.batch import Batch
from ..synthetic.recipe import Recipe
from .execution.progress import Progress
from .records import frame_record

_STEEPEST = 1 / 25  # a bend's RMS over its wavelength. It would then fold at eight deviations.


def synthesise(
    inputs: Sequence[Path], out: Path, recipe: Recipe, overwrite: bool, progress: Progress
) -> Batch:
    if recipe.bend > _STEEPEST * recipe.wavelength:
        raise TfmttpError(
            f"A bend of {recipe.bend:g} px could fold in waves of {recipe.wavelength:g} px. "
            f"Give a --wavelength of at least {recipe.bend / _STEEPEST:g}."
        )
    found = find_frames(inputs, out)
    with OutputFolder(out, inputs=found.paths, overwrite=overwrite) as folder:
        batch = Batch(_pictures(found.frames[: recipe.frames], recipe), recipe)
        names = [f"frame_{index:0{len(str(batch.count - 1))}}.png" for index in range(batch.count)]
        with progress.stage("rendering", batch.count) as advance:
            for index, name in enumerate(names):
                for layer, image in batch.layers(index).items():
                    place = folder.stage / ("frames" if layer == "frame" else f"truth/{layer}")
                    place.mkdir(parents=True, exist_ok=True)
                    write_image(place / name, image)
                advance(1)
        records = [
            frame_record(name, batch.size, matrix, output=name, bend=batch.bend(index))
            for index, (name, matrix) in enumerate(zip(names, batch.matrices, strict=True))
        ]
        truth = Transforms(
            method="truth", transform=recipe.transform, output_size=batch.size, fit=None, images=records
        )
        write_transforms(folder.stage / "truth" / NAME, truth)
        folder.publish(last=f"truth/{NAME}")
    return batch


def _pictures(frames: Sequence[Frame], recipe: Recipe) -> list[np.ndarray]:
    """The pictures as `Batch` takes them. Missing pixels become black."""
    first = frames[0]
    for frame in frames:
        if frame.size != first.size:
            raise TfmttpError(
                f"{frame.label} and {first.label} differ in size. "
                "Give one picture, or several of one size that are already aligned."
            )
        if frame.channels not in (1, 3):
            raise TfmttpError(f"{frame.label} has {frame.channels} channels. Give grey or RGB pictures.")
    if recipe.size and (recipe.size[0] > first.size[0] or recipe.size[1] > first.size[1]):
        raise TfmttpError(
            f"--size does not fit in {first.label}, which is {first.size[0]}x{first.size[1]}. "
            "Give a smaller one."
        )
    units = common_units(frames)
    images = [np.nan_to_num(units.to_image(read_frame(frame))) for frame in frames]
    if np.dtype(units.dtype) in (np.uint8, np.uint16):
        return [image.astype(units.dtype) for image in images]
    # Other types have no natural black and white, so the pictures' own range stands in.
    low, high = min(image.min() for image in images), max(image.max() for image in images)
    return [(image - low) / (high - low or 1) for image in images]
