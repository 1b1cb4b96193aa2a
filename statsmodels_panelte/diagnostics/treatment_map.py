"""A picture of which units are treated in which periods."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from ..linalg.groups import Groups
from ..panel.data import Panel
from ..panel.read import Needs, read_panel
from ..panel.source import Source
from ..reporting.drawing import VERMILION, figure_axes, label_axes, label_ticks, literal
from ..support.cautions import warn
from ..support.errors import PanelDataError
from ..support.options import flag, known_options, optional_module
from ..support.types import Array, FrameLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: With more units than this, neighbours in the order share a band of the picture.
BANDS = 400
MAX_CELLS = 8_000_000
_LABELLED_UNITS = 40
_UNTREATED, _GAP = "#B7D7EA", "#FFFFFF"


def _ranks(panel: Panel, known: Array, binary: bool) -> Array:
    """Rank the units by when they are first treated, and then by their later history."""
    unit, time, d = panel.unit, panel.periods, np.where(known, panel.d, 0)
    keys = [unit.sum(known), unit.mean(d, known.astype(float))]
    if binary:
        first = np.full(unit.size, time.size)
        rows = np.flatnonzero(d)[::-1]
        first[unit.codes[rows]] = time.codes[rows]
        keys += [unit.sum(d * 0.5 ** (time.codes - unit.expand(first)).clip(0)), -first]
    return np.argsort(np.lexsort(keys)[::-1])


def draw_map(panel: Panel, ax: Axes | None, sort: bool = True) -> Figure:
    """Draw a panel's treatment, and return the figure."""
    if (size := min(panel.unit.size, BANDS) * panel.periods.size) > MAX_CELLS:
        raise PanelDataError(
            f"{panel.periods.name!r} has {panel.periods.size:,} values, so the map would have "
            f"{size:,} cells; the limit is {MAX_CELLS:,}. Use a coarser period that "
            "all units share, such as the wave or .dt.year."
        )
    mpl = optional_module("matplotlib", "plot")
    figure, ax = figure_axes(ax, (6.4, 4.8))
    unit, time, known = panel.unit, panel.periods, ~np.isnan(panel.d)
    d = panel.d[known]
    binary = bool(np.isin(d, (0, 1)).all())
    ranks = _ranks(panel, known, binary) if sort else np.arange(unit.size)
    count = min(unit.size, BANDS)
    bands = ranks * count // unit.size
    cells = Groups(
        (unit.expand(bands) * time.size + time.codes)[known], count * time.size
    )
    if binary:
        shades = mpl.colors.LinearSegmentedColormap.from_list(
            "", [_UNTREATED, VERMILION]
        )
        scale = mpl.cm.ScalarMappable(mpl.colors.Normalize(0, 1), shades)
        keys = {
            panel.x.spelled(1): VERMILION,
            panel.x.spelled(0): _UNTREATED,
        }
    else:
        scale, keys = (
            mpl.cm.ScalarMappable(mpl.colors.Normalize(d.min(), d.max()), "viridis"),
            {},
        )
        figure.colorbar(scale, ax=ax, label=literal(panel.treatment))
    seen = (cells.counts.reshape(count, -1) / np.bincount(bands)[:, None])[..., None]
    image = seen * scale.to_rgba(cells.mean(d).reshape(count, -1)) + (1 - seen)
    extent = (-0.5, time.size - 0.5, unit.size - 0.5, -0.5)
    ax.imshow(image.clip(0, 1), aspect="auto", interpolation="nearest", extent=extent)
    if seen.min() < 1:
        keys["Gap"] = _GAP
    patches = [
        mpl.patches.Patch(facecolor=color, edgecolor="black", linewidth=0.5)
        for color in keys.values()
    ]
    ax.legend(
        patches,
        [f" {literal(key)}" for key in keys],
        ncols=3,
        frameon=False,
        loc="lower left",
        bbox_to_anchor=(0, 1),
    )
    label_ticks(
        ax.xaxis, time.levels, most=max(3, 48 // max(len(str(time.levels[-1])[:10]), 4))
    )
    units = unit.name
    if unit.size <= _LABELLED_UNITS:
        label_ticks(ax.yaxis, unit.levels[np.argsort(ranks)], _LABELLED_UNITS)
    else:
        units += f" ({unit.size:,} units{', sorted by treatment' * sort})"
    label_axes(ax, time.name, units)
    return figure


def plot_treatment(
    formula: str,
    data: FrameLike,
    ax: Axes | None = None,
    *,
    sort: bool = True,
    **common: Any,
) -> Figure:
    """Draw the treatment of each unit in each period, with the gaps.

    Parameters
    ----------
    formula : str
        As for the models: ``"y ~ d | unit + time"``. Only the treatment and the index
        are drawn.
    data : DataFrame
        A pandas, polars or pyarrow frame.
    ax : matplotlib Axes, optional
        Where to draw.
    sort : bool
        Order the units by their treatment history, or else by their labels.
    **common
        ``unit``, ``time``, ``subset`` and ``eval_env``, as for the models.

    Returns
    -------
    Figure

    Notes
    -----
    A gap is a period in which a unit has no row or no treatment. Past 400 units,
    neighbouring units share a band, whose colour is the mix of theirs.
    """
    known_options(common, ("unit", "time", "subset", "eval_env"), "plot_treatment()")
    source = Source(formula, data, **common)
    treatment = source.treatment_text
    needs = Needs(
        "plot_treatment", "single", "ordered", any_effects=True, keep_incomplete=True
    )
    panel = read_panel(source.with_formula(f"{treatment} ~ {treatment}"), needs)
    for message in panel.warnings:
        warn(message)
    return draw_map(panel, ax, flag("sort", sort))
