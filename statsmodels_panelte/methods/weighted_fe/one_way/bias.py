"""The bias that nearest neighbours leave in the one-way designs, and its correction."""

from dataclasses import replace

import numpy as np

from ....inference.regression import regress
from ....linalg.groups import take_rows
from ....panel.data import Panel
from ....stages.switchers.effects import EffectFit
from ....support.errors import IdentificationError
from ..options import MatchingDesign


def with_diagnostics(
    panel: Panel, design: MatchingDesign, effect: EffectFit
) -> EffectFit:
    """Add the summary's count, and for nearest neighbours the bias that is left."""
    if design.name == "nearest":
        effect.correction = _bias_correction(panel, effect)
    label = "Switches" if design.name == "before_after" else "Rows matched"
    effect.facts = {label: effect.counts.targets}
    return effect


def with_matched(panel: Panel) -> Panel:
    """Add the matching variables to the covariates of eq. 21, as ``adjust=True`` does."""
    x, third = panel.x, panel.third
    assert third is not None
    new = [j for j, name in enumerate(third.names) if name not in x.names]
    wider = replace(
        x,
        values=np.vstack([x.values.T, third.values.T[new]]).T,
        names=x.names + [third.names[j] for j in new],
        terms=x.terms + [third.terms[j] for j in new],
        lags=x.lags + [third.lags[j] for j in new],
    )
    return replace(panel, x=wider)


def _bias_correction(panel: Panel, effect: EffectFit) -> float:
    """Return what adjusting for the matched variables would add to the effect."""
    x, weights = with_matched(panel).x, effect.weights
    if len(x.names) == len(panel.x.names) or weights is None:
        return 0.0
    rows = np.flatnonzero(weights)
    try:
        fit = regress(
            panel.y[rows],
            take_rows(x.values, rows),
            x.names,
            weights=weights[rows],
            effects=[panel.effects[0].select(rows)],
            errors="equal",
            overwrite=True,
        )
    except IdentificationError:  # too few rows, so `adjust` is no cure
        return 0.0
    return float(fit.params[0] - effect.params[0])
