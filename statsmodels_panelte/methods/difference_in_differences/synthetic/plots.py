"""The pictures of a synthetic control: its path, its weights, and its placebos."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ....inference.aggregation import period_label
from ....reporting.drawing import (
    BLUE,
    GREY,
    PALETTE,
    VERMILION,
    Handle,
    label_axes,
    literal,
)
from ....reporting.event_plots import top_legend
from ....support.options import optional_module

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_CONTROLS = 20


def label_periods(ax: Axes, cohort: int | None, periods: pd.Index, name: str) -> None:
    """Mark the start of treatment on an axis of event times; for one cohort, show dates."""
    ax.axvline(-0.5, ymax=0.88, color=GREY, linewidth=0.8, linestyle=":")
    ticker = optional_module("matplotlib.ticker", "plot")
    if cohort is None:
        ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
        label_axes(ax, f"Periods since {name} switched")
        return
    low, high = ax.get_xlim()
    labels = [literal(period_label(each).removesuffix(".0")) for each in periods]
    most = 10 if max(map(len, labels)) < 6 else 5
    ticks = ticker.MaxNLocator(most, integer=True, steps=[1, 2, 5, 10])
    times = [int(t) for t in ticks.tick_values(low, high) if low <= t <= high]
    times = [t for t in times if 0 <= cohort + t < len(periods)]
    ax.set_xticks(times, [labels[cohort + t] for t in times])
    label_axes(ax, periods.name)


def draw_paths(ax: Axes, tables: dict[str, pd.DataFrame], outcome: str) -> None:
    """Draw each table's columns "treated" and "synthetic" against its event times."""
    legend: list[tuple[Handle, str]] = []
    for number, (label, table) in enumerate(tables.items()):
        color, of = PALETTE[number % len(PALETTE)], f", {label}" * bool(label)
        (treated,) = ax.plot(table["treated"], color=color, linewidth=1.8)
        color = color if len(tables) > 1 else VERMILION
        (synthetic,) = ax.plot(table["synthetic"], "--", color=color, linewidth=1.5)
        legend += [(treated, f"Treated{of}"), (synthetic, f"Synthetic control{of}")]
    top_legend(ax, legend)
    label_axes(ax, y=outcome)


def draw_weights(ax: Axes, weights: pd.Series) -> None:
    """Draw the controls with the largest weights, top down."""
    positive = weights[weights > 0].sort_values(ascending=False, kind="stable")
    shown, rest = positive.iloc[:_MOST_CONTROLS], positive.iloc[_MOST_CONTROLS:]
    places = np.arange(len(shown))
    ax.barh(places, shown, color=BLUE, height=0.7)
    labels = [literal(period_label(label).removesuffix(".0")) for label in shown.index]
    ax.set_yticks(places, labels, fontsize="small")
    ax.set_ylim(len(shown) - 0.4, -0.6)
    others = f" ({len(rest):,} more controls share {rest.sum():.2f})" * bool(len(rest))
    label_axes(ax, f"Weight in the synthetic control{others}", weights.index.name)


def draw_placebos(
    ax: Axes, gaps: dict[str, pd.Series], placebos: list[pd.DataFrame], outcome: str
) -> None:
    """Draw each level's gap from its synthetic control, over those of the controls."""
    ax.axhline(0, color=GREY, linewidth=0.8)
    opacity = float(np.clip(12 / sum(table.shape[1] for table in placebos), 0.04, 0.4))
    for table in placebos:
        lines = ax.plot(table, color=GREY, alpha=opacity, linewidth=0.7)
    legend: list[tuple[Handle, str]] = []
    for number, (label, own) in enumerate(gaps.items()):
        (line,) = ax.plot(own, color=PALETTE[number % len(PALETTE)], linewidth=2.2)
        legend.append((line, f"Treated, {label}" if label else "Treated"))
    top_legend(ax, [*legend, (lines[0], "Each control, as if it were treated")])
    label_axes(ax, y=f"{outcome} less its synthetic control")
