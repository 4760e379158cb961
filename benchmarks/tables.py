"""The comparison and the growth curves, each as lines of Markdown that come as they are measured."""

import math
from collections.abc import Iterator, Mapping, Sequence

from tfmttp_cli.synthetic.batch import Batch

from .cases import Case
from .markdown import heading, row
from .measure import ALIGNED_ONLY, THREE_LAYERS, Measurement, NoResult, measure, on_disk

_QUICK_FOR_RASL = 200_000  # pixels in a batch; it takes minutes on the larger ones


def comparison(
    cases: Mapping[str, Case], peers: Sequence[str], seed: int, limit: float, slow: bool
) -> Iterator[str]:
    yield "## Beside the other tools\n"
    yield (
        "Errors are in pixels, but for the relative one of the denoised images. × is a peer's time over that "
        "of tfmttp for the same outputs: three layers for rasl, and aligned for the others.\n"
    )
    yield heading("case", "tool", "median", "worst", "denoised", "seconds", "×", "CPU seconds", "peak MB")
    summaries = []
    for name, case in cases.items():
        batch = case.batch(seed)
        results: dict[str, Measurement] = {}
        with on_disk(batch) as scratch:
            for tool in (ALIGNED_ONLY, THREE_LAYERS, *peers):
                try:
                    if tool == "rasl" and not slow and _work(batch) > _QUICK_FOR_RASL:
                        raise NoResult("needs --slow")
                    result = results[tool] = measure(tool, batch, scratch, limit)
                except NoResult as reason:
                    yield row(name, tool, reason, *[""] * 6)
                    continue
                ours = results.get(THREE_LAYERS if tool == "rasl" else ALIGNED_ONLY)
                yield row(
                    name,
                    tool,
                    *map(_error, (result.median_error, result.worst_error, result.reconstruction_error)),
                    f"{result.seconds:.2f}",
                    f"{result.seconds / ours.seconds:.2f}" if ours and tool in peers else "",
                    f"{result.cpu_seconds:.2f}",
                    f"{result.megabytes:.0f}",
                )
        summaries.append(row(name, _shape(batch), batch.recipe.transform, *_against_best(results, peers)))
    yield "\nThe last column is tfmttp's median error over the best peer's: above 1, tfmttp loses.\n"
    yield heading("case", "frames", "motion", "best peer", "error ratio")
    yield from summaries


def growth(curves: Mapping[str, Sequence[Case]], seed: int, limit: float) -> Iterator[str]:
    yield "## Growth\n"
    yield "Work and time are also given as multiples of the step before.\n"
    yield heading("more", "frames", "× work", "tool", "seconds", "× time", "peak MB", "median error")
    for axis, cases in curves.items():
        earlier: dict[str, tuple[int, float]] = {}
        for case in cases:
            batch = case.batch(seed)
            with on_disk(batch) as scratch:
                for tool in (ALIGNED_ONLY, THREE_LAYERS):
                    try:
                        result = measure(tool, batch, scratch, limit)
                    except NoResult as reason:
                        yield row(axis, _shape(batch), "", tool, reason, "", "", "")
                        continue
                    work, seconds = earlier.get(tool, (0, 0))
                    earlier[tool] = _work(batch), result.seconds
                    yield row(
                        axis,
                        _shape(batch),
                        f"{_work(batch) / work:.1f}" if work else "",
                        tool,
                        f"{result.seconds:.2f}",
                        f"{result.seconds / seconds:.1f}" if work else "",
                        f"{result.megabytes:.0f}",
                        _error(result.median_error),
                    )


def _against_best(results: Mapping[str, Measurement], peers: Sequence[str]) -> tuple[str, str]:
    medians = {peer: results[peer].median_error for peer in peers if peer in results}
    if not medians or ALIGNED_ONLY not in results:
        return "", ""
    best = min(medians, key=medians.__getitem__)
    return best, f"{results[ALIGNED_ONLY].median_error / medians[best]:.2f}"


def _work(batch: Batch) -> int:
    return batch.count * math.prod(batch.size)


def _shape(batch: Batch) -> str:
    return f"{batch.count} of {batch.size[0]}×{batch.size[1]}"


def _error(value: float) -> str:
    return "" if math.isnan(value) else f"{value:.4f}" if value < 1 else f"{value:.1f}"
