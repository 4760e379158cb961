"""From the flat solver's poses of the projections, to poses and depths that all slices agree on."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..geometry.groups import exponential, middle_of
from ..running import Run
from .guides import VolumeGuide
from .search import find_peak, follow, own_correlations
from .step import Step, measure
from .templates import Placed, correlation, place, template_for, weights_for

LEAST_SLICES = 5
TOO_FEW = f"there are fewer than {LEAST_SLICES} slices"
TOO_FAR = "the slices are too far apart"
TOO_ALIKE = "the slices differ too little"

UNMATCHED = "its slices do not match those of the other time points"
AMBIGUOUS = "it matches the other time points at more than one depth"
UNDETERMINED = "it has too little detail to fix its depth"

_PLACED = "values", "seen", "present"
_MOST_STEPS = 8
_SETTLED = 0.1  # pixels or slices; a step leaves about a tenth of itself
_LINKED = 0.4  # of the usual correlation with the most similar volume
_LEAST_LIKENESS = 0.01
_LEAST_CONTINUITY = 0.2  # as for a Gaussian spot whose deviation is 0.4 slices
_MOST_UNCERTAINTY = 0.5  # slices
_INTERPOLATION = 0.01  # pixels or slices that it leaves on volumes without noise


@dataclass(frozen=True)
class VolumePose:
    pose: np.ndarray
    """From the common grid's pixels to the guide's."""
    shift: float = 0.0
    """Slices added to the volume's depths."""
    uncertainty: float = 0.0
    """In the guide's pixels."""
    depth_uncertainty: float = 0.0
    reason: str | None = None
    """Why it could not be aligned."""


@dataclass(frozen=True)
class VolumeModel:
    volumes: Sequence[Placed]
    dof: int
    held: str | None
    """Why no shift in depth can be told."""
    likeness: float
    """The usual correlation of a volume with the most similar one."""
    ceiling: float
    """That with the third most similar."""
    uncertainty: float
    """Of the usual volume that it was fitted on."""
    depth_uncertainty: float

    def to_arrays(self) -> dict[str, np.ndarray]:
        arrays = {
            "held": np.array(self.held or ""),
            "figures": np.array([self.dof, self.likeness, self.ceiling, self.uncertainty, self.depth_uncertainty]),
            "firsts": np.array([volume.first for volume in self.volumes], int),
        }
        for at, volume in enumerate(self.volumes):
            arrays |= {f"{name}-{at}": getattr(volume, name) for name in _PLACED}
        return arrays

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray]) -> VolumeModel:
        dof, *figures = arrays["figures"].tolist()
        volumes = [
            Placed(first, *(arrays[f"{name}-{at}"] for name in _PLACED))
            for at, first in enumerate(arrays["firsts"].tolist())
        ]
        return cls(volumes, int(dof), arrays["held"].item() or None, *figures)


def fit_volumes(
    guides: Sequence[VolumeGuide], poses: Sequence[np.ndarray], dof: int, run: Run = map
) -> tuple[VolumeModel, list[VolumePose]]:
    """`dof` of the in-plane parameters are refined. The model holds the volumes that did not fail."""
    start = [VolumePose(pose) for pose in poses]
    held = TOO_FEW if len(guides[0].detail) < LEAST_SLICES else None
    if not held:
        level = _placed(guides, start, run)
        found = [replace(each, shift=peak.shift) for each, peak in zip(start, follow(level), strict=True)]
        own = np.array([own_correlations(volume) for volume in level])
        del level
        model, found = _fit(guides, found, dof, None, run)
        held = _why_held(model, own)
    return _fit(guides, start, dof, held, run) if held else (model, found)


def track_volume(model: VolumeModel, guide: VolumeGuide, pose: np.ndarray, near: slice) -> VolumePose:
    """Align a volume that had no part in the model. `near` are the model's volumes that are close in time."""
    found, deep = VolumePose(pose), not model.held
    if not model.volumes:
        return replace(found, reason=UNMATCHED)
    if deep:
        peak = find_peak(place(guide, pose, 0), [(other, 0) for other in model.volumes[near]])
        found = replace(found, shift=peak.shift, reason=AMBIGUOUS if peak.ambiguous else None)
    volume = place(guide, found.pose, found.shift)
    correlations = np.array([correlation(volume, other) for other in model.volumes])
    if correlations.max() <= _LINKED * model.likeness:
        return replace(found, reason=UNMATCHED)
    weights = weights_for(correlations, model.ceiling)
    for _ in range(_MOST_STEPS):
        step = measure(
            volume, *template_for(volume, model.volumes, weights), model.dof, deep
        )
        found = _moved(found, step, guide)
        if _is_settled(step):
            break
        volume = place(guide, found.pose, found.shift)
    return _judged(
        replace(
            found,
            uncertainty=float(np.hypot(found.uncertainty, model.uncertainty / 2)),
            depth_uncertainty=float(np.hypot(found.depth_uncertainty, model.depth_uncertainty / 2)),
        )
    )


def centred_depths(found: Sequence[VolumePose]) -> list[VolumePose]:
    """About the middle one. Shifts that are smaller than their errors would only blur, and become 0."""
    good = np.array([(each.shift, each.depth_uncertainty) for each in found if not each.reason])
    if not len(good):
        return list(found)
    middle = float(middle_of(good[:, 0]))
    scores = np.abs(good[:, 0] - middle) / np.maximum(good[:, 1], _INTERPOLATION)
    still = scores.max() < 4 and np.mean(scores**2) < 1.5
    return [replace(each, shift=0.0 if still else each.shift - middle) for each in found]


def _placed(guides: Sequence[VolumeGuide], found: Sequence[VolumePose], run: Run) -> list[Placed]:
    return list(run(lambda at: place(guides[at], found[at].pose, found[at].shift), range(len(guides))))


def _fit(
    guides: Sequence[VolumeGuide], start: Sequence[VolumePose], dof: int, held: str | None, run: Run
) -> tuple[VolumeModel, list[VolumePose]]:
    volumes = _placed(guides, start, run)
    correlations = np.zeros((len(volumes), len(volumes)))
    for at, volume in enumerate(volumes):
        correlations[at, :at] = correlations[:at, at] = [correlation(volume, other) for other in volumes[:at]]
    ranked = middle_of(np.sort(correlations))[::-1].clip(_LEAST_LIKENESS).tolist()
    likeness, ceiling = ranked[0], ranked[min(2, len(ranked) - 2)]
    members = _largest_group(correlations > _LINKED * likeness)
    results = [replace(each, reason=UNMATCHED) for each in start]
    if len(members) < 2:
        return VolumeModel([], dof, held, likeness, ceiling, np.inf, np.inf), results
    guides, volumes = [guides[at] for at in members], [volumes[at] for at in members]
    found = [start[at] for at in members]
    weights = weights_for(correlations[np.ix_(members, members)], ceiling)
    # Each step is against the others, which move too: (I − A) changes = steps, for templates A · volumes.
    coupling = np.linalg.pinv(np.eye(len(members)) - weights / weights.sum(axis=1, keepdims=True))

    def step_of(at: int) -> Step:
        return measure(volumes[at], *template_for(volumes[at], volumes, weights[at]), dof, not held)

    for _ in range(_MOST_STEPS if dof or not held else 0):
        steps = _coupled(list(run(step_of, range(len(members)))), coupling)
        found = list(map(_moved, found, steps, guides))
        volumes.clear()
        volumes += _placed(guides, found, run)
        if all(map(_is_settled, steps)):
            break

    for at, index in enumerate(members):
        near = [(other, 0) for other in volumes[max(at - 2, 0) : at] + volumes[at + 1 : at + 3]]
        doubtful = (
            not held and (peak := find_peak(volumes[at], near), peak.ambiguous or abs(peak.shift) > 1)[1]
        )
        results[index] = _judged(replace(found[at], reason=AMBIGUOUS if doubtful else None))
    usual = middle_of(np.array([(each.uncertainty, each.depth_uncertainty) for each in found])).tolist()
    good = [volume for volume, index in zip(volumes, members, strict=True) if not results[index].reason]
    return VolumeModel(good, dof, held, likeness, ceiling, *usual), results


def _largest_group(linked: np.ndarray) -> list[int]:
    reach = linked | np.eye(len(linked), dtype=bool)
    for _ in range(len(linked).bit_length()):
        reach = reach @ reach
    return np.flatnonzero(reach[reach.sum(axis=1).argmax()]).tolist()


def _coupled(steps: Sequence[Step], coupling: np.ndarray) -> list[Step]:
    """Along a chain of volumes that resemble only their neighbours, errors add up."""
    changes, variances = (
        np.array([getattr(step, name) for step in steps]) for name in ("change", "variance")
    )
    sound = variances < 1
    shared = np.square(coupling) @ np.where(sound, variances, 0)
    changes = coupling @ np.where(sound, changes.clip(-1, 1), 0)
    return list(map(Step, changes, np.maximum(shared, variances)))


def _moved(found: VolumePose, step: Step, guide: VolumeGuide) -> VolumePose:
    change = np.where(step.variance < 1, step.change.clip(-1, 1), 0)
    height, width = guide.seen.shape
    # What has not settled is as good as an error.
    variance = step.variance + (0 if _is_settled(step) else change**2)
    return replace(
        found,
        pose=found.pose @ exponential(-change[:-1], (width, height)),
        shift=found.shift + float(change[-1]),
        uncertainty=float(np.sqrt(variance[:-1].sum() + _INTERPOLATION**2)),
        depth_uncertainty=float(np.sqrt(variance[-1] + _INTERPOLATION**2)),
    )


def _is_settled(step: Step) -> bool:
    return bool((step.change**2 <= np.maximum(step.variance, _SETTLED**2)).all())


def _judged(found: VolumePose) -> VolumePose:
    return replace(found, reason=UNDETERMINED) if found.depth_uncertainty > _MOST_UNCERTAINTY else found


def _why_held(model: VolumeModel, own: np.ndarray) -> str | None:
    """Between slices that share nothing, every shift would seem to be a whole number, and to be exact."""
    same, (following, beyond) = model.likeness, middle_of(own)
    if following - beyond < _LEAST_CONTINUITY * (same - beyond) and beyond < 0.9 * same:
        return TOO_FAR
    return TOO_ALIKE if model.depth_uncertainty > _MOST_UNCERTAINTY else None
