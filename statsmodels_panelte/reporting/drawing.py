"""What all plots share: the axes, the palette, literal text, and intervals."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..support.errors import PanelDataError
from ..support.options import optional_module

# Okabe and Ito's palette, which stays distinct under colour blindness.
BLUE, VERMILION, GREEN, ORANGE = "#0072B2", "#D55E00", "#009E73", "#E69F00"
SKY, PURPLE, GREY = "#56B4E9", "#CC79A7", "#666666"
PALETTE = (BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY)


def figure_axes(ax: Any, size: tuple[float, float] = (6.4, 4.0)) -> tuple[Any, Any]:
    """Return the figure and the axes to draw on, making them if `ax` is None."""
    if ax is None:
        pyplot = optional_module("matplotlib.pyplot", "plot")
        figure, ax = pyplot.subplots(figsize=size, layout="constrained")
        ax.spines[["top", "right"]].set_visible(False)
        return figure, ax
    if not hasattr(ax, "set_xlabel"):
        raise PanelDataError(
            f"`ax` must be one matplotlib Axes; got a {type(ax).__name__}."
        )
    return ax.figure.figure, ax


def literal(text: Any) -> str:
    """Escape a user's text, so that matplotlib does not read it as mathematics."""
    return str(text).replace("$", r"\$")


def label_axes(ax: Any, x: Any = None, y: Any = None, title: Any = None) -> None:
    """Label the axes with literal text."""
    for setter, text in ((ax.set_xlabel, x), (ax.set_ylabel, y), (ax.set_title, title)):
        if text is not None:
            setter(literal(text))


def label_ticks(axis: Any, labels: Sequence[Any], most: int = 12) -> None:
    """Label the positions 0, 1, ... of an axis, skipping some if there are many."""
    places = range(0, len(labels), -(-len(labels) // most))
    axis.set_ticks(places, [literal(period_label(labels[place])) for place in places])


def period_label(value: Any) -> str:
    """Spell a period briefly: a date at midnight loses its time."""
    if isinstance(value, pd.Timestamp) and value == value.normalize():
        return str(value.date())
    return str(value)


def error_bars(table: pd.DataFrame) -> Any:
    """Return the distances from the estimates to the ends of their intervals."""
    return np.abs(
        table[["ci_low", "ci_high"]].to_numpy().T - table["estimate"].to_numpy()
    )


def draw_intervals(
    ax: Any, table: pd.DataFrame, label: str, alpha: float, groups: Any = 0
) -> None:
    """Draw a table of effects as a forest plot, top down, a colour per group."""
    places = np.arange(len(table))
    ax.axvline(0, color=GREY, linewidth=0.8)
    colors = np.broadcast_to(groups, len(table)) % len(PALETTE)
    for color in np.unique(colors):
        own = table[colors == color]
        ax.errorbar(
            own["estimate"],
            places[colors == color],
            xerr=error_bars(own),
            fmt="o",
            color=PALETTE[color],
            capsize=3,
        )
    ax.set_yticks(places, [literal(name) for name in table.index])
    ax.set_ylim(len(table) - 0.5, -0.5)
    label_axes(ax, f"{label}, with {100 * (1 - alpha):g}% intervals")
