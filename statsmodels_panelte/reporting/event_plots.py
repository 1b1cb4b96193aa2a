"""The pictures of an event study: effects by event time, and their sensitivity."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..inference.aggregation import period_label
from ..support.options import optional_module
from ..support.types import Array
from .drawing import GREY, PALETTE, Handle, error_bars, label_axes, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: With more points than this, bars run together, and ribbons take their place.
_MOST_BARS = 45
_MARKERS = "osD^vP"
_BOUND_LABELS = {
    "relative": "M: drift per period, relative to the largest step before the switch",
    "smoothness": "M: largest change in the trend's slope from one period to the next",
}


@dataclass
class Curve:
    """One path of effects.

    `table` is indexed by event time. Besides the columns of ``effects()`` it has
    ``matched`` and ``binned``, and perhaps a band, ``band_low`` and ``band_high``.
    `fitted` has the gaps at earlier event times that were fitted, and so have no interval.
    """

    label: str
    table: pd.DataFrame
    references: tuple[int, ...]
    fitted: dict[int, float] = field(default_factory=dict)


def _style(number: int) -> tuple[str, str]:
    """Give each curve a colour and a marker, so that they also differ in grey."""
    turn, place = divmod(number, len(PALETTE))
    return PALETTE[place], _MARKERS[(place + turn) % len(_MARKERS)]


def _size(ax: Axes) -> Array:
    """Return the width and the height of the axes, in points."""
    return 72 * np.asarray(ax.bbox.size) / ax.figure.dpi


def _bars(
    ax: Axes, curve: Curve, number: int, shift: float, spacing: float
) -> list[Handle]:
    """Draw points with error bars. `spacing` is the width that each has, in points."""
    table, (color, marker) = curve.table, _style(number)
    x, size = table.index + shift, float(np.clip(0.6 * spacing, 3, 6))
    handles = []
    if "band_low" in table:
        width = min(9, 0.8 * spacing)
        low, high = table["band_low"], table["band_high"]
        handles.append(ax.vlines(x, low, high, color, linewidth=width, alpha=0.25))
    bars = ax.errorbar(
        x,
        table["estimate"],
        error_bars(table),
        fmt=marker,
        color=color,
        markersize=size,
        capsize=3 if spacing > 12 else 0,
        linewidth=1.5 if spacing > 12 else 1.1,
    )
    return [bars, *handles]


def _ribbons(ax: Axes, curve: Curve, number: int) -> list[Handle]:
    """Draw a line with shaded intervals, which close at the reference period."""
    color, marker = _style(number)
    table = curve.table.drop(columns=["matched", "binned"])
    table = table.reindex(sorted({*table.index, *curve.references}), fill_value=0.0)
    x, shades = table.index, []
    for kind, alpha in (("ci", 0.22), ("band", 0.1)):
        if f"{kind}_low" in table:
            low, high = table[f"{kind}_low"], table[f"{kind}_high"]
            shades.append(ax.fill_between(x, low, high, color=color, alpha=alpha, lw=0))
    (line,) = ax.plot(x, table["estimate"], color=color, marker=marker, markersize=2.5)
    return [(shades[0], line), *shades[1:]]


def _time_axis(ax: Axes, curves: Sequence[Curve], first: int, last: int) -> None:
    """Label the event times, and mark an end that is a bin in every curve with a sign."""
    ticker = optional_module("matplotlib.ticker", "plot")
    locator = ticker.MaxNLocator(14, integer=True, steps=[1, 2, 5, 10])
    ticks = [int(t) for t in locator.tick_values(first, last) if first <= t <= last]
    labels = {tick: str(tick) for tick in ticks}
    step = max(np.diff(ticks), default=1)
    for end, sign in ((first, "≤"), (last, "≥")):
        binned = [c.table["binned"][end] for c in curves if end in c.table.index]
        if binned and all(binned):
            labels = {t: text for t, text in labels.items() if abs(t - end) >= step}
            labels[end] = f"{sign}{end}"
    ticks = sorted(labels)
    ax.set_xticks(
        ticks, [labels[tick].replace("-", "\N{MINUS SIGN}") for tick in ticks]
    )
    ax.set_xlim(first - 0.6, last + 0.6)


def draw_event_study(
    ax: Axes,
    curves: Sequence[Curve],
    treatment: str,
    outcome: str,
    alpha: float,
    constants: pd.DataFrame | None = None,
) -> None:
    """Draw one or more paths of effects against the periods since the switch.

    Each row of `constants` is an effect without horizons, drawn flat from 0 on.
    """
    times = [t for c in curves for t in (*c.table.index, *c.references, *c.fitted)]
    first, last = min(times), max(times)
    points = (last - first + 1) * len(curves)
    width = _size(ax)[0]
    ax.axhline(0, color=GREY, linewidth=0.8)
    if first < 0 <= last:
        ax.axvline(-0.5, ymax=0.88, color=GREY, linewidth=0.8, linestyle=":")
    legend: list[tuple[Handle, str]] = []
    keys: dict[str, Handle] = {}
    for number, curve in enumerate(curves):
        shift = 0.0
        if points <= _MOST_BARS:
            shift = 0.6 * (number - (len(curves) - 1) / 2) / len(curves)
            spacing = width / points * (1 if len(curves) == 1 else 0.6)
            handle, *band = _bars(ax, curve, number, shift, spacing)
        else:
            handle, *band = _ribbons(ax, curve, number)
        legend.append((handle, curve.label or f"{100 * (1 - alpha):g}% interval"))
        if band:
            keys.setdefault("Simultaneous band", band[0])
        if len(own := curve.table[curve.table["matched"]]):
            crosses = ax.plot(own.index + shift, own["estimate"], "kx", ms=8, zorder=4)
            keys["Matched on"] = crosses[0]
        if curve.fitted:
            x, y = np.array(list(curve.fitted.items())).T
            (line,) = ax.plot(x + shift, y, "x:", color=_style(number)[0], linewidth=1)
            keys.setdefault("Fitted, so no test", line)
    for label, row in () if constants is None else constants.iterrows():
        color, span = _style(len(legend))[0], [-0.5, last + 0.5]
        shade = ax.fill_between(
            span, row["ci_low"], row["ci_high"], color=color, alpha=0.12, lw=0
        )
        (line,) = ax.plot(span, [row["estimate"]] * 2, "--", color=color, zorder=1)
        legend.append(((shade, line), str(label)))
    if references := sorted({time for curve in curves for time in curve.references}):
        zeros = np.zeros(len(references))
        (keys["Reference"],) = ax.plot(
            references, zeros, "o", color=GREY, mfc="white", zorder=4
        )
    legend += [(handle, text) for text, handle in keys.items()]
    _time_axis(ax, curves, first, last)
    top_legend(ax, legend)
    label_axes(ax, f"Periods since {treatment} switched", f"Effect on {outcome}")


def draw_by_period(
    ax: Axes, tables: Mapping[str, pd.DataFrame], periods: pd.Index, alpha: float
) -> None:
    """Draw effects against the calendar, with a colour for each of the `tables`.

    A table is indexed by positions in `periods`, and has the columns of ``effects()``.
    """
    first = min(table.index.min() for table in tables.values())
    last = max(table.index.max() for table in tables.values())
    spacing = _size(ax)[0] / ((last - first + 1) * len(tables))
    ax.axhline(0, color=GREY, linewidth=0.8)
    legend, bands = [], []
    for number, (label, table) in enumerate(tables.items()):
        shift = 0.6 * (number - (len(tables) - 1) / 2) / len(tables)
        width = spacing * (1 if len(tables) == 1 else 0.6)
        handle, *band = _bars(ax, Curve(label, table, ()), number, shift, width)
        legend.append((handle, label or f"{100 * (1 - alpha):g}% interval"))
        bands += band
    labels = [literal(period_label(period)) for period in periods[first : last + 1]]
    most = max(int(_size(ax)[0] / (6.5 * max(map(len, labels)) + 10)), 1)
    step = -(-len(labels) // most)
    ax.set_xticks(range(first, last + 1, step), labels[::step])
    ax.set_xlim(first - 0.6, last + 0.6)
    top_legend(ax, legend + [(band, "Simultaneous band") for band in bands[:1]])


def top_legend(ax: Axes, entries: Sequence[tuple[Handle, str]]) -> None:
    """Put the legend along the top, and raise the axis so that it hides nothing."""
    width, height = _size(ax)
    needed = [45 + 4.6 * len(label) for _, label in entries]  # about, in points
    columns = len(entries) if sum(needed) < width else max(int(width / max(needed)), 1)
    low, high = ax.get_ylim()
    taken = min((13 * -(-len(entries) // columns) + 6) / height, 0.4)
    ax.set_ylim(low, low + (high - low) / (1 - taken))
    # The text is set afterwards, since a label that starts with "_" would be left out.
    legend = ax.legend(
        [handle for handle, _ in entries],
        ["."] * len(entries),
        loc="upper left",
        ncols=columns,
        frameon=False,
        fontsize="small",
    )
    for text, (_, label) in zip(legend.get_texts(), entries, strict=True):
        text.set_text(literal(label))


def draw_sensitivity(
    ax: Axes,
    tables: Mapping[str, pd.DataFrame],
    breakdowns: Mapping[str, float],
    outcome: str,
    alpha: float,
    kind: str = "relative",
) -> None:
    """Draw each level's interval against the bound, and where it first holds zero."""
    ax.axhline(0, color=GREY, linewidth=0.8)
    legend = []
    for number, (level, table) in enumerate(tables.items()):
        color, table = _style(number)[0], table.sort_index()
        low, high, point = table["ci_low"], table["ci_high"], breakdowns[level]
        shade = ax.fill_between(table.index, low, high, color=color, alpha=0.2, lw=0)
        ax.plot(table.index, np.column_stack([low, high]), color=color, marker=".")
        said = f"holds zero from M = {point:.3g}" if point < np.inf else "excludes zero"
        legend.append((shade, f"{level or f'{100 * (1 - alpha):g}% interval'}: {said}"))
        if 0 < point <= table.index.max():
            ax.axvline(point, ymax=0.88, color=color, linestyle="--", linewidth=1)
    top_legend(ax, legend)
    label_axes(
        ax,
        _BOUND_LABELS[kind],
        f"Average effect on {outcome}",
    )
