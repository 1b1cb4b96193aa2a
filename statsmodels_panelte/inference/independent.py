"""Covariances of a regression whose rows are independent.

statsmodels' ``cov_hc2`` and ``cov_hc3`` form the whole hat matrix, and none of its
HC covariances knows of absorbed effects, so the factors are computed here.
"""

import numpy as np

from ..linalg.absorb import DIRECT_LEVELS, Absorber
from ..support.errors import PanelDataError
from ..support.types import Array
from . import sandwich
from .estimate import Covariance, Estimate, df_resid


def _weights(estimate: Estimate) -> Array:
    weights = estimate.fitted.weights
    return np.ones(len(estimate.scores)) if weights is None else weights


def _leverage(estimate: Estimate, kind: str) -> Array:
    """Return the hat matrix's diagonal, as if the effects were dummies."""
    regression, x = estimate.fitted, estimate.scores
    leverage = np.einsum("ij,ij->i", x @ regression.inverse, x) * _weights(estimate)
    if not regression.effects:
        return leverage
    absorber = Absorber(regression.effects, regression.weights)
    if not absorber.direct:
        raise PanelDataError(
            f"cov_type={kind!r} needs leverages, which are not computed when the "
            f"effects besides the largest have over {DIRECT_LEVELS:,} levels. Use 'HC1' "
            "or 'cluster'."
        )
    return leverage + absorber.leverage()


def _nonrobust(estimate: Estimate) -> Array:
    errors, weights = estimate.fitted.errors, _weights(estimate)
    squares = float(weights @ estimate.resid**2)
    variance, factor = 1.0, np.sqrt(weights)
    if errors == "precision":
        variance = squares / df_resid(estimate)
    elif errors == "equal":
        variance = squares / (weights @ (1 - _leverage(estimate, "nonrobust")))
        factor = weights
    return variance * sandwich.outer_sum(estimate.by_row(factor))


def _white(estimate: Estimate, kind: str) -> Array:
    n = len(estimate.scores)
    factor = np.full(n, np.sqrt(n / df_resid(estimate)) if kind == "HC1" else 1.0)
    if kind in ("HC2", "HC3"):
        room = 1 - _leverage(estimate, kind)
        # A row that is fitted exactly, such as a singleton, has no residual.
        factor = np.where(room > 1e-10, room, np.inf) ** (-0.5 if kind == "HC2" else -1)
    return sandwich.outer_sum(estimate.by_row(estimate.multiplier * factor))


def _stock_watson(estimate: Estimate) -> Array:
    if not estimate.fitted.effects:
        raise PanelDataError(
            "cov_type='stock-watson' corrects for demeaning, and this model has no "
            "fixed effect. Name one after the bar, or use 'HC1'."
        )
    units = max(estimate.fitted.effects, key=lambda effect: effect.size)
    weights, rows, squares = (
        _weights(estimate),
        estimate.by_row(None),
        estimate.resid**2,
    )
    variances = sandwich.within_variances(squares, weights, units)
    # The degrees-of-freedom factor scales the squared residuals' own term.
    sizes = units.expand(units.counts)
    own = squares * sizes / np.where(sizes > 2, sizes - 2, 1)
    variances += own * ((len(sizes) - units.size) / df_resid(estimate) - 1)
    return (rows.T * (weights**2 * variances)) @ rows


def independent_rows(estimate: Estimate, kind: str) -> Covariance:
    """Compute "nonrobust", "HC0" to "HC3", or "stock-watson"."""
    if estimate.regression is None:
        raise PanelDataError(
            f"cov_type={kind!r} needs a single regression with a score for each row, "
            "which this estimate is not. Use 'cluster' or 'bootstrap'."
        )
    if kind == "nonrobust":
        matrix = _nonrobust(estimate)
        assumed = "independent errors, of the modelled variance"
    elif kind == "stock-watson":
        matrix = _stock_watson(estimate)
        assumed = "errors of any variance, uncorrelated over time"
    else:
        matrix, assumed = _white(estimate, kind), "independent errors, of any variance"
    how = f"Standard errors ({kind}) assume {assumed}."
    result = Covariance(matrix, df_resid(estimate), kind, how)
    result.warnings += filter(None, [estimate.regression.caveat])
    return result
