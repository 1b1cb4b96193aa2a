"""Results of the linear fixed-effects regression."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.regression.linear_model import PredictionResults
from statsmodels.stats.contrast import ContrastResults

from ...base.event_results import SENSITIVITY_PLOTS
from ...base.randomization import RandomizationResults
from ...inference.hypotheses import NotAvailable
from ...linalg.least_squares import inverse_root
from ...support.errors import PanelDataError, counted
from ...support.options import choice, inapplicable, known_options
from ...support.types import Array, ColumnLike, FrameLike, State
from .absorbed_results import AbsorbedResults
from .bacon import bacon_decomposition
from .dynamics import long_run_effect, read_dynamics
from .estimator import LinearFit, log_weights
from .implicit_weights import decomposition, effect_weights, negative_share
from .plots import plot_bacon, plot_weights
from .prediction import mean_variance

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class FixedEffectsResults(AbsorbedResults, RandomizationResults):
    """Results of `FixedEffects`.

    Besides what all results offer, `implicit_weights` and `decomposition` show how the
    coefficient averages over the rows' own treatment effects.
    """

    @classmethod
    def _upgraded(cls, version: int, state: State) -> State:
        if version == 1:
            estimate = state["_estimate"]
            fit = LinearFit(**estimate.stats)
            if (panel := state["_held"]) is not None:
                logs, dynamics = log_weights(panel), read_dynamics(panel)
                fit = replace(fit, log_weights=logs, dynamics=dynamics)
            state["_estimate"] = estimate.with_record(fit, None)
        return super()._upgraded(version, state)

    def _index(self) -> Array:
        return self._panel.y - self._fitted.fitted.resid

    @property
    def rsquared(self) -> float:
        """The share of variance explained, the effects included."""
        return self._stats.rsquared

    @property
    def rsquared_adj(self) -> float:
        """`rsquared`, adjusted for all parameters, absorbed ones included."""
        return self._stats.rsquared_adj

    @property
    def rsquared_within(self) -> float:
        """The R-squared after the fixed effects are projected out of the outcome."""
        return self._stats.rsquared_within

    @property
    def ssr(self) -> float:
        """The weighted sum of squared residuals."""
        return self._stats.ssr

    @property
    def llf(self) -> float:
        """The log-likelihood under normal errors, of variance inverse to the weights."""
        logs = self._recorded(self._stats.log_weights, "llf")
        variance = np.log(2 * np.pi * self.ssr / self.nobs) if self.ssr else -np.inf
        return float(logs - self.nobs * (variance + 1)) / 2

    def _slopes_test(self) -> ContrastResults:
        picks = np.eye(len(self.params))[-self.df_model :]
        if inverse_root(picks @ self.cov_params_default @ picks.T).shape[1] < len(
            picks
        ):
            raise NotAvailable(
                f"This covariance cannot test {counted(len(picks), 'slope')} at once: it has "
                "too few clusters. Test fewer with wald_test()."
            )
        return self.wald_test(picks, use_f=True)

    @property
    def fvalue(self) -> float:
        """The F statistic, with this covariance, that all slopes are zero.

        The fixed effects and the intercept are not tested.
        """
        return float(self._slopes_test().fvalue)

    @property
    def f_pvalue(self) -> float:
        """The p-value of `fvalue`."""
        return float(self._slopes_test().pvalue)

    @property
    def fittedvalues(self) -> pd.Series:
        """The fitted outcome, effects included, in the rows used."""
        return self._on_sample(self._index(), "fittedvalues")

    @property
    def resid(self) -> pd.Series:
        """The residuals in the rows used."""
        return self._on_sample(self._fitted.fitted.resid, "resid")

    def predict(self, exog: FrameLike | None = None, **unknown: object) -> pd.Series:
        """Predict the outcome, effects included.

        Parameters
        ----------
        exog : DataFrame, optional
            New rows with the formula's columns; lags are taken within them.
            With ``event()``, a unit's other periods are read from the fitted data.
            By default, the rows used in the fit.

        Returns
        -------
        Series
            NaN where an input is missing, or, with a warning, where a label has
            no estimated effect.
        """
        known_options(unknown, ["exog"], "predict()")
        if exog is None:
            return self._on_sample(self._index(), "predicted")
        return self._predicted(self._new_rows(exog))

    def get_prediction(
        self,
        exog: FrameLike | None = None,
        *,
        weights: ColumnLike = None,
        **unknown: object,
    ) -> PredictionResults:
        """Predict the outcome, with intervals for its mean and for a new observation.

        Parameters
        ----------
        exog : DataFrame, optional
            As in `predict`.
        weights : str or array_like, optional
            The new rows' weights, which divide the variance of an observation. By
            default one; for the fitted rows, their own.

        Returns
        -------
        statsmodels PredictionResults
            With ``predicted_mean``, ``se_mean``, ``conf_int()`` and ``summary_frame()``.

        Notes
        -----
        The variance has two parts. The part due to the slopes comes from this fit's
        covariance. The part due to the fixed effects assumes independent errors, because
        a clustered covariance cannot estimate the variance of a cluster's own effect.
        With "nonrobust" their sum is exactly that of the regression with dummies.
        """
        known_options(unknown, ["exog", "weights"], "get_prediction()")
        panel, estimate, new = self._panel, self._fitted, None
        if exog is None:
            inapplicable("without `exog`", weights=weights)
            mean, mass = self.predict(), self._on_sample(panel.mass, "").to_numpy()
        else:
            new = self._new_rows(exog)
            mean = self._predicted(new)
            mass = (
                np.ones(len(mean))
                if weights is None
                else new.numbers(weights, "weights")
            )
            if (mass <= 0).any():
                raise PanelDataError(f"`weights` must be positive; got {mass.min():g}.")
        variance = mean_variance(
            panel, estimate, self.cov_params_default, self.scale, new
        )
        if new is None:
            variance = self._on_sample(variance, "").to_numpy()
        return PredictionResults(
            mean.to_numpy(),
            variance,
            self.scale / mass,
            self._df,
            "t" if self.use_t else "norm",
            mean.index,
        )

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
        This is the sum of the coefficients of the treatment, its lags and its leads,
        over one less the sum of the lagged outcome's. The error is the delta method's.
        Lags must be written with ``lag()`` or ``lags()``: a column that was lagged
        beforehand counts as a covariate.
        """
        dynamics = self._recorded(self._stats.dynamics, "long_run()")
        effect, gradient = long_run_effect(dynamics, self.params)
        label = [dynamics.treatment[0]]
        return self._delta(np.array([effect]), gradient[None], label, alpha)

    def implicit_weights(self) -> pd.Series:
        """Return the weight that the coefficient puts on each row's own effect.

        Returns
        -------
        Series
            On the frame's index, summing to one; zero in untreated and dropped
            rows. ``attrs["negative_share"]`` repeats `negative_weight_share`.

        Notes
        -----
        The weight is the treatment times its residual on the effects and the
        covariates, normalised. With unit effects alone, a unit's total is
        proportional to its variance of treatment (Imai and Kim, Proposition 1);
        with two periods it is Graham and Powell's (2008) eq. 9.
        """
        weights = effect_weights(self._panel, self._estimate)
        series = self._on_frame(weights, "implicit_weight", fill=0.0)
        series.attrs["negative_share"] = self.negative_weight_share
        return series

    @property
    def negative_weight_share(self) -> float:
        """The share of treated rows whose effect enters with a negative weight."""
        return negative_share(self._panel, self._estimate)

    def decomposition(self) -> pd.DataFrame:
        """Write the coefficient as a weighted sum of simpler estimators.

        Needs a balanced panel, and no covariates or weights.

        Returns
        -------
        DataFrame
            The ``estimate``, ``weight`` and ``contribution`` of the unit-effects,
            time-effects and pooled regressions (Imai and Kim, Proposition 3). The
            contributions add up to the coefficient. For a binary treatment,
            ``attrs["K"]`` is `mismatch_factor`.
        """
        return decomposition(self._panel)

    def bacon(self) -> pd.DataFrame:
        """Write the coefficient as a mean of comparisons between two cohorts.

        This is Goodman-Bacon's (2021) decomposition. It needs a balanced panel, a binary
        treatment that never ends, unit and time effects, and no covariates. Any weights
        must be constant within a unit.

        Returns
        -------
        DataFrame
            A row for each comparison. ``treated`` and ``control`` are the periods in which
            the two cohorts start treatment; a control may also be "never" or "always".
            ``kind`` is "treated_vs_never", "earlier_vs_later", "later_vs_earlier" or
            "treated_vs_always". ``estimate`` is their difference in differences, and the
            ``weight`` column sums to one and averages those into the coefficient.

        Notes
        -----
        In the last two kinds the controls are already treated. If effects grow or fade,
        the change in the controls' own effect is subtracted from those estimates.
        """
        return bacon_decomposition(self._panel)

    def mismatch_factor(self) -> float:
        """Return K, the net share of implicit matches that have the opposite treatment.

        The coefficient is a naive matching estimator divided by K (Imai and Kim,
        Propositions 4 and 5). Needs what `decomposition` needs, and a binary treatment.
        """
        factor = self.decomposition().attrs.get("K")
        if factor is None:
            raise NotAvailable(
                f"K is defined only if {self._panel.treatment!r} is 0/1."
            )
        return factor

    def plot(
        self,
        ax: Axes | None = None,
        *,
        kind: str = "effects",
        alpha: float = 0.05,
        bounds: ArrayLike | None = None,
        band: bool | None = None,
    ) -> Figure:
        """Draw the effects, the weights behind them, or their sensitivity.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw.
        kind : {"effects", "weights", "bacon", "sensitivity", "smoothness"}
            The estimates with their intervals, by event time for ``event()``; a
            histogram of `implicit_weights`; the comparisons of `bacon` against their
            weights; or the intervals of `sensitivity`, for either kind of bound.
        alpha : float
            One minus the intervals' coverage.
        bounds : list of float, optional
            The bounds for "sensitivity". By default they extend until the interval
            includes zero.
        band : bool, optional
            Pass False to leave the simultaneous band out of an event study's picture.

        Returns
        -------
        Figure
        """
        choice("kind", kind, ("effects", "weights", "bacon", *SENSITIVITY_PLOTS))
        if kind not in ("weights", "bacon"):
            return super().plot(ax, kind=kind, alpha=alpha, bounds=bounds, band=band)
        inapplicable(f"to kind={kind!r}", bounds=bounds, band=band)
        if kind == "bacon":
            return plot_bacon(ax, self.bacon(), self.model.endog_names)
        _ = self.negative_weight_share  # refused by the fits that are not least squares
        return plot_weights(ax, self._panel, self._estimate)
