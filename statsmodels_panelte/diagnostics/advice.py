"""Fitting the candidates, and wording the recommendation."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..base.event_results import EventStudyResults
from ..base.results import PanelResults
from ..reporting.tables import figure
from ..support.cautions import Caution, held_warnings
from ..support.errors import counted
from .calls import REFUSALS, Fitter, folded
from .candidates import Candidate
from .case import Case
from .differences import chosen_effect
from .saved import FormerlyPlain

LIMITS = (
    "No test can show that there is no unobserved confounder that changes over time, and "
    "all of these methods assume so. A test that does not reject may only lack power. "
    "Feedback and anticipation can set off the other tests too."
)
#: With fewer treated clusters than this, the advice names the placebo test.
_FEW_TREATED = 5


@dataclass(frozen=True)
class Verdict(FormerlyPlain):
    """Whether a candidate is left standing, and why.

    A method is left standing if nothing speaks against it. Only then does the verdict
    hold its `fit` and its main `effect`.
    """

    standing: bool
    reason: str
    call: str
    fit: PanelResults | None = None
    effect: pd.Series | None = None


def main_effect(fit: PanelResults, alpha: float) -> pd.Series:
    """Return the one effect that summarises a fit, as a row named for what it is."""
    if (study := getattr(fit, "_event_study", None)) is not None:
        last = max(h.time for h in study.horizons.values())
        label = f"mean of periods 0 to {last}" if last else "period of the switch"
        if any(h.binned and h.time == last for h in study.horizons.values()):
            label = "mean from period 0 on"
        return fit.average_effect(alpha).iloc[0].rename(label)
    dynamics = getattr(fit._stats, "dynamics", None)
    if (
        dynamics
        and len(dynamics.treatment) > 1
        and not (dynamics.outcome or dynamics.obstacle)
    ):
        return fit.long_run(alpha).iloc[0].rename("long run")
    label, weights = chosen_effect("", fit, None)
    row = weights.reindex(fit.params.index, fill_value=0.0).to_numpy()[None]
    if dynamics and dynamics.outcome:
        label = "first period"
    elif len(weights) > 1:
        label = "mean of all periods"
    return fit._delta(row @ fit.params.to_numpy(), row, [label], alpha).iloc[0]


def judge(candidate: Candidate, fitter: Fitter, alpha: float) -> Verdict:
    """Fit a candidate, unless there is already an objection, and review its results."""
    call = fitter.text(candidate.call)
    if candidate.objection:
        return Verdict(False, candidate.objection, call)
    try:
        with held_warnings():
            fit = fitter.fit(candidate.call)
            if objection := candidate.review(fit):
                return Verdict(False, objection, call)
            effect = main_effect(fit, alpha)
    except REFUSALS as error:
        return Verdict(False, f"It does not run here: {error}", call)
    if not np.isfinite(effect.to_numpy(dtype=float)).all():
        return Verdict(False, "It gives no finite interval here.", call)
    return Verdict(True, candidate.merit, call, fit, effect)


def _spelled(row: pd.Series, alpha: float) -> str:
    """Word an estimate with its confidence interval."""
    low, high = figure(row["ci_low"]), figure(row["ci_high"])
    return (
        f"{figure(row['estimate'])} ({100 * (1 - alpha):g}% interval {low} to {high})"
    )


def _breakdown(fit: PanelResults, alpha: float) -> float | None:
    """Return the violation of parallel trends at which the interval reaches zero."""
    if not isinstance(fit, EventStudyResults):
        return None
    try:
        return fit.sensitivity(0, alpha=alpha).attrs["breakdown"]
    except REFUSALS:
        return None


def _next_steps(fit: PanelResults, case: Case, alpha: float) -> Iterator[str]:
    """Word what else the recommended fit can report."""
    if (dynamics := getattr(fit._stats, "dynamics", None)) and dynamics.outcome:
        try:
            yield f"Its long_run() is {_spelled(fit.long_run(alpha).iloc[0], alpha)}."
        except REFUSALS as error:
            yield str(error)
    if bound := _breakdown(fit, alpha):
        yield (
            "Suppose that trends are not parallel. By sensitivity(), the interval then reaches "
            f"zero if each period adds a bias of {bound:.0%} of the largest step between "
            "the placebos."
        )
    few = case.adoption.mover_clusters
    if few < _FEW_TREATED and hasattr(fit, "placebo_pvalues"):
        yield (
            f"With {counted(few, 'treated cluster')}, also report placebo_pvalues(), which "
            "needs no standard error."
        )


def _what_remains(case: Case, alpha: float) -> Iterator[str]:
    """Say what can be learned when no method stands."""
    adoption = case.adoption
    if adoption.binary and not adoption.unordered:
        call = case.event_study()
        if not adoption.absorbing:
            call = case.matching(**call.options, placebo=3)
        elif case.needs_regression:
            call = case.event_regression()
        try:
            fit = case.fitter.fit(call)
            wide = fit.sensitivity(1, alpha).iloc[0]
        except REFUSALS:
            pass
        else:
            yield (
                "The effect can still be bounded. If trends part no faster after the switch "
                f"than before, its mean lies from {figure(wide['ci_low'])} to "
                f"{figure(wide['ci_high'])}. See plot() and sensitivity() of"
            )
            yield folded(case.fitter.text(call))
    yield (
        "To go further, look for the cause of the timing of treatment: a covariate, a "
        "comparison within regions ('| unit + region:time'), a trend for each unit "
        "('| unit[time] + time'), or an instrument."
    )


def _own_warnings(name: str, fit: PanelResults, said: list[Caution]) -> Iterator[str]:
    """Word a fit's warnings that are not yet in `said`, and add them to it."""
    for message in fit._warnings:
        if message not in said:
            said.append(message)
            yield f"Warning for {name}: {message}"


def headline(verdicts: Mapping[str, Verdict], alpha: float) -> str:
    """Word the recommendation, with its reason and its estimate."""
    for name, each in verdicts.items():
        if each.effect is not None:
            estimate = f"({each.effect.name}) is {_spelled(each.effect, alpha)}"
            return f"Use {name}. {each.reason} Its estimate {estimate}."
    return (
        "None of these methods is left standing, so no estimate here is a causal one. "
        "The notes say why, and what can still be learned."
    )


def notes(
    verdicts: Mapping[str, Verdict], case: Case, alpha: float, said: list[Caution]
) -> Iterator[str]:
    """Word the recommendation, the alternatives, and the methods in doubt.

    The warnings in `said` are left out.
    """
    standing = {name: each for name, each in verdicts.items() if each.standing}
    said = [*said]
    if not standing:
        yield from _what_remains(case, alpha)
    for place, (name, each) in enumerate(standing.items()):
        assert each.fit is not None
        if place:
            yield f"Alternative: {name}. {each.reason}"
        else:
            yield " ".join(
                [f"Recommended: {name}.", *_next_steps(each.fit, case, alpha)]
            )
        yield folded(each.call)
        yield from _own_warnings(name, each.fit, said)
    in_doubt = {
        name: each.reason for name, each in verdicts.items() if not each.standing
    }
    yield from doubt_notes(in_doubt)
    if in_doubt:
        yield "compare(doubtful=True) shows the estimates in doubt too."


def doubt_notes(reasons: Mapping[str, str]) -> Iterator[str]:
    """Word the objection to each method, with one note for those that share it."""
    names_by_reason: dict[str, list[str]] = {}
    for name, reason in reasons.items():
        names_by_reason.setdefault(reason, []).append(name)
    for reason, names in names_by_reason.items():
        shared = ", each for the same reason" if len(names) > 1 else ""
        yield f"In doubt: {', '.join(names)}{shared}. {reason}"
