"""Results of the linear regression with a bias correction."""

from __future__ import annotations

from ..refusals import refused
from ..results import FixedEffectsResults

_PLAIN = (
    "It holds for least squares, and these coefficients have been corrected. Fit the model "
    "without bias_correction to use it."
)


class BiasCorrectedResults(FixedEffectsResults):
    """Results of `FixedEffects` with ``bias_correction``.

    Residuals, predictions and the R-squared are those of the corrected slopes, with the
    effects refitted. The members that hold only for least squares are refused.
    """

    implicit_weights = refused(_PLAIN)
    negative_weight_share = refused(_PLAIN)
    decomposition = refused(_PLAIN)
    mismatch_factor = refused(_PLAIN)
    bacon = refused(_PLAIN)
    wls_results = refused(_PLAIN)
    wild_test = refused(_PLAIN)
    placebo_pvalues = refused(_PLAIN)
    get_prediction = refused(_PLAIN)
