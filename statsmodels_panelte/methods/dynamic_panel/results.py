"""Results of dynamic panel GMM."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from statsmodels.sandbox.regression.gmm import GMMResults
from statsmodels.stats.contrast import ContrastResults

from ...base.results import PanelResults
from ...inference.hypotheses import NotAvailable, chi2_test
from ...reporting.drawing import BLUE, GREY, figure_axes, label_axes
from ...solvers.gmm_results import gmm_results
from ...support.cautions import warn
from ...support.errors import IdentificationError, PanelDataError, listing
from ...support.options import choice, inapplicable, integer, number
from ...support.types import Array
from ..fixed_effects.dynamics import long_run_effect
from .anderson_rubin import anderson_rubin_set
from .cautions import moments_rejected_everywhere
from .estimator import DynamicFit
from .reported_moments import reported_moments
from .response import response_path
from .solution import DynamicSolution
from .specification_tests import Statistic, serial_correlation

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_HORIZON, _LONGEST_HORIZON = 10, 1_000


def _computed(statistic: Statistic, test: str) -> Statistic:
    if statistic.obstacle:
        raise IdentificationError(f"{test} cannot be computed: {statistic.obstacle}.")
    return statistic


def _normal_test(value: float) -> ContrastResults:
    """Wrap a standard normal statistic as statsmodels wraps a test of one restriction."""
    z = np.array([value])
    result = ContrastResults(statistic=z, effect=z, sd=np.ones(1), distribution="norm")
    result.statistic, result.pvalue = value, float(result.pvalue)
    return result


class DynamicPanelResults(PanelResults[DynamicFit, Array]):
    """Results of `DynamicPanel`.

    Besides what all results offer, these test the instruments and follow the effect
    over time. The tests allow for the fit's clusters and sampling weights.
    """

    def _solution(self) -> DynamicSolution:
        return self.model._solution(self._panel, self._request, self._stats.method)

    @property
    def n_instruments(self) -> int:
        """The number of linearly independent instruments, period dummies included."""
        return self._stats.n_instruments

    @property
    def first_stage_f(self) -> pd.Series:
        """For each instrumented regressor, its effective first-stage F given the others.

        It is near one if the instruments are irrelevant, and is clustered by unit.
        """
        return pd.Series(self._stats.first_stage_f, dtype=float, name="first_stage_f")

    @property
    def period_effects(self) -> pd.Series:
        """The period effects, against the first period that has complete rows."""
        if self._stats.period_effects.empty:
            raise NotAvailable(
                "The model has no period effects. Name the period after the bar."
            )
        return self._stats.period_effects.rename("period_effect")

    def jtest(self) -> ContrastResults:
        """Test that all the instruments are valid, with Hansen's J.

        Returns
        -------
        ContrastResults
            With ``statistic``, ``df`` and ``pvalue``.

        Notes
        -----
        J is the least value of the efficient GMM objective, so a one-step fit reports
        that of the two-step estimate. The test loses its power as the number of
        instruments nears that of the clusters.
        """
        found = _computed(self._stats.hansen, "Hansen's J")
        return chi2_test(found.value, found.df)

    def difference_in_hansen(self) -> ContrastResults:
        """Test the instruments of the equations in levels, taking the others as valid.

        Returns
        -------
        ContrastResults
            With ``statistic``, ``df`` and ``pvalue``.

        Notes
        -----
        This is J, less J without the lagged changes and without the exogenous
        regressors in levels. Both use the same estimate of the moments' covariance.
        A rejection speaks for difference GMM over the system.
        """
        found = _computed(self._stats.difference_in_hansen, "The difference in J")
        return chi2_test(found.value, found.df)

    def ar_test(self, order: int = 2) -> ContrastResults:
        """Test for serial correlation in the differenced residuals (Arellano and Bond).

        Parameters
        ----------
        order : int
            How many periods apart the residuals are.

        Returns
        -------
        ContrastResults
            With a standard normal ``statistic`` and its ``pvalue``.

        Notes
        -----
        Differencing makes neighbouring errors correlate, so order 1 should reject. If
        order 2 does, second lags are not valid instruments.
        """
        order, kept = integer("order", order, 1), self._stats.serial_correlation
        if order <= len(kept):
            found = kept[order - 1]
        else:
            solution = self._solution()
            (found,) = serial_correlation(
                solution, solution.panel.unit_clusters, [order]
            )
        return _normal_test(_computed(found, f"The AR({order}) test").value)

    def anderson_rubin(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return a confidence set that is valid however weak the instruments are.

        It is for the coefficient of the only instrumented regressor, which is usually
        the lagged outcome.

        Parameters
        ----------
        alpha : float
            One minus the set's coverage.

        Returns
        -------
        DataFrame
            A row of ``ci_low`` and ``ci_high`` for each interval of the set. It is
            unbounded if the instruments say little, and has no rows if they
            contradict each other at every value.
        """
        alpha, names = (
            number("alpha", alpha, 0, 1, strict=True),
            self._stats.first_stage_f,
        )
        if len(names) != 1:
            raise IdentificationError(
                "anderson_rubin() is for a model with one instrumented regressor, and "
                f"this one has {listing(names) or 'none'}. Use conf_int()."
            )
        solution, column = (
            self._solution(),
            self._estimate.names.index(next(iter(names))),
        )
        pieces = anderson_rubin_set(
            solution, solution.panel.unit_clusters, column, alpha
        )
        if not len(pieces):
            warn(moments_rejected_everywhere(alpha))
        return pd.DataFrame(pieces, columns=["ci_low", "ci_high"])

    def long_run(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the effect of a lasting unit change, once the outcome has settled.

        Parameters
        ----------
        alpha : float
            One minus the interval's coverage.

        Returns
        -------
        DataFrame
            One row, with the columns of `effects`.

        Notes
        -----
        This is the sum of the coefficients of the treatment and its lags, over one less
        the sum of the lagged outcome's. The error is the delta method's.
        """
        dynamics = self._stats.dynamics
        effect, gradient = long_run_effect(dynamics, self.params)
        label = [dynamics.treatment[0]]
        return self._delta(np.array([effect]), gradient[None], label, alpha)

    def response(self, horizon: int = _HORIZON, alpha: float = 0.05) -> pd.DataFrame:
        """Return the effect of a lasting unit change of the treatment, period by period.

        Parameters
        ----------
        horizon : int
            The last period after the change, up to 1,000.
        alpha : float
            One minus the intervals' coverage.

        Returns
        -------
        DataFrame
            The columns of `effects`, from period 0 on. They tend to `long_run`. If the
            formula's first term is the lagged outcome, the response is to a single
            shock of one to the outcome.
        """
        number("horizon", integer("horizon", horizon), 0, _LONGEST_HORIZON)
        if (lags := self._stats.response_lags) is None:
            raise PanelDataError(
                "response() follows plain lags of one treatment and of the outcome, and "
                "the formula has leads or other terms built from them. Use effects()."
            )
        path, gradient = response_path(self.params.to_numpy(), *lags, int(horizon))
        return self._delta(
            path, gradient, pd.RangeIndex(len(path), name="period"), alpha
        )

    @property
    def gmm_results(self) -> GMMResults:
        """The fit as statsmodels' own GMM results, built on demand.

        It has these estimates, this covariance and this J. Its moments are the
        combinations of the instruments that the period effects do not move.
        """
        moments = reported_moments(
            self._solution(), len(self.params), self._stats.hansen
        )
        return gmm_results(moments, self.params, self.cov_params_default)

    def plot(
        self,
        ax: Axes | None = None,
        *,
        kind: str | None = None,
        horizon: int | None = None,
        alpha: float = 0.05,
    ) -> Figure:
        """Draw how the effect builds up over time, or the effects themselves.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw.
        kind : {"response", "effects"}, optional
            The path of `response`, which is the default wherever the formula allows it;
            or the estimates with their intervals.
        horizon : int, optional
            For "response", the last period; by default 10.
        alpha : float
            One minus the intervals' coverage.

        Returns
        -------
        Figure
        """
        lags = self._stats.response_lags
        if kind is None:
            kind = "effects" if lags is None and horizon is None else "response"
        if choice("kind", kind, ("response", "effects")) == "effects":
            inapplicable("to kind='effects'", horizon=horizon)
            return super().plot(ax, alpha=alpha)
        table = self.response(_HORIZON if horizon is None else horizon, alpha)
        figure, ax = figure_axes(ax)
        ax.axhline(0, color=GREY, linewidth=0.8)
        band = table.index, table["ci_low"], table["ci_high"]
        ax.fill_between(*band, color=BLUE, alpha=0.2, linewidth=0)
        ax.plot(table.index, table["estimate"], "o-", color=BLUE)
        ax.locator_params(axis="x", integer=True)
        outcome, treatment = self.model.endog_names, self._stats.dynamics.treatment[0]
        change = f"{treatment} rose by one" if lags and lags[0] else "a shock of one"
        label_axes(
            ax,
            f"Periods since {change}",
            f"Change in {outcome}, with {100 * (1 - alpha):g}% intervals",
        )
        return figure

    def _summary_notes(self, alpha: float) -> list[str]:
        stats, lines = self._stats, []
        tests = {"Hansen's J": stats.hansen}
        if self.model.system:
            tests["Difference in J for the equations in levels"] = (
                stats.difference_in_hansen
            )
        tests |= {
            f"AR({k})": s for k, s in enumerate(stats.serial_correlation, start=1)
        }
        for name, found in tests.items():
            if found.obstacle:
                lines.append(f"{name}: not available, since {found.obstacle}.")
            elif found.df:
                pvalue = chi2_test(found.value, found.df).pvalue
                lines.append(
                    f"{name}: chi2({found.df}) = {found.value:.2f}, p = {pvalue:.3f}."
                )
            else:
                pvalue = _normal_test(found.value).pvalue
                lines.append(f"{name}: z = {found.value:.2f}, p = {pvalue:.3f}.")
        if stats.first_stage_f:
            each = (f"{f:.1f} for {name}" for name, f in stats.first_stage_f.items())
            lines.append(f"First-stage F: {'; '.join(each)}.")
        return lines
