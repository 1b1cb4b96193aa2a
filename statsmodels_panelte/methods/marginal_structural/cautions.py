"""Warnings for the regions in which the intervals fall short in simulation."""

from dataclasses import replace

import numpy as np

from ...inference.estimate import Estimate
from ...panel.data import Panel
from ...support.errors import counted, listing
from ...support.types import Array
from .options import StructuralPlan
from .propensity import Scores
from .weighting import effective_size, numerator_influence
from .windows import treatment

_FEWEST_PERIODS = 30
_PERIODS_PER_ROOT_OUTCOME = 1.5
_LEAST_EFFECTIVE_SHARE = 0.5
_MOST_STAYERS = 0.05
_STAYERS_PER_ROOT_UNIT = 0.5
# The sandwich may be this much too small, and by chance this many over the sample size.
_SHORTFALL, _CHANCE = 0.05, 20

_SHORT, _EXTREME = "The panel is short", "Extreme weights"
_PAIRS = (
    " estimator='pairs' needs neither a long panel nor weights, but assumes that "
    "treatments before the window have no effect."
)
_AGAIN = " estimator='pairs' avoids this too."


def wants_pairs(message: str) -> bool:
    """Tell whether a warning describes what pairs cure, and does not yet name them."""
    message = str(message)
    return message.startswith((_SHORT, _EXTREME)) and "estimator='pairs'" not in message


def naming_pairs(messages: list[str], panel: Panel, plan: StructuralPlan) -> list[str]:
    """Add the advice to use pairs, and what else to change, to warnings that want it."""
    advice = _PAIRS
    if "unit" not in panel.roles:
        advice += f" It needs {panel.unit.name!r} after the bar."
    if plan.weighting_options:
        advice += f" It does not take {listing(plan.weighting_options)}."
    wanting = [message for message in messages if wants_pairs(message)]
    added = dict.fromkeys(wanting, _AGAIN) | dict.fromkeys(wanting[:1], advice)
    return [message + added.get(message, "") for message in messages]


def short_panel(panel: Panel, scores: Scores, outcomes: int) -> list[str]:
    """Warn if the bias, of order 1/T, is not small beside the error, of order 1/sqrt(n)."""
    if "unit" not in panel.roles:
        return []
    lengths = np.bincount(panel.unit.codes[scores.fitted])
    typical = np.median(lengths[lengths > 0])
    wanted = max(_FEWEST_PERIODS, round(_PERIODS_PER_ROOT_OUTCOME * outcomes**0.5))
    if typical >= wanted:
        return []
    return [
        f"{_SHORT}: the median unit's effect rests on {typical:g} periods, "
        f"where {outcomes:,} outcomes call for about {wanted:,} periods. The bias shrinks "
        "with the periods, but may not be small beside the standard error. In our "
        "simulation with 10 periods, effects of 1 and 0.3 were overstated by about 0.1."
    ]


def extreme_weights(
    log_weights: Array, sampling: Array, plan: StructuralPlan
) -> list[str]:
    """Warn if the stabilised weights cost more than half of the sample."""
    weights = np.exp(log_weights - log_weights.max())
    mean, square = (np.average(weights**k, weights=sampling) for k in (1, 2))
    if (share := mean**2 / square) >= _LEAST_EFFECTIVE_SHARE:
        return []
    return [
        f"{_EXTREME}: the effective sample size is {share:.0%} of the outcomes, and "
        f"the largest weight is {1 / mean:,.0f} times the mean. Overlap is poor, and with "
        "such weights 95% intervals covered about 90% or less in simulation. "
        f"{'Shorten the window, or use' if plan.window > 1 else 'Use'} "
        "incremental_effects(), which needs no overlap."
    ]


def moving_numerator(
    panel: Panel, estimate: Estimate, history: Array, rows: Array
) -> str | None:
    """Warn if the stabilising numerator adds much to the variance that Theorem 1 gives.

    A structural model that does not fit is a projection, weighted by that numerator.
    """
    units, weights = panel.unit.select(rows), estimate.fitted.weights
    assert weights is not None
    bread = estimate.fitted.bread[estimate.causal_positions]
    fixed = replace(estimate.influence, bread=bread).values()
    added = units.sum(numerator_influence(history, panel.mass[rows], fixed))
    fixed = units.sum(fixed)
    short, whole = np.linalg.norm(fixed, axis=0), np.linalg.norm(fixed + added, axis=0)
    noise = 1e-9 * np.abs(estimate.params).max()
    limit = 1 + _SHORTFALL + _CHANCE / effective_size(units.sum(weights))
    if not (whole > limit * short + noise).any():
        return None
    return (
        "The structural model does not fit the mean outcomes of the window's histories. "
        "The estimate then depends on how often each history occurs, which these "
        "standard errors take as known, so they are too small. Add the missing terms, "
        "such as products of the treatment's lags, or use cov_type='cluster-crv3'."
    )


def kept_stayers(
    panel: Panel, plan: StructuralPlan, stayers: Array, rows: Array
) -> list[str]:
    """Warn if the units that never switch are enough to bring the confounding back.

    They all sit in one arm, whatever score they are given, so the bias is of the
    order of their share, and the standard error of order 1/sqrt(n).
    """
    if plan.no_variation == "drop":
        return []
    units = panel.unit.any(rows)
    share = np.average(stayers[units], weights=panel.unit_weights[units])
    if share < min(_MOST_STAYERS, _STAYERS_PER_ROOT_UNIT / np.sqrt(units.sum())):
        return []
    return [
        f"{treatment(panel)[1]!r} never varies in "
        f"{counted(int(stayers[units].sum()), 'unit')} ({share:.1%}), which "
        f"no_variation={plan.no_variation!r} keeps. They are seen under one treatment "
        "only, and no weight makes up for that, so the estimate is confounded by how "
        "their outcomes differ from the movers'. Use no_variation='drop' for the effect "
        "among movers, or incremental_effects() for one among all units."
    ]


def constant_outcome(panel: Panel, rows: Array) -> list[str]:
    """Warn of an outcome that is the same in all of `rows`."""
    if np.ptp(panel.y[rows]) > 0:
        return []
    return [
        f"The outcome {panel.outcome!r} has no variation in the rows used, so the standard "
        "errors and p-values are rounding noise. Check that column."
    ]


def uniform_periods(panel: Panel, uniform: Array, windows: Array) -> list[str]:
    """Warn of periods in a window whose effect predicts the treatment exactly."""
    if not uniform.any():
        return []
    periods = panel.periods
    uniform = periods.levels[uniform & periods.any(windows.ravel())]
    if not len(uniform):
        return []
    return [
        f"No overlap in {periods.name!r} = {listing(uniform)}: all movers have the same "
        f"{treatment(panel)[1]!r} there, so it is given probability one. Effects of "
        "those periods rest on the form of the structural model."
    ]


def unpaired_periods(
    panel: Panel, plan: StructuralPlan, windows: Array, compared: Array
) -> list[str]:
    """Warn of periods of the window that are compared with no other, in any unit."""
    lags = np.flatnonzero(~compared[::-1].any(axis=1))
    if not len(lags):
        return []
    periods = np.unique(panel.periods.codes[windows[::-1][lags]])
    return [
        f"No overlap at lag {listing(lags)} of the window ({panel.periods.name!r} = "
        f"{listing(panel.periods.levels[periods])}): no pair of periods {plan.gap} or more "
        f"apart compares {treatment(panel)[1]!r} there. Effects of those periods rest on "
        "the form of the structural model."
    ]
