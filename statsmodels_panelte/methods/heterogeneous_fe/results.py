"""The results of the model of effects that vary with the fixed effect."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from statsmodels.sandbox.regression.gmm import GMMResults
from statsmodels.stats.contrast import ContrastResults

from ...base.results import PanelResults
from ...inference import hypotheses
from ...inference.estimate import Estimate
from ...inference.regression import regress
from ...panel.data import Panel
from ...reporting.drawing import figure_axes
from ...reporting.tables import figure
from ...solvers.gmm_results import gmm_results
from ...support.cautions import warn
from ...support.errors import IdentificationError
from ...support.options import choice, flag, number
from ...support.types import Array
from . import cautions, plots
from .anderson_rubin import AndersonRubin, linear_form_estimate
from .conditioning import build_design
from .estimator import reported_moments
from .moments import POPULATIONS
from .records import HeterogeneousStats, from_version_1

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def _fixed_effects(panel: Panel) -> Estimate:
    """Fit the same formula with one common effect."""
    x = panel.x
    return regress(
        panel.y, x.values, x.names, weights=panel.weights, effects=panel.effects
    )


class HeterogeneousFEResults(PanelResults[HeterogeneousStats, None]):
    """The results of `HeterogeneousFE`.

    The parameters are ``ATE[<period>]`` (or ``ATE``), ``gamma``, ``alpha1``,
    ``beta1[<term>]`` and ``beta0[<term>]``, less those that an option fixes.
    """

    _from_version_1 = staticmethod(from_version_1)

    @property
    def gmm_results(self) -> GMMResults:
        """The fit as statsmodels' own GMM results, built on demand.

        It has these estimates, this covariance and this J. Its observations are the
        units, or the clusters that were given to ``fit``, and its moments are those of
        section 3.2 on the standardised data.
        """
        fit = self._current()
        system = reported_moments(
            fit._panel, self.model._restrictions, self._stats.method
        )
        return gmm_results(system, self.params, self.cov_params_default)

    @property
    def converged(self) -> bool:
        """Whether the minimisation met its tolerance."""
        return self._stats.converged

    @property
    def first_stage_f(self) -> float:
        """The robust F for predicting the movers' untreated level; weak below 10."""
        self._require_gamma("first stage")
        assert self._stats.first_stage_f is not None
        return self._stats.first_stage_f

    def _require_gamma(self, what: str) -> None:
        if self.model.gamma is not None:
            raise hypotheses.NotAvailable(
                f"gamma was fixed at {self.model.gamma:g}, so there is no {what}. Fit "
                "the model without gamma=."
            )

    def _gradient(self, names: list[str]) -> Array:
        """Return the rows of the identity matrix that select these parameters."""
        return np.eye(len(self.params))[self.params.index.get_indexer(names)]

    def effects(
        self,
        alpha: float = 0.05,
        *,
        simultaneous: bool = False,
        population: str = "all",
    ) -> pd.DataFrame:
        """Return the average effects, for all units or for some.

        Parameters
        ----------
        alpha : float
            One minus the intervals' coverage.
        simultaneous : bool
            Widen the intervals so that they cover all the periods at once.
        population : {"all", "treated", "untreated", "movers"}
            Whom to average over: everyone; those treated, or untreated, in the
            period; or units whose treatment ever changes. A period in which the
            population is empty has no row.

        Returns
        -------
        DataFrame
            Columns ``estimate``, ``std_err``, ``pvalue``, ``ci_low``, ``ci_high``.
        """
        if choice("population", population, POPULATIONS) == "all":
            return super().effects(alpha, simultaneous=simultaneous)
        simultaneous = flag("simultaneous", simultaneous)
        estimate, cov = self._derive(
            self.model._estimator(**self._options, population=population)
        )
        own = slice(len(estimate.causal))
        index = pd.Index(estimate.causal, name=population)
        return hypotheses.effect_table(
            estimate.params[own], cov[own, own], index, alpha, self._df, simultaneous
        )

    def intercepts(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the constants of eq. 5 and 6: alpha1, and alpha0 = -alpha1 / gamma.

        Parameters
        ----------
        alpha : float
            One minus the intervals' coverage.

        Returns
        -------
        DataFrame
            As `effects`; alpha0's standard error is by the delta method.
        """
        if not self.model.intercepts:
            raise hypotheses.NotAvailable(
                "The model was built with intercepts=False, so it has none."
            )
        alpha1, gamma = (
            self.params["alpha1"],
            self.params.get("gamma", self.model.gamma),
        )
        gradient = self._gradient(["alpha1"]) * np.array([[1], [-1 / gamma]])
        if self.model.gamma is None:
            gradient[1:] += self._gradient(["gamma"]) * alpha1 / gamma**2
        values = np.array([alpha1, -alpha1 / gamma])
        return self._delta(values, gradient, ["alpha1", "alpha0"], alpha)

    def slope_differences(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return beta1 - beta0: how the effect changes with each covariate.

        Parameters
        ----------
        alpha : float
            One minus the intervals' coverage.

        Returns
        -------
        DataFrame
            As `effects`, with a row for each covariate and period dummy.
        """
        if self.model.common_slopes:
            raise hypotheses.NotAvailable(
                "common_slopes=True sets every difference to zero. Fit without it."
            )
        terms = self._stats.terms
        treated, untreated = (
            self._gradient([f"{arm}[{term}]" for term in terms])
            for arm in ("beta1", "beta0")
        )
        gradient = treated - untreated
        return self._delta(gradient @ self.params.to_numpy(), gradient, terms, alpha)

    def jtest(self) -> ContrastResults:
        """Test the overidentifying restrictions, by Hansen's J.

        Returns
        -------
        ContrastResults
            With ``statistic``, ``pvalue`` and ``df``. The test allows for sampling
            weights, and for the clusters that were given to ``fit``.
        """
        j, df = self._stats.j, self._stats.j_df
        if not df:
            raise IdentificationError(
                "The model is exactly identified, so J has nothing to test. Add an "
                "instrument."
            )
        if j is None:
            raise IdentificationError(
                f"There are too few clusters to test {df} restrictions. Use fewer "
                "instruments, or smaller clusters."
            )
        return hypotheses.chi2_test(j, df)

    def heterogeneity_test(self) -> ContrastResults:
        """Test gamma = 1: that the effect is unrelated to the fixed effect.

        Returns
        -------
        ContrastResults
            A Wald test, with ``statistic``, ``pvalue`` and ``df``. Under weak
            instruments, look for 1 in `gamma_confidence_set` instead.
        """
        self._require_gamma("test of it")
        gap, error = self.params["gamma"] - 1, self.bse["gamma"]
        return hypotheses.wald(np.array([gap]), np.array([[error**2]]), "gamma")

    def _anderson_rubin(self) -> AndersonRubin:
        self._require_gamma("confidence set for it")
        options, kept = self.model._restrictions, self._stats.mover_moments
        if self.df_resid_inference < len(kept):
            raise IdentificationError(
                f"There are too few clusters to test {len(kept)} moment conditions. "
                "Use fewer instruments, or smaller clusters."
            )
        scaling = build_design(self._panel, options).scaling
        estimate, cov = self._derive(
            partial(linear_form_estimate, options=options, scaling=scaling, kept=kept)
        )
        return AndersonRubin(estimate.params, cov, options.intercepts)

    def gamma_confidence_set(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the Anderson-Rubin set for gamma, valid under weak instruments.

        Parameters
        ----------
        alpha : float
            One minus the set's coverage.

        Returns
        -------
        DataFrame
            Columns ``ci_low`` and ``ci_high``, with a row for each interval. An infinite
            end says that the instruments cannot bound gamma. No rows, with a
            warning, says that the data reject the model at every gamma.
        """
        alpha = number("alpha", alpha, 0, 1, strict=True)
        test = self._anderson_rubin()
        intervals = test.confidence_set(alpha, self.params["gamma"], self.bse["gamma"])
        if not len(intervals):
            warn(cautions.empty_gamma_set(alpha))
        return pd.DataFrame(intervals, columns=["ci_low", "ci_high"])

    def plot(
        self, ax: "Axes | None" = None, *, kind: str = "effects", alpha: float = 0.05
    ) -> "Figure":
        """Draw the effects, or the evidence on gamma.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw.
        kind : {"effects", "gamma"}
            The effect in each period beside the fixed-effects coefficient; or the
            Anderson-Rubin and Wald p-values of each value of gamma.
        alpha : float
            One minus the intervals' coverage.

        Returns
        -------
        Figure
        """
        alpha = number("alpha", alpha, 0, 1, strict=True)
        if choice("kind", kind, ("effects", "gamma")) == "gamma":
            test = self._anderson_rubin()
            picture, ax = figure_axes(ax)
            plots.draw_gamma(ax, test, self.params["gamma"], self.bse["gamma"], alpha)
            return picture
        panel = self._panel
        try:
            linear, cov = self._derive(_fixed_effects)
            table = self._table(linear.params[:1], cov[:1, :1], ["fe"], alpha)
            baseline = table.iloc[0]
        except IdentificationError as error:
            warn(cautions.no_fixed_effects_baseline(str(error)))
            baseline = None
        picture, ax = figure_axes(ax)
        period = None if self.model.pooled else panel.periods.name
        plots.draw_effects(
            ax, self.effects(alpha), baseline, period, panel.outcome, alpha
        )
        return picture

    def _facts(self) -> dict[str, str]:
        """Add alpha0 = -alpha1 / gamma to the summary's header, as it is not in `params`."""
        if not self.model.intercepts:
            return super()._facts()
        row = self.intercepts().loc["alpha0"]
        alpha0 = {"alpha0": figure(row.estimate), "alpha0 std err": figure(row.std_err)}
        return super()._facts() | alpha0
