"""Finding the methods that are left standing and yet give different answers."""

from collections.abc import Mapping
from contextlib import suppress
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ..support.cautions import held_warnings
from .advice import Verdict, main_weights
from .calls import REFUSALS
from .checks import FEWEST_SWITCHING
from .differences import differences


class Disagreement(NamedTuple):
    """Two methods whose main effects differ. `pvalue` is NaN if no test is valid."""

    first: str
    second: str
    pvalue: float


def _pvalue(pair: Mapping[str, Verdict], alpha: float) -> float:
    """Test that two main effects are equal; NaN if the fits have no joint covariance."""
    fits = {name: each.fit for name, each in pair.items() if each.fit is not None}
    if all(fit._covariance.label != "placebo" for fit in fits.values()):
        weights = {name: dict(main_weights(fit)[1]) for name, fit in fits.items()}
        with suppress(*REFUSALS), held_warnings():
            return float(differences(fits, weights, alpha)["pvalue"].iloc[0])
    return np.nan


def disagreements(
    standing: Mapping[str, Verdict], mover_clusters: int, alpha: float
) -> list[Disagreement]:
    """List the pairs of methods that disagree, those with the first method first.

    Two estimates disagree if they are further apart than the smaller of their standard
    errors, and the test of `Comparison.differences` rejects at the level `alpha` divided
    by the number of pairs. Where that test is not valid, their intervals must not overlap.
    """
    effects = {
        k: each.effect for k, each in standing.items() if each.effect is not None
    }
    pairs, found = list(combinations(effects, 2)), []
    for first, second in pairs:
        a, b = effects[first], effects[second]
        if abs(a["estimate"] - b["estimate"]) <= min(a["std_err"], b["std_err"]):
            continue
        pvalue = np.nan
        if mover_clusters >= FEWEST_SWITCHING:
            pvalue = _pvalue({k: standing[k] for k in (first, second)}, alpha)
        apart = a["ci_low"] > b["ci_high"] or b["ci_low"] > a["ci_high"]
        if apart if np.isnan(pvalue) else pvalue < alpha / len(pairs):
            found.append(Disagreement(first, second, pvalue))
    return found
