"""Results of the marginal structural model."""

from __future__ import annotations

from dataclasses import asdict, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ...base.results import PanelResults
from ...inference.hypotheses import NotAvailable
from ...reporting.drawing import figure_axes
from ...solvers.binary_likelihood import LINKS
from ...support.clock import clock
from ...support.errors import IdentificationError, PanelDataError
from ...support.options import choice, integer, known_options, number
from ...support.parallel import progress
from ...support.types import Array, FrameLike
from . import interventions, plots
from .balance import balance_table
from .estimator import structural_estimate
from .first_stage import propensity_model
from .options import StructuralPlan
from .pairs.gaps import LARGEST_DEFAULT, check_gap
from .records import FittedWeights, StructuralDetails, StructuralStats, from_version_1
from .weighting.incremental import incremental_estimate
from .windows import treatment

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_PLOTS = ("lags", "effects", "weights", "balance", "gaps")


class MarginalStructuralResults(PanelResults[StructuralStats, StructuralDetails]):
    """Results of `MarginalStructural`.

    ``nobs`` and ``sample`` count the outcomes used. The rows that the propensity
    model used are ``propensity_results.sample``.
    """

    _from_version_1 = staticmethod(from_version_1)

    @property
    def _plan(self) -> StructuralPlan:
        return self.model._plan

    @property
    def _rows(self) -> Array:
        """The panel's rows whose outcome is used."""
        return self._details.rows

    def _require_weights(self, name: str) -> None:
        if self._plan.estimator == "pairs":
            raise NotAvailable(
                f"estimator='pairs' has no {name}: it cancels the unit effects without "
                "estimating them, so there are no propensities or weights. See "
                "propensity_results and balance(), or fit with estimator='iptw'."
            )

    def _weighting(self, name: str) -> FittedWeights:
        self._require_weights(name)
        weighting = self._details.weighting
        assert weighting is not None
        return weighting

    # The weights

    @property
    def weights(self) -> pd.Series:
        """The weight of each outcome used: truncated, and without sampling weights."""
        return self._on_sample(
            self._weighting("weights").weights, "weights", self._rows
        )

    @property
    def propensity(self) -> pd.Series:
        """The probability of treatment in each row of the frame.

        It is NaN where a term is missing, and 0 or 1 for a unit that was dropped
        because it never switches.
        """
        margin = self._weighting("propensity").margin
        index = (2 * treatment(self._panel)[0] - 1) * margin
        return self._on_frame(LINKS[self._plan.link][0](index), "propensity")

    @cached_property
    def propensity_results(self) -> PanelResults:
        """The propensity model, with this fit's `cov_type`.

        With ``estimator="iptw"`` these are the results of ``feglm``, which ignore any
        ``effect_bounds``. With ``estimator="pairs"`` they are those of the conditional
        logit, which has slopes and no unit effects.
        """
        model, _ = self.model, self._panel
        first = propensity_model(model._source, model._propensity, self._plan)
        panel = first._panel_for(self._request)
        return first._results(
            panel,
            first._estimator()(panel),
            self._request,
            None if self.use_t else False,
            {},
        )

    @property
    def effective_sample_size(self) -> float:
        """The number of equally weighted outcomes that would be as precise (Kish)."""
        self._require_weights("effective_sample_size")
        assert self._stats.effective_size is not None
        return self._stats.effective_size

    @property
    def unit_counts(self) -> pd.Series:
        """The number of units ``used``, and of those given special handling.

        Units that never switch are ``dropped``, ``imputed`` or ``bounded``.
        ``truncated`` counts the units with a clipped weight.
        """
        return pd.Series(asdict(self._stats.units), name="units")

    def balance(self) -> pd.DataFrame:
        """Compare the treated with the untreated, in each period of the window.

        Returns
        -------
        DataFrame
            Indexed by ``lag`` (0 is the outcome's period) and ``term``, with the
            standardised difference in means, ``unweighted`` and ``weighted``. The
            terms are the propensity's, and the unit's share of treated periods,
            which is a proxy for its fixed effect. The differences are NaN in a period
            in which all units have the same treatment.

        Notes
        -----
        Each period uses the product of inverse probabilities up to it, neither
        stabilised nor truncated, under which every term should balance.

        With ``estimator="pairs"`` the differences are within a unit, between the
        treated and the untreated period of each pair. A pair's weight is the fitted
        probability that its treatments were the other way round.
        """
        with clock("Balance", len(self._panel)):
            return balance_table(self._panel, self._plan, self._details)

    def sensitivity(
        self, gaps: ArrayLike | None = None, *, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Estimate the effects by pairs again, at other gaps.

        A gap that is too small leaves bias, and a larger one costs precision.
        Estimates that drift as the gap grows cast doubt on the assumptions.

        Parameters
        ----------
        gaps : int or sequence of int, optional
            By default, every gap that gives an estimate, from the smallest that the
            formulas allow up to 8, or to two more than this fit's.
        alpha : float
            One minus the intervals' coverage.

        Returns
        -------
        DataFrame
            Indexed by ``gap`` and ``term``, with the columns of `effects`.
        """
        plan, tables = self._plan, {}
        if plan.estimator != "pairs":
            raise PanelDataError(
                "sensitivity() varies the gap between paired periods, and weighting has "
                "none. Fit with estimator='pairs'."
            )
        if gaps is None:
            tried = list(range(plan.least_gap, max(LARGEST_DEFAULT, plan.gap + 2) + 1))
        else:
            given = _several("gaps", gaps, "[2, 3, 4]")
            tried = [check_gap(integer("gaps", gap, 1), plan) for gap in given]
        with progress(len(tried), "gaps") as bar:
            for gap in tried:
                try:
                    tables[gap] = self._at_gap(gap, alpha)
                except IdentificationError as error:
                    if gaps is not None:
                        raise IdentificationError(f"With gap={gap}: {error}") from None
                bar.update()
        return pd.concat(tables, names=["gap", "term"])

    def _at_gap(self, gap: int, alpha: float) -> pd.DataFrame:
        plan = replace(self._plan, gap=gap)
        found, covariance = self._derived(partial(structural_estimate, plan=plan))
        identity = np.eye(len(found.names))
        return self._delta(
            found.params, identity, found.names, alpha, covariance=covariance
        )

    # The structural model

    def _mean(self, design: Array) -> tuple[Array, Array, Array]:
        """Return the structural mean, its derivative in the index, and the columns used."""
        names = self.model._columns
        kept = [names.index(name) for name in self.params.index if name in names]
        x = design[:, kept]
        if len(kept) < len(self.params):
            x = np.column_stack([np.ones(len(x)), x])
        index = x @ self.params.to_numpy()
        if self._plan.family is None:
            return index, np.ones(len(x)), x
        link = self._plan.family.get().link
        return link.inverse(index), link.inverse_deriv(index), x

    @property
    def fittedvalues(self) -> pd.Series:
        """The structural mean at each unit's own history, for the outcomes used."""
        fitted = self._panel.y[self._rows] - self._details.resid
        return self._on_sample(fitted, "fittedvalues", self._rows)

    @property
    def resid(self) -> pd.Series:
        """The outcomes used, less `fittedvalues`."""
        return self._on_sample(self._details.resid, "resid", self._rows)

    def predict(self, exog: FrameLike | None = None, **unknown: object) -> pd.Series:
        """Predict the mean outcome, had all units followed a row's history.

        Parameters
        ----------
        exog : DataFrame, optional
            New rows with the index and the structural model's columns; lags are
            taken within them. By default, the outcomes used.

        Returns
        -------
        Series
            NaN where an input or a lag is missing.
        """
        known_options(unknown, ["exog"], "predict()")
        if exog is None:
            return self.fittedvalues.rename("predicted")
        if self._plan.estimator == "pairs":
            raise PanelDataError(
                "estimator='pairs' estimates effects and no intercept, so it cannot "
                "predict new rows. Use contrast() for the difference between histories."
            )
        source = self.model._source.with_frame(exog)
        mean = self._mean(source.design(self._recipe))[0]
        return pd.Series(mean, source.frame.index, name="predicted")

    def _contrasts(
        self, histories: list[Array], base: Array, index: pd.Index, alpha: float
    ) -> pd.DataFrame:
        """Tabulate the mean outcome under each history, less that under `base`."""
        panel, rows = self._panel, self._rows
        shares = panel.mass[rows]
        shares = shares / shares.sum()
        under = partial(
            interventions.design_under, self.model._source, panel, self._plan, rows
        )
        base_mean, base_slope, base_x = self._mean(under(base))
        values, gradients = [], []
        for history in histories:
            mean, slope, x = self._mean(under(history))
            gradient = shares @ (x * slope[:, None] - base_x * base_slope[:, None])
            linear = self._plan.family is None  # the intercept then cancels exactly
            values.append(
                gradient @ self.params if linear else shares @ (mean - base_mean)
            )
            gradients.append(gradient)
        return self._delta(np.array(values), np.array(gradients), index, alpha)

    def contrast(
        self, history_a: ArrayLike, history_b: ArrayLike, *, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Estimate the mean outcome under one history, less that under another.

        Parameters
        ----------
        history_a, history_b : sequence of 0 and 1
            The treatment in each period of the window, oldest first, so that the
            last entry is the outcome's period. A single 0 or 1 fills the window.
        alpha : float
            One minus the interval's coverage.

        Returns
        -------
        DataFrame
            One row with the columns of `effects`, on the scale of the outcome. It
            averages over the sample's baseline covariates, which are held fixed.
        """
        first = interventions.read_history("history_a", history_a, self._plan.window)
        second = interventions.read_history("history_b", history_b, self._plan.window)
        label = " - ".join(f"({', '.join(map(str, h))})" for h in (first, second))
        return self._contrasts([first], second, pd.Index([label]), alpha)

    def lag_effects(self, alpha: float = 0.05) -> pd.DataFrame:
        """Estimate the effect of treatment in one period only, against none.

        Parameters
        ----------
        alpha : float
            One minus the intervals' coverage.

        Returns
        -------
        DataFrame
            A `contrast` for each ``lag`` in the window; 0 is the outcome's period.
            Lags that the structural model leaves out have an effect of zero.
        """
        single_periods = np.eye(self._plan.window, dtype=np.intp)[::-1]
        index = pd.RangeIndex(len(single_periods), name="lag")
        return self._contrasts(
            list(single_periods), 0 * single_periods[0], index, alpha
        )

    def incremental_effects(
        self, deltas: ArrayLike, *, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Estimate the effect of multiplying the odds of treatment in the window.

        Parameters
        ----------
        deltas : float or sequence of float
            Positive factors; 1 leaves treatment as it was.
        alpha : float
            One minus the intervals' coverage.

        Returns
        -------
        DataFrame
            For each ``delta``, the change in the mean outcome with the columns of
            `effects`, and the ``mean`` outcome itself.

        Notes
        -----
        This needs neither positivity nor the structural model (section 5.3), so
        units that never switch are included as they are, whatever `no_variation`, and
        no weight is truncated. It is not a regression, so if the fit has an HC
        covariance, these standard errors are clustered by unit instead.
        """
        self._require_weights("incremental_effects()")
        given = _several("deltas", deltas, "[0.5, 2]")
        factors = np.array([number("deltas", v, 0, strict=True) for v in given])
        estimator = partial(incremental_estimate, plan=self._plan, deltas=factors)
        estimate, covariance = self._derived(estimator)
        identity, index = np.eye(len(factors)), pd.Index(factors, name="delta")
        table = self._delta(
            estimate.params, identity, index, alpha, covariance=covariance
        )
        return table.assign(mean=estimate.stats + estimate.params)

    def plot(
        self, ax: Axes | None = None, *, kind: str = "lags", alpha: float = 0.05
    ) -> Figure:
        """Draw the effect by lag, or a diagnostic.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw.
        kind : {"lags", "effects", "weights", "balance", "gaps"}
            `lag_effects`, `effects`, a histogram of `weights`, `balance`, or
            `sensitivity`.
        alpha : float
            One minus the intervals' coverage.

        Returns
        -------
        Figure
        """
        if choice("kind", kind, _PLOTS) == "effects":
            return super().plot(ax, alpha=alpha)
        if kind == "lags":
            name, outcome = treatment(self._panel)[1], self._panel.outcome
            draw = partial(
                plots.draw_lags, self.lag_effects(alpha), name, outcome, alpha
            )
        elif kind == "weights":
            draw = partial(plots.draw_weights, self.weights, self.effective_sample_size)
        elif kind == "gaps":
            table, outcome = self.sensitivity(alpha=alpha), self._panel.outcome
            draw = partial(plots.draw_gaps, table, self._plan.gap, outcome, alpha)
        else:
            draw = partial(plots.draw_balance, self.balance())
        figure, axes = figure_axes(ax)
        draw(axes)
        return figure

    def remove_data(self) -> None:
        """Delete everything held per row or per unit. Tables and tests still work."""
        self.__dict__.pop("propensity_results", None)
        super().remove_data()


def _several(name: str, given: ArrayLike, example: str) -> Array:
    """Read one value or a sequence of them."""
    values = np.asarray(given, dtype=object).ravel()
    if not len(values):
        raise PanelDataError(f"`{name}` is empty. Pass values such as {example}.")
    return values
