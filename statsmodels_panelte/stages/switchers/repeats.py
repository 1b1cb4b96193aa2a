"""Averaging several rows for one unit and period, such as the people in a state."""

from dataclasses import replace

import numpy as np

from ...linalg.groups import Groups
from ...panel.data import Panel
from ...support.errors import PanelDataError, show
from ...support.types import Array
from .arms import ratio


def repeated_rows(panel: Panel) -> Groups | None:
    """Group the rows by unit and period, or return None if no group has several."""
    unit, periods = panel.unit.codes, panel.periods.codes
    again = np.flatnonzero(periods[1:] == periods[:-1])
    return (
        panel.unit.crossed(panel.periods)
        if (unit[again] == unit[again + 1]).any()
        else None
    )


def require_constant(
    panel: Panel, cells: Groups, codes: Array, name: str, remedy: str
) -> None:
    """Refuse a column that differs among the rows that are averaged."""
    if (split := cells.varies(codes)).any():
        row, unit, time = cells.first[split.argmax()], panel.unit, panel.periods
        raise PanelDataError(
            f"The rows of a unit and period are averaged, but {name!r} differs among those "
            f"of {unit.name!r} = {show(unit.levels[unit.codes[row]])} in {time.name!r} = "
            f"{show(time.levels[time.codes[row]])}. {remedy}."
        )


def known_means(cells: Groups, values: Array, mass: Array) -> Array:
    """Average each column over the rows that have it; NaN where none does."""
    known = cells.sum(~np.isnan(values), mass)
    means = ratio(cells.sum(np.nan_to_num(values), mass), known)
    return np.where(known > 0, means, np.nan)


def averaged(panel: Panel, cells: Groups | None) -> Panel:
    """Return the mean of each unit's rows in each period, with their total weight."""
    if cells is None:
        return panel
    for ids in filter(None, (panel.by, panel.strata)):
        require_constant(
            panel, cells, ids.codes, ids.name, "Fit each value with subset="
        )
    means, x = panel.take(cells.first), cells.mean(panel.x.values, panel.weights)
    x[:, 0] = means.d
    if panel.third is not None:
        values = known_means(cells, panel.third.values, panel.mass)
        means.third = replace(panel.third, values=values)
    return replace(
        means,
        y=cells.mean(panel.y, panel.weights),
        x=replace(means.x, values=x),
        weights=cells.total(panel.weights),
    )
