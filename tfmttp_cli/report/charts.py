"""Charts as inline SVG. The plot stretches to any width; the labels are HTML, so they do not."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

_WIDTH, _HEIGHT = 1000, 100
_MOST_DOTS = 150
_MOST_BARS = 40


def line_chart(
    title: str,
    series: Mapping[str, Sequence[float]],
    axis: str,
    *,
    covering: tuple[float, float] | None = None,
    marked: Sequence[int] = (),
) -> str:
    """Equally long series against their position from 1. NaN is a gap; `marked` positions are flagged."""
    table = np.array(list(series.values()), float)
    count = table.shape[1]
    reach = np.concatenate([table[np.isfinite(table)], covering or ()])
    low, high = (reach.min(), reach.max()) if reach.size else (0, 1)
    if low == high:
        low, high = low - 1, high + 1
    across = (np.arange(count) + 0.5) * _WIDTH / count
    flags = "".join(f"M{x:g} 0V{_HEIGHT}" for x in np.unique(across[list(marked)].round()))
    shapes = [f'<path class="flag" d="{flags}"/>'] if flags else []
    for number, values in enumerate(table):
        points = _outline(across, (high - values) / (high - low) * _HEIGHT)
        shapes.append(f'<polyline class="series{number}" points="{" ".join(points)}"/>')
        if count <= _MOST_DOTS:
            dots = "".join(f"M{point}h0" for point in points)
            shapes.append(f'<path class="dots series{number}" d="{dots}"/>')
    keys = [f'<span class="key series{number}">{name}</span>' for number, name in enumerate(series) if name]
    if flags:
        keys.append('<span class="key flag">not aligned</span>')
    return (
        f'<figure class="chart {axis}"><figcaption>{title} {" ".join(keys)}</figcaption>'
        f'<div class="ticks"><span>{high:.4g}</span><span>{low:.4g}</span></div>'
        f'<div class="plot"><svg viewBox="0 0 {_WIDTH} {_HEIGHT}" preserveAspectRatio="none" role="img" '
        f'aria-label="{title}">{"".join(shapes)}</svg></div>'
        f'<div class="axis"><span>1</span><span>{axis}</span><span>{count}</span></div></figure>'
    )


def bar_chart(title: str, values: Sequence[int], axis: str) -> str:
    shown = values[:_MOST_BARS]
    tallest = max(1, *shown)
    bars = "".join(
        f'<div style="height:{value / tallest:.1%}" title="{value}">'
        f"<span>{value if len(shown) <= 12 or place == 0 else ''}</span></div>"
        for place, value in enumerate(shown)
    )
    note = f", first {len(shown)} of {len(values)}" if len(shown) < len(values) else ""
    return (
        f'<figure><figcaption>{title}</figcaption><div class="bars">{bars}</div>'
        f'<div class="axis">{axis}{note}</div></figure>'
    )


def _outline(across: np.ndarray, down: np.ndarray) -> list[str]:
    """The points to draw. A long series keeps the extremes of each column, so that no spike is lost."""
    kept = np.flatnonzero(np.isfinite(down))
    if len(kept) > 2 * _WIDTH:
        columns = np.array_split(kept, _WIDTH)
        kept = np.unique([run[[down[run].argmin(), down[run].argmax()]] for run in columns])
    return [f"{across[index]:.1f},{down[index]:.1f}" for index in kept]
