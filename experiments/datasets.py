"""The pictures of a run: the user's where there are any, and otherwise the stand-ins."""

from dataclasses import dataclass
from pathlib import Path

import cv2
import numpy as np

from tfmttp_cli import TfmttpError
from tfmttp_cli.files.discovery import find_frames
from tfmttp_cli.files.reading import read_frame
from tfmttp_cli.solver.geometry.groups import Size
from tfmttp_cli.solver.running import evenly

from . import stand_ins
from .protocol import FACE_SIZE, FACES, SCENES, Scale, Scene


@dataclass(frozen=True)
class Pictures:
    images: list[np.ndarray]
    """Grey, from 0 to 1, of one size."""
    origin: str


def load_faces(data: Path | None) -> Pictures:
    """Eight aligned faces, from `data/faces`, or from `data` itself if it has none of the named folders."""
    folder = _subfolder(data, "faces")
    if data and not folder and not any(_subfolder(data, scene.name) for scene in SCENES):
        folder = data
    images = _read(folder, FACES) if folder else stand_ins.faces()
    return Pictures([_resized(image, FACE_SIZE) for image in images], _origin(folder))


def load_scene(data: Path | None, scene: Scene, scale: Scale) -> Pictures:
    if folder := _subfolder(data, scene.name):
        images = _read(folder, scale.scene_frames)
    else:
        images = [_grey(image) for image in evenly(stand_ins.SCENES[scene.name](), scale.scene_frames)]
    if scene.cropped:
        images = [_middle(image, scene.size) for image in images]
    factor = min(scale.scene_side / max(scene.size), 1)
    size = round(scene.size[0] * factor), round(scene.size[1] * factor)
    return Pictures([_resized(image, size) for image in images], _origin(folder))


def _subfolder(data: Path | None, name: str) -> Path | None:
    return data / name if data and (data / name).is_dir() else None


def _origin(folder: Path | None) -> str:
    return f"images from {folder}" if folder else "made-up stand-ins"


def _read(folder: Path, most: int) -> list[np.ndarray]:
    frames = list(find_frames([folder]).frames)
    if len(frames) < 2:
        raise TfmttpError(f"{folder} holds one image. Give at least two.")
    return [_grey(read_frame(frame).colour) for frame in evenly(frames, most)]


def _grey(image: np.ndarray) -> np.ndarray:
    """8-bit images keep their range. Deeper ones seldom fill theirs, so their brightest pixel is white."""
    grey = np.nan_to_num(np.atleast_3d(image).mean(axis=2))
    return (grey / (255 if image.dtype == np.uint8 else grey.max() or 1)).clip(0, 1)


def _middle(image: np.ndarray, size: Size) -> np.ndarray:
    top, left = max((image.shape[0] - size[1]) // 2, 0), max((image.shape[1] - size[0]) // 2, 0)
    return image[top : top + size[1], left : left + size[0]]


def _resized(image: np.ndarray, size: Size) -> np.ndarray:
    return cv2.resize(image.astype(np.float32), size, interpolation=cv2.INTER_AREA)
