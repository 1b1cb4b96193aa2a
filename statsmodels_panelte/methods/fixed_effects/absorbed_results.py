"""What the results of the linear and the generalised linear regression share."""

from __future__ import annotations

from typing import TYPE_CHECKING, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ...base.event_results import SENSITIVITY_PLOTS, EventStudyResults
from ...columns.ids import Factor
from ...inference.event_study import EventStudy
from ...inference.hypotheses import NotAvailable
from ...support.options import choice, inapplicable
from ...support.types import Array, FrameLike
from .horizons import switchers_by_unit
from .prediction import NewRows, labelled_effects, predicted_effects, read_rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

T = TypeVar("T")


class AbsorbedResults(EventStudyResults):
    """The base of the results of `fe` and `feglm`, whose `stats` both have ``events``."""

    _event_cure = "Write the first term as event(d, -4, 4), whose reference is -1."
    _placebo_cure = "Start the window earlier, as in event(d, -4, 4)."

    @property
    def _event_study(self) -> EventStudy | None:
        return self._stats.events

    def _switchers_by_unit(self, names: list[str]) -> Array | None:
        if self._event_study is None:
            return None
        return switchers_by_unit(self._panel, names, self._estimate)

    def _recorded(self, value: T | None, member: str) -> T:
        """Return a statistic, unless an earlier release saved the result without it."""
        if value is None:
            raise NotAvailable(
                f"{member} needs the data, which remove_data() deleted before an earlier "
                "release saved this result. Fit the model again."
            )
        return value

    @property
    def aic(self) -> float:
        """Akaike's criterion, with the absorbed effects among the parameters."""
        return 2 * (self.nobs - self.df_resid) - 2 * self.llf

    @property
    def bic(self) -> float:
        """Schwarz's criterion, with the absorbed effects among the parameters."""
        return float(np.log(self.nobs)) * (self.nobs - self.df_resid) - 2 * self.llf

    def _index(self) -> Array:
        """Return the linear predictor, x'b plus the fixed effects, in the rows used."""
        raise TypeError(f"{type(self).__name__} must define _index.")

    def _effect_factors(self) -> list[Factor]:
        return [
            self._fitted.influence.on_scores(effect) for effect in self._panel.effects
        ]

    def _slopes_times(self, x: Array) -> Array:
        return x @ self.params.reindex(self.model._columns, fill_value=0.0).to_numpy()

    def _effects_sum(self) -> Array:
        fitted, rows = (
            self._slopes_times(self._panel.x.values),
            self._fitted.influence.rows,
        )
        return self._index() - (fitted if rows is None else fitted[rows])

    def fixed_effects(self) -> dict[str, pd.Series]:
        """Return the estimated effects.

        Returns
        -------
        dict of Series
            By the name of each effect. The first effect carries the level, and
            each other one is zero at its first label. ``state[year]`` gives
            ``"state"``, the value at year zero, and ``"state[year]"``, the slopes;
            a trend common to all states goes into these, and not into any year effects.
            If the data fall into disconnected sets, effects are comparable only within
            a set.
        """
        effects = self._effect_factors()
        return labelled_effects(effects, self._effects_sum()) if effects else {}

    def _new_rows(self, exog: FrameLike) -> NewRows:
        self._collect()  # which replaces the model
        source = self.model._source
        if self._held is None and not source.formula.effects:  # after remove_data()
            new = source.with_frame(exog)
            return NewRows(new, new.design(self._recipe), [])
        return read_rows(source, self._panel, self._effect_factors(), exog)

    def _predicted(self, new: NewRows) -> pd.Series:
        """Return the linear predictor, x'b plus the fixed effects, in new rows."""
        index = self._slopes_times(new.x)
        if new.effects:
            index += predicted_effects(self._effect_factors(), self._effects_sum(), new)
        else:  # the intercept
            index += self.params.drop(self.model._columns, errors="ignore").sum()
        return pd.Series(index, new.source.frame.index, name="predicted")

    def plot(
        self,
        ax: Axes | None = None,
        *,
        kind: str = "effects",
        alpha: float = 0.05,
        bounds: ArrayLike | None = None,
        band: bool | None = None,
    ) -> Figure:
        """Draw the effects, or an event study's sensitivity.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw.
        kind : {"effects", "sensitivity", "smoothness"}
            The estimates with their intervals, by event time for ``event()``; or the
            intervals of `sensitivity`, for relative magnitudes or for smoothness.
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
        if choice("kind", kind, ("effects", *SENSITIVITY_PLOTS)) != "effects":
            inapplicable(f"to kind={kind!r}", band=band)
            return self._plot_sensitivity(ax, alpha, bounds, SENSITIVITY_PLOTS[kind])
        inapplicable("to kind='effects'", bounds=bounds)
        return self._plot_effects(ax, alpha, band)
