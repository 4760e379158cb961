"""transforms.json: what a run found. transforms.schema.json describes it for other programs."""

from __future__ import annotations

import json
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any, Literal

import numpy as np

from ..bend import Bend, BendFacts
from ..errors import TfmttpError
from ..fit import Fit, Flaws, SplitFacts
from ..options.steering import INTERPOLATIONS
from ..version import __version__
from . import bends
from .text import read_text

NAME = "transforms.json"
FORMAT = "tfmttp-transforms"
VERSION = 2
"""Version 2 has bends or depth. A run without either is still version 1, which older programs can read."""
MOST_BYTES = 2**30
MOST_DEPTH = 32
MOST_SIDE = 2**20

Status = Literal["ok", "failed", "skipped"]


@dataclass(frozen=True, kw_only=True, slots=True, eq=False)
class FrameRecord:
    """What became of one frame. Sizes are (width, height)."""

    name: str
    page: int | None = None
    output: str | None = None
    """Its file in each layer."""
    size: tuple[int, int]
    sha256: str | None = None
    status: Status = "ok"
    reason: str | None = None
    quality: float = 1.0
    uncertainty: float | None = None
    """The RMS error to expect of its pose over the frame, in pixels; None unless it is `ok`."""
    matrix: np.ndarray
    """3×3; maps an input pixel (x, y, 1) to an output pixel."""
    shift: tuple[float, float]
    degrees: float
    scale: float
    bend: Bend | None = None
    """What the frame's motion has besides `matrix`."""
    slices: int = 1
    depth_shift: float | None = None
    """For a volume: the slices added to an input z to give the output z."""
    depth_uncertainty: float | None = None
    """The RMS error to expect of it, in slices; None unless it was measured, and is `ok`."""

    @property
    def label(self) -> str:
        return self.name if self.page is None else f"{self.name}:{self.page}"


@dataclass(frozen=True, kw_only=True, eq=False)
class Transforms:
    method: str
    transform: str
    output_size: tuple[int, int]
    fit: Fit | None
    images: Sequence[FrameRecord]
    interpolation: str = "cubic"
    fill: float = 0.0
    split: SplitFacts | None = None
    missing: float | None = None
    """The stored value that meant no data in the input."""
    bend: BendFacts | None = None
    """What --bend found."""
    bending_left: float | None = None
    """Without --bend: how far the frames clearly bend, in pixels."""
    output_slices: int | None = None
    """None unless the frames are volumes."""
    depth_held: str | None = None
    """Why no shift in depth could be told."""
    steering: tuple[str, ...] = ()
    """What the run learnt that should steer, or should not."""
    tool_version: str = __version__

    @property
    def kernel(self) -> str:
        """The resampling that repeats the run's `aligned`. Version 0.1 used OpenCV's cubic for shifts too."""
        return (
            "opencv-cubic"
            if (self.interpolation, self.tool_version[:4]) == ("cubic", "0.1.")
            else self.interpolation
        )


def write_transforms(path: Path, transforms: Transforms) -> None:
    """Any bends go to a file beside it."""
    bent = [image.bend for image in transforms.images if image.bend]
    sha256 = bends.write_bends(path.with_name(bends.NAME), bent) if bent else None
    with path.open("w", encoding="utf-8", newline="\n") as file:
        file.writelines(_lines(transforms, sha256))


def _lines(transforms: Transforms, bends_sha256: str | None) -> Iterator[str]:
    """One frame a line, so that grep and diff work and a long run is never held twice."""
    head = {
        "format": FORMAT,
        "version": VERSION if bends_sha256 or transforms.output_slices else 1,
        "tool_version": __version__,
        "method": transforms.method,
        "transform": transforms.transform,
        "output_size": plain_size(transforms.output_size),
        "interpolation": transforms.interpolation,
        "fill": transforms.fill,
    }
    if transforms.output_slices:
        head["output_slices"] = transforms.output_slices
    if transforms.depth_held:
        head["depth_held"] = transforms.depth_held
    if transforms.missing is not None:
        head["missing"] = transforms.missing
    if transforms.steering:
        head["steering"] = list(transforms.steering)
    if transforms.fit:
        head["fit"] = plain_fit(transforms.fit)
    if transforms.split:
        head["split"] = plain_split(transforms.split)
    if transforms.bend:
        head["bend"] = plain_bend(transforms.bend)
    if bends_sha256:
        head["bends_sha256"] = bends_sha256
    if transforms.bending_left:
        head["bending_left"] = _rounded(transforms.bending_left)
    places = count()
    yield "{\n"
    yield from (f'  "{name}": {_json(value)},\n' for name, value in head.items())
    yield '  "images": ['
    for index, image in enumerate(transforms.images):
        entry = _plain_image(image, next(places) if image.bend else None)
        yield f"{',' if index else ''}\n    {_json(entry)}"
    yield "\n  ]\n}\n"


def _json(value: object) -> str:
    return json.dumps(value, ensure_ascii=False, allow_nan=False)


def plain_size(size: tuple[int, int]) -> dict[str, int]:
    return {"width": int(size[0]), "height": int(size[1])}


def plain_fit(fit: Fit) -> dict[str, Any]:
    return {
        "lambda": float(fit.lambda_),
        "p": float(fit.p),
        "rho": [float(rho) for rho in fit.rho],
        "multi_rank": np.trim_zeros([int(rank) for rank in fit.multi_rank], "b"),
        "converged": bool(fit.converged),
    }


def plain_split(split: SplitFacts) -> dict[str, Any]:
    facts = {name: value for name, value in vars(split).items() if value is not None and name != "flaws"}
    plain = {name: value if isinstance(value, str) else _rounded(value) for name, value in facts.items()}
    if split.sparse_pixels:  # a few hot pixels in a long movie are not none
        plain["sparse_pixels"] = plain["sparse_pixels"] or float(f"{split.sparse_pixels:.1g}")
    return plain | {"flaws": {name: _rounded(value) for name, value in vars(split.flaws).items()}}


def plain_bend(facts: BendFacts) -> dict[str, Any]:
    return {
        name: _rounded(value) if isinstance(value, float) else value for name, value in vars(facts).items()
    }


def _plain_image(image: FrameRecord, bend: int | None) -> dict[str, Any]:
    entry = {
        "name": image.name,
        "page": image.page,
        "output": image.output,
        "size": plain_size(image.size),
        "slices": None if image.depth_shift is None else image.slices,
        "sha256": image.sha256,
        "status": image.status,
        "reason": image.reason,
        "quality": _rounded(image.quality),
        "uncertainty": image.uncertainty and float(f"{image.uncertainty:.3g}"),
        "matrix": (image.matrix + 0.0).tolist(),  # in full, so that `apply` repeats `aligned` exactly
        "shift": [_rounded(value) for value in image.shift],
        "degrees": _rounded(image.degrees),
        "scale": _rounded(image.scale),
        "bend": bend,
        "depth_shift": None if image.depth_shift is None else image.depth_shift + 0.0,
        "depth_uncertainty": image.depth_uncertainty and float(f"{image.depth_uncertainty:.3g}"),
    }
    return {name: value for name, value in entry.items() if value is not None}


def _rounded(value: float) -> float:
    return round(float(value), 6) + 0.0  # adding zero turns -0.0 into 0.0


def file_of(path: Path) -> Path:
    """The file itself, or the transforms.json in a run's folder."""
    return path / NAME if path.is_dir() else path


def read_transforms(path: Path) -> Transforms:
    """Read a transforms.json, or the one in a run's folder."""
    if path.is_dir():
        if not (path / NAME).exists():
            raise TfmttpError(f"{path} has no {NAME}, so it is not a finished run. Give the --out of one.")
        path = path / NAME
    text = read_text(path, "transforms file", MOST_BYTES)
    try:
        return _transforms(_document(text), path.with_name(bends.NAME))
    except json.JSONDecodeError as error:
        cause = f"line {error.lineno} is not valid JSON ({error.msg})"
    except ValueError as error:
        cause = str(error)
    raise TfmttpError(f"Cannot use {path}: {cause}. Mend it, or give a {NAME} that `tfmttp align` wrote.")


def _document(text: str) -> Any:
    brackets = re.sub(r'"(?:[^"\\]++|\\.)*+"?|[^"\[\]{}]+', "", text).encode()
    steps = np.where(np.isin(np.frombuffer(brackets, np.uint8), list(b"[{")), np.int8(1), np.int8(-1))
    if steps.cumsum(dtype=np.int8).max(initial=0) > MOST_DEPTH:
        raise ValueError(f"it nests deeper than the limit of {MOST_DEPTH} levels")
    return json.loads(text, object_pairs_hook=_object)


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(entries := dict(pairs)) < len(pairs):
        raise ValueError(f'"{Counter(name for name, _ in pairs).most_common(1)[0][0]}" is given twice')
    return entries


def _transforms(document: Any, bends_path: Path) -> Transforms:
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise ValueError(f'its "format" is not "{FORMAT}"')
    if (version := _field(document, "version", int | float)) not in (1, VERSION):
        raise ValueError(
            f"it is version {version} and this tfmttp reads up to {VERSION}, so it may need an upgrade"
        )
    output_size = _size(document, "output_size")
    slices = _slices(document, "output_slices") if version > 1 and "output_slices" in document else None
    has_bends = version > 1 and not slices
    bent = bends.read_bends(bends_path, _field(document, "bends_sha256", str)) if has_bends else []
    images = []
    for index, entry in enumerate(_field(document, "images", list)):
        try:
            images.append(_image(entry, output_size, bent, slices))
        except ValueError as error:
            name = entry.get("name") if isinstance(entry, dict) else None
            raise ValueError(f"in {name if isinstance(name, str) else f'image {index}'}, {error}") from None
    if not images:
        raise ValueError("it lists no images")
    (name, _), times = Counter((image.name, image.page) for image in images).most_common(1)[0]
    if times > 1:
        raise ValueError(f"{name} is listed twice")
    interpolation = _field(document, "interpolation", str, "cubic")
    if interpolation not in INTERPOLATIONS:
        raise ValueError(f'"interpolation" must be one of {", ".join(INTERPOLATIONS)}')
    fit, split, bend = (_field(document, name, dict, None) for name in ("fit", "split", "bend"))
    return Transforms(
        method=_field(document, "method", str, "unknown"),
        transform=_field(document, "transform", str, "projective"),
        output_size=output_size,
        fit=None if fit is None else read_fit(fit),
        images=images,
        interpolation=interpolation,
        fill=float(_numbers(document, "fill", (), 0)),
        split=None if split is None else read_split(split),
        tool_version=str(document.get("tool_version")),
        missing=_optional_number(document, "missing"),
        bend=None if bend is None else _bend_facts(bend),
        bending_left=_optional_number(document, "bending_left"),
        output_slices=slices,
        depth_held=_field(document, "depth_held", str, None),
        steering=tuple(map(str, _field(document, "steering", list, ()))),
    )


def _bend_facts(facts: dict[str, Any]) -> BendFacts:
    if (kind := _field(facts, "kind", str)) not in ("none", "smooth", "rows"):
        raise ValueError('"kind" must be none, smooth or rows')
    median, largest, wavelength, modes, line_offset = (
        float(_numbers(facts, name, (), 0))
        for name in ("median", "largest", "wavelength", "modes", "line_offset")
    )
    return BendFacts(kind, median, largest, wavelength, int(modes), line_offset)


def read_split(split: dict[str, Any]) -> SplitFacts:
    if (errors := _field(split, "errors", str, None)) not in (None, "objects", "pixels"):
        raise ValueError('"errors" must be objects or pixels')
    flaws = _field(split, "flaws", dict, {})
    return SplitFacts(
        errors,
        sparse_share=float(_numbers(split, "sparse_share", ())),
        structure=float(_numbers(split, "structure", ())),
        sparse_pixels=_optional_number(split, "sparse_pixels"),
        tile=_field(split, "tile", str, None),
        precision=_field(split, "precision", str, None),
        flaws=Flaws(*(float(_numbers(flaws, name, (), 0)) for name in vars(Flaws()))),
    )


def read_fit(fit: dict[str, Any]) -> Fit:
    return Fit(
        lambda_=float(_numbers(fit, "lambda", ())),
        p=float(_numbers(fit, "p", ())),
        rho=tuple(_numbers(fit, "rho", (3,)).tolist()),
        multi_rank=tuple(map(int, _numbers(fit, "multi_rank", (len(_field(fit, "multi_rank", list)),)))),
        converged=_field(fit, "converged", bool),
    )


def _image(entry: Any, output_size: tuple[int, int], bent: Sequence[Bend], slices: int | None) -> FrameRecord:
    """Only the name and the matrix are needed, so that other programs can write these files easily."""
    if not isinstance(entry, dict):
        raise ValueError("an object was expected")
    matrix = _numbers(entry, "matrix", (3, 3))
    if np.abs(matrix).max() > 1e12 or np.linalg.cond(matrix) > 1e15:
        raise ValueError('"matrix" has no inverse')
    if (status := _field(entry, "status", str, "ok")) not in ("ok", "failed", "skipped"):
        raise ValueError('"status" must be ok, failed or skipped')
    if (page := _field(entry, "page", int | float, None)) is not None and (page < 0 or page % 1 != 0):
        raise ValueError('"page" must be a whole number from 0')
    place = _field(entry, "bend", int, None) if bent else None
    if place is not None and not 0 <= place < len(bent):
        raise ValueError(f'"bend" must be a place in {bends.NAME}, from 0 to {len(bent) - 1}')
    if slices is None and entry.get("depth_shift"):
        raise ValueError(f'"depth_shift" needs "version": {VERSION} and "output_slices"')
    x, y = _numbers(entry, "shift", (2,), matrix[:2, 2].tolist()).tolist()
    return FrameRecord(
        name=_field(entry, "name", str),
        page=None if page is None else int(page),
        output=_field(entry, "output", str, None),
        size=_size(entry, "size") if "size" in entry else output_size,
        sha256=_field(entry, "sha256", str, None),
        status=status,
        reason=_field(entry, "reason", str, None),
        quality=float(_numbers(entry, "quality", (), 1)),
        uncertainty=_optional_number(entry, "uncertainty"),
        matrix=matrix,
        shift=(x, y),
        degrees=float(_numbers(entry, "degrees", (), 0)),
        scale=float(_numbers(entry, "scale", (), 1)),
        bend=None if place is None else bent[place],
        slices=_slices(entry, "slices") if slices and "slices" in entry else slices or 1,
        depth_shift=float(_numbers(entry, "depth_shift", (), 0)) if slices else None,
        depth_uncertainty=_optional_number(entry, "depth_uncertainty"),
    )


def _field(entries: dict[str, Any], name: str, kind: Any, default: Any = ...) -> Any:
    value = entries.get(name)
    if value is None and default is not ...:
        return default
    if not isinstance(value, kind):
        raise ValueError(f'"{name}" is {"missing" if value is None else "of the wrong type"}')
    return value


def _numbers(entries: dict[str, Any], name: str, shape: tuple[int, ...], default: Any = ...) -> np.ndarray:
    raw = _field(entries, name, list | int | float, default)
    try:
        array = np.array(raw)
    except ValueError:  # ragged
        array = np.array(None)
    if array.dtype.kind not in "if" or array.shape != shape or not np.isfinite(array).all():
        wanted = f"{'×'.join(map(str, shape))} finite numbers" if shape else "a finite number"
        raise ValueError(f'"{name}" must be {wanted}')
    return array.astype(float)


def _optional_number(entries: dict[str, Any], name: str) -> float | None:
    return None if entries.get(name) is None else float(_numbers(entries, name, ()))


def _slices(entries: dict[str, Any], name: str) -> int:
    count = float(_numbers(entries, name, ()))
    if not (count.is_integer() and 1 <= count <= MOST_SIDE):
        raise ValueError(f'"{name}" must be a whole number from 1 to {MOST_SIDE}')
    return int(count)


def _size(entries: dict[str, Any], name: str) -> tuple[int, int]:
    size = _field(entries, name, dict)
    width, height = (float(_numbers(size, side, ())) for side in ("width", "height"))
    if not all(side.is_integer() and 1 <= side <= MOST_SIDE for side in (width, height)):
        raise ValueError(f'the sides of "{name}" must be whole numbers from 1 to {MOST_SIDE}')
    return int(width), int(height)
