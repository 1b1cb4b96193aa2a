"""The tests for carryover, feedback, pretrends and heterogeneous effects.

Each function chooses the form of its test that suits the design. If the data do not
allow the test, it raises an error, whose message becomes the reason for skipping it.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..inference.clusters import Request
from ..inference.covariance import Covariance
from ..inference.estimate import Estimator
from ..inference.hypotheses import hotelling, wald
from ..methods.fixed_effects.results import FixedEffectsResults
from ..methods.weighted_fe.results import FEWEST_FOR_WHITE
from ..support.cautions import held_warnings
from ..support.errors import IdentificationError, PanelDataError, counted
from ..support.parallel import progress
from ..support.types import Array
from . import contrasts
from .calls import MANY_CLUSTERS, REFUSALS, Call, count_effective_clusters
from .case import Case

#: Below this many degrees of freedom a test has next to no power.
FEWEST_DF = 2.5
#: A joint test needs this many degrees of freedom for each restriction. With fewer,
#: the sum of the restrictions is tested instead.
_DF_PER_RESTRICTION = 4
#: An event study's standard errors are used only if this many clusters have a switcher.
FEWEST_SWITCHING = 4
#: A lag of the treatment is allowed for if it is significant at this lenient level.
_LAG_LEVEL = 0.1
#: The tests look at no more lags, or periods after a switch, than this.
_MOST_HORIZONS = 4
_PLACEBO_DRAWS = 999


class Finding(NamedTuple):
    """The result of one test.

    `statistic` is Wald's, `df` is its number of restrictions, and `how` says in words
    what was tested. A test that was skipped has NaN for the numbers, and the reason in
    `note`.
    """

    statistic: float = np.nan
    df: float = np.nan
    pvalue: float = np.nan
    note: str = ""
    how: str = ""


class _TooFew(IdentificationError):
    """The errors have too few degrees of freedom for a test."""


def _degrees_of_freedom(covariance: Covariance, rows: Array) -> float:
    """Return the denominator degrees of freedom for the restrictions in `rows`."""
    own = covariance.effective_df
    return covariance.df if own is None else min(own.joint(rows), covariance.df)


def _test_zero(params: Array, covariance: Covariance, rows: Array, how: str) -> Finding:
    """Test that ``rows @ params`` is zero, by Hotelling's approximation."""
    df_needed = _DF_PER_RESTRICTION * len(rows)
    if len(rows) > 1 and _degrees_of_freedom(covariance, rows) < df_needed:
        rows, how = rows.sum(axis=0, keepdims=True), f"{how}, on average"
    if (df := _degrees_of_freedom(covariance, rows)) < FEWEST_DF:
        raise _TooFew(
            f"It would rest on so few clusters that its errors have {df:.1f} "
            "degrees of freedom."
        )
    test = wald(rows @ params, rows @ covariance.matrix @ rows.T, "This test")
    pvalue = float(hotelling(test.statistic, test.df, df).pvalue)
    return Finding(test.statistic, test.df, pvalue, how=how)


def _selector(names: list[str], chosen: list[str]) -> Array:
    """Return the matrix whose rows pick the `chosen` parameters out of `names`."""
    return np.eye(len(names))[[names.index(name) for name in chosen]]


def regression_test(
    fit: FixedEffectsResults, estimator: Estimator, how: str
) -> Finding:
    """Test that the coefficient which `estimator` adds to a regression is zero.

    With few effective clusters, the errors have Bell and McCaffrey's correction.
    """
    panel, request = fit._panel, Request("cluster", fit._request.ids)
    fit.model._source.cells("This test")
    estimate = estimator(panel)
    if count_effective_clusters(panel, estimate, request) < MANY_CLUSTERS:
        if len(request.ids) > 1:
            raise IdentificationError(
                "It rests on few clusters, and two-way clustering has no correction for "
                "that. Cluster one way."
            )
        request = Request("cluster-crv2", request.ids)
    found = fit.model._covariance(panel, estimate, request, estimator, own=False)
    if request.kind == "cluster-crv2" and found.warnings:
        raise IdentificationError("It would rest on a single cluster.")
    return _test_zero(
        estimate.params, found, _selector(estimate.names, estimate.causal), how
    )


def _require_switchers(case: Case) -> None:
    """Refuse a test if too few clusters contain a unit that switches."""
    if (count := case.adoption.mover_clusters) < FEWEST_SWITCHING:
        raise _TooFew(
            f"It needs switchers in {FEWEST_SWITCHING} or more clusters, and they are in "
            f"{count}."
        )


def _flat_through(case: Case, leads: int) -> Finding:
    """Test that the effects up to `leads` periods after a switch equal the first."""
    fit = case.absorbing_study(case.matching(leads=leads, controls="not_yet"))
    first, *later = list(fit._event_study.after(""))[: leads + 1]
    if not later or fit.cov_type == "placebo":
        raise _TooFew("Too few switchers are seen for a second treated period.")
    names = list(fit.params.index)
    rows = _selector(names, later) - _selector(names, [first])
    how = f"whether the effect changes in the {counted(len(later), 'period')} after the first"
    return _test_zero(fit.params.to_numpy(), fit._covariance, rows, how)


def _flatness(case: Case) -> Finding:
    """Test for a constant effect after a switch, as far ahead as the data allow."""
    if not (last := min(case.adoption.after, _MOST_HORIZONS)):
        raise IdentificationError("Most switchers are seen in only one treated period.")
    _require_switchers(case)
    for leads in range(last, 1, -1):
        with suppress(IdentificationError):  # too few switchers or controls get so far
            return _flat_through(case, leads)
    return _flat_through(case, 1)


def carryover(case: Case) -> Finding:
    """Test that the effect does not depend on earlier treatment."""
    if case.adoption.absorbing:
        return _flatness(case)
    how = "the coefficient of earlier treatment in the regression"
    estimator = partial(contrasts.carryover, carryover_lags=case.carryover_lags)
    return regression_test(case.static(), estimator, how)


def _allowing(case: Case) -> str:
    """Word the lags of the treatment that a test allows for, if there are any."""
    periods = counted(case.carryover_lags, "period")
    return f", allowing for {periods} of carryover" if case.carryover_lags else ""


def feedback(case: Case) -> Finding:
    """Test that outcomes do not predict later treatment."""
    if case.adoption.absorbing:
        raise IdentificationError(
            "Units switch only once, so feedback would show as a pretrend."
        )
    how = "the coefficient of the next period's treatment"
    estimator = partial(contrasts.feedback, carryover_lags=case.carryover_lags)
    return regression_test(case.static(), estimator, how + _allowing(case))


def _placebo_rows(fit: Any) -> tuple[list[str], Array, str]:
    """Return an event study's placebos, the matrix that picks them, and words for them."""
    study = fit._event_study
    if not (placebos := [name for name in study.path("") if name in study.placebos]):
        raise IdentificationError("The event study has no placebo to test.")
    how = f"the event study's {counted(len(placebos), 'placebo')}"
    return placebos, _selector(list(fit.params.index), placebos), how


def own_placebos(case: Case, call: Call) -> Finding:
    """Test that the placebos of the event study `call` are zero."""
    _require_switchers(case)
    fit = case.fitter.fit(call)
    _, rows, how = _placebo_rows(fit)
    return _test_zero(fit.params.to_numpy(), fit._covariance, rows, how)


def _placebos(case: Case) -> Finding:
    """Test that an event study's placebos, its effects before the switch, are zero.

    With very few switchers, the p-value comes from permuting the treatment.
    """
    if case.placebo_depth is None:
        raise IdentificationError(
            "Most switchers are seen in only one period before the switch; it needs three "
            "periods in a row."
        )
    fit = case.absorbing_study(case.event_study())
    placebos, rows, how = _placebo_rows(fit)
    try:
        _require_switchers(case)
        return _test_zero(fit.params.to_numpy(), fit._covariance, rows, how)
    except _TooFew as few:
        try:
            pvalue = fit.placebo_pvalues(_PLACEBO_DRAWS)[placebos[0]]
        except REFUSALS:
            raise few from None
    how = f"how large the placebo {placebos[0]} is beside those of the other units"
    return Finding(fit.tvalues[placebos[0]] ** 2, 1, float(pvalue), how=how)


def _require_binary(case: Case) -> None:
    if not case.adoption.binary:
        raise PanelDataError(
            f"It needs a binary treatment, and {case.fit._panel.treatment!r} is not."
        )


def pretrend(case: Case) -> Finding:
    """Test that switchers and controls moved alike before the switch."""
    if not case.adoption.binary and (call := case.difference_in_differences()):
        return own_placebos(case, call)
    _require_binary(case)
    if case.adoption.absorbing:
        return _placebos(case)
    if case.needs_regression:
        raise IdentificationError(
            f"It compares switchers with stayers, which cannot keep the effects "
            f"{case.parts.effects!r}."
        )
    case.fit.model._source.cells("This test")
    history = min(case.carryover_lags + 2, case.fit._panel.periods.size - 1)
    model: Any = case.fitter.model(
        case.matching(lags=history if case.carryover_lags else None)
    )
    request = Request("cluster", case.fit._request.ids)
    panel = model._panel_for(request)
    estimator = partial(contrasts.pretrend, design=model._design)
    estimate = estimator(panel)
    found = model._covariance(panel, estimate, request, estimator, own=False)
    if found.label == "placebo":
        raise IdentificationError("It would rest on a single cluster.")
    how = (
        "whether the outcome changed alike for switchers and controls just before the "
        f"switch{_allowing(case)}"
    )
    return _test_zero(
        estimate.params, found, _selector(estimate.names, estimate.causal), how
    )


def heterogeneity(case: Case) -> Finding:
    """Test that reweighting the observations does not change the estimate.

    It should not, if the effect is the same for all units and periods.
    """
    _require_binary(case)
    adoption, fit = case.adoption, case.static()
    if adoption.kind == "single date" and not fit.negative_weight_share:
        raise IdentificationError(
            "With one date the regression averages the effects, however they differ."
        )
    if adoption.mover_clusters < FEWEST_FOR_WHITE:
        raise IdentificationError(
            f"It keeps its size only with movers in {FEWEST_FOR_WHITE} or more clusters."
        )
    try:
        fit.model._source.cells("This test")
        estimator = contrasts.heterogeneity
    except PanelDataError:
        estimator = partial(contrasts.heterogeneity, steps=False)
    estimate, request = estimator(fit._panel), Request("cluster", fit._request.ids)
    found = fit.model._covariance(fit._panel, estimate, request, estimator, own=False)
    found.df = min(found.df, adoption.mover_clusters - 1)
    how = "whether reweighting the rows changes the coefficient"
    return _test_zero(estimate.params, found, np.eye(len(estimate.params)), how)


def _run_or_skip(check: Callable[[Case], Finding], case: Case) -> Finding:
    """Run a test, or record the reason why the data do not allow it."""
    try:
        if case.autoregression:
            raise PanelDataError(
                "The first term is taken as the treatment, and here it is a lag of the "
                "outcome. If there is a treatment, write it first."
            )
        if case.adoption.unordered and check is not heterogeneity:
            raise PanelDataError(case.adoption.unordered)
        with held_warnings():
            return check(case)
    except REFUSALS as error:
        return Finding(note=f"Skipped. {error}")


def _count_carryover_lags(case: Case, first: Finding) -> int:
    """Count the lags of the treatment that move the outcome.

    Lags are added one at a time, until one is not significant. `first` is the test of
    the first lag that the formula lacks.
    """
    if case.adoption.unordered or case.adoption.absorbing:
        return 0
    carryover_lags, found = contrasts.modelled_lags(case.fit._panel), first
    most = min(max(int(case.adoption.length - 3) // 2, 1), _MOST_HORIZONS)
    while found.pvalue < _LAG_LEVEL and (carryover_lags := carryover_lags + 1) < most:
        found = _run_or_skip(carryover, replace(case, carryover_lags=carryover_lags))
    return carryover_lags


def run_all(case: Case) -> tuple[dict[str, Finding], Case]:
    """Run the four tests, or say why each is skipped.

    The case is returned too, with the number of lags of carryover that were found.
    """
    with progress(4, "Testing") as bar:
        findings = {"carryover": _run_or_skip(carryover, case)}
        case = replace(
            case, carryover_lags=_count_carryover_lags(case, findings["carryover"])
        )
        for check in (feedback, pretrend, heterogeneity):
            bar.update()
            findings[check.__name__] = _run_or_skip(check, case)
    return findings, case
