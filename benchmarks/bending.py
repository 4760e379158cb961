"""Motion that bends: tfmttp with and without `bend`, beside OpenCV's DIS optical flow."""

import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace

import cv2
import numpy as np
from scipy import ndimage
from skimage import data

from tfmttp_cli import align
from tfmttp_cli.pipeline.execution.threads import single_threaded_libraries
from tfmttp_cli.synthetic.batch import Batch
from tfmttp_cli.synthetic.recipe import Recipe
from tfmttp_cli.synthetic.scoring import spread_about_median

from .markdown import heading, row

Bending = tuple[Callable[[], np.ndarray], Recipe]

_DIM = Recipe(frames=40, size=(192, 192), transform="translation", noise=0.12)
_DIS_PATCHES = 8, 16, 32
_DIS_ROUNDS = 3


def _tissue() -> np.ndarray:
    return data.immunohistochemistry()[..., 2]


BENDING: dict[str, Bending] = {
    "tissue": (_tissue, replace(_DIM, bend=2, wavelength=200)),
    "scan": (_tissue, replace(_DIM, bend=1.5, bend_kind="rows", wavelength=80)),
    "page": (
        data.camera,
        Recipe(frames=20, size=(320, 240), bend=3, wavelength=300, light=0.3, occluders=0.1, noise=0.02),
    ),
    "hot-air": (data.grass, replace(_DIM, bend=1.5, wavelength=50, noise=0.02)),
    "no-bend": (_tissue, _DIM),
}


def _tfmttp(frames: np.ndarray, bend: str) -> np.ndarray:
    return align(frames, bend=bend, outputs=("field",), jobs=1).field


def _dis(frames: np.ndarray, patch: int) -> np.ndarray:
    """Each frame against the mean of the round before, starting from the middle frame."""
    flow = cv2.DISOpticalFlow_create(cv2.DISOPTICAL_FLOW_PRESET_MEDIUM)
    flow.setFinestScale(0)
    flow.setPatchSize(patch)
    flow.setPatchStride(patch // 3)
    images = [cv2.GaussianBlur(frame, (0, 0), 1) for frame in frames]
    grid, template = np.dstack(np.indices(frames.shape[1:], np.float32)[::-1]), images[len(images) // 2]
    for _ in range(_DIS_ROUNDS):
        fields = np.array([grid + flow.calc(template, image, None) for image in images])
        fields -= fields.mean(axis=0) - grid
        moved = [
            cv2.remap(image, field, None, cv2.INTER_LINEAR, None, cv2.BORDER_REPLICATE)
            for image, field in zip(images, fields, strict=True)
        ]
        template = np.rint(np.mean(moved, axis=0)).astype(np.uint8)
    return fields


def _measured(
    batch: Batch, tool: Callable[..., np.ndarray], *arguments: object
) -> tuple[float, float, float]:
    frames, start = np.array(batch.frames()), time.process_time()
    with single_threaded_libraries():
        fields = tool(frames, *arguments)
    seconds = time.process_time() - start
    height, width = (side // 10 for side in frames.shape[1:])
    places = np.moveaxis(fields[:, height:-height:3, width:-width:3, ::-1], -1, 1)
    shown = [
        [ndimage.map_coordinates(part, where, order=1, mode="nearest") for part in batch.in_picture(index)]
        for index, where in enumerate(places)
    ]
    errors = spread_about_median(np.array(shown), batch.size)
    return float(np.median(errors)), float(errors.max()), seconds


def bending(cases: Mapping[str, Bending], seed: int) -> Iterator[str]:
    yield "## Motion that bends\n"
    yield "Errors are in pixels, without a tenth at each edge. DIS gets the best of three patch sizes.\n"
    yield heading("case", "tool", "median", "worst", "CPU seconds")
    for name, (picture, recipe) in cases.items():
        batch = Batch([picture()], replace(recipe, seed=seed))
        results = {f"tfmttp, bend {bend}": _measured(batch, _tfmttp, bend) for bend in ("auto", "none")}
        results["OpenCV DIS"] = min(_measured(batch, _dis, patch) for patch in _DIS_PATCHES)
        for tool, (median, worst, seconds) in results.items():
            yield row(name, tool, f"{median:.3f}", f"{worst:.3f}", f"{seconds:.1f}")
