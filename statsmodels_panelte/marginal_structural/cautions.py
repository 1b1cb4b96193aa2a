"""Warnings for the regions in which the intervals fall short in simulation."""

import numpy as np

from ..panel.data import Panel
from ..support.errors import listing
from ..support.types import Array
from .propensity import Scores
from .windows import treatment

_FEWEST_PERIODS = 30
_PERIODS_PER_ROOT_OUTCOME = 1.5
_LEAST_EFFECTIVE_SHARE = 0.5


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
        f"The panel is short: the median unit's effect rests on {typical:g} periods, "
        f"where {outcomes:,} outcomes call for about {wanted:,}. Some confounding remains. "
        "In our simulation with 500 units and 10 periods, effects of 1 and 0.3 were "
        "overstated by about 0.1."
    ]


def extreme_weights(log_weights: Array, sampling: Array) -> list[str]:
    """Warn if the stabilised weights cost more than half of the sample."""
    weights = np.exp(log_weights - log_weights.max())
    mean, square = (np.average(weights**k, weights=sampling) for k in (1, 2))
    if (share := mean**2 / square) >= _LEAST_EFFECTIVE_SHARE:
        return []
    return [
        f"Extreme weights: the effective sample size is {share:.0%} of the outcomes, and "
        f"the largest weight is {1 / mean:,.0f} times the mean. Overlap is poor, and with "
        "such weights 95% intervals covered about 90% or less in simulation. Shorten "
        "the window, or use incremental_effects()."
    ]


def uniform_periods(panel: Panel, scores: Scores, windows: Array) -> list[str]:
    """Warn of periods in a window whose effect predicts the treatment exactly."""
    if not scores.uniform.any():
        return []
    periods = panel.periods
    uniform = periods.levels[scores.uniform & periods.any(windows.ravel())]
    if not len(uniform):
        return []
    return [
        f"No overlap in {periods.name!r} = {listing(uniform)}: all movers have the same "
        f"{treatment(panel)[1]!r} there, so it is given probability one. Effects of "
        "those periods rest on the form of the structural model."
    ]
