"""Marginal effects of a logit, probit or Poisson regression with absorbed effects."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from ....inference.estimate import Estimate, Estimator
from ....inference.hypotheses import effect_table
from ....linalg.absorb import Absorber
from ....panel.data import Panel
from ....reporting.tables import Grid, Report, figure, paired
from ....support.errors import PanelDataError
from ....support.options import choice, flag
from ....support.types import Array

_METHODS = {
    "dydx": "dy/dx",
    "eyex": "d(lny)/d(lnx)",
    "dyex": "dy/d(lnx)",
    "eydx": "d(lny)/dx",
}


@dataclass(frozen=True)
class MarginsRequest:
    """The options of ``get_margeff``, with the columns that get a discrete change."""

    at: str
    method: str
    dummies: frozenset[str]
    counts: frozenset[str]

    @classmethod
    def read(
        cls,
        panel: Panel,
        fitted: Estimate,
        at: str,
        method: str,
        dummy: bool,
        count: bool,
    ) -> "MarginsRequest":
        """Check the options, and find the 0/1 columns and the counts if asked."""
        at = choice("at", at, ("overall", "mean"))
        method = choice("method", method, _METHODS)
        if (flag("dummy", dummy) | flag("count", count)) and method.endswith("ex"):
            raise PanelDataError(
                f"`dummy` and `count` move a column by whole steps, and method={method!r} "
                f"by a share. Use method='{method[:2]}dx'."
            )
        x, names = panel.x.values[fitted.influence.rows], np.array(panel.x.names)
        whole = ((x >= 0) & (x == np.floor(x))).all(axis=0)
        binary = whole & (x.max(axis=0) == 1)
        dummies, counts = names[binary & dummy], names[whole & ~binary & count]
        return cls(at, method, frozenset(dummies), frozenset(counts))


def _mean_and_derivatives(
    index: Array, link: str, logged: bool
) -> tuple[Array, Array, Array]:
    """Return the mean at this index, or its log, with the first two derivatives."""
    if link == "log":
        value, first, second = index, np.ones_like(index), np.zeros_like(index)
    elif link == "logit":
        value, first = special.log_expit(index), special.expit(-index)
        second = -first * special.expit(index)
    else:
        value = special.log_ndtr(index)
        first = np.sqrt(2 / np.pi) / special.erfcx(-np.sqrt(0.5) * index)
        second = -first * (first + index)
    if logged:
        return value, first, second
    mean = np.exp(value)
    return mean, mean * first, mean * (second + first**2)


def row_effects(
    index: Array,
    x: Array,
    slope: float,
    name: str,
    curve: Callable[[Array], tuple[Array, Array, Array]],
    margins: MarginsRequest,
) -> tuple[Array, Array, Array]:
    """Return each row's effect, and its derivatives in the index and in the slope.

    `curve` gives the mean at an index, or whatever else is moved, with two derivatives.
    """
    if name in margins.dummies or name in margins.counts:
        down, up = (-x, 1 - x) if name in margins.dummies else (-1.0, 1.0)
        low, high = (curve(index + step * slope) for step in (down, up))
        span, by_slope = up - down, up * high[1] - down * low[1]
        return (high[0] - low[0]) / span, (high[1] - low[1]) / span, by_slope / span
    _, first, second = curve(index)
    size = x if margins.method.endswith("ex") else 1.0
    return slope * first * size, slope * second * size, first * size


def margins_estimate(
    panel: Panel,
    link: str,
    margins: MarginsRequest,
    estimator: Estimator,
    fitted: Estimate | None = None,
) -> Estimate:
    """Return the marginal effects in place of the slopes, with their influence.

    For a continuous column j the average marginal effect is ``mean(F'(index) b_j)``. Its
    influence follows by the delta method. Let g be its derivative in each row's index.
    Estimating the slopes contributes through ``g' x~``, where x~ holds the columns with the
    fixed effects projected out. Estimating the fixed effects contributes, for each row, its
    score times the projection of ``g / curvature`` on the effects.
    """
    fitted = fitted or estimator(panel)
    curve = partial(_mean_and_derivatives, link=link, logged=margins.method[:2] == "ey")
    regression, rows, index = fitted.fitted, fitted.influence.rows, fitted.details.index
    shares = panel.mass[rows] / panel.mass[rows].sum()
    params, gradient = fitted.params.copy(), regression.transform.copy()
    index_derivatives = np.zeros((len(index), len(params)), order="F")
    for j, column in enumerate(regression.kept, len(params) - len(regression.kept)):
        point = index, panel.x.values[rows, column]
        if margins.at == "mean":
            point = (
                np.full(len(index), shares @ index),
                np.full(len(index), shares @ point[1]),
            )
        effects, by_index, by_slope = row_effects(
            *point, params[j], fitted.names[j], curve, margins
        )
        params[j], index_derivatives[:, j] = shares @ effects, shares * by_index
        gradient[j] = index_derivatives[:, j] @ regression.design
        gradient[j, j] += shares @ by_slope
    scores, bread = regression.design, gradient @ regression.inverse
    if regression.effects:
        assert regression.weights is not None
        index_derivatives /= regression.weights[:, None]
        index_derivatives -= Absorber(
            regression.effects, regression.weights
        ).residualize(index_derivatives)[0]
        scores = np.hstack([scores, index_derivatives])
        bread = np.hstack([bread, np.eye(len(params))])
        # The added columns are not regressors, so they must not add to the leverage.
        regression = replace(
            regression, inverse=np.pad(regression.inverse, (0, len(params)))
        )
    regression = replace(regression, design=scores, bread=bread)
    return replace(
        fitted, params=params, influence=regression.influence(), regression=regression
    )


class MarginalEffects:
    """The marginal effects that ``get_margeff`` returns, with statsmodels' attribute names.

    Attributes
    ----------
    margeff, margeff_se, tvalues, pvalues : Series
        The effects, their standard errors and their tests.
    margeff_cov : DataFrame
        Their covariance.
    """

    def __init__(
        self,
        effects: pd.Series,
        cov: Array,
        margins: MarginsRequest,
        outcome: str,
        df: float | None,
    ) -> None:
        self.margeff, self._outcome, self._df = effects, outcome, df
        self.margeff_cov = pd.DataFrame(cov, effects.index, effects.index)
        self.margeff_options = {"method": margins.method, "at": margins.at}
        table = self._table(0.05)
        self.margeff_se, self.pvalues = table["std_err"], table["pvalue"]
        self.tvalues = effects / self.margeff_se

    def _table(self, alpha: float) -> pd.DataFrame:
        values, cov = self.margeff.to_numpy(), self.margeff_cov.to_numpy()
        return effect_table(values, cov, self.margeff.index, alpha, self._df)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return confidence intervals that cover with probability ``1 - alpha``."""
        return self._table(alpha)[["ci_low", "ci_high"]].set_axis([0, 1], axis=1)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the effects with their tests and intervals, in statsmodels' columns."""
        table, test = self._table(alpha), "z" if self._df is None else "t"
        table.insert(2, test, self.tvalues)
        columns = [_METHODS[self.margeff_options["method"]], "Std. Err.", test]
        columns += [f"Pr(>|{test}|)", "Conf. Int. Low", "Cont. Int. Hi."]
        return table.set_axis(columns, axis=1)

    def summary(self, alpha: float = 0.05) -> Report:
        """Return a summary of the effects, which prints as text, HTML, LaTeX or CSV."""
        table = self.summary_frame(alpha)
        rows = [
            [figure(b), figure(se), figure(z, 3), f"{p:.3f}", figure(low), figure(high)]
            for b, se, z, p, low, high in table.to_numpy()
        ]
        columns = [*table.columns[:4], f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
        facts = {key.title(): value for key, value in self.margeff_options.items()}
        grids = [
            paired({"Dep. Variable": self._outcome, **facts}),
            Grid(rows, columns, list(table.index)),
        ]
        note = "These hold for the rows used, without any levels that the fit dropped."
        return Report("Marginal Effects", grids, [note])

    def __repr__(self) -> str:
        return self.summary().as_text()
