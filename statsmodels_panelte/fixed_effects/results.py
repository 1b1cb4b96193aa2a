"""Results of the linear and the binary fixed-effects regressions."""

from typing import Any

import numpy as np
import pandas as pd

from ..base.redrawn import RedrawnResults
from ..inference.hypotheses import NotAvailable
from ..reporting.drawing import BLUE, GREY, VERMILION, figure_axes, label_axes
from ..support.options import choice, known_options
from ..support.types import Array
from . import anatomy
from .binary import LINKS
from .estimator import LinearFit
from .prediction import AbsorbedResults


class FixedEffectsResults(AbsorbedResults, RedrawnResults):
    """Results of `FixedEffects`.

    Besides what all results offer, these show what the coefficient averages.
    """

    _least_squares = True

    @classmethod
    def _upgraded(cls, version: int, state: dict[str, Any]) -> dict[str, Any]:
        if version == 1:
            estimate = state["_estimate"]
            state["_estimate"] = estimate.with_record(LinearFit(**estimate.stats), None)
        return super()._upgraded(version, state)

    def _index(self) -> Array:
        return self._panel.y - self._fitted.resid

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
        """The share explained of the variance that the effects leave."""
        return self._stats.rsquared_within

    @property
    def ssr(self) -> float:
        """The weighted sum of squared residuals."""
        return self._stats.ssr

    @property
    def fittedvalues(self) -> pd.Series:
        """The fitted outcome, effects included, in the rows used."""
        return self._on_sample(self._index(), "fittedvalues")

    @property
    def resid(self) -> pd.Series:
        """The residuals in the rows used."""
        return self._on_sample(self._fitted.resid, "resid")

    def predict(self, exog: Any = None, **unknown: Any) -> pd.Series:
        """Predict the outcome, effects included.

        Parameters
        ----------
        exog : DataFrame, optional
            New rows with the formula's columns; lags are taken within them.
            By default, the rows used in the fit.

        Returns
        -------
        Series
            NaN where an input is missing, or, with a warning, where a label has
            no estimated effect.
        """
        known_options(unknown, ["exog"], "predict()")
        return self._predicted_index(exog)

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
        weights = anatomy.effect_weights(self._panel, self._estimate)
        series = self._on_frame(weights, "implicit_weight", fill=0.0)
        series.attrs["negative_share"] = self.negative_weight_share
        return series

    @property
    def negative_weight_share(self) -> float:
        """The share of treated rows whose effect enters with a negative weight."""
        return anatomy.negative_share(self._panel, self._estimate)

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
        return anatomy.decomposition(self._panel)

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
        self, ax: Any = None, *, kind: str = "effects", alpha: float = 0.05
    ) -> Any:
        """Draw the effect, or the weights behind it.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw.
        kind : {"effects", "weights"}
            The estimate with its interval, or a histogram of `implicit_weights`.
        alpha : float
            One minus the interval's coverage.

        Returns
        -------
        Figure
        """
        if choice("kind", kind, ("effects", "weights")) == "effects":
            return super().plot(ax, alpha=alpha)
        panel = self._panel
        weights = anatomy.effect_weights(panel, self._estimate)[panel.d != 0]
        weights *= len(weights)
        step = max(np.ptp(weights), 1) / 40
        edges = step * np.arange(
            np.floor(weights.min() / step), weights.max() / step + 1.5
        )
        figure, ax = figure_axes(ax)
        ax.hist(weights[weights >= 0], edges, color=BLUE, label="Positive or zero")
        share = f"Negative ({self.negative_weight_share:.0%})"
        ax.hist(weights[weights < 0], edges, color=VERMILION, label=share)
        ax.axvline(1, color=GREY, linestyle="--", label="Equal weights")
        ax.legend(frameon=False)
        label_axes(
            ax,
            f"Relative weight of a row's effect on {panel.outcome}",
            f"Rows with {panel.treatment}",
        )
        return figure


class FixedEffectsGLMResults(AbsorbedResults):
    """Results of `FixedEffectsGLM`."""

    @property
    def llf(self) -> float:
        """The log-likelihood."""
        return self._estimate.stats["llf"]

    @property
    def converged(self) -> bool:
        """Whether Newton's method converged."""
        return self._estimate.stats["converged"]

    @property
    def fittedvalues(self) -> pd.Series:
        """The fitted probabilities in the rows used."""
        return self.predict().rename("fittedvalues")

    @property
    def resid(self) -> pd.Series:
        """The outcome less its fitted probability, in the rows used."""
        rows = self._estimate.score_rows
        fitted = LINKS[self.model.link][0](self._index())
        return self._on_sample(self._panel.y[rows] - fitted, "resid", rows)

    def predict(
        self, exog: Any = None, *, which: str = "mean", **unknown: Any
    ) -> pd.Series:
        """Predict the probability, effects included.

        Parameters
        ----------
        exog : DataFrame, optional
            New rows with the formula's columns. By default, the rows used.
        which : {"mean", "linear"}
            The probability, or the linear index.

        Returns
        -------
        Series
            NaN where an input is missing, or, with a warning, where a label has
            no estimated effect.
        """
        known_options(unknown, ["exog", "which"], "predict()")
        linear = choice("which", which, ("mean", "linear")) == "linear"
        index = self._predicted_index(exog)
        return index if linear else LINKS[self.model.link][0](index)
