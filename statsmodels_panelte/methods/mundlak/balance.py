"""The tables of covariate balance and of each term's importance for the treatment."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ...stages import balance
from ...support.parallel import run_jobs
from ...support.types import Array
from .balancing import dummies
from .columns import Columns, joined, standardized
from .nuisance import FirstStage


def _correlation(x: Array, d: Array, weights: Array) -> Array:
    d = d - weights @ d
    return (weights * d) @ x / np.sqrt(weights @ d**2)


def balance_table(stage: FirstStage) -> pd.DataFrame:
    """Relate each covariate and score to the treatment, before and after adjusting."""
    sample, features = stage.sample, stage.features
    scores = replace(
        features.scores, values=sample.groups.expand(features.scores.values)
    )
    periods: list[Columns] = [dummies(p) for p in [features.periods] if p is not None]
    table = joined([features.covariates, *periods, scores])
    weights, d, x = sample.weights, sample.d, standardized(table.values)
    x -= weights @ x
    x /= np.sqrt(weights @ x**2)
    if stage.settings.estimator == "partial":
        before, after = (_correlation(x, w, weights) for w in (d, d - stage.propensity))
    else:
        # The columns already have unit variance in the whole sample.
        compared = balance.balance_table(
            x,
            table.names,
            before=weights * np.array([d, 1 - d]),
            after=weights * np.array([stage.inverse_weights(arm) for arm in (1, 0)]),
            deviation=np.ones(x.shape[1]),
        )
        before, after = compared[["std_diff_before", "std_diff_after"]].to_numpy().T
    return pd.DataFrame({"unadjusted": before, "adjusted": after}, table.names)


def _squared_error(stage: FirstStage) -> float:
    return stage.sample.weights @ (stage.sample.d - stage.propensity) ** 2


def importance_table(stage: FirstStage) -> pd.Series:
    """Refit the treatment's model without each term in turn (Figure C.1)."""
    terms, treatment = stage.features.terms, stage.panel.treatment

    def error_without(term: str) -> float:
        fewer = stage.features.without(term, treatment)
        return _squared_error(replace(stage, features=fewer, warnings=[]))

    # One term at a time: the folds within it are what runs in parallel.
    errors = np.array(run_jobs(error_without, terms, n_jobs=1, label="importance"))
    rise = pd.Series(
        100 * (errors / _squared_error(stage) - 1), terms, name="importance"
    )
    return rise.sort_values(ascending=False, kind="stable")
