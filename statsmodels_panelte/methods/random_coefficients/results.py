"""Results of the correlated random coefficients model."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.sandbox.regression.gmm import GMMResults
from statsmodels.stats.contrast import ContrastResults

from ...base.results import PanelResults
from ...inference.covariance import Covariance
from ...inference.estimate import Estimate, Estimator
from ...inference.hypotheses import NotAvailable
from ...reporting.drawing import figure_axes
from ...solvers.gmm_results import gmm_results
from ...support.cautions import warn
from ...support.errors import IdentificationError, PanelDataError
from ...support.options import choice, inapplicable, interval
from ...support.parallel import counting
from . import cautions, local_linear, plots
from .bandwidths import Determinants, further_bandwidths
from .cross_validation import cv_curve
from .derivatives import At, TermDerivatives
from .estimator import AverageEffects, design_for, reported_moments
from .options import SlopeOptions, read_grid
from .records import SlopeDetails, SlopeStats, from_version_1
from .remedies import Remedies
from .stayers import check_bounded, effect_bounds, stayer_trends
from .treated import check_binary, effect_in_arm
from .unit_weights import UnitCovariances

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MULTIPLES = (1 / 8, 1 / 4, 1 / 2, 1, 2, 4)
_FEW_MOVERS = 10


class CorrelatedRandomCoefficientsResults(PanelResults[SlopeStats, SlopeDetails]):
    """Results of `CorrelatedRandomCoefficients`.

    Every table and test uses the kind of standard error that was fitted.
    """

    _from_version_1 = staticmethod(from_version_1)

    @property
    def _settings(self) -> SlopeOptions:
        return self.model._settings

    @property
    def bandwidth(self) -> float:
        """The absolute determinant up to which a unit is a stayer."""
        return self._stats.bandwidth

    @property
    def stayer_share(self) -> float:
        """The stayers' share of the units used, weighted if there are weights."""
        return self._stats.stayer_share

    @property
    def error_cov(self) -> pd.DataFrame:
        """The errors' covariance over the periods, as given or estimated.

        An estimate leaves out whatever a unit's own coefficients absorb, such as an
        error that it has in every period.
        """
        if isinstance(self._settings.error_cov, UnitCovariances):
            raise NotAvailable(
                "Each unit has the matrix that was given as `error_cov`."
            )
        cov = self._stats.error_cov
        if cov is None and self._settings.error_cov is not None:  # in an old file
            cov = self._current()._stats.error_cov
        if cov is None:
            raise NotAvailable(
                "The fit has no covariance over the periods. Build the model with "
                "error_cov='estimate'."
            )
        return cov.copy()

    @property
    def gmm_results(self) -> GMMResults:
        """The fit as statsmodels' own GMM results, built on demand.

        It has these estimates and this covariance. Its observations are the units, or
        the clusters that were given to ``fit``. It is exactly identified, so its J is
        zero and has no p-value.
        """
        system = reported_moments(self._current()._panel, self._settings)
        return gmm_results(system, self.params, self.cov_params_default)

    def effects(
        self,
        alpha: float = 0.05,
        *,
        simultaneous: bool = False,
        population: str | None = None,
    ) -> pd.DataFrame:
        """Return the average effects, as fitted or in a population.

        Parameters
        ----------
        alpha : float
            One minus the intervals' coverage.
        simultaneous : bool
            Widen the intervals so that they cover all the effects at once.
        population : {"movers", "treated", "untreated"}, optional
            By default, that of ``estimand=``. The last two give a 0/1 treatment's
            effect over the movers' treated, or untreated, rows (footnote 4). The
            stayers' rows do not count, even if they are treated.

        Returns
        -------
        DataFrame
            Columns ``estimate``, ``std_err``, ``pvalue``, ``ci_low``, ``ci_high``.
        """
        if population is not None:
            choice("population", population, ("movers", "treated", "untreated"))
        if population in (None, self._settings.estimand):
            return super().effects(alpha, simultaneous=simultaneous)
        estimator: Estimator = AverageEffects(self._settings, "movers")
        if population != "movers":
            check_binary(self._panel, f"population={population!r}")
            arm = int(population == "treated")
            estimator = partial(effect_in_arm, options=self._settings, arm=arm)
        fit, found = self._derived(estimator)
        index = pd.Index(fit.causal, name=population)
        return self._table_of(
            fit, found, fit.causal, alpha, index=index, simultaneous=simultaneous
        )

    def _derived(
        self, estimator: Estimator, estimate: Estimate | None = None
    ) -> tuple[Estimate, Covariance]:
        self._current()  # warns if an earlier release chose another bandwidth
        return super()._derived(estimator, estimate)

    def _averages(self, population: str) -> pd.DataFrame:
        """Tabulate the average of the units' own coefficients in one population."""
        estimate, cov = self._estimate, self._covariance
        if population != self._settings.estimand:
            estimate, cov = self._derived(AverageEffects(self._settings, population))
            for caution in estimate.about.warnings:
                if caution not in self._warnings:
                    warn(caution)
        p = estimate.names.index(estimate.causal[-1]) + 1
        return self._table_of(estimate, cov, estimate.names[:p])

    @cached_property
    def movers(self) -> pd.DataFrame:
        """The movers' average coefficients, with the columns of `effects`."""
        count = self._stats.movers
        if count < _FEW_MOVERS and self._settings.estimand == "all":
            cure = None
            if self._held is not None or self._by_unit is not None:
                remedies = Remedies(self._determinants(), self._panel, self._settings)
                cure = remedies.more_movers(_FEW_MOVERS)
            warn(cautions.few_movers_in_table(count, cure))
        return self._averages("movers")

    @cached_property
    def stayers(self) -> pd.DataFrame:
        """The stayers' average coefficients, by section 5.3's local linear fit.

        They exist only for T = p, and only if some stayers move a little.
        """
        if not self._stats.square:
            raise NotAvailable(
                "The stayers' coefficients are estimated only when units have exactly as "
                "many rows as coefficients. For a 0/1 regressor, see bounds()."
            )
        try:
            return self._averages("stayers")
        except IdentificationError as error:
            raise NotAvailable(str(error)) from error

    @property
    def unit_coefficients(self) -> pd.DataFrame:
        """Each mover's own coefficients in the first period; stayers have none.

        Their mean is the estimate in `movers`. Each is unbiased but noisy, so
        their spread overstates that of the true coefficients.
        """
        movers, values = ~self._details.stayers, self._details.coefficients
        units = self._estimate.influence.on_scores(self._panel.unit).levels
        names = self.params.index[: values.shape[1]]
        return pd.DataFrame(values[movers], units[movers], names)

    def partial_effects(
        self, variable: str, at: At = None, *, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Return a variable's average partial effect by period, through all its terms.

        Parameters
        ----------
        variable : str
            A column that the formula reads. For a 0/1 column the effect is the
            change from 0 to 1; otherwise it is the derivative (eq. 21).
        at : float, list of float or dict, optional
            The variable's values; by default its quartiles in the first period.
            A dict also sets the variables that share a term with it, which are
            otherwise at their median, or at each level if they are categories.
        alpha : float
            One minus the intervals' coverage.

        Returns
        -------
        DataFrame
            The columns of `effects`, indexed by the values and the period.

        Notes
        -----
        Lags of the variable move with it, which gives a lasting change's effect.
        A term that reads the period, such as ``x:year``, takes each row's period.
        """
        panel, used = self._panel, self._estimate.sample.used
        panel = panel if used is None else panel.take(used)
        derivatives = TermDerivatives(self.model._source, panel, variable)
        points = derivatives.points(at)
        labels, which, when = derivatives.by_period(points)
        gradients = [
            derivatives.on_parameters(
                derivatives.gradient(point), self._stats, self._settings
            )
            for point in points.to_dict("records") or [{}]
        ]
        index = labels.set_index(list(labels)).index if labels.shape[1] else [variable]
        gradient = np.array(gradients)[which, when]
        return self._delta(gradient @ self.params.to_numpy(), gradient, index, alpha)

    def local_linear(
        self,
        at: ArrayLike | None = None,
        *,
        bandwidth: float | None = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Return the slopes of each period's local linear regression, as in Table 5.

        These regress the outcome on the treatment alone, across units. They are a
        benchmark for `partial_effects`: they assume no functional form, but they are
        biased if the units' own coefficients are related to the treatment.

        Parameters
        ----------
        at : float or list of float, optional
            The treatment's values; by default its quartiles in the first period.
        bandwidth : float, optional
            The standard deviation of the Gaussian kernel, in the treatment's units. The
            default is 1.06 min(sd, IQR / 1.34) n^(-1/7), with n rows in a period.
        alpha : float
            One minus the intervals' coverage.

        Returns
        -------
        DataFrame
            The columns of `effects`, indexed by the value and the period. The intervals
            are for the slope as smoothed over the bandwidth.
        """
        panel = self._panel
        points, width = local_linear.read_settings(panel, at, bandwidth)
        fit, cov = self._derived(
            partial(local_linear.local_slopes, points=points, bandwidth=width)
        )
        index = local_linear.slope_index(panel, points)
        return self._table_of(fit, cov, fit.names, alpha, index=index)

    def sensitivity(
        self,
        bandwidths: ArrayLike | None = None,
        *,
        term: str | None = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Estimate one effect again at other bandwidths, as in Table 6.

        Parameters
        ----------
        bandwidths : list of float, optional
            By default, from 1/8 to 4 times the fitted one; or if that is zero,
            those that trim up to a fifth of the movers. Defaults that leave too
            few movers or stayers are left out.
        term : str, optional
            The parameter to follow; by default the treatment.
        alpha : float
            One minus the intervals' coverage.

        Returns
        -------
        DataFrame
            By bandwidth, the columns of `effects`, ``movers`` and ``stayer_share``.
        """
        term = self._estimate.causal[0] if term is None else term
        choice("term", term, self._estimate.names)
        grid, tables = self._grid() if bandwidths is None else read_grid(bandwidths), []
        for bandwidth in counting(grid, "bandwidths"):
            options = replace(self._settings, bandwidth=bandwidth, trim=None)
            try:
                fit, cov = self._derived(AverageEffects(options, options.estimand))
                if term not in fit.names:
                    raise IdentificationError(f"{term!r} is not identified.")
            except IdentificationError as error:
                if bandwidths is None:
                    continue
                raise IdentificationError(f"At {bandwidth:g}: {error}") from error
            index = pd.Index([bandwidth], name="bandwidth")
            table = self._table_of(fit, cov, [term], alpha, index=index)
            stats: SlopeStats = fit.stats
            tables.append(
                table.assign(movers=stats.movers, stayer_share=stats.stayer_share)
            )
        return pd.concat(tables)

    def _grid(self) -> list[float]:
        if self.bandwidth:
            return [self.bandwidth * multiple for multiple in _MULTIPLES]
        return further_bandwidths(self._determinants(), self.stayer_share)

    def _determinants(self) -> Determinants:
        return Determinants.of(design_for(self._panel, self._settings))

    def time_effects_test(self) -> ContrastResults:
        """Test that all shifts are zero, as in Table 6.

        Returns
        -------
        ContrastResults
            A chi-square ``statistic``, its ``df``, and a ``pvalue`` that allows for few
            clusters as `wald_test` does.
        """
        names = self._stats.shifts
        if not names:
            raise PanelDataError(
                "The model has no shifts to test. Name the period after the bar "
                "('y ~ x | id + year'), or use stayer_test()."
            )
        picks = np.eye(len(self.params))[self.params.index.get_indexer(names)]
        values = self.params[names].to_numpy()
        return self._wald(values, picks, self._covariance, "The time effect")

    def stayer_test(self) -> ContrastResults:
        """Test that stayers' outcomes follow the fitted time effects (section 2.1).

        The alternative gives the stayers richer time effects: any shifts, if the
        model has none; slope shifts, if it has intercept shifts; and shifts in the
        treatment's square, if it has slope shifts.

        Returns
        -------
        ContrastResults
            A chi-square ``statistic``, its ``df``, and a ``pvalue`` that allows for few
            clusters as `wald_test` does.
        """
        if self._panel.time is None:
            self.model._source.periods("stayer_test()")
        estimate, cov = self._derived(partial(stayer_trends, options=self._settings))
        each = np.eye(len(estimate.params))
        test = self._wald(estimate.params, each, cov, "The stayers' trend")
        for caution in estimate.about.warnings:
            warn(caution)
        return test

    def bounds(self, low: float, high: float, *, alpha: float = 0.05) -> pd.DataFrame:
        """Bound the average effect of a 0/1 regressor over all units, stayers included.

        Parameters
        ----------
        low, high : float
            The least and the greatest value that the outcome can take.
        alpha : float
            One minus the intervals' coverage.

        Returns
        -------
        DataFrame
            Rows ``lower`` and ``upper``, with the columns of `effects`. From the
            first's ``ci_low`` to the second's ``ci_high`` covers the whole range.
        """
        low, high = interval("(low, high)", (low, high))
        check_bounded(self._panel, self._estimate, self._settings, low, high)
        estimate, cov = self._derived(
            partial(effect_bounds, options=self._settings, low=low, high=high)
        )
        return self._table_of(estimate, cov, estimate.names, alpha)

    def plot(
        self,
        ax: Axes | None = None,
        *,
        kind: str = "determinant",
        alpha: float | None = None,
    ) -> Figure:
        """Draw who is trimmed, how the bandwidth matters, or the effects.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw.
        kind : {"determinant", "cv", "sensitivity", "effects"}
            The determinant's density with the trimmed band; the cross-validation
            curve; the treatment's effect against the bandwidth; or the effects.
        alpha : float, optional
            For the kinds with intervals, one minus their coverage; 0.05 by default.

        Returns
        -------
        Figure
        """
        choice("kind", kind, ("determinant", "cv", "sensitivity", "effects"))
        if kind in ("determinant", "cv"):
            inapplicable(f"to kind={kind!r}, which has no intervals", alpha=alpha)
        alpha = 0.05 if alpha is None else alpha
        if kind == "effects":
            return super().plot(ax, alpha=alpha)
        if kind == "cv":
            if (curve := self._stats.cv) is None:
                curve = cv_curve(design_for(self._panel, self._settings))
            draw = partial(plots.draw_cv, curve=curve)
        elif kind == "sensitivity":
            table, term = self.sensitivity(alpha=alpha), self._estimate.causal[0]
            draw = partial(plots.draw_sensitivity, table=table, term=term, alpha=alpha)
        else:
            units = self._panel.unit.codes[self._estimate.influence.rows]
            draw = partial(
                plots.draw_determinants,
                values=self._details.determinant,
                stayers=self._details.stayers,
                weights=self._panel.unit_weights[units],
                square=self._stats.square,
            )
        figure, ax = figure_axes(ax)
        draw(ax, bandwidth=self.bandwidth)
        return figure
