"""What all plots share: the axes, the palette, literal text, and intervals."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd

from ..inference.aggregation import period_label
from ..support.errors import PanelDataError
from ..support.options import optional_module
from ..support.types import Array

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure

# Okabe and Ito's palette, which stays distinct under colour blindness.
BLUE, VERMILION, GREEN, ORANGE = "#0072B2", "#D55E00", "#009E73", "#E69F00"
SKY, PURPLE, GREY = "#56B4E9", "#CC79A7", "#666666"
PALETTE = (BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY)

#: What a legend shows: an artist, or several drawn as one, such as error bars.
Handle: TypeAlias = "Artist | tuple[Artist, ...]"


def figure_axes(
    ax: Axes | None, size: tuple[float, float] = (6.4, 4.0)
) -> tuple[Figure, Axes]:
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


def literal(text: object) -> str:
    """Escape a user's text, so that matplotlib does not read it as mathematics."""
    return str(text).replace("$", r"\$")


def label_axes(
    ax: Axes, x: object = None, y: object = None, title: object = None
) -> None:
    """Label the axes with literal text."""
    for setter, text in ((ax.set_xlabel, x), (ax.set_ylabel, y), (ax.set_title, title)):
        if text is not None:
            setter(literal(text))


def label_ticks(axis: Axis, labels: Sequence[object], most: int = 12) -> None:
    """Label the positions 0, 1, ... of an axis, skipping some if there are many."""
    places = range(0, len(labels), -(-len(labels) // most))
    axis.set_ticks(places, [literal(period_label(labels[place])) for place in places])


def error_bars(table: pd.DataFrame) -> Array:
    """Return the distances from the estimates to the ends of their intervals."""
    return np.abs(
        table[["ci_low", "ci_high"]].to_numpy().T - table["estimate"].to_numpy()
    )


def draw_intervals(
    ax: Axes, table: pd.DataFrame, label: str, alpha: float, groups: int | Array = 0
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
