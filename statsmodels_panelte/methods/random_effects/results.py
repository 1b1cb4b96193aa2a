"""Results of the random-effects regression."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults

from ...base.results import PanelResults
from ...columns.ids import Factor
from ...inference.covariance import Covariance
from ...inference.estimate import Estimate
from ...inference.hypotheses import hotelling, wald
from ...reporting.drawing import draw_intervals, figure_axes
from ...support.cautions import Cure, warn
from ...support.errors import IdentificationError, PanelDataError, show
from ...support.options import choice, known_options
from ...support.types import Array, FrameLike
from .cautions import few_clusters_for_hausman
from .design import dummy_effects, dummy_names, split_columns
from .estimator import RandomEffectsEstimator, RandomEffectsFit

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: With fewer clusters, Hausman's chi-square test draws a warning.
_MANY_CLUSTERS = 100


def _fitted_codes(fitted: Factor, new: Factor) -> Array:
    """Number new rows' labels as in the fit; -1 where a label is missing."""
    places = fitted.levels.get_indexer(new.levels)
    if (places < 0).any():
        raise PanelDataError(
            f"{fitted.name!r} has the value {show(new.levels[places.argmin()])}, which "
            "the fitted data did not have. Drop or recode those rows."
        )
    return np.append(places, -1)[new.codes]


class RandomEffectsResults(PanelResults[RandomEffectsFit, None]):
    """Results of `RandomEffects`.

    Besides what all results offer, these split the error's variance, and test whether
    the unit effect is unrelated to the regressors.
    """

    @property
    def variance_components(self) -> pd.Series:
        """The variance of the error, "within", and of the unit effect, "between"."""
        found = self._stats.components
        values = {"within": found.within, "between": found.between}
        return pd.Series(values, name="variance")

    @property
    def theta(self) -> float | pd.Series:
        """The share of a unit's means that is taken from its rows.

        Zero is pooled least squares, and one is fixed effects. It is one number if all
        units have as many rows, and otherwise a Series by unit.
        """
        components, (least, most) = self._stats.components, self._stats.lengths
        if least == most:
            return float(components.theta(np.array(least)))
        unit = self._panel.unit
        return pd.Series(components.theta(unit.counts), unit.levels, name="theta")

    def _coefficients(self, names: list[str]) -> Array:
        """Return the coefficients of some columns; zero for one that was dropped."""
        return self.params.reindex(names, fill_value=0.0).to_numpy()

    def _index_parts(self) -> tuple[Array, Array]:
        """Return x'b for each row, and for each unit the part that its means add."""
        columns = split_columns(self._panel)
        means, slopes = columns.means[:, :-1], self._coefficients(columns.names)
        index = columns.deviations[:, :-1] @ slopes + self._panel.unit.expand(
            means @ slopes
        )
        added = [self._stats.means.get(name, "") for name in columns.names]
        return index, means @ self._coefficients(added)

    def _index(self) -> Array:
        index, from_means = self._index_parts()
        return index + self._panel.unit.expand(from_means)

    @property
    def fittedvalues(self) -> pd.Series:
        """The fitted outcome in the rows used, without the unit's random effect."""
        return self._on_sample(self._index(), "fittedvalues")

    @property
    def resid(self) -> pd.Series:
        """The outcome less `fittedvalues`: the unit effect and the error together."""
        return self._on_sample(self._panel.y - self._index(), "resid")

    @property
    def random_effects(self) -> pd.Series:
        """The best linear prediction of each unit's effect.

        It is the unit's mean residual, times T * between / (T * between + within).
        """
        unit = self._panel.unit
        reliability = 1 - (1 - self._stats.components.theta(unit.counts)) ** 2
        effects = reliability * unit.mean(self._panel.y - self._index())
        return pd.Series(effects, unit.levels, name="random_effect")

    def predict(self, exog: FrameLike | None = None, **unknown: object) -> pd.Series:
        """Predict the outcome, without the unit's random effect.

        Parameters
        ----------
        exog : DataFrame, optional
            New rows with the formula's columns; lags are taken within them. By default,
            the rows used in the fit. Mundlak's regression uses the unit means of the
            fit, so it predicts only for the units that were fitted.

        Returns
        -------
        Series
            NaN where an input is missing.
        """
        known_options(unknown, ["exog"], "predict()")
        if exog is None:
            return self._on_sample(self._index(), "predicted")
        panel, new = self._panel, self.model._source.with_frame(exog)
        index = new.design(self._recipe) @ self._coefficients(panel.x.names)
        index += self._coefficients([panel.x.intercept or ""])
        pairs = zip(new.formula.effects, panel.roles, strict=True)
        keys = [key for key, role in pairs if role != "unit"]
        for key, effect in zip(keys, dummy_effects(panel), strict=True):
            shifts = np.r_[0, self._coefficients(dummy_names(effect)), np.nan]
            index += shifts[_fitted_codes(effect, new.factor(key))]
        if self._stats.means:
            units = _fitted_codes(panel.unit, new.units("predict()"))
            index += np.append(self._index_parts()[1], np.nan)[units]
        return pd.Series(index, new.frame.index, name="predicted")

    def _mundlak(self) -> tuple[Estimate, Covariance]:
        """Return Mundlak's regression, with this fit's kind of covariance."""
        if self.model.mundlak:
            return self._estimate, self._covariance
        return self._derived(RandomEffectsEstimator(mundlak=True))

    def hausman_test(self) -> ContrastResults:
        """Test that the unit effect is unrelated to the regressors.

        Returns
        -------
        ContrastResults
            With a chi-square ``statistic``, its ``df`` and its ``pvalue``. A rejection
            speaks for `fe`, or for ``mundlak=True``. Under "cluster-crv2" the statistic
            is an F, with Pustejovsky and Tipton's degrees of freedom.

        Notes
        -----
        This is the Wald test that the unit means of the formula's terms have zero
        coefficients in Mundlak's regression, under this fit's covariance. Unlike the
        contrast of two estimators in Hausman (1978), it stays valid when errors are
        heteroskedastic or correlated within clusters (Arellano 1993).
        """
        estimate, covariance = self._mundlak()
        tested = [estimate.names.index(name) for name in estimate.stats.tested]
        if not tested:
            raise IdentificationError(
                "Hausman's test compares slopes within and between units, and no regressor "
                "varies in both ways. Add one that does."
            )
        matrix = covariance.matrix[np.ix_(tested, tested)]
        test = wald(estimate.params[tested], matrix, "Hausman's test", covariance.df)
        one_way = covariance.label == "cluster" and len(self._clusters) == 1
        if covariance.effective_df is not None:
            freedom = covariance.effective_df.joint(
                np.eye(len(estimate.params))[tested]
            )
            count, test = test.df, hotelling(test.statistic, test.df, freedom)
            test.df = count
        elif one_way and covariance.df + 1 < _MANY_CLUSTERS:
            cure = Cure(cov_type="cluster-crv2")
            warn(few_clusters_for_hausman(covariance.df + 1, cure))
        return test

    def _within_and_between(self, alpha: float) -> pd.DataFrame:
        """Tabulate the treatment's slope within units, between them, and by GLS."""
        (estimate, covariance), name = self._mundlak(), self._estimate.causal[0]
        if name not in estimate.stats.means:
            raise IdentificationError(
                f"{name!r} does not vary both within and between units, so it has only "
                "one slope. Use kind='effects'."
            )
        names = np.array(estimate.names)
        within, gap = names == name, names == estimate.stats.means[name]
        picks, labels = 1.0 * np.array([within, within | gap]), ["Within", "Between"]
        table = self._delta(
            picks @ estimate.params, picks, labels, alpha, covariance=covariance
        )
        if self.model.mundlak:
            return table
        own = self.effects(alpha)[:1].set_axis(["Random effects"])
        return pd.concat([table[:1], own, table[1:]])

    def plot(
        self, ax: Axes | None = None, *, kind: str = "effects", alpha: float = 0.05
    ) -> Figure:
        """Draw the effects, or the two slopes that random effects averages.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw.
        kind : {"effects", "within-between"}
            The estimates with their intervals; or the treatment's slope within units
            and between them, whose gap `hausman_test` judges.
        alpha : float
            One minus the intervals' coverage.

        Returns
        -------
        Figure
        """
        if choice("kind", kind, ("effects", "within-between")) == "effects":
            return super().plot(ax, alpha=alpha)
        table = self._within_and_between(alpha)
        figure, ax = figure_axes(ax)
        label = f"Slope of {self.model.endog_names} on {self._estimate.causal[0]}"
        draw_intervals(ax, table, label, alpha, np.arange(len(table)))
        return figure
