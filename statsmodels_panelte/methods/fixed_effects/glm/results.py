"""Results of the logit, probit and Poisson regressions."""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd

from ....base.randomization import RandomizationResults
from ....solvers.binary_likelihood import LINKS
from ....support.errors import PanelDataError
from ....support.options import choice, inapplicable, known_options
from ....support.types import Array, ColumnLike, FrameLike, State
from ..absorbed_results import AbsorbedResults
from ..effects_alone import NO_TREATMENT
from ..prediction import NewRows
from ..refusals import refused
from .corrected import used_rows
from .corrected_margins import corrected_margins_estimate
from .estimator import SCALES, FittedIndex, LikelihoodFit, NullSums
from .margins import MarginalEffects, MarginsRequest, margins_estimate
from .options import total_offset


class FixedEffectsGLMResults(AbsorbedResults, RandomizationResults):
    """Results of `FixedEffectsGLM`.

    Its `wild_test` is a score bootstrap (Kline and Santos 2012). It flips the signs of each
    cluster's scores, and takes one Newton step from the fit in place of a refit. The null
    is imposed on the same quadratic approximation to the likelihood.
    """

    placebo_pvalues = refused("It needs a linear model: use fe, or wild_test().")

    @property
    def _least_squares(self) -> bool:
        """A Newton step is weighted least squares, so `wild_test` can treat it as such."""
        return True

    @classmethod
    def _upgraded(cls, version: int, state: State) -> State:
        if version == 1:
            old, panel, llnull, details = state["_estimate"], state["_held"], None, None
            if panel is not None:
                # The null likelihood is the same for the logit and the probit.
                llnull = NullSums.of(*used_rows(panel, old), "logit").llf
                details = FittedIndex(old.details["index"])
            fit = LikelihoodFit(old.stats["llf"], old.stats["converged"], llnull)
            state["_estimate"] = old.with_record(fit, details)
        return super()._upgraded(version, state)

    def _index(self) -> Array:
        offset, index = total_offset(self._panel.columns, {}), self._details.index
        return index if offset is None else index - offset[self._fitted.influence.rows]

    def _mean(self, index: Array) -> Array:
        link = self.model.link
        return np.exp(index) if link == "log" else LINKS[link][0](index)

    @property
    def _effects_on(self) -> str:
        return f"the {SCALES[self.model.link]} of {self.model.endog_names}"

    def _summary_notes(self, alpha: float) -> list[str]:
        own = (f"The {role} is {name}." for role, name in self.model._needs.columns)
        return [*super()._summary_notes(alpha), *own]

    @property
    def llf(self) -> float:
        """The log-likelihood."""
        return self._stats.llf

    @property
    def llnull(self) -> float:
        """The log-likelihood of the rows used with only an intercept, and any offset."""
        return self._recorded(self._stats.llnull, "llnull")

    @property
    def prsquared(self) -> float:
        """McFadden's pseudo R-squared, ``1 - llf / llnull``. The null has no fixed effects."""
        return 1 - self.llf / self.llnull

    @property
    def converged(self) -> bool:
        """Whether Newton's method converged."""
        return self._stats.converged

    @property
    def fittedvalues(self) -> pd.Series:
        """The fitted probabilities or means in the rows used."""
        return self.predict().rename("fittedvalues")

    @property
    def resid(self) -> pd.Series:
        """The outcome less its fitted value, in the rows used."""
        rows, fitted = self._fitted.influence.rows, self._mean(self._details.index)
        return self._on_sample(self._panel.y[rows] - fitted, "resid", rows)

    def _new_offset(self, new: NewRows, given: dict[str, ColumnLike]) -> Array | None:
        """Read the offset and the exposure of new rows, by default as the model did."""
        names, columns = dict(self.model._needs.columns), {}
        for role, value in given.items():
            if role not in names:
                inapplicable("to a model fitted without it", **{role: value})
                continue
            name = names[role]
            is_term = "(" in name[1:]
            if value is None and name not in new.source.frame and not is_term:
                raise PanelDataError(
                    f"The model has the {role} {name!r}, which the new rows lack. Add "
                    f"that column, or pass {role}= to predict()."
                )
            columns[role] = new.numbers(name if value is None else value, role)
        return total_offset(columns, names)

    def predict(
        self,
        exog: FrameLike | None = None,
        *,
        which: str = "mean",
        offset: ColumnLike = None,
        exposure: ColumnLike = None,
        **unknown: object,
    ) -> pd.Series:
        """Predict the probability or the mean, effects included.

        Parameters
        ----------
        exog : DataFrame, optional
            New rows with the formula's columns. By default, the rows used.
        which : {"mean", "linear"}
            The probability or mean, or the linear index with any offset.
        offset, exposure : str, float or array_like, optional
            Those of the new rows; by default, their columns of the fitted names.

        Returns
        -------
        Series
            NaN where an input is missing, or, with a warning, where a label has
            no estimated effect.
        """
        given = {"offset": offset, "exposure": exposure}
        known_options(unknown, ["exog", "which", *given], "predict()")
        linear = choice("which", which, ("mean", "linear")) == "linear"
        if exog is None:
            inapplicable("without `exog`", **given)
            rows = self._fitted.influence.rows
            index = self._on_sample(self._details.index, "predicted", rows)
        else:
            new = self._new_rows(exog)
            index, shift = self._predicted(new), self._new_offset(new, given)
            index = index if shift is None else index + shift
        return index if linear else self._mean(index)

    def get_margeff(
        self,
        at: str = "overall",
        method: str = "dydx",
        *,
        dummy: bool = False,
        count: bool = False,
        **unknown: object,
    ) -> MarginalEffects:
        """Return each column's effect on the probability or the mean.

        Parameters
        ----------
        at : {"overall", "mean"}
            Average the rows' effects, or take the effect at the average index.
        method : {"dydx", "eyex", "dyex", "eydx"}
            The derivative, or an elasticity: "ey" is in the log of the mean, and "ex"
            in the log of the column.
        dummy : bool
            For 0/1 columns, take the change from 0 to 1.
        count : bool
            For columns of counts, take half the change from one less to one more.

        Returns
        -------
        MarginalEffects
            With statsmodels' ``margeff``, ``margeff_se``, ``summary()`` and so on.

        Notes
        -----
        The average is over the rows used, with their weights; the dropped levels'
        effects on the mean are zero. As in statsmodels, each column moves alone, even
        if others are built from it. The analytic standard errors are those of the
        regression with dummies, and take this sample's units as given. The jackknife and
        the bootstrap also include the variation from sampling the units. If the model has
        a `bias_correction`, the marginal effects are corrected in the same way.
        """
        known_options(unknown, ["at", "method", "dummy", "count"], "get_margeff()")
        fit, link = self._current(), self.model.link
        margins = MarginsRequest.read(
            fit._panel, fit._estimate, at, method, dummy, count
        )
        plain, correction = (
            self.model._uncorrected(causal=False),
            self.model._correction,
        )
        estimator = partial(
            margins_estimate, link=link, margins=margins, estimator=plain
        )
        if correction is not None:
            if at != "overall" or method.startswith("ey"):
                raise PanelDataError(
                    "With bias_correction, get_margeff() corrects average effects on the "
                    f"mean, and not at={at!r} with method={method!r}. Use at='overall' "
                    "with method='dydx' or 'dyex'."
                )
            estimator = partial(
                corrected_margins_estimate,
                link=link,
                margins=margins,
                uncorrected=plain,
                correction=correction,
            )
        estimate = estimator(fit._panel, fitted=fit._estimate)
        cov = fit._derive(estimator, estimate)[1]
        own = slice(len(estimate.names) - fit.df_model, None)  # all but the intercept
        return MarginalEffects(
            pd.Series(estimate.params[own], estimate.names[own]),
            cov[own, own],
            margins,
            self.model.endog_names,
            fit._df,
        )


_NO_EFFECTS = (
    "The conditional logit does not estimate the fixed effects, so it has no probabilities. "
    "Use bias_correction='analytical' in place of conditional=True."
)


class BiasCorrectedGLMResults(FixedEffectsGLMResults):
    """Results of `FixedEffectsGLM` with ``bias_correction``.

    Predictions and the likelihood are those of the corrected slopes, with the effects
    refitted.
    """

    wild_test = refused(
        "Its draws would leave out the correction. Use cov_type='bootstrap'."
    )


class ConditionalLogitResults(FixedEffectsGLMResults):
    """Results of `FixedEffectsGLM` with ``conditional=True``.

    `llf` and `llnull` belong to the conditional likelihood. The effects are not estimated,
    so there are no predictions or marginal effects.
    """

    predict = refused(_NO_EFFECTS)
    fittedvalues = refused(_NO_EFFECTS)
    resid = refused(_NO_EFFECTS)
    fixed_effects = refused(_NO_EFFECTS)
    get_margeff = refused(_NO_EFFECTS)
    wild_test = refused("For few clusters, use cov_type='cluster-crv3'.")


class EffectsAloneGLMResults(FixedEffectsGLMResults):
    """Results of `FixedEffectsGLM` for a formula without regressors; `params` is empty."""

    get_margeff = refused(NO_TREATMENT)
    wild_test = refused(NO_TREATMENT)
    plot = refused(NO_TREATMENT)
