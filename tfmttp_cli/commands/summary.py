"""What `tfmttp align` says when it is done, to people and as JSON."""

from __future__ import annotations

from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..fit import SplitFacts
from .terminal import say, warn

if TYPE_CHECKING:
    from ..pipeline.align import Summary


def facts_of(summary: Summary, out: Path) -> dict[str, Any]:
    from ..files.names import spelt
    from ..files.transforms import plain_fit, plain_size, plain_split

    found = summary.transforms
    assert found.fit is not None
    counts = Counter(record.status for record in found.images)
    return {
        "out": spelt(str(out)),
        "frames": len(found.images),
        **{status: counts[status] for status in ("ok", "failed", "skipped")},
        "other_files": summary.other_files,
        "method": found.method,
        "transform": found.transform,
        "output_size": plain_size(found.output_size),
        "fit": plain_fit(found.fit),
        **({"split": plain_split(found.split)} if found.split else {}),
        "problems": [
            {"frame": record.label, "status": record.status, "reason": record.reason}
            for record in found.images
            if record.status != "ok"
        ],
    }


def _split_of(facts: dict[str, Any]) -> SplitFacts | None:
    return SplitFacts(**{"errors": None} | facts["split"]) if "split" in facts else None


def warn_of_split(facts: dict[str, Any]) -> None:
    if (split := _split_of(facts)) and (warning := split.warning()):
        warn(warning)


def say_summary(facts: dict[str, Any]) -> None:
    fit, size = facts["fit"], "{width}×{height}".format(**facts["output_size"])
    ranks = fit["multi_rank"]
    shown = ", ".join(map(str, ranks[:8])) + (f", ... ({len(ranks)} slices)" if len(ranks) > 8 else "")
    if count := facts["other_files"]:
        say(f"Skipped {count} other file{'s' * (count > 1)}.")
    say(f"Aligned {facts['ok']} of {facts['frames']} frames: {facts['transform']}, {size}.")
    say(f"Multi-rank {shown or 0}; {'converged' if fit['converged'] else 'not converged'}.")
    if split := _split_of(facts):
        say(split.describe())
    say(f"Wrote {facts['out']}")
