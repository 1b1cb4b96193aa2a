"""Signs that a fit's models are too simple, which can be read without a further estimate."""

import numpy as np
from numpy.linalg import norm

from ...support.types import Array
from .nuisance import FirstStage
from .outcomes import CentredOutcome

#: A square must be this many standard errors from having no part in the outcome.
_CURVED = 3
#: A learner's loss must be this many standard errors above the default model's.
_WORSE = 2


def _t_ratio(stage: FirstStage, terms: Array) -> float:
    """Test that the mean of `terms` is zero, with errors clustered by group."""
    totals = stage.sample.group_totals(terms)
    error = norm(totals - totals.sum() * stage.sample.group_weights)
    return float(totals.sum() / error) if error > 0 else 0.0


def curved_covariates(stage: FirstStage, outcome: CentredOutcome) -> list[str]:
    """List the covariates whose square is missing from the regression for the levels.

    These are score tests. The regression's residual is correlated with x^2 if the outcome is
    curved in x, and with (w - midpoint) x^2 if the effect is. A covariate with two values
    equals a linear function of its square, and so is never listed.
    """
    if outcome.within is None:
        return []
    resid, x = outcome.within.resid, stage.features.covariates
    if norm(resid) <= 1e-6 * norm(outcome.values):  # only rounding error is left
        return []
    crossed, found = resid * (stage.sample.d - stage.design.midpoint), []
    for name, column in zip(x.names, x.values.T, strict=True):
        square = (column - column.mean()) ** 2
        variance = square.mean()
        square -= variance
        if norm(square) > 1e-6 * variance * len(square) ** 0.5 and any(
            abs(_t_ratio(stage, square * u)) > _CURVED for u in (resid, crossed)
        ):
            found.append(name)
    return found


def worse_learners(stage: FirstStage, outcome: CentredOutcome) -> list[str]:
    """Name the options whose learner has a larger held-out squared error than the default."""
    settings, sample, found = stage.settings, stage.sample, []
    if sample.folds.count == 1:
        return []
    if settings.propensity:
        default = stage.with_settings(propensity=None).propensity
        excess = (sample.d - stage.propensity) ** 2 - (sample.d - default) ** 2
        if _t_ratio(stage, excess) > _WORSE:
            found.append("propensity")
    excess = np.zeros(len(sample.d))
    for arm, learned in outcome.learned.items():
        default = stage.design.linear_model(arm).predict(outcome.values)
        loss = (outcome.values - learned) ** 2 - (outcome.values - default) ** 2
        excess += loss if arm is None else loss * sample.arms[arm]
    if _t_ratio(stage, excess) > _WORSE:
        found.append("outcome")
    return found
