"""Fitting the candidates, and deciding which of them are left standing."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..base.results import PanelResults
from ..support.cautions import held_warnings
from .calls import REFUSALS, Fitter
from .candidates import Candidate
from .differences import chosen_effect
from .saved import FormerlyPlain


@dataclass(frozen=True)
class Verdict(FormerlyPlain):
    """Whether a candidate is left standing, and why.

    A method is left standing if nothing speaks against it. Only then does the verdict
    hold its `fit`, its main `effect`, and in `limits` what the method assumes.
    """

    standing: bool
    reason: str
    call: str
    fit: PanelResults | None = None
    effect: pd.Series | None = None
    limits: str = ""


def main_weights(fit: PanelResults) -> tuple[str, pd.Series]:
    """Name the one effect that summarises a fit, and give its weights on the parameters."""
    if (study := getattr(fit, "_event_study", None)) is not None:
        after = study.after("")
        last = max(h.time for h in after.values())
        label = f"mean of periods 0 to {last}" if last else "period of the switch"
        if any(h.binned and h.time == last for h in after.values()):
            label = "mean from period 0 on"
        if getattr(fit._stats, "doses", None):
            label = "total per unit of treatment"
        return label, pd.Series(fit._averages("diagnose()")[""].shares, list(after))
    dynamics = getattr(fit._stats, "dynamics", None)
    if (
        dynamics
        and len(dynamics.treatment) > 1
        and not (dynamics.outcome or dynamics.obstacle)
    ):
        summed = fit.params.index.intersection(dynamics.treatment)
        return "long run", pd.Series(1.0, summed)
    label, weights = chosen_effect("", fit, None)
    if dynamics and dynamics.outcome and label not in dynamics.outcome:
        label = "first period"
    elif len(weights) > 1:
        label = "mean of all periods"
    return label, weights


def main_effect(fit: PanelResults, alpha: float) -> pd.Series:
    """Return the one effect that summarises a fit, as a row named for what it is."""
    label, weights = main_weights(fit)
    if getattr(fit, "_event_study", None) is not None:
        return fit.average_effect(alpha=alpha).iloc[0].rename(label)
    row = weights.reindex(fit.params.index, fill_value=0.0).to_numpy()[None]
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
    return Verdict(True, candidate.merit, call, fit, effect, candidate.limits)
