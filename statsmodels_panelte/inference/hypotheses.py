"""Tables of estimates, linear constraints and Wald tests."""

from __future__ import annotations

import re
from collections.abc import Hashable, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
import patsy
from scipy import special
from statsmodels.stats.contrast import ContrastResults

from ..linalg.least_squares import inverse_root
from ..support.cautions import caution, warn
from ..support.errors import (
    FewClustersWarning,
    IdentificationError,
    PanelDataError,
    listing,
    show,
)
from ..support.options import number
from ..support.types import Array, Hypothesis
from .covariance import Covariance

_BAND_DRAWS = 50_000

#: Degrees of freedom: one number, one for each estimate, or None for the normal.
Degrees: TypeAlias = float | Array | None


class NotAvailable(PanelDataError, AttributeError):
    """A result lacks the attribute; ``hasattr`` and ``inspect`` see it as absent."""


@caution(FewClustersWarning)
def too_many_restrictions(count: int, df: float) -> str:
    """A joint test has more restrictions than its covariance has degrees of freedom."""
    return (
        f"The test has {count} restrictions, and their covariance only {df:.1f} "
        "degrees of freedom, so the p-value is a rough one. Test fewer at once."
    )


def _quantile(level: float, df: Degrees) -> float | Array:
    return special.ndtri(level) if df is None else special.stdtrit(df, level)


def degrees(covariance: Covariance, contrasts: Array | None = None) -> float | Array:
    """Return the degrees of freedom of each row of `contrasts`, or each parameter."""
    effective = covariance.effective_df
    if effective is None:
        return covariance.df
    if contrasts is None:
        return effective.each
    return np.array([effective.of(row) for row in contrasts])


def sup_t(cov: Array, alpha: float, df: Degrees) -> float | Array:
    """Return the 1 - alpha quantile of the largest absolute t, by seeded simulation.

    Where `df` differ, each estimate gets its own t quantile, all at the pointwise
    level that would make a band of normal estimates simultaneous.
    """
    if isinstance(df, np.ndarray):
        return _quantile(special.ndtr(sup_t(cov, alpha, None)), df)
    spread = np.sqrt(cov.diagonal())
    varying = spread > 0
    corr = cov[np.ix_(varying, varying)] / np.outer(spread[varying], spread[varying])
    pointwise = _quantile(1 - alpha / 2, df)
    if len(corr) < 2:
        return pointwise
    values, vectors = np.linalg.eigh(corr)
    root = (vectors * np.sqrt(values.clip(0))) @ vectors.T
    rng = np.random.default_rng(0)
    largest = np.abs(rng.standard_normal((_BAND_DRAWS, len(corr))) @ root).max(axis=1)
    if df is not None:
        largest /= np.sqrt(rng.chisquare(df, _BAND_DRAWS) / df)
    return max(pointwise, np.quantile(largest, 1 - alpha))


def effect_table(
    values: Array,
    cov: Array,
    index: pd.Index | Sequence[Hashable],
    alpha: float,
    df: Degrees,
    simultaneous: bool = False,
) -> pd.DataFrame:
    """Tabulate estimates with t intervals, or normal ones if `df` is None."""
    alpha = number("alpha", alpha, 0, 1, strict=True)
    errors = np.sqrt(cov.diagonal().clip(0))
    exact = np.where(values == 0, 0, np.inf)
    t = np.abs(np.divide(values, errors, out=exact, where=errors > 0))
    critical = sup_t(cov, alpha, df) if simultaneous else _quantile(1 - alpha / 2, df)
    columns = {
        "estimate": values,
        "std_err": errors,
        "pvalue": 2 * (special.ndtr(-t) if df is None else special.stdtr(df, -t)),
        "ci_low": values - critical * errors,
        "ci_high": values + critical * errors,
    }
    return pd.DataFrame(columns, index)


def chi2_test(statistic: float, df: int) -> ContrastResults:
    """Wrap a chi-square statistic as statsmodels does, with a ``df`` attribute too."""
    result = ContrastResults(
        chi2=float(statistic),
        statistic=float(statistic),
        df_denom=df,
        distribution="chi2",
        distargs=(df,),
    )
    result.df = df
    return result


def wald(
    values: Array, cov: Array, subject: str, df_resid: float = np.inf
) -> ContrastResults:
    """Test that all `values` are zero, with the covariance's rank as the df.

    `df_resid` is the covariance's own: one less than the clusters.
    """
    if df_resid < len(values):
        raise IdentificationError(
            f"{subject} has {len(values)} restrictions, and too few clusters to test them: "
            f"{df_resid + 1}. Use smaller clusters, or test fewer."
        )
    root = inverse_root(cov)
    if not root.shape[1]:
        raise IdentificationError(
            f"{subject} has no sampling variation to test against."
        )
    return chi2_test(np.sum((values @ root) ** 2), root.shape[1])


def hotelling(statistic: float, count: int, covariance_df: float) -> ContrastResults:
    """Refer a Wald statistic of `count` restrictions to Hotelling's T-squared.

    This is the test of Pustejovsky and Tipton (2018), who call it AHT.
    """
    df = covariance_df - count + 1
    if df < min(covariance_df, 1) - 1e-6:
        df = min(covariance_df, 1)
        warn(too_many_restrictions(count, float(covariance_df)))
    return ContrastResults(
        F=statistic * df / (covariance_df * count), df_num=count, df_denom=df
    )


def small_sample_pvalue(test: ContrastResults, covariance_df: float) -> ContrastResults:
    """Keep a Wald test's chi-square statistic, and give it the p-value of `hotelling`."""
    test.pvalue = hotelling(test.statistic, test.df, covariance_df).pvalue
    return test


def _respelled(text: str, names: list[str]) -> str:
    """Replace each parameter's name, however it is spaced or quoted, by p0, p1, ..."""
    if not names:
        return text
    order = sorted(range(len(names)), key=lambda j: -len(names[j]))
    loose = [
        r"\s*".join(map(re.escape, re.findall(r"\w+|\S", names[j]))) for j in order
    ]
    pattern = "|".join(rf"(?<![\w.])`?({name})`?(?![\w.])" for name in loose)

    def number_of(match: re.Match[str]) -> str:
        found = match[match.lastindex or 0]
        j = names.index(found) if found in names else order[(match.lastindex or 0) - 1]
        return f" _p{j}_ "

    return re.sub(pattern, number_of, text)


def constraint(given: Hypothesis, names: list[str]) -> tuple[Array, Array]:
    """Parse hypotheses R b = q into (R, q), the same under either formula engine."""
    texts = [given] if isinstance(given, str) else given
    parsed, known = given, names
    if isinstance(texts, list) and texts and all(isinstance(t, str) for t in texts):
        parsed = [_respelled(text, names) for text in texts]
        known = [f"_p{j}_" for j in range(len(names))]
    try:
        result = patsy.DesignInfo(known).linear_constraint(parsed)
    except (patsy.PatsyError, ValueError) as error:
        raise PanelDataError(
            f"Cannot read the hypothesis {show(given)} ({str(error).splitlines()[0]}). "
            f"The parameters are {listing(names, 20)}."
        ) from error
    return result.coefs, result.constants
