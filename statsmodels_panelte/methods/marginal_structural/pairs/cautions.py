"""Warnings about the estimator that compares pairs of periods."""

import numpy as np

from ....panel.data import Panel
from ....support.cautions import Caution, Cure, caution
from ....support.errors import IdentificationWarning, PanelDataWarning, counted, listing
from ....support.types import Array
from ..options import StructuralPlan
from ..windows import treatment


@caution(IdentificationWarning)
def small_gap_with_feedback(gap: int, terms: list[str]) -> str:
    """The paired periods are close, and the propensity depends on the past."""
    return (
        f"The gap is only {counted(gap, 'period')}, and the propensity has "
        f"{listing(terms)}. A treatment may then "
        "still move the propensity of the period that it is paired with, which "
        "leaves some bias. sensitivity() shows the estimates at other gaps."
    )


@caution(IdentificationWarning)
def cumulative_treatment_in_propensity(terms: list[str], treatment: str) -> str:
    """The propensity depends on the number of all earlier treatments."""
    return (
        f"The propensity has a cumulative treatment, {listing(terms)}, which "
        "carries each treatment into all later periods, so no gap removes the bias. "
        f"Use a few lags in its place, such as lagsum({treatment}, 1, 2), or compare "
        "gaps with sensitivity()."
    )


@caution(IdentificationWarning)
def covariate_remembers_treatment(
    term: str,
    treatment: str,
    persistence: float,
    left: float,
    gap: int,
    cure: Cure | None,
) -> str:
    """A propensity term responds to treatment, and keeps `left` log-odds past the gap."""
    advice = (
        "The panel is too short for a gap that would remove this. estimator='iptw' "
        "allows for such a term, but has a bias of its own in short panels: compare both."
    )
    return (
        f"The propensity term {term!r} remembers treatment: it responds to {treatment!r}, "
        f"and keeps about {persistence:.0%} of a change from one period to the next. After "
        f"the gap of {counted(gap, 'period')}, a treatment still moves the log-odds of "
        f"treatment by about {left:.2f}. Pairs assume that it moves nothing, so the "
        f"effects are biased. {f'Use {cure}.' if cure else advice}"
    )


@caution(PanelDataWarning)
def constant_outcome_in_pairs(outcome: str) -> str:
    """The outcome is the same in all the rows used."""
    return (
        f"The outcome {outcome!r} has no variation in the rows used, so the standard "
        "errors and p-values are rounding noise. Check that column."
    )


@caution(IdentificationWarning)
def lags_without_pairs(
    lags: list[int], time: str, periods: str, gap: int, treatment: str
) -> str:
    """Some lags of the window are in no pair. `periods` lists their periods' labels."""
    return (
        f"No overlap at lag {listing(lags)} of the window ({time!r} = {periods}): no pair "
        f"of periods {gap} or more apart compares {treatment!r} there. Effects of those "
        "periods rest on the form of the structural model."
    )


def check_outcome_varies(panel: Panel, rows: Array) -> list[Caution]:
    """Warn of an outcome that is the same in all of `rows`."""
    return (
        [] if np.ptp(panel.y[rows]) > 0 else [constant_outcome_in_pairs(panel.outcome)]
    )


def check_window_is_paired(
    panel: Panel, plan: StructuralPlan, windows: Array, compared: Array
) -> list[Caution]:
    """Warn of periods of the window that are compared with no other, in any unit."""
    lags = np.flatnonzero(~compared[::-1].any(axis=1))
    if not len(lags):
        return []
    time, name = panel.periods, treatment(panel)[1]
    labels = listing(time.levels[np.unique(time.codes[windows[::-1][lags]])])
    return [lags_without_pairs(lags.tolist(), time.name, labels, plan.gap, name)]
