"""Warnings about the weighting estimator.

The thresholds mark where its confidence intervals began to under-cover in simulation.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ....inference.estimate import Estimate
from ....panel.data import Panel
from ....solvers.binary_likelihood import log_probability
from ....stages.reversals import did_advice
from ....support.cautions import Caution, Cure, caution
from ....support.errors import (
    FewClustersWarning,
    IdentificationWarning,
    counted,
    listing,
)
from ....support.types import Array
from ..options import StructuralPlan
from ..terms import read_window
from ..windows import treatment, window_rows
from .propensity import PropensityScores
from .weights import effective_size, log_numerator, numerator_influence

FEWEST_PERIODS = 30
_PERIODS_PER_ROOT_OUTCOME = 1.5
_LEAST_EFFECTIVE_SHARE = 0.5
_MOST_CARRIED = 0.25
_MOST_STAYERS = 0.05
_STAYERS_PER_ROOT_UNIT = 0.5
# The sandwich may understate a standard error by this share, plus an allowance for
# chance of _CHANCE over the effective sample size, before there is a warning.
_SHORTFALL, _CHANCE = 0.05, 20

#: Returns the options that switch to ``estimator="pairs"``, or None if that fails.
PairsCure = Callable[[Panel], Cure | None]


def _pairs_advice(cure: Cure | None, unit: str | None = None) -> str:
    """Recommend pairs, and say what else in the call must change."""
    if cure is None:
        return ""
    advice = (
        " estimator='pairs' needs neither a long panel nor weights, but assumes that "
        "treatments before the window have no effect."
    )
    if "formula" in cure.options:
        advice += f" It needs {unit!r} after the bar."
    if removed := [name for name, value in cure.options.items() if value is None]:
        advice += f" It does not take {listing(removed)}."
    return advice


@caution(IdentificationWarning)
def short_panel_for_weights(
    periods: float,
    outcomes: int,
    wanted: int,
    cure: Cure | None = None,
    did_formula: str | None = None,
) -> str:
    """The unit effects are estimated from too few periods. `did` is named if pairs fail."""
    return (
        f"The panel is short: the median unit's effect rests on {periods:g} periods, "
        f"but with {outcomes:,} outcomes it needs about {wanted:,} periods. The bias shrinks "
        "with the periods, but may not be small beside the standard error. In our "
        "simulation with 10 periods, effects of 1 and 0.3 were overstated by about 0.1."
    ) + (f" {did_advice(did_formula)}" if did_formula else _pairs_advice(cure))


@caution(IdentificationWarning)
def extreme_inverse_weights(
    share: float,
    largest: float,
    cure: Cure | None = None,
    unit: str | None = None,
    explained: bool = False,
    shorter: Cure | None = None,
    carried: float = 0.0,
) -> str:
    """The weights vary a lot, and one outcome has the share `carried` of their sum.

    With `explained`, an earlier warning describes the cure.
    """
    harm = "with such weights 95% intervals covered about 90% or less in simulation"
    if carried > _MOST_CARRIED:
        harm = (
            f"one outcome has {carried:.0%} of all the weight, so neither the estimate "
            "nor its standard error can be trusted"
        )
    effective = "under 1%" if share < 0.01 else f"{share:.0%}"
    use = f"Shorten the window, with {shorter}, or use" if shorter else "Use"
    return (
        f"Extreme weights: the effective sample size is {effective} of the outcomes, and "
        f"the largest weight is {largest:,.0f} times the mean. Overlap is poor, and "
        f"{harm}. {use} incremental_effects(), which needs no overlap."
    ) + (
        " estimator='pairs' avoids this too."
        if explained
        else _pairs_advice(cure, unit)
    )


@caution(FewClustersWarning)
def misspecified_structural_model(cure: Cure) -> str:
    """The sandwich leaves out the variance that comes from the weights' numerator."""
    return (
        "The structural model does not fit the mean outcomes of the window's histories. "
        "The estimate then depends on how often each history occurs, which these "
        "standard errors take as known, so they are too small. Add the missing terms, "
        f"such as products of the treatment's lags, or use {cure}."
    )


@caution(IdentificationWarning)
def stayers_kept_in_weights(
    treatment: str, count: int, share: float, no_variation: str, cure: Cure
) -> str:
    """Many units whose treatment never varies were kept in the sample."""
    return (
        f"{treatment!r} never varies in {counted(count, 'unit')} ({share:.1%}), which "
        f"no_variation={no_variation!r} keeps. They are seen under one treatment "
        "only, and no weight makes up for that, so the estimate is confounded by how "
        "their outcomes differ from the movers'. Use "
        f"no_variation={cure.options['no_variation']!r} for the effect "
        "among movers, or incremental_effects() for one among all units."
    )


@caution(IdentificationWarning)
def periods_without_overlap(time: str, periods: str, treatment: str) -> str:
    """All movers have the same treatment in some periods, whose labels are listed."""
    return (
        f"No overlap in {time!r} = {periods}: all movers have the same "
        f"{treatment!r} there, so it is given probability one. Effects of "
        "those periods rest on the form of the structural model."
    )


def check_panel_length(
    panel: Panel, scores: PropensityScores, outcomes: int
) -> Caution | None:
    """Warn if the bias, of order 1/T, is not small beside the error, of order 1/sqrt(n)."""
    if "unit" not in panel.roles:
        return None
    lengths = np.bincount(panel.unit.codes[scores.fitted])
    typical = float(np.median(lengths[lengths > 0]))
    wanted = max(FEWEST_PERIODS, round(_PERIODS_PER_ROOT_OUTCOME * outcomes**0.5))
    if typical >= wanted:
        return None
    return short_panel_for_weights(typical, outcomes, wanted)


def _effective_share(log_weights: Array, sampling: Array) -> tuple[float, float]:
    """Return the effective sample's share, and the largest weight over the mean."""
    weights = np.exp(log_weights - log_weights.max())
    mean, square = (float(np.average(weights**k, weights=sampling)) for k in (1, 2))
    return mean**2 / square, 1 / mean


def _shorter_window(
    panel: Panel, plan: StructuralPlan, margin: Array, rows: Array
) -> Cure | None:
    """Find a window that covers the formula's lags, and whose weights are not extreme.

    Only the shortest is tried, since every further period adds to the weights' spread.
    """
    least = read_window(panel, None)
    if least == plan.window or plan.derived_treatments:
        return None
    windows, sampling = window_rows(rows, least), panel.mass[rows]
    log_weights = log_numerator(treatment(panel)[0][windows], sampling)
    log_weights -= log_probability(margin[windows], plan.link).sum(axis=0)
    if _effective_share(log_weights, sampling)[0] < _LEAST_EFFECTIVE_SHARE:
        return None
    return Cure(window=least)


def check_weights(
    panel: Panel, plan: StructuralPlan, log_weights: Array, margin: Array, rows: Array
) -> Caution | None:
    """Warn if the stabilised weights leave an effective sample of under one half."""
    share, largest = _effective_share(log_weights, panel.mass[rows])
    if share >= _LEAST_EFFECTIVE_SHARE:
        return None
    shorter = _shorter_window(panel, plan, margin, rows)
    return extreme_inverse_weights(
        share, largest, shorter=shorter, carried=largest / len(rows)
    )


def with_pairs_cure(
    panel: Panel,
    short: Caution | None,
    extreme: Caution | None,
    pairs_cure: PairsCure | None,
) -> list[Caution]:
    """List the two warnings that pairs avoid, with that cure if it works on this panel."""
    if (short or extreme) and pairs_cure and (cure := pairs_cure(panel)):
        if short:
            short = short.with_values(cure=cure)
        if extreme:
            extreme = extreme.with_values(
                cure=cure, unit=panel.unit.name, explained=short is not None
            )
    return [found for found in (short, extreme) if found]


def check_numerator_variance(
    panel: Panel, estimate: Estimate, history: Array, rows: Array
) -> Caution | None:
    """Warn if estimating the weights' numerator adds much to the variance of Theorem 1.

    It adds nothing if the structural model is right. Otherwise the estimand is a
    projection of the true means, weighted by that numerator, and so depends on it.
    """
    units, weights = panel.unit.select(rows), estimate.fitted.weights
    assert weights is not None
    bread = estimate.fitted.bread[estimate.causal_positions]
    fixed = replace(estimate.influence, bread=bread).values()
    added = units.sum(numerator_influence(history, panel.mass[rows], fixed))
    fixed = units.sum(fixed)
    reported, full = (
        np.linalg.norm(fixed, axis=0),
        np.linalg.norm(fixed + added, axis=0),
    )
    noise = 1e-9 * np.abs(estimate.params).max()
    limit = 1 + _SHORTFALL + _CHANCE / effective_size(units.sum(weights))
    if not (full > limit * reported + noise).any():
        return None
    return misspecified_structural_model(Cure(cov_type="cluster-crv3"))


def check_kept_stayers(
    panel: Panel, plan: StructuralPlan, stayers: Array, rows: Array
) -> list[Caution]:
    """Warn if enough units that never switch are kept to confound the estimate.

    Each is seen under one treatment only, whatever propensity it is given. The bias is
    therefore of the order of their share, and the standard error of order 1/sqrt(n).
    """
    if plan.no_variation == "drop":
        return []
    units = panel.unit.any(rows)
    share = float(np.average(stayers[units], weights=panel.unit_weights[units]))
    if share < min(_MOST_STAYERS, _STAYERS_PER_ROOT_UNIT / np.sqrt(units.sum())):
        return []
    name, count = treatment(panel)[1], int(stayers[units].sum())
    cure = Cure(no_variation="drop", impute=None, effect_bounds=None)
    return [stayers_kept_in_weights(name, count, share, plan.no_variation, cure)]


def check_period_overlap(panel: Panel, uniform: Array, windows: Array) -> list[Caution]:
    """Warn of periods in a window whose fixed effect predicts the treatment exactly."""
    if not uniform.any():
        return []
    periods = panel.periods
    labels = periods.levels[uniform & periods.any(windows.ravel())]
    if not len(labels):
        return []
    return [periods_without_overlap(periods.name, listing(labels), treatment(panel)[1])]
