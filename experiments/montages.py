"""The paper's figures: each method's denoised images on batches that have no truth."""

import time
from collections.abc import Iterator
from functools import partial

import numpy as np
from matplotlib.figure import Figure

from tfmttp_cli import align, apply
from tfmttp_cli.synthetic.batch import Batch
from tfmttp_cli.synthetic.recipe import Recipe

from .columns import Column
from .datasets import Pictures
from .journal import Journal, Record
from .markdown import table
from .protocol import Scene

_SHOWN = 8


def compare(
    journal: Journal, scenes: dict[Scene, Pictures], columns: list[Column]
) -> Iterator[tuple[str, Figure | str]]:
    """File names, with a montage for each scene and noise and at last a table of them all."""
    rows = []
    for scene, pictures in scenes.items():
        for noise in scene.noises:
            damage = {"impulses": noise.impulses, "noise": noise.variance**0.5}
            recipe = Recipe(frames=len(pictures.images), transform="none", depth=8, **damage)
            frames = Batch(pictures.images, recipe).frames()
            task = f"{scene.name} with {noise}"
            records = [
                journal.recall(column, task, frames, partial(_run, column, scene, frames, pictures.images))
                for column in columns
            ]
            strips = {"input": _strip(frames, frames)}
            for column, record in zip(columns, records, strict=True):
                strips[f"{column.name}\n{record['seconds']:.1f} s"] = record["strip"]
            yield f"{scene.name}-{noise.name}.png", _draw(f"{task} ({pictures.origin})", strips)
            spreads = [_spread(np.array(pictures.images)), *(record["spread"] for record in records)]
            rows.append([scene.name, noise.name, *(f"{spread:.3f}" for spread in spreads)])
    text = (
        "# Alignment of the batches without a truth (our measure)\n\n"
        "The frames as they came are moved by each run's transforms. The figure is the share of their middle "
        "that the leading principal components leave unexplained; lower is better.\n\n"
    )
    yield (
        "montages.md",
        text + table(["batch", "noise", "unmoved", *(column.name for column in columns)], rows),
    )


def _run(column: Column, scene: Scene, frames: list[np.ndarray], undamaged: list[np.ndarray]) -> Record:
    start = time.process_time()
    result = align(frames, jobs=1, **column.keys | {"transform": scene.transform, "outputs": "denoised"})
    seconds = time.process_time() - start
    moved = apply(result, undamaged)
    return {
        "seconds": seconds,
        "spread": _spread(moved),
        "strip": _strip(result.denoised, apply(result, frames)),
    }


def _spread(frames: np.ndarray) -> float:
    count, height, width = frames.shape
    middles = frames[:, height // 6 : -(height // 6), width // 6 : -(width // 6)].reshape(count, -1)
    norms = np.linalg.norm(middles, axis=1, keepdims=True)
    if not norms.all():
        return float("nan")  # a frame that left the view would pass for a perfect fit
    values = np.linalg.svd(middles / norms, compute_uv=False)
    return float(np.linalg.norm(values[np.clip(count // 4, 1, 4) :]) / count**0.5)


def _strip(images: list[np.ndarray] | np.ndarray, aligned: list[np.ndarray] | np.ndarray) -> np.ndarray:
    """Some of `images` side by side, and then the median of `aligned`."""
    chosen = np.linspace(0, len(images) - 1, min(_SHOWN, len(images))).astype(int)
    tiles = [*(images[i] for i in chosen), np.median(aligned, axis=0).astype(np.uint8)]
    return np.hstack([np.pad(tile, ((0, 0), (0, 1)), constant_values=255) for tile in tiles])


def _draw(title: str, strips: dict[str, np.ndarray]) -> Figure:
    height, width = strips["input"].shape
    figure = Figure(figsize=(11, 0.8 + 10 * height / width * len(strips)), layout="constrained")
    figure.suptitle(f"{title}\nDenoised frames; last, the median of the aligned frames")
    for axes, (label, strip) in zip(figure.subplots(len(strips)), strips.items(), strict=True):
        axes.imshow(strip, cmap="gray", vmin=0, vmax=255)
        axes.set(xticks=[], yticks=[], frame_on=False)
        axes.set_ylabel(label, rotation=0, ha="right", va="center")
    return figure
