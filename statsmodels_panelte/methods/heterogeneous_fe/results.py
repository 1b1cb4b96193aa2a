"""The results of the model of effects that vary with the fixed effect."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.sandbox.regression.gmm import GMMResults
from statsmodels.stats.contrast import ContrastResults

from ...base.results import PanelResults
from ...inference import hypotheses
from ...inference.covariance import Covariance
from ...inference.estimate import Estimate
from ...inference.regression import regress
from ...panel.data import Panel
from ...reporting.drawing import figure_axes
from ...reporting.tables import figure
from ...solvers.gmm_results import gmm_results
from ...support.cautions import held_warnings, warn
from ...support.clock import clock
from ...support.errors import IdentificationError
from ...support.options import choice, flag, inapplicable, number
from ...support.parallel import counting
from ...support.types import Array
from . import cautions, description, plots
from .anderson_rubin import AndersonRubin, linear_form_estimate
from .estimator import HeterogeneousEstimator
from .jackknife import uses_default_jackknife
from .moments import POPULATIONS
from .movers import movers_estimate
from .partition import standardised_panel
from .records import FIRST_STEP, HeterogeneousStats, from_version_1
from .sensitivity import leaves_unbounded, read_gammas, spanning
from .weighting import parameters_only, reported_moments

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: An estimate from this panel, and its covariance.
_Fit: TypeAlias = tuple[Estimate, Covariance]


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
    #: The movers' effects for the summary, kept so that they outlive ``remove_data``.
    _movers_effect: _Fit | None = None

    @property
    def gmm_results(self) -> GMMResults:
        """The fit as statsmodels' own GMM results, built on demand.

        It has these estimates, this covariance and this J. Its observations are the
        units, or the clusters that were given to ``fit``, and its moments are those of
        section 3.2 on the standardised data.
        """
        if self._stats.method == FIRST_STEP:
            raise hypotheses.NotAvailable(
                "The sample is too small to weight the moments, so this fit is not a GMM."
            )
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
        robust: bool = False,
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
            population is empty has no row. If the instruments are weak, or gamma may
            be zero, the movers' effects are estimated without gamma.
        robust : bool
            Give intervals that hold under weak instruments. Each is the union, over
            ``gamma_confidence_set(alpha / 2)``, of the ``1 - alpha / 2`` intervals with
            gamma fixed. It is the whole line if that set reaches zero or infinity.

        Returns
        -------
        DataFrame
            Columns ``estimate``, ``std_err``, ``pvalue``, ``ci_low``, ``ci_high``. A
            union of intervals has no ``std_err`` or ``pvalue``.
        """
        simultaneous = flag("simultaneous", simultaneous)

        def tabulate(fit: _Fit, alpha: float) -> pd.DataFrame:
            names = fit[0].causal
            index = pd.Index(names, name=None if population == "all" else population)
            return self._table_of(
                *fit, names, alpha, index=index, simultaneous=simultaneous
            )

        return self._for_population(tabulate, population, alpha, robust)

    def average_effect(
        self, alpha: float = 0.05, *, population: str = "all", robust: bool = False
    ) -> pd.DataFrame:
        """Return the mean of the periods' effects, each weighted by its number of rows.

        Parameters
        ----------
        alpha, population, robust
            As in `effects`.

        Returns
        -------
        DataFrame
            One row, with the columns of `effects`.
        """
        return self._for_population(self._average, population, alpha, robust)

    def _average(self, fit: _Fit, alpha: float) -> pd.DataFrame:
        """Tabulate the average of a fit's effects over the periods."""
        estimate, covariance = fit
        # Saved format 1 did not keep the periods' weights.
        shares = estimate.about.headline or self._current()._estimate.about.headline
        weights = np.array([[shares.get(name, 0.0) for name in estimate.names]])
        values = weights @ estimate.params
        return self._delta(values, weights, ["ATE"], alpha, covariance=covariance)

    def _with_gamma(self, gamma: float | None, population: str) -> _Fit:
        """Fit again for a population, with gamma fixed at this value or else free."""
        settings: dict[str, Any] = {
            "options": self.model._restrictions._replace(gamma=gamma),
            "population": population,
        }
        with clock("Fitting", len(self._panel)):
            leaves_out = uses_default_jackknife(self._request)
            fit = HeterogeneousEstimator(
                **settings, **self._options, leaves_out=leaves_out
            )
            estimate = fit(self._panel)
            again = partial(parameters_only, method=estimate.stats.method, **settings)
            return self._derived(again, estimate)

    def _movers_without_gamma(self) -> _Fit:
        """Return the movers' effects. A fit on a Dask frame has them without its rows."""
        if self._by_unit is not None and self._movers_effect is not None:
            for caution in self._movers_effect[1].warnings:
                if caution not in self._warnings:
                    warn(caution)
            return self._movers_effect
        estimator = partial(movers_estimate, options=self.model._restrictions)
        return self._derived(estimator, next(iter(self._estimate.auxiliary), None))

    def _for_population(
        self,
        tabulate: Callable[[_Fit, float], pd.DataFrame],
        population: str,
        alpha: float,
        robust: bool,
    ) -> pd.DataFrame:
        """Tabulate a population's effects, with the usual intervals or the robust ones."""
        choice("population", population, POPULATIONS)
        alpha = number("alpha", alpha, 0, 1, strict=True)
        if flag("robust", robust):
            self._require_gamma("confidence set for it")
        if population == "movers" and (robust or self._stats.gamma_in_doubt):
            return tabulate(self._movers_without_gamma(), alpha)
        fit: _Fit = self._estimate, self._covariance
        if population != "all":
            fit = self._with_gamma(self.model.gamma, population)
        table = tabulate(fit, alpha)
        if not robust:
            return table
        table, intervals = table[["estimate"]], self._gamma_intervals(alpha / 2)
        if not len(intervals):
            raise IdentificationError(
                "The data reject the model at every value of gamma, so there is no robust "
                "interval. Reconsider the instruments, or use population='movers', which "
                "needs none."
            )
        if leaves_unbounded(intervals, population):
            warn(cautions.unbounded_effects())
            return table.assign(ci_low=-np.inf, ci_high=np.inf)
        tables = [
            tabulate(self._with_gamma(gamma, population), alpha / 2)
            for gamma in counting(spanning(intervals).tolist(), "values of gamma")
        ]
        return table.assign(
            ci_low=np.min([each["ci_low"] for each in tables], axis=0),
            ci_high=np.max([each["ci_high"] for each in tables], axis=0),
        )

    def sensitivity(
        self,
        gammas: ArrayLike | None = None,
        *,
        population: str = "all",
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Estimate `average_effect` again, with gamma fixed at each of several values.

        Parameters
        ----------
        gammas : list of float, optional
            By default 0.5, 0.75, 1, 1.5 and 2. At 1, the effect is unrelated to the unit's
            level. At 2, it is higher by one wherever that level is higher by one.
        population, alpha
            As in `effects`.

        Returns
        -------
        DataFrame
            By gamma, the columns of `effects`. Unless the model fixes gamma, the column
            ``gamma_pvalue`` has the Anderson-Rubin p-value of each value.
        """
        choice("population", population, POPULATIONS)
        values = read_gammas(gammas)
        tables = [
            self._average(self._with_gamma(gamma, population), alpha)
            for gamma in counting(values, "values of gamma")
        ]
        table = pd.concat(tables).set_axis(pd.Index(values, name="gamma"))
        if self.model.gamma is None and self._can_test_gamma:
            table["gamma_pvalue"] = self._anderson_rubin().pvalues(np.array(values))
        return table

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
        if self._stats.method == FIRST_STEP:
            raise IdentificationError(
                "The units or the movers are too few to weight the moments, so there is "
                "no J. Remove covariates, instruments or the time effect."
            )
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
            With ``statistic``, ``pvalue`` and ``df``. At the 5% level it rejects exactly
            when 1 is outside `gamma_confidence_set`. It is the Wald test if the
            instruments are strong and that test agrees with the set, and otherwise the
            Anderson-Rubin test.
        """
        self._require_gamma("test of it")
        gap, gradient = np.array([self.params["gamma"] - 1]), self._gradient(["gamma"])
        wald = self._wald(gap, gradient, self._covariance, "gamma")
        unity = self._stats.unity_test  # all that is left after remove_data()
        has_rows = self._held is not None
        if (
            self._by_unit is not None
        ):  # with the default errors, that is the test already
            default = (
                self.use_t and len(self._clusters) == 1 and not self._request.options
            )
            has_rows = not (default and self._can_test_gamma)
        if has_rows and (self._can_test_gamma or self._stats.gamma_in_doubt):
            unity = self._anderson_rubin().of_unity()
        if unity is None:
            return wald
        test = hypotheses.chi2_test(*unity[:2])
        test.pvalue = unity[2]
        agree = (wald.pvalue < 0.05) == (test.pvalue < 0.05)
        return wald if agree and not self._stats.gamma_in_doubt else test

    @property
    def _can_test_gamma(self) -> bool:
        """Whether the clusters outnumber the conditions of the Anderson-Rubin test."""
        return self._covariance.df >= len(self._stats.mover_moments)

    def _anderson_rubin(self) -> AndersonRubin:
        self._require_gamma("confidence set for it")
        options, kept = self.model._restrictions, self._stats.mover_moments
        if not self._can_test_gamma:
            raise IdentificationError(
                f"There are too few clusters to test {len(kept)} moment conditions. "
                "Use fewer instruments, or smaller clusters."
            )
        scaling = standardised_panel(self._panel, options).design.scaling
        estimate, covariance = self._derived(
            partial(linear_form_estimate, options=options, scaling=scaling, kept=kept)
        )
        df = np.min(hypotheses.degrees(covariance)) if self.use_t else np.inf
        return AndersonRubin(estimate.params, covariance.matrix, options.intercepts, df)

    def _gamma_intervals(self, alpha: float) -> Array:
        test = self._anderson_rubin()
        return test.confidence_set(alpha, self.params["gamma"], self.bse["gamma"])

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
        intervals = self._gamma_intervals(number("alpha", alpha, 0, 1, strict=True))
        if not len(intervals):
            warn(cautions.empty_gamma_set(alpha))
        return pd.DataFrame(intervals, columns=["ci_low", "ci_high"])

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        kind: str = "effects",
        alpha: float = 0.05,
        gammas: ArrayLike | None = None,
    ) -> "Figure":
        """Draw the effects, or the evidence on gamma.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw.
        kind : {"effects", "gamma", "sensitivity"}
            The effect in each period beside the fixed-effects coefficient, which is the
            movers' effect if gamma is in doubt; the Anderson-Rubin and Wald p-values of
            each value of gamma; or the table of `sensitivity`.
        gammas : list of float, optional
            For ``kind="sensitivity"``, the values of gamma.
        alpha : float
            One minus the intervals' coverage.

        Returns
        -------
        Figure
        """
        alpha = number("alpha", alpha, 0, 1, strict=True)
        if choice("kind", kind, ("effects", "gamma", "sensitivity")) == "sensitivity":
            table = self.sensitivity(gammas, alpha=alpha)
            movers = self._average(self._movers_without_gamma(), alpha).iloc[0]
            picture, ax = figure_axes(ax)
            plots.draw_sensitivity(ax, table, movers, self._panel.outcome, alpha)
            return picture
        inapplicable(f"to kind={kind!r}", gammas=gammas)
        if kind == "gamma":
            test = self._anderson_rubin()
            picture, ax = figure_axes(ax)
            plots.draw_gamma(ax, test, self.params["gamma"], self.bse["gamma"], alpha)
            return picture
        panel = self._panel
        try:
            linear, cov = self._derived(_fixed_effects)
            baseline = self._table_of(linear, cov, linear.names[:1], alpha).iloc[0]
        except IdentificationError as error:
            warn(cautions.no_fixed_effects_baseline(str(error)))
            baseline = None
        picture, ax = figure_axes(ax)
        period = None if self.model.pooled else panel.periods.name
        population = "movers" if self._stats.gamma_in_doubt else "all"
        table = self.effects(alpha, population=population)
        who = "all units" if population == "all" else population
        plots.draw_effects(ax, table, baseline, period, panel.outcome, alpha, who)
        return picture

    def _leading_effect(self, alpha: float) -> pd.Series | None:
        """Return the movers' average effect, if the summary should lead with it."""
        wanted = self._stats.gamma_in_doubt and not self._former
        if wanted and self._movers_effect is None and self._held is not None:
            with held_warnings(), suppress(IdentificationError):
                estimate, covariance = self._movers_without_gamma()
                kept = replace(covariance, draws=None)
                self._movers_effect = estimate.without_data(), kept
        if self._movers_effect is None:
            return None
        return self._average(self._movers_effect, alpha).iloc[0]

    def _summary_notes(self, alpha: float) -> list[str]:
        movers = self._leading_effect(alpha)
        return [] if movers is None else [description.movers_first(movers, alpha)]

    def _facts(self) -> dict[str, str]:
        """Add what is not in `params` to the summary's header.

        That is the movers' effect if gamma is in doubt, and alpha0 = -alpha1 / gamma.
        """
        facts = super()._facts()
        if (movers := self._leading_effect(0.05)) is not None:
            first = {
                "Movers' effect": figure(movers.estimate),
                "Movers' std err": figure(movers.std_err),
            }
            facts = first | facts
        if not self.model.intercepts:
            return facts
        row = self.intercepts().loc["alpha0"]
        return facts | {
            "alpha0": figure(row.estimate),
            "alpha0 std err": figure(row.std_err),
        }
