"""From what the user named to an ordered list of frames."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from ..errors import TfmttpError
from . import formats, limits
from .frames import Frame, UnreadableError
from .names import natural_key, output_stems, printable, spelt
from .reading import probe_file
from .record import recorded_files


@dataclass(frozen=True)
class Batch:
    frames: tuple[Frame, ...]
    files: Mapping[str, Path]
    """Every file that is read, by its name."""
    skipped_files: int
    """How many files were passed over because they are not images."""

    @property
    def paths(self) -> tuple[Path, ...]:
        return tuple(self.files.values())


def find_frames(inputs: Sequence[Path], out: Path | None = None, skip_unreadable: bool = False) -> Batch:
    """Every frame in the folders and files given, in natural order, leaving out what a run wrote to `out`."""
    paths, others = _files([Path(path) for path in inputs])
    if not paths:
        raise TfmttpError(_nothing_found(inputs, others))
    is_output = _written_to(out)
    if not (sources := [path for path in paths if not is_output(path)]):
        raise TfmttpError(
            f"{printable(min(paths))} belongs to the earlier run that this one would replace. "
            "Choose another --out."
        )
    named = _named(sources)
    frames = _probed(named, skip_unreadable)
    skipped = sum(not (path.is_dir() or is_output(path)) for path in others)
    return Batch(frames, named, skipped)


def _probed(named: dict[str, Path], skip_unreadable: bool) -> tuple[Frame, ...]:
    files = []
    count = 0
    for name, path in named.items():
        frames = probe_file(path)
        bad = next((frame for frame in frames if frame.problem), None)
        if bad and not skip_unreadable:
            raise UnreadableError(
                replace(bad, name=name).label, str(bad.problem), skippable=len(frames) + len(named) > 2
            )
        count += len(frames)
        if count > limits.MAX_FRAMES:
            raise TfmttpError(
                f"The input has more than the limit of {limits.MAX_FRAMES:,} frames. "
                "Align it in parts, with --save-model and --model."
            )
        files.append(frames)
    if count == 1 and files[0][0].layout.axes == "C":
        # One frame is no batch, and many programs label a plain stack's pages as channels.
        files = [formats.reader("tiff").channels_as_frames(files[0][0])]

    stems = output_stems(list(named), [0 if f[0].is_tiff or f[0].page is None else len(f) for f in files])
    found = tuple(
        replace(frame, name=name, stem=stem)
        for name, stem, frames in zip(map(spelt, named), stems, files, strict=True)
        for frame in frames
    )
    if all(frame.problem for frame in found):
        raise UnreadableError(found[0].label, str(found[0].problem), skippable=False)
    return found


def _written_to(out: Path | None) -> Callable[[Path], bool]:
    """A test for what an earlier run wrote, which a shell pattern such as `photos/*` also matches."""
    if out is None or not (names := recorded_files(out)):
        return lambda path: False
    outputs = {Path(os.path.realpath(out), name) for name in names}
    return lambda path: Path(os.path.realpath(path)) in outputs


def _files(inputs: list[Path]) -> tuple[list[Path], list[Path]]:
    """The files to read, and the files and folders passed over."""
    paths: list[Path] = []
    others: list[Path] = []
    for path in inputs:
        try:
            if path.is_dir():
                taken, passed = _listed(path)
                paths += taken
                others += passed
            elif not os.path.lexists(path):
                raise TfmttpError(f"{printable(path)} does not exist. Check the path.")
            elif len(inputs) == 1:
                paths.append(path)
            elif not path.name.startswith("._"):
                (paths if _looks_readable(path) else others).append(path)
        except OSError as error:
            raise TfmttpError(
                f"Cannot open {printable(path)}: {error.strerror}. Check the path and its permissions."
            ) from error
    return paths, others


def _listed(folder: Path) -> tuple[list[Path], list[Path]]:
    written = set(recorded_files(folder))
    written |= {name.partition("/")[0] for name in written}
    entries = [
        path for path in folder.iterdir() if not path.name.startswith(".") and path.name not in written
    ]
    # A video among pictures is a preview of them more often than it is more frames.
    for suffixes in (formats.IMAGE_SUFFIXES, formats.VIDEO_SUFFIXES):
        if taken := {path for path in entries if path.suffix.lower() in suffixes and not path.is_dir()}:
            break
    return list(taken), [path for path in entries if path not in taken]


def _looks_readable(path: Path) -> bool:
    if path.suffix.lower() in formats.IMAGE_SUFFIXES | formats.VIDEO_SUFFIXES:
        return True
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return formats.identify(path, file.read(32)) is not None


def _named(paths: list[Path]) -> dict[str, Path]:
    """Each file once, in natural order, by its path from the common folder."""
    # Links keep the names that the user sees, so nothing is resolved.
    absolute = {Path(os.path.normpath(path.absolute())): path.absolute() for path in paths}
    try:
        root = os.path.commonpath({path.parent for path in absolute})
    except ValueError as error:
        raise TfmttpError("The inputs are on different drives. Put them on one.") from error
    named = {path.relative_to(root).as_posix(): source for path, source in absolute.items()}
    name, copies = Counter(map(spelt, named)).most_common(1)[0]
    if copies > 1:
        raise TfmttpError(f"Two inputs have names that are both spelt {printable(name)}. Rename one.")
    return {name: named[name] for name in sorted(named, key=natural_key)}


def _nothing_found(inputs: Sequence[Path], others: list[Path]) -> str:
    where = printable(inputs[0]) if len(inputs) == 1 else "the inputs"
    suffixes = sorted(
        {printable(path.suffix.lower()) for path in others if path.suffix and not path.is_dir()}
    )
    seen = f" (only {', '.join(suffixes[:5])} files)" if suffixes else ""
    message = (
        f"There are no images in {where}{seen}. Give a folder of {formats.NAMES} files, a stack or a video."
    )
    if folder := min((path for path in others if path.is_dir()), default=None):
        message += f" Folders within it are not searched: name them, as in {printable(folder)}."
    return message
