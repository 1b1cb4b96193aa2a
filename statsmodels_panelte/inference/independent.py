"""Covariances of a regression whose rows are independent.

statsmodels' ``cov_hc2`` and ``cov_hc3`` form the whole hat matrix, and none of its
HC covariances knows of absorbed effects, so the factors are computed here.
"""

import numpy as np

from ..linalg.absorb import DIRECT_LEVELS, Absorber
from ..support.errors import PanelDataError
from ..support.types import Array
from . import sandwich
from .clustered import Inference
from .covariance import Covariance
from .design_matrix import Regression


def _regression(given: Inference) -> tuple[Regression, Array]:
    """Return the regression, and its weights or ones."""
    regression = given.regression
    assert regression is not None
    weights = regression.weights
    return regression, np.ones(len(regression)) if weights is None else weights


def _leverage(given: Inference) -> Array:
    """Return the hat matrix's diagonal, as if the effects were dummies."""
    regression, weights = _regression(given)
    x = regression.design
    leverage = np.einsum("ij,ij->i", x @ regression.inverse, x) * weights
    if not regression.effects:
        return leverage
    absorber = Absorber(regression.effects, regression.weights)
    if not absorber.direct:
        raise PanelDataError(
            f"cov_type={given.request.kind!r} needs leverages, which are not computed when "
            f"the effects besides the largest have over {DIRECT_LEVELS:,} levels. Use 'HC1' "
            "or 'cluster'."
        )
    return leverage + absorber.leverage()


def _described(given: Inference, matrix: Array, assumed: str) -> Covariance:
    kind, df = given.request.kind, _regression(given)[0].df_resid
    return Covariance(matrix, df, kind, f"Standard errors ({kind}) assume {assumed}.")


def nonrobust(given: Inference) -> Covariance:
    """Compute "nonrobust", the classical covariance under `Regression.errors`."""
    regression, weights = _regression(given)
    squares = float(weights @ regression.resid**2)
    variance, factor = 1.0, np.sqrt(weights)
    if regression.errors == "precision":
        variance = squares / regression.df_resid
    elif regression.errors == "equal":
        variance = squares / (weights @ (1 - _leverage(given)))
        factor = weights
    matrix = variance * sandwich.outer_sum(
        regression.outcome_weights() * factor[:, None]
    )
    return _described(given, matrix, "independent errors, of the modelled variance")


def white(given: Inference) -> Covariance:
    """Compute "HC0" to "HC3" (MacKinnon and White 1985).

    Each squared residual is multiplied by 1, n / (n - K), 1 / (1 - h) or 1 / (1 - h)^2,
    where h is the row's leverage.
    """
    regression, kind = _regression(given)[0], given.request.kind
    n = len(regression)
    factor = np.full(n, np.sqrt(n / regression.df_resid) if kind == "HC1" else 1.0)
    if kind in ("HC2", "HC3"):
        one_minus_leverage = 1 - _leverage(given)
        # A row that is fitted exactly, such as a singleton, has no residual.
        one_minus_leverage[one_minus_leverage <= 1e-10] = np.inf
        factor = one_minus_leverage ** (-0.5 if kind == "HC2" else -1)
    terms = regression.influence().values()
    matrix = sandwich.outer_sum(terms * factor[:, None])
    if regression.matching_weights:
        whole = given.estimate.influence.values()
        matrix += sandwich.outer_sum(whole) - sandwich.outer_sum(terms)
    return _described(given, matrix, "independent errors, of any variance")


def stock_watson(given: Inference) -> Covariance:
    """Compute "stock-watson": White's errors without the bias from demeaning (2008)."""
    regression, weights = _regression(given)
    if not regression.effects:
        raise PanelDataError(
            "cov_type='stock-watson' corrects for demeaning, and this model has no "
            "fixed effect. Name one after the bar, or use 'HC1'."
        )
    units = max(regression.effects, key=lambda effect: effect.size)
    rows, squares = regression.outcome_weights(), regression.resid**2
    variances = sandwich.within_variances(squares, weights, units)
    # The degrees-of-freedom factor scales the squared residuals' own term.
    sizes = units.expand(units.counts)
    own = squares * sizes / np.where(sizes > 2, sizes - 2, 1)
    variances += own * ((len(sizes) - units.size) / regression.df_resid - 1)
    matrix = (rows.T * (weights**2 * variances)) @ rows
    return _described(given, matrix, "errors of any variance, uncorrelated over time")
