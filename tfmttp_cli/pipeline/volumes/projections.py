"""The report's picture of a volume: the brightest voxels from above, and below that, from the side."""

from __future__ import annotations

from collections.abc import Sequence

import cv2
import numpy as np

from ...files.store import Store
from ..stages.parts import PARTS, preview_key

_GAP = 2  # pixels


class Projection:
    """Slices may be added in any order, and twice."""

    def __init__(self, layer: str, slices: int) -> None:
        self.layer, self.slices = layer, slices
        self._views: dict[str, np.ndarray] = {}

    def add(self, z: int, image: np.ndarray) -> None:
        from ...report import thumbnail

        small = thumbnail(image)
        if not self._views:
            shapes = {"top": small.shape, "side": (self.slices, *small.shape[1:])}
            self._views = {name: np.full(shape, np.nan, np.float32) for name, shape in shapes.items()}
        top, side = self._views["top"], self._views["side"]
        if self.layer != "residual":
            np.fmax(top, small, out=top)
            side[z] = np.fmax.reduce(small)
        else:  # the brightest of noise does not look like noise, so it is cut through the middle
            top[...] = small if z == self.slices // 2 else top
            side[z] = small[len(small) // 2]

    def recall(self, store: Store, index: int) -> None:
        if (key := preview_key(index, self.layer)) in store:
            self._views = {name: np.array(view) for name, view in store.get(key).items()}

    def keep(self, store: Store, index: int) -> None:
        store.put(preview_key(index, self.layer), self._views)


def compose_previews(store: Store, indices: Sequence[int]) -> None:
    """Puts the pictures where those of flat frames would be."""
    for index in indices:
        for what, layers in (("frame", ("input", "aligned")), ("parts", PARTS)):
            if preview_key(index, layers[0]) in store:
                pictures = {layer: _composed(**store.get(preview_key(index, layer))) for layer in layers}
                store.put(preview_key(index, what), pictures)


def _composed(top: np.ndarray, side: np.ndarray) -> np.ndarray:
    height, width, channels = top.shape
    rows = max(height // 2 // len(side), 1) * min(len(side), max(height // 2, 1))
    side = cv2.resize(side, (width, rows), interpolation=cv2.INTER_NEAREST).reshape(rows, width, channels)
    return np.concatenate([top, np.full((_GAP, width, channels), np.nan, np.float32), side])
