"""The picture of a balance table, often called a Love plot."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .drawing import BLUE, GREY, VERMILION, label_axes, literal
from .event_plots import top_legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: A standardised difference within this is commonly taken to be small.
SMALL_DIFFERENCE = 0.1


def draw_love_plot(ax: Axes, before: pd.Series, after: pd.Series, label: str) -> None:
    """Draw each term's imbalance before and after an adjustment, from the top down.

    Parameters
    ----------
    ax : Axes
        Where to draw.
    before, after : Series
        The imbalances, indexed by term. Their names go in the legend. A term that
        occurs several times, as for several periods, has its points one below another.
    label : str
        What the horizontal axis measures.
    """
    codes, terms = pd.factorize(before.index)
    repeat = pd.Series(codes).groupby(codes).cumcount().to_numpy()
    last = repeat.max(initial=0)
    places = codes + 0.5 * (repeat - last / 2) / max(last, 1)
    ax.axvspan(-SMALL_DIFFERENCE, SMALL_DIFFERENCE, color=GREY, alpha=0.15, linewidth=0)
    ax.axvline(0, color=GREY, linewidth=0.8)
    ax.hlines(places, before, after, color=GREY, linewidth=0.8)
    (crosses,) = ax.plot(before, places, "x", color=VERMILION)
    (dots,) = ax.plot(after, places, "o", color=BLUE)
    ax.set_yticks(np.arange(len(terms)), [literal(term) for term in terms])
    ax.set_ylim(max(len(terms), 1) - 0.5, -0.5)
    top_legend(ax, [(crosses, str(before.name)), (dots, str(after.name))])
    label_axes(ax, label)
