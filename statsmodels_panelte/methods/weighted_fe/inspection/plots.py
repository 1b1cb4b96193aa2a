"""Pictures of the balance, and of the switchers' path beside their controls'."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ....reporting.balance_plot import SMALL_DIFFERENCE, draw_love_plot
from ....reporting.drawing import GREY, PALETTE, Handle, label_axes
from ....reporting.event_plots import top_legend
from ....support.options import optional_module

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MARKERS = "osD^vP"


def _event_time(ax: Axes, treatment: str) -> None:
    ticker = optional_module("matplotlib.ticker", "plot")
    locator = ticker.MaxNLocator(12, integer=True, steps=[1, 2, 5, 10], min_n_ticks=1)
    ax.xaxis.set_major_locator(locator)
    label_axes(ax, f"Periods since {treatment} switched")


def _label(name: str, direction: str) -> str:
    return ", ".join(filter(None, [name, direction and f"switch {direction}"]))


def draw_balance(table: pd.DataFrame, ax: Axes) -> None:
    """Draw each term's standardised difference, before and after matching."""
    before = table["std_diff_before"].rename("Before matching")
    after = table["std_diff_after"].rename("After matching")
    draw_love_plot(ax, before, after, "Treated less controls, in standard deviations")


def draw_balance_by_lag(table: pd.DataFrame, treatment: str, ax: Axes) -> None:
    """Draw a line for each term; of many, for the first and the worst balanced."""
    lines = list(table.groupby(level=["term", "switch"], sort=False))
    worst = np.array([own["std_diff_after"].abs().max() for _, own in lines])
    worst[0] = np.inf
    shown = np.sort(np.argsort(-worst)[: len(PALETTE)])
    ax.axhspan(-SMALL_DIFFERENCE, SMALL_DIFFERENCE, color=GREY, alpha=0.15, linewidth=0)
    ax.axhline(0, color=GREY, linewidth=0.8)
    legend: list[tuple[Handle, str]] = []
    for j, color, marker in zip(shown, PALETTE, _MARKERS, strict=False):
        (term, direction), own = lines[j]
        own = own.droplevel(["term", "switch"]).sort_index()
        style: dict[str, Any] = {"color": color, "marker": marker, "markersize": 5}
        ax.plot(own["std_diff_before"], linestyle=":", mfc="white", lw=1, **style)
        (line,) = ax.plot(own["std_diff_after"], **style)
        legend.append((line, _label(term, direction)))
    (key,) = ax.plot([], ":o", color=GREY, mfc="white", linewidth=1, markersize=5)
    top_legend(ax, [*legend, (key, "Before matching")])
    _event_time(ax, treatment)
    label_axes(ax, y="Switchers less controls, standardised")
    if len(shown) < len(lines):
        ax.set_title(
            f"The outcome and the worst {len(shown) - 1} of {len(lines) - 1} others"
        )


def draw_paths(table: pd.DataFrame, treatment: str, outcome: str, ax: Axes) -> None:
    """Draw the switchers' mean outcome, and their controls' as a dashed line."""
    ax.axvline(-0.5, ymax=0.88, color=GREY, linewidth=0.8, linestyle=":")
    paths = list(table.groupby(level=["level", "switch"], sort=False))
    legend: list[tuple[Handle, str]] = []
    for j, ((level, direction), own) in enumerate(paths):
        own = own.droplevel(["level", "switch"]).sort_index()
        color, size = PALETTE[j % len(PALETTE)], 5 if len(own) < 25 else 2.5
        style: dict[str, Any] = {"marker": _MARKERS[j % len(_MARKERS)], "ms": size}
        (line,) = ax.plot(own["switchers"], color=color, **style)
        color = color if len(paths) > 1 else GREY
        ax.plot(own["controls"], linestyle="--", color=color, mfc="white", **style)
        legend.append((line, _label(level or "Switchers", direction)))
    (key,) = ax.plot([], "--o", color=GREY, mfc="white", markersize=5)
    top_legend(ax, [*legend, (key, "Their controls")])
    _event_time(ax, treatment)
    label_axes(ax, y=f"Mean of {outcome}")
