"""The long-run effect in a regression with lags of the treatment and the outcome."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ...panel.data import Panel
from ...support.errors import IdentificationError, PanelDataError, listing
from ...support.storage import Stored
from ...support.types import Array


@dataclass(frozen=True)
class Dynamics(Stored):
    """The columns whose coefficients enter the long-run effect.

    Attributes
    ----------
    treatment, outcome : tuple of str
        The treatment with its lags and leads, and the lags of the outcome.
    obstacle : str
        The reason why the long-run effect is not defined for this formula, as the end of
        an error message. It is empty if the effect is defined.
    """

    treatment: tuple[str, ...]
    outcome: tuple[str, ...]
    obstacle: str = ""


def _periods_skipped(panel: Panel) -> int:
    """Count the periods between an outcome that is a lead and its nearest lag.

    In a local projection such as ``lead(y, 5) ~ d + lag(y)`` there are five.
    """
    if panel.outcome_shift is None or panel.outcome_shift[1] >= 0:
        return 0
    return min((k for k in panel.outcome_lags.values() if k > 0), default=1) - 1


def read_dynamics(panel: Panel) -> Dynamics:
    """Sort the formula's columns into lags of the treatment and of the outcome."""
    x, term = panel.x, panel.x.terms[0]
    treatment = tuple(panel.treatment_lags) or (panel.treatment,)
    outcome = tuple(name for name, lag in panel.outcome_lags.items() if lag > 0)
    moving = {*panel.built_from_treatment(x), *panel.built_from_outcome(x)}
    others = [
        own
        for name, own in zip(x.names, x.terms, strict=True)
        if (own in moving or own == term) and name not in treatment + outcome
    ]
    differenced = term.startswith("diff(") and panel.outcome.startswith("diff(")
    if len(x.lags[0]) > len(x.variables(0)) and not differenced:
        others.append(term)  # it reads several periods, as lagsum() does
    obstacle = ""
    if term in x.events:
        obstacle = "does not apply to event(). Use average_effect() or effects()."
    elif panel.treatment in outcome:
        obstacle = (
            f"takes the first term as the treatment, and {term!r} is the lagged outcome. "
            "Put the treatment first."
        )
    elif _periods_skipped(panel):
        obstacle = (
            f"does not apply to a local projection: "
            f"{listing(outcome)} is a control there, and does not carry the effect from "
            f"one period to the next. The effect on {panel.outcome!r} is in effects(). "
            "For the long run, take the outcome of the current period."
        )
    elif others:
        obstacle = (
            "adds up plain lags of one treatment and of the outcome, and cannot follow "
            f"them through {listing(dict.fromkeys(others))}. Write such terms with "
            "lag() or lags(), or remove them."
        )
    return Dynamics(treatment, outcome, obstacle)


def long_run_effect(dynamics: Dynamics, params: pd.Series) -> tuple[float, Array]:
    """Return the long-run effect, ``sum(b) / (1 - sum(rho))``, and its gradient.

    b holds the coefficients of the treatment with its lags and leads, and rho those of the
    lagged outcome.
    """
    if dynamics.obstacle:
        raise PanelDataError(f"long_run() {dynamics.obstacle}")
    direct, carried = (
        params.index.isin(names) for names in (dynamics.treatment, dynamics.outcome)
    )
    persistence = params[carried].sum()
    if persistence >= 1:
        raise IdentificationError(
            f"There is no long-run effect: the coefficients of {listing(dynamics.outcome)} "
            f"add up to {persistence:.4g}, so a change never dies out. Model the "
            "outcome's growth instead, with diff()."
        )
    effect = params[direct].sum() / (1 - persistence)
    return float(effect), np.asarray((direct + effect * carried) / (1 - persistence))
