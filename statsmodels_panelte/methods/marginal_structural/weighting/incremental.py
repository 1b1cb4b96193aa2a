"""Incremental effects: what happens if the odds of treatment are multiplied."""

from dataclasses import replace

import numpy as np
from scipy import stats

from ....inference.estimate import Estimate, Sample
from ....inference.influence import Influence
from ....inference.treated_shares import TreatedShareCorrection, treated_mass
from ....linalg.groups import Groups, take_rows
from ....panel.data import Panel
from ....solvers.binary_likelihood import LINKS
from ....support.types import Array
from ..options import StructuralPlan
from ..windows import OutcomeSample, scored_rows, treatment, window_rows
from .propensity import propensity_scores


def incremental_estimate(
    panel: Panel, plan: StructuralPlan, deltas: Array
) -> Estimate[float, None]:
    """Estimate the effect of multiplying the odds of treatment by each of `deltas`.

    This is Kennedy's (2019) weighting estimator, which Blackwell and Yamauchi suggest in
    section 5.3. With the product taken over the periods of the window,

        W_i = prod_t (delta D_it + 1 - D_it) / (delta pi_it + 1 - pi_it),
        effect = sum_i W_i Y_i / sum_i W_i - mean(Y).

    A factor is one where pi = D, so units that never switch stay in the sample and need no
    imputed or bounded propensity. The intervention is defined by the propensities, so the
    influence includes that of estimating them. The estimate's `stats` is mean(Y).
    """
    plan = replace(plan, no_variation="drop")
    scores = propensity_scores(panel, plan, scored_rows(panel))
    outcomes = OutcomeSample(panel, plan, ~np.isnan(scores.margin))
    rows, windows = outcomes.rows, window_rows(outcomes.rows, plan.window)
    history, sampling = treatment(panel)[0][windows], panel.mass[rows]
    index = (2 * history - 1) * scores.margin[windows]
    propensity, density = LINKS[plan.link][0](index), _density(index, plan.link)
    observed = np.average(panel.y[rows], weights=sampling)
    y, effects = panel.y[rows] - observed, np.zeros(len(deltas))
    direct = np.zeros((len(rows), len(deltas)), order="F")
    derivative = np.zeros((len(panel), len(deltas)), order="F")
    for j in np.flatnonzero(deltas != 1):
        odds = deltas[j] * propensity + (1 - propensity)
        logs = (history * np.log(deltas[j]) - np.log(odds)).sum(axis=0)
        weights = np.exp(logs - logs.max())
        weights /= np.average(weights, weights=sampling)
        effects[j] = np.average(weights * y, weights=sampling)
        shifted = weights * (y - effects[j])
        direct[:, j] = shifted - y
        slopes = sampling * shifted * (1 - deltas[j]) * density / odds
        derivative[:, j] = np.bincount(windows.ravel(), slopes.ravel(), len(panel))
    influence = Groups(panel.unit.codes[rows], panel.unit.size).sum(direct, sampling)
    influence += scores.influence(panel, take_rows(derivative, scores.fitted))
    units = panel.unit.any(rows) | panel.unit.any(scores.fitted)
    names = [f"delta[{j}]" for j in range(len(deltas))]
    estimate: Estimate[float, None] = Estimate(
        params=effects,
        names=names,
        causal=names,
        influence=Influence(
            scores=take_rows(influence, units),
            bread=np.eye(len(deltas)) / sampling.sum(),
            rows=panel.unit.first[units],
            per_unit=True,
        ),
        sample=Sample(treated=rows[history.any(axis=0)]),
        stats=float(observed),
        details=None,
    )
    estimate.correction = TreatedShareCorrection(treated_mass(panel, estimate))
    return estimate


def _density(index: Array, link: str) -> Array:
    """Return the derivative of the propensity in its index."""
    return (stats.logistic if link == "logit" else stats.norm).pdf(index)
