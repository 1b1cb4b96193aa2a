"""Goodman-Bacon's (2021) decomposition of the two-way coefficient under staggered adoption."""

import numpy as np
import pandas as pd

from ...linalg.groups import Groups
from ...panel.data import Panel
from ...support.errors import PanelDataError, listing, show
from ...support.types import Array

#: The kinds of comparison, in the order of the table. The last two use treated controls.
KINDS = (
    "treated_vs_never",
    "earlier_vs_later",
    "later_vs_earlier",
    "treated_vs_always",
)


def _require_plain_two_way(panel: Panel) -> None:
    """Refuse a regression that is not that of Theorem 1."""
    if event := panel.x.events.get(panel.x.terms[0]):
        raise PanelDataError(
            "bacon() takes apart a single coefficient, and event() gives several. Fit "
            f"{event.variable} in place of event()."
        )
    if others := [*panel.x.names[1:], *(panel.third.names if panel.third else ())]:
        raise PanelDataError(
            f"bacon() is exact only for the treatment alone, and this model also has "
            f"{listing(others)}. Fit without them, or use implicit_weights()."
        )
    slopes = any(effect.slopes is not None for effect in panel.effects)
    if sorted(panel.roles) != ["time", "unit"] or slopes:
        raise PanelDataError(
            "bacon() needs unit and time effects and no others, as in 'y ~ d | id + year'."
        )


def _on_grid(panel: Panel) -> tuple[Array, Array, pd.Index]:
    """Return the outcome and the treatment by unit and period, and the periods' labels."""
    unit, time = panel.unit, panel.periods.compact()
    if not len(panel) == unit.size * time.size == unit.crossed(time).size:
        raise PanelDataError(
            f"bacon() needs a balanced panel, with each {unit.name!r} once in each of the "
            f"{time.size} periods; units have {unit.counts.min()} to {unit.counts.max()} "
            "rows. Balance the panel, or use implicit_weights()."
        )
    if panel.weights is not None and (varies := unit.varies(panel.weights)).any():
        raise PanelDataError(
            f"bacon() needs one weight for each unit, but those of {unit.name!r} = "
            f"{show(unit.levels[varies.argmax()])} vary. Give each unit one, such as its "
            "first, or use implicit_weights()."
        )
    y, d = panel.y.reshape(unit.size, -1), panel.d.reshape(unit.size, -1)
    if not np.isin(d, (0, 1)).all():
        raise PanelDataError(
            f"bacon() needs a binary treatment, and {panel.treatment!r} holds "
            f"{listing(np.unique(d))}. Use implicit_weights()."
        )
    if (ends := (np.diff(d) < 0).any(axis=1)).any():
        raise PanelDataError(
            f"bacon() needs a treatment that never ends, but {panel.treatment!r} returns "
            f"to 0 for {unit.name!r} = {show(unit.levels[ends.argmax()])}. Use "
            "implicit_weights()."
        )
    return y, d, time.levels


def bacon_decomposition(panel: Panel) -> pd.DataFrame:
    """List every two-group difference in differences, with its weight (Theorem 1).

    Cohort k is compared with cohort j over the periods in which j's treatment is
    constant: before j starts if j is later, and from j's start on if it is earlier. With
    n a cohort's share of the units, and T_pre and T_post the numbers of those periods
    before k's start and from it on::

        estimate = (mean of k - mean of j) after  -  (mean of k - mean of j) before
        weight   is proportional to  n_k * n_j * T_pre * T_post
    """
    _require_plain_two_way(panel)
    y, d, labels = _on_grid(panel)
    periods, mass = y.shape[1], panel.unit_weights
    # The always treated start in period 0, and the never treated one past the end.
    starts, codes = np.unique((d == 0).sum(axis=1), return_inverse=True)
    cohorts = Groups(codes, len(starts))
    sizes = cohorts.sum(mass)
    means = cohorts.sum(y - y.mean(axis=1, keepdims=True), mass) / sizes[:, None]
    running = np.pad(means.cumsum(axis=1), ((0, 0), (1, 0)))
    switches = (starts > 0) & (starts < periods)
    k, j = np.nonzero(switches[:, None] & (starts[:, None] != starts))
    start, other = starts[k], starts[j]
    first, end = (
        np.where(other > start, 0, other),
        np.where(other > start, other, periods),
    )

    def gap(low: Array, high: Array) -> Array:
        sums = running[k, high] - running[k, low] - running[j, high] + running[j, low]
        return sums / (high - low)

    weights = sizes[k] * sizes[j] * (start - first) * (end - start)
    kinds = np.select([other == periods, other > start, other > 0], [0, 1, 2], 3)
    names = np.array(["always", *labels[1:], "never"], dtype=object)
    table = pd.DataFrame(
        {
            "treated": labels[start],
            "control": names[other],
            "kind": np.array(KINDS)[kinds],
            "estimate": gap(start, end) - gap(first, start),
            "weight": weights / weights.sum(),
        }
    )
    return table.take(np.argsort(kinds, kind="stable")).reset_index(drop=True)
