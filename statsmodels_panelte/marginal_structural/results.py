"""Results of the marginal structural model."""

from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from ..base.model import PanelModel
from ..base.results import PanelResults
from ..fixed_effects.binary import binary_estimate
from ..fixed_effects.likelihood import LINKS, log_probability
from ..fixed_effects.model import FixedEffectsGLM
from ..fixed_effects.results import FixedEffectsGLMResults
from ..formula.parsing import quote
from ..inference.estimate import Estimator
from ..linalg.groups import Groups
from ..panel.read import Needs
from ..panel.source import Source
from ..reporting.drawing import figure_axes
from ..support.errors import PanelDataError
from ..support.options import choice, known_options, number
from ..support.types import Array
from . import interventions, plots
from .options import WeightingPlan
from .weighting import standardized_differences
from .windows import treatment, window_rows


class PropensityModel(FixedEffectsGLM):
    """The first stage as a model: it needs no term, and may drop its first."""

    _title = "Propensity Model Results"

    def __init__(self, source: Source, link: str) -> None:
        self.link = link
        PanelModel.__init__(self, source, Needs("msm", "optional"))

    def _estimator(self, **options: Any) -> Estimator:
        return partial(binary_estimate, link=self.link, causal=False)


class MarginalStructuralResults(PanelResults):
    """Results of `MarginalStructural`.

    ``nobs`` and ``sample`` count the outcomes used. The rows that the propensity
    model used are ``propensity_results.sample``.
    """

    @property
    def _plan(self) -> WeightingPlan:
        return self.model._plan

    @property
    def _rows(self) -> Array:
        """The panel's rows whose outcome is used."""
        return self._details["rows"]

    # The weights

    @property
    def weights(self) -> pd.Series:
        """The weight of each outcome used: truncated, and without sampling weights."""
        return self._on_sample(self._details["weights"], "weights", self._rows)

    @property
    def propensity(self) -> pd.Series:
        """The probability of treatment in each row of the frame.

        It is NaN where a term is missing, and 0 or 1 for a unit that was dropped
        because it never switches.
        """
        index = (2 * treatment(self._panel)[0] - 1) * self._details["margin"]
        return self._on_frame(LINKS[self._plan.link][0](index), "propensity")

    @cached_property
    def propensity_results(self) -> FixedEffectsGLMResults:
        """The propensity model, as ``feglm`` reports it, with this fit's `cov_type`.

        It is the fit without ``effect_bounds``, from which a bounded one starts.
        """
        model, effects = self.model, self._panel.effects
        formula = f"{model._propensity.outcome} ~ {model._propensity.regressors}"
        if effects:
            keys = model._source.formula.effects
            formula += " | " + " + ".join(":".join(map(quote, key)) for key in keys)
        source = model._source.with_formula(formula)
        source.missing = "drop"
        first = PropensityModel(source, self._plan.link)
        panel = first._panel_for(self._request)
        return first._results(
            panel, first._estimator()(panel), self._request, self.use_t, {}
        )

    @property
    def effective_sample_size(self) -> float:
        """The number of equally weighted outcomes that would be as precise (Kish)."""
        return self._estimate.stats["effective_size"]

    @property
    def unit_counts(self) -> pd.Series:
        """The number of units ``used``, and of those given special handling.

        Units that never switch are ``dropped``, ``imputed`` or ``bounded``.
        ``truncated`` counts the units with a clipped weight.
        """
        return pd.Series(self._estimate.stats["units"], name="units")

    def balance(self) -> pd.DataFrame:
        """Compare the treated with the untreated, in each period of the window.

        Returns
        -------
        DataFrame
            Indexed by ``lag`` (0 is the outcome's period) and ``term``, with the
            standardised difference in means, ``unweighted`` and ``weighted``. The
            terms are the propensity's, and the unit's share of treated periods,
            which stands for its effect. NaN where all share one treatment.

        Notes
        -----
        Each period uses the product of inverse probabilities up to it, neither
        stabilised nor truncated, under which every term should balance.
        """
        panel, plan, rows = self._panel, self._plan, self._rows
        (d, name), block = treatment(panel), panel.blocks["propensity"]
        known = ~np.isnan(d)
        share = Groups(panel.unit.codes[known], panel.unit.size).mean(d[known])
        share, sampling = share[panel.unit.codes[rows]], panel.mass[rows]
        windows = window_rows(rows, plan.window)
        logs = -log_probability(self._details["margin"][windows], plan.link)
        tables = [
            standardized_differences(
                np.column_stack([block.values[period], share]), d[period], sampling, log
            )
            for period, log in zip(windows, logs.cumsum(axis=0), strict=True)
        ]
        index = pd.MultiIndex.from_product(
            [range(plan.window), [*block.names, f"unit_mean({name})"]],
            names=["lag", "term"],
        )
        return pd.DataFrame(np.vstack(tables[::-1]), index, ["unweighted", "weighted"])

    # The structural model

    def _mean(self, design: Array) -> tuple[Array, Array, Array]:
        """Return the model's mean, its slope in the index, and the parameters' columns."""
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
        fitted = self._panel.y[self._rows] - self._details["resid"]
        return self._on_sample(fitted, "fittedvalues", self._rows)

    @property
    def resid(self) -> pd.Series:
        """The outcomes used, less `fittedvalues`."""
        return self._on_sample(self._details["resid"], "resid", self._rows)

    def predict(self, exog: Any = None, **unknown: Any) -> pd.Series:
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
        source = self.model._source.with_frame(exog)
        mean = self._mean(source.design(self._recipe))[0]
        return pd.Series(mean, source.frame.index, name="predicted")

    def _contrasts(
        self, histories: list[Array], base: Array, index: Any, alpha: float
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
            linear = self._plan.family is None  # then the intercept costs no digits
            values.append(
                gradient @ self.params if linear else shares @ (mean - base_mean)
            )
            gradients.append(gradient)
        return self._delta(np.array(values), np.array(gradients), index, alpha)

    def contrast(
        self, history_a: Any, history_b: Any, *, alpha: float = 0.05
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
        return self._contrasts([first], second, [label], alpha)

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
        pulses = np.eye(self._plan.window, dtype=np.intp)[::-1]
        index = pd.RangeIndex(len(pulses), name="lag")
        return self._contrasts(list(pulses), 0 * pulses[0], index, alpha)

    def incremental_effects(self, deltas: Any, *, alpha: float = 0.05) -> pd.DataFrame:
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
        units that never switch are included, and no weight is truncated. It is not
        a regression, so the HC covariances give way to clustering by unit.
        """
        given = np.asarray(deltas, dtype=object).ravel()
        if not len(given):
            raise PanelDataError("`deltas` is empty. Pass factors such as [0.5, 2].")
        factors = np.array([number("deltas", v, 0, strict=True) for v in given])
        estimate = interventions.incremental_from(
            self._panel, self._plan, factors, self._details["margin"]
        )
        estimator = partial(
            interventions.incremental_estimate, plan=self._plan, deltas=factors
        )
        cov = self._derive(estimator, estimate)[1]
        table = self._table(
            estimate.params, cov, pd.Index(factors, name="delta"), alpha
        )
        return table.assign(mean=estimate.stats["observed"] + estimate.params)

    def plot(self, ax: Any = None, *, kind: str = "lags", alpha: float = 0.05) -> Any:
        """Draw the effect by lag, or a diagnostic of the weights.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw.
        kind : {"lags", "effects", "weights", "balance"}
            `lag_effects`, `effects`, a histogram of `weights`, or `balance`.
        alpha : float
            One minus the intervals' coverage.

        Returns
        -------
        Figure
        """
        if choice("kind", kind, ("lags", "effects", "weights", "balance")) == "effects":
            return super().plot(ax, alpha=alpha)
        if kind == "lags":
            name, outcome = treatment(self._panel)[1], self._panel.outcome
            draw = partial(
                plots.draw_lags, self.lag_effects(alpha), name, outcome, alpha
            )
        elif kind == "weights":
            draw = partial(plots.draw_weights, self.weights, self.effective_sample_size)
        else:
            draw = partial(plots.draw_balance, self.balance())
        figure, ax = figure_axes(ax)
        draw(ax)
        return figure

    def remove_data(self) -> None:
        """Delete everything held per row or per unit. Tables and tests still work."""
        self.__dict__.pop("propensity_results", None)
        super().remove_data()
