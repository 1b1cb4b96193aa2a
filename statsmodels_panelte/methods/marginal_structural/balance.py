"""How alike the treated and the untreated are, before and after adjustment."""

import numpy as np
import pandas as pd

from ...panel.data import Panel
from ...support.types import Array
from ..fixed_effects.likelihood import log_probability
from .g_estimation import Residuals
from .options import StructuralPlan
from .pair_logit import fit_pair_logit
from .pairs import Pairing
from .records import StructuralDetails
from .windows import treatment, window_rows


def balance_table(
    panel: Panel, plan: StructuralPlan, details: StructuralDetails
) -> pd.DataFrame:
    """Tabulate standardised differences for each period of the window."""
    (d, name), block = treatment(panel), panel.blocks["propensity"]
    share = panel.unit.mean(np.nan_to_num(d), ~np.isnan(d))
    x = np.column_stack([block.values, panel.unit.expand(share)])
    windows, sampling = window_rows(details.rows, plan.window), panel.mass[details.rows]
    if details.weighting is None:
        pairing = Pairing(panel)
        logit = fit_pair_logit(pairing, plan.gap)
        residuals = Residuals(pairing, logit, details.rows, plan.window, plan.gap)
        gaps = [residuals.differences(j, x, sampling) for j in range(plan.window)]
    else:
        logs = -log_probability(details.weighting.margin[windows], plan.link)
        gaps = [
            _differences(x[period], d[period], sampling, log)
            for period, log in zip(windows, logs.cumsum(axis=0), strict=True)
        ]
    tables = [
        _standardized(gap, x[period], d[period], sampling)
        for gap, period in zip(gaps, windows, strict=True)
    ]
    index = pd.MultiIndex.from_product(
        [range(plan.window), [*block.names, f"unit_mean({name})"]],
        names=["lag", "term"],
    )
    return pd.DataFrame(np.vstack(tables[::-1]), index, ["unweighted", "weighted"])


def _differences(x: Array, d: Array, sampling: Array, log_weights: Array) -> Array:
    """Return treated less untreated means of `x`, before and after weighting."""
    if np.ptp(d) == 0:
        return np.full((x.shape[1], 2), np.nan)
    x = x - x[0]  # so that a constant column is exactly zero
    on, off = d == 1, d == 0
    return np.column_stack(
        [
            np.average(x[on], 0, w[on]) - np.average(x[off], 0, w[off])
            for w in (sampling, sampling * np.exp(log_weights - log_weights.max()))
        ]
    )


def _standardized(gaps: Array, x: Array, d: Array, sampling: Array) -> Array:
    """Divide by the root of the two arms' average variance; NaN if one is empty."""
    if np.ptp(d) == 0:
        return np.full_like(gaps, np.nan)
    x, variances = x - x[0], []
    for arm in (d == 1, d == 0):
        centred = x[arm] - np.average(x[arm], 0, sampling[arm])
        variances.append(np.average(centred**2, 0, sampling[arm]))
    spread = np.sqrt(np.mean(variances, axis=0))[:, None]
    with np.errstate(divide="ignore"):
        return np.divide(gaps, spread, out=np.zeros_like(gaps), where=gaps != 0)
