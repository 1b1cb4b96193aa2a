"""How alike the treated and the untreated are, before and after adjustment."""

import numpy as np
import pandas as pd

from ...panel.data import Panel
from ...solvers.binary_likelihood import log_probability
from ...stages import balance
from ...support.types import Array
from .options import StructuralPlan
from .pairs.g_estimation import PairResiduals
from .pairs.logit import fit_pair_logit
from .pairs.partners import Pairing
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
    names = [*block.names, f"unit_mean({name})"]
    unweighted = [balance.group_weights(d[period] == 1, sampling) for period in windows]
    tables: list[Array] = []
    if details.weighting is None:
        # The means are compared within pairs of periods, which no row weights express.
        pairing = Pairing(panel)
        logit = fit_pair_logit(pairing, plan.gap)
        residuals = PairResiduals(pairing, logit, details.rows, plan.window, plan.gap)
        for j, (period, before) in enumerate(zip(windows, unweighted, strict=True)):
            deviation = balance.pooled_deviation(x[period], before)[:, None]
            gaps = residuals.differences(j, x, sampling)
            gaps[np.isnan(deviation[:, 0])] = np.nan  # one group is empty
            tables.append(balance.standardize(gaps, deviation))
    else:
        logs = -log_probability(details.weighting.margin[windows], plan.link)
        for period, before, log in zip(
            windows, unweighted, logs.cumsum(axis=0), strict=True
        ):
            after = before * np.exp(log - log.max())
            table = balance.balance_table(x[period], names, before, after)
            tables.append(table[["std_diff_before", "std_diff_after"]].to_numpy())
    index = pd.MultiIndex.from_product(
        [range(plan.window), names], names=["lag", "term"]
    )
    return pd.DataFrame(np.vstack(tables[::-1]), index, ["unweighted", "weighted"])
