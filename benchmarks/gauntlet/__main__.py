"""Align seeded random batches with no options, and count the results that mislead.

A wrong `ok` frame is over 1 px off and over three times its uncertainty, or is no view of the scene at all.
"""

import argparse
from dataclasses import dataclass

import numpy as np

from tfmttp_cli import align

from .batches import random_batch
from .changes import CHANGES, changed
from .specimens import random_collection


@dataclass(frozen=True)
class Tally:
    good: int
    failed: int
    """Of the good frames."""
    wrong: int
    errors: np.ndarray
    """Of the good frames that are `ok`, as are the uncertainties."""
    uncertainties: np.ndarray
    transform: str


def drawn(seed):
    """One batch in ten is a collection, and four in ten have a change that should not matter."""
    random = np.random.default_rng([seed, 3])
    if (kind := random.random()) < 0.1:
        return random_collection(random)
    return changed(random_batch(seed), random.choice(CHANGES), seed) if kind < 0.5 else random_batch(seed)


def tally(batch, **keys):
    result = align(batch.frames, outputs=(), jobs=1, **keys)
    good = ~np.isin(np.arange(len(batch.frames)), batch.strangers)
    ok = np.array([frame.status == "ok" for frame in result.frames])
    errors = batch.errors(result.matrices, ok & good)[ok & good] if (ok & good).any() else np.zeros(0)
    stated = np.array([frame.uncertainty or 0 for frame in result.frames])[ok & good]
    wrong = np.count_nonzero((errors > batch.leeway) & (errors > 3 * stated)) + np.count_nonzero(ok & ~good)
    return Tally(int(good.sum()), int((good & ~ok).sum()), int(wrong), errors, stated, result.transform)


def summary(tallies):
    errors, stated = (
        np.concatenate(part) for part in zip(*((t.errors, t.uncertainties) for t in tallies), strict=True)
    )
    failed, good = sum(each.failed for each in tallies), sum(each.good for each in tallies)
    return (
        f"{sum(each.wrong > 0 for each in tallies)} of {len(tallies)} batches hold a wrong ok frame.\n"
        f"{failed} of {good} good frames failed ({failed / good:.2%}).\n"
        f"{np.mean(errors <= 3 * stated + 1e-6):.1%} of the errors are within three times the uncertainty.\n"
        f"The median error is {np.median(errors):.3f} px, and uncertainty {np.median(stated):.3f} px."
    )


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gauntlet", description=__doc__)
    parser.add_argument("--first-seed", type=int, default=70_000, help="seeds under 70000 are for tuning")
    parser.add_argument("--batches", type=int, default=300)
    asked = parser.parse_args()
    tallies = []
    for seed in range(asked.first_seed, asked.first_seed + asked.batches):
        batch = drawn(seed)
        tallies.append(found := tally(batch))
        if found.wrong or found.failed:
            print(f"{seed}: {found.wrong} wrong, {found.failed} failed; {batch.description}", flush=True)
    print(summary(tallies))


if __name__ == "__main__":
    main()
