"""The implicit weights of a fixed-effects coefficient, and its decomposition.

The propositions cited are those of Imai and Kim (2016).
"""

import numpy as np
import pandas as pd

from ...inference.estimate import Estimate
from ...inference.hypotheses import NotAvailable
from ...panel.data import Panel
from ...support.errors import PanelDataError, listing
from ...support.types import Array


def outcome_weights(estimate: Estimate, name: str) -> Array:
    """Return the weights a for which the coefficient `name` equals ``sum(a * y)``."""
    assert estimate.regression is not None
    rows = (
        estimate.regression.design
        @ estimate.regression.bread[estimate.names.index(name)]
    )
    weights = estimate.regression.weights
    rows = rows if weights is None else rows * weights
    return np.where(np.abs(rows) > 1e-11 * np.abs(rows).max(), rows, 0.0)


def _refuse_events(panel: Panel) -> None:
    if event := panel.x.events.get(panel.x.terms[0]):
        raise NotAvailable(
            "This takes apart a single coefficient, and event() gives several. "
            f"Fit {event.variable} in place of event()."
        )


def effect_weights(panel: Panel, estimate: Estimate) -> Array:
    """Return the weight that the coefficient puts on each row's own treatment effect.

    With d~ the treatment's residual on the fixed effects and covariates, and w the sampling
    weights,

        weight_it = w_it d~_it d_it / sum(w d~ d).

    If ``y = b_it d`` plus terms that the model can fit, the coefficient is
    ``sum(weight_it b_it)``. With unit effects alone, a unit's total weight is proportional
    to the variance of its treatment (Proposition 1).
    """
    _refuse_events(panel)
    return outcome_weights(estimate, panel.treatment) * panel.d + 0.0


def negative_share(panel: Panel, estimate: Estimate) -> float:
    """Return the share of treated rows whose weight is negative."""
    return float(np.mean(effect_weights(panel, estimate)[panel.d != 0] < 0))


def _require_balanced_without_covariates(panel: Panel) -> None:
    _refuse_events(panel)
    if len(panel.x.names) > 1 or panel.weights is not None:
        raise PanelDataError(
            "decomposition() is exact only without covariates and weights; this model has "
            f"{listing(panel.x.names[1:]) or 'weights'}. Fit the treatment alone, or use "
            "implicit_weights()."
        )
    if sorted(panel.roles) not in (["unit"], ["time", "unit"]):
        raise PanelDataError(
            "decomposition() needs unit effects, or unit and time effects: "
            "'y ~ d | id' or 'y ~ d | id + year'."
        )
    unit = panel.unit
    balanced = np.ptp(unit.counts) == 0
    if "time" in panel.roles:
        time = panel.periods.compact()
        balanced = len(panel) == unit.size * time.size == unit.crossed(time).size
    if not balanced:
        raise PanelDataError(
            f"decomposition() needs a balanced panel, with each {unit.name!r} once in every "
            f"period; units have {unit.counts.min()} to {unit.counts.max()} rows. "
            "Balance the panel, or use implicit_weights()."
        )


def decomposition(panel: Panel) -> pd.DataFrame:
    """Write the two-way coefficient as a weighted sum of three others (Proposition 3).

        b = (S_unit b_unit + S_time b_time - S_pooled b_pooled) / (S_unit + S_time - S_pooled).

    Each b is the slope with unit effects, time effects or only a constant, and each S is the
    sum of squares of the treatment's residual on them. This holds because, in a balanced
    panel, the two-way cross-product of any two variables is the within-unit one plus the
    within-period one minus the pooled one.
    """
    _require_balanced_without_covariates(panel)
    d, y, unit = panel.d, panel.y - panel.y.mean(), panel.unit
    within = {"unit effects": d - unit.expand(unit.mean(d))}
    signs, units, periods = np.array([1.0]), unit.size, unit.counts[0]
    if "time" in panel.roles:
        time = panel.periods
        within["time effects"] = d - time.expand(time.mean(d))
        within["pooled"] = d - d.mean()
        signs = np.array([1.0, 1.0, -1.0])
    squares = np.array([deviation @ deviation for deviation in within.values()])
    products = np.array([deviation @ y for deviation in within.values()])
    total = signs @ squares
    table = pd.DataFrame(
        {
            "estimate": products / squares,
            "weight": signs * squares / total,
            "contribution": signs * products / total,
        },
        index=list(within),
    )
    if np.isin(d, (0, 1)).all():
        # K is the net share of matches with the opposite treatment. Summed over the
        # rows, the paper's definitions reduce to these multiples of the sum of squares.
        if "time" in panel.roles:  # Proposition 4
            factor = 2 * total / ((units - 1) * (periods - 1))
        else:  # Proposition 5
            factor = 2 * total / (panel.movers.sum() * (periods - 1))
        table.attrs["K"] = float(factor)
    return table
