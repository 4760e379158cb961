"""The noise and the background of a batch, from a sample; and the objects in every one of its frames."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...files.store import Arrays
from ...solver.split.background import Background, Sighting
from ...solver.split.choice import tally_change, weigh_objects
from ...solver.split.dials import CUTOFF, Dials
from ...solver.split.learning import fit_background
from ...solver.split.noise import Noise, measure_noise
from ...solver.split.repeats import fresh_frames, grain_changes
from ...solver.split.stacks import pooled
from ..execution.job import Job
from ..execution.partition import Chunk, FrameRange
from ..execution.threads import Crew
from .views import sample_key

SURVEY = "survey"
"""Its key in the store."""
FRESH = "fresh"
"""The key of which frames are no repeats."""
_BATCH_VALUES = 400_000


@dataclass(frozen=True)
class Survey:
    noises: Sequence[Noise]
    """Of each channel."""
    background: Background

    def to_arrays(self) -> Arrays:
        named = (
            {f"{name}-{channel}": np.asarray(array) for name, array in vars(noise).items()}
            for channel, noise in enumerate(self.noises)
        )
        return self.background.to_arrays() | {name: array for each in named for name, array in each.items()}

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Survey:
        background = Background.from_arrays(arrays)
        # A model of version 2 has no bursts.
        noises = [
            Noise(
                arrays[f"levels-{at}"],
                arrays[f"variances-{at}"],
                arrays[f"spectrum-{at}"],
                float(arrays.get(f"burst-{at}", 0)),
                bool(arrays.get(f"is_even-{at}", True)),
            )
            for at in range(len(background.mixing))
        ]
        return cls(noises, background)


def survey_sample(job: Job, chunks: Sequence[Chunk], shrink: int, crew: Crew) -> None:
    """A saved model has brought its own survey."""
    fresh = _fresh(job, chunks)
    if SURVEY not in job.store:
        runs = np.cumsum(fresh)
        distinct = {
            runs[position]: chunk.sampled[finding.frame]
            for chunk in chunks
            for position, finding in enumerate(chunk.findings, chunk.start)
            if finding.frame in chunk.sampled
        }
        job.store.put(SURVEY, _survey(job, list(distinct.values()), shrink).to_arrays())
    job.store.put(FRESH, {FRESH: fresh})


def _fresh(job: Job, chunks: Sequence[Chunk]) -> np.ndarray:
    changes, last = [], None
    for chunk in chunks:
        grains = job.store.get_rows(chunk.key("guides"), "grains", slice(None))
        changes.append(grain_changes(grains if last is None else np.concatenate([last, grains])))
        last = grains[-1:]
    return fresh_frames(np.concatenate(changes))


def _survey(job: Job, indices: Sequence[int], shrink: int) -> Survey:
    sample = [job.store.get(sample_key(index)) for index in indices]
    guides, trust, squares, seen = (
        np.array([each[name] for each in sample]) for name in ("guide", "trust", "squares", "seen")
    )
    channels = np.moveaxis(squares, 2, 0)
    contrast = max(float(each.std(dtype=float)) for each in channels)
    noises = [measure_noise(each, seen, contrast) for each in channels]
    del sample
    return Survey(noises, fit_background(guides, trust, noises, shrink))


def mark_objects(job: Job, group: FrameRange, chunks: Sequence[FrameRange], dials: Dials, crew: Crew) -> None:
    """Holds a `group` of frames, which is made of `chunks`, against the background."""
    survey = job.shared(SURVEY, Survey.from_arrays)
    background = survey.background.stricter(dials.cutoff / CUTOFF)
    stored = [job.store.get(chunk.key("guides")) for chunk in chunks]
    guides, trust = (np.concatenate([each.pop(name) for each in stored]) for name in ("guides", "trust"))
    length = max(_BATCH_VALUES // guides[0].size, 1)
    batches = [slice(start, start + length) for start in range(0, len(guides), length)]
    parts = list(crew.map(lambda batch: vars(background.sight(guides[batch], trust[batch])), batches))
    sighting = Sighting(
        **{name: np.concatenate([part.pop(name) for part in parts]) for name in list(parts[0])}
    )
    activity = np.square(pooled(sighting.residual)).max(axis=0)
    energies = weigh_objects(sighting, trust, background, survey.noises)
    change = tally_change(sighting, trust, background)
    job.store.put(group.key("activity"), {"activity": activity, "energies": energies, "change": change})
    # Rows come first, so that a block can read just its own.
    objects = np.packbits(np.moveaxis(sighting.objects, 0, -1), axis=-1)
    job.store.put(group.key("marked"), {"coefficients": sighting.coefficients, "objects": objects})
