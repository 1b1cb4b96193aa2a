"""Mean outcomes under a set history, and under shifted odds of treatment."""

from typing import Any

import numpy as np
import pandas as pd

from ..fixed_effects.likelihood import LINKS
from ..formula.blocks import Part
from ..inference.estimate import Estimate
from ..panel.data import Panel
from ..panel.source import Source
from ..support.errors import PanelDataError, listing, show
from ..support.types import Array
from .options import WeightingPlan
from .propensity import propensity_scores, scored_rows
from .terms import raw_column, treatment_column
from .windows import Outcomes, treatment, window_rows


def read_history(name: str, given: Any, window: int) -> Array:
    """Check a history of 0s and 1s; a single one stands for the whole window."""
    values = np.asarray(given, dtype=object)
    values = np.full(window, values.item()) if values.ndim == 0 else values
    known = all(v is not pd.NA and np.ndim(v) == 0 and v in (0, 1) for v in values)
    if values.shape != (window,) or not known:
        raise PanelDataError(
            f"`{name}` must be 0, 1, or a 0 or 1 for each of the window's {window} "
            f"periods, oldest first; got {show(given)}."
        )
    return values.astype(np.intp)


def design_under(
    source: Source, panel: Panel, plan: WeightingPlan, rows: Array, history: Array
) -> Array:
    """Return the structural columns of `rows`, had each followed `history`.

    The history is written into the frame over and over along the calendar, which
    serves every outcome whose period is a whole number of windows from another's.
    """
    d, name = treatment(panel)[0], treatment_column(panel)
    followed = (d[window_rows(rows, plan.window)] == history[:, None]).all(axis=0)
    fixed = {}
    for column in plan.stand_ins:
        if not followed.any():
            raise PanelDataError(
                f"No unit followed the history {listing(history, 12)}, so the value of "
                f"{column!r} under it is unknown. Write that term with lag() or lagsum()."
            )
        fixed[column] = np.full(len(source.frame), panel.rows[rows[followed][0]])
    # A row of the frame for each arm, whose cell is spelled as the user spells it.
    examples = panel.rows[[np.argmax(d == 0), np.argmax(d == 1)]]
    missing = raw_column(source, name).isna().to_numpy()
    calendar, recipe = source.periods("msm").codes, panel.x.recipe
    design, causal = panel.x.values[rows], list(plan.causal)
    phases = panel.periods.codes[rows] % plan.window
    for phase in np.unique(phases):
        copied = examples[history[(calendar - phase - 1) % plan.window]]
        copied[missing] = np.flatnonzero(missing)
        frame = source.frame.data.copy(deep=False)
        for column, places in {name: copied, **fixed}.items():
            cells = raw_column(source, column).array.take(places)
            frame[source.frame.labels.get(column, column)] = cells
        part = Part(source.with_frame(frame), recipe.text, recipe)
        values = part.block_with_gaps(panel.rows).values[rows[phases == phase]]
        design[np.ix_(phases == phase, causal)] = values[:, causal]
    unchanged = np.allclose(design[followed], panel.x.values[rows[followed]], atol=0)
    if not (unchanged and np.isfinite(design).all()):
        raise PanelDataError(
            f"{recipe.text!r} cannot be evaluated for the history {listing(history, 12)}: "
            f"a term is undefined there, or reads other units' {name!r}. Write each "
            "term from the unit's own history, with center() in place of a mean."
        )
    return design


def incremental_estimate(panel: Panel, plan: WeightingPlan, deltas: Array) -> Estimate:
    """Estimate the effects of multiplying the odds of treatment by each delta."""
    margin = propensity_scores(panel, plan, scored_rows(panel)).margin
    return incremental_from(panel, plan, deltas, margin)


def incremental_from(
    panel: Panel, plan: WeightingPlan, deltas: Array, margin: Array
) -> Estimate:
    """Compute `incremental_estimate` from fitted scores (section 5.3).

    Each period of the window contributes (delta D + 1 - D) / (delta pi + 1 - pi)
    to the weight, which is one where pi = D: units that never switch stay in.
    The weights are normalised, and the observed mean is subtracted.
    """
    outcomes = Outcomes(panel, plan, ~np.isnan(margin))
    rows, windows = outcomes.rows, window_rows(outcomes.rows, plan.window)
    history, sampling = treatment(panel)[0][windows], panel.mass[rows]
    propensity = LINKS[plan.link][0]((2 * history - 1) * margin[windows])
    observed = np.average(panel.y[rows], weights=sampling)
    y = panel.y[rows] - observed
    effects, scores = (
        np.zeros(len(deltas)),
        np.zeros((len(rows), len(deltas)), order="F"),
    )
    for j in np.flatnonzero(deltas != 1):
        odds = deltas[j] * propensity + (1 - propensity)
        logs = (history * np.log(deltas[j]) - np.log(odds)).sum(axis=0)
        weights = np.exp(logs - logs.max())
        weights /= np.average(weights, weights=sampling)
        effects[j] = np.average(weights * y, weights=sampling)
        scores[:, j] = weights * (y - effects[j]) - y
    names = [f"delta[{j}]" for j in range(len(deltas))]
    return Estimate(
        params=effects,
        names=names,
        causal=names,
        scores=scores,
        multiplier=sampling,
        bread=np.eye(len(deltas)) / sampling.sum(),
        score_rows=rows,
        per_unit=True,
        treated_rows=rows[history.any(axis=0)],
        stats={"observed": observed},
    )
