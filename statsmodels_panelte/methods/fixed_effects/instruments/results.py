"""Results of two-stage least squares with fixed effects."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.stats.contrast import ContrastResults

from ....base.event_results import SENSITIVITY_PLOTS
from ....inference import hypotheses
from ....inference.clustered import Inference
from ....inference.clusters import Request
from ....inference.covariance import Covariance
from ....inference.covariance_types import BY_CLUSTER, compute_covariance
from ....inference.estimate import Estimate, Replicator
from ....inference.hypotheses import NotAvailable
from ....inference.resampling import Refit, regression_sums
from ....linalg.groups import Groups
from ....linalg.least_squares import inverse_root
from ....panel.data import Panel
from ....support.cautions import warn
from ....support.errors import IdentificationError, counted, listing
from ....support.options import choice, inapplicable, number
from ..refusals import refused
from ..results import FixedEffectsResults
from . import cautions
from .estimator import reduced_forms
from .plots import plot_anderson_rubin
from .specification_tests import (
    control_function,
    hansen_moments,
    hansen_statistic,
    reduced_form_estimate,
)
from .stages import on_instruments
from .weak import ReducedFormTest, f_reference, instrument_strength

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_STAGES = (
    "It belongs to least squares, and this fit is 2SLS. Each of first_stage and "
    "reduced_form is a least-squares fit, and has it."
)
_NULL = (
    "It holds for least squares, and this fit is 2SLS. Call it on reduced_form: if the "
    "endogenous regressors have no effect, then neither have the instruments."
)


class TwoStageResults(FixedEffectsResults):
    """Results of `FixedEffects` for a formula with instruments.

    Residuals, predictions and the R-squared use the actual regressors, and not their
    first-stage fits, so the R-squared can be negative. The members that hold only for
    least squares are refused.
    """

    _event_cure = (
        "Write event() first, and the instrumented term after it in brackets: "
        "'y ~ event(d, -4, 4) + [x ~ z] | id + year'."
    )

    implicit_weights = refused(_STAGES)
    negative_weight_share = refused(_STAGES)
    decomposition = refused(_STAGES)
    mismatch_factor = refused(_STAGES)
    bacon = refused(_STAGES)
    wls_results = refused(_STAGES)
    wild_test = refused(_NULL)
    placebo_pvalues = refused(_NULL)
    get_prediction = refused(
        "Its intervals hold for least squares only. Use predict()."
    )
    llf = refused("2SLS has no likelihood.")
    aic = refused("2SLS has no likelihood.")
    bic = refused("2SLS has no likelihood.")

    def __init__(
        self, model: Any, panel: Panel, estimate: Estimate, *rest: Any
    ) -> None:
        super().__init__(model, panel, estimate, *rest)
        count = len(estimate.stats.endogenous)
        covariances = [self._auxiliary_covariance(panel, j) for j in range(count)]
        self._strength = strength = instrument_strength(
            estimate, covariances, self.use_t
        )
        # The summary prints the Anderson-Rubin set unless the instruments are strong, and a
        # fit on a Dask frame is about to discard what the set is computed from.
        weak = strength.f is not None and min(strength.f.values()) < cautions.STRONG_F
        if weak or estimate.influence.per_unit:
            self._add_anderson_rubin()
        if strength.f is None:
            self._warnings.append(
                cautions.untestable_first_stage(len(strength.instruments))
            )
        for name, f in (strength.f or {}).items():
            if f < cautions.WEAK_F:
                self._warnings.append(cautions.weak_first_stage(name, f, count == 1))

    def _add_anderson_rubin(self) -> None:
        """Compute that test from the auxiliary regressions, if it applies and is not known."""
        estimate, panel = self._estimate, self._held
        count = len(estimate.auxiliary)
        if (
            self._strength.test is None
            and panel
            and count > len(self._stats.endogenous)
        ):
            covariances = [self._auxiliary_covariance(panel, j) for j in range(count)]
            self._strength = instrument_strength(estimate, covariances, self.use_t)

    def _auxiliary_covariance(self, panel: Panel, position: int) -> Covariance:
        """Compute this fit's kind of covariance for one of its auxiliary regressions."""
        other = self._estimate.auxiliary[position]

        def replicator(clusters: Groups) -> Replicator:
            if (fast := regression_sums(other, clusters)) is not None:
                return fast
            estimator = self.model._estimator()
            weights = reduced_forms(estimator.both_stages(panel).stages)[position]
            refit = partial(reduced_form_estimate, estimator=estimator, weights=weights)
            return Refit(refit, panel, clusters, other.names)

        given = Inference(panel, other, self._request, replicator, other.regression)
        return compute_covariance(given)

    def _stage(self, column: str | None) -> FixedEffectsResults:
        """Fit `fe` of an endogenous column, or of the outcome, on the instruments."""
        panel, used = self._panel, [*self._strength.instruments, *self._estimate.names]
        model = type(self.model)(
            on_instruments(self.model._source, panel, used, column)
        )
        own = replace(model._panel_for(self._request), dropped=panel.dropped)
        estimate = model._estimator()(own)
        instruments = self._strength.instruments
        estimate.causal = [
            n for n in estimate.names if n in instruments
        ] or estimate.causal
        try:
            return model._assembled(own, estimate, self._request, self.use_t, {})
        except IdentificationError:
            # An instrument's coefficient may be exactly zero by design, as a later event
            # time's is for an earlier one. Its error of zero is then no fault.
            request, refit = self._request, model._estimator()
            covariance = model._covariance(own, estimate, request, refit, False)
            model._names = list(estimate.names)
            return FixedEffectsResults(
                model, own, estimate, request, covariance, self.use_t, {}
            )

    @cached_property
    def first_stage(self) -> dict[str, FixedEffectsResults]:
        """By its name, the regression of each endogenous column on the instruments.

        Each is a result of `fe`, with this fit's rows, covariates, effects and covariance.
        """
        return {name: self._stage(name) for name in self._stats.endogenous}

    @cached_property
    def reduced_form(self) -> FixedEffectsResults:
        """The regression of the outcome on the instruments, as in `first_stage`."""
        return self._stage(None)

    def remove_data(self) -> None:
        """Delete everything held per row or per unit. Tables and tests still work."""
        self._add_anderson_rubin()
        super().remove_data()
        for name in ("first_stage", "reduced_form"):
            self.__dict__.pop(name, None)

    @property
    def first_stage_f(self) -> pd.Series:
        """Each endogenous regressor's first-stage F, under this fit's covariance.

        With one regressor it is the Wald statistic of the excluded instruments over their
        number. With several it is Sanderson and Windmeijer's (2016) conditional F, which
        is small if the instruments cannot move one regressor apart from the others.
        """
        if self._strength.f is None:
            count = len(self._strength.instruments)
            raise NotAvailable(str(cautions.untestable_first_stage(count)))
        return pd.Series(self._strength.f, name="F")

    def _reduced_form_test(self) -> ReducedFormTest:
        if len(names := list(self.first_stage_f.index)) > 1:
            raise IdentificationError(
                "The Anderson-Rubin set is for one endogenous regressor, and this model "
                f"has {len(names)}: {listing(names)}. To test that none has an effect, "
                "test the instruments in reduced_form with wald_test()."
            )
        self._add_anderson_rubin()
        if self._strength.test is None:
            count = len(self._strength.instruments)
            raise NotAvailable(str(cautions.untestable_first_stage(count)))
        return self._strength.test

    def anderson_rubin(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return a confidence set that is valid however weak the instruments are.

        Parameters
        ----------
        alpha : float
            One minus the set's coverage.

        Returns
        -------
        DataFrame
            Columns ``ci_low`` and ``ci_high``, with a row for each interval. An infinite
            end says that the instruments cannot bound the coefficient. No rows, with a
            warning, says that the data reject the model at every value.

        Notes
        -----
        The model must have one endogenous regressor, d. The set holds each b for which
        `wald_test` accepts that the instruments have no coefficients in the regression of
        y - b d on them, under this fit's covariance (Anderson and Rubin 1949).
        """
        alpha = number("alpha", alpha, 0, 1, strict=True)
        intervals = self._reduced_form_test().confidence_set(alpha)
        if not len(intervals):
            warn(cautions.empty_anderson_rubin_set(alpha))
        return pd.DataFrame(intervals, columns=["ci_low", "ci_high"])

    def jtest(self) -> ContrastResults:
        """Test the overidentifying restrictions: that all instruments give one answer.

        Returns
        -------
        ContrastResults
            With ``statistic``, ``pvalue`` and ``df``.

        Notes
        -----
        This is Hansen's J of two-step GMM, whose weight matrix is this fit's kind of
        covariance at the 2SLS residuals. Clusters have no small-sample factor, and every
        covariance that takes clusters gives the same test. With "nonrobust" it is
        Sargan's statistic, `df_resid` times the R-squared of the residuals on the
        instruments. Using the number of rows there would ignore the absorbed effects.
        """
        count = len(self._strength.instruments)
        if not (df := count - len(self._stats.endogenous)):
            raise IdentificationError(
                "The model is exactly identified, so J has nothing to test. Add an "
                "instrument."
            )
        panel, request, estimator = self._panel, self._request, self.model._estimator()
        if request.kind in BY_CLUSTER:
            request = Request("cluster", request.ids, {"use_correction": False})
        estimate, slopes = hansen_moments(panel, estimator)
        covariance = self.model._covariance(panel, estimate, request, estimator, False)
        places = estimate.causal_positions
        cov = covariance.matrix[np.ix_(places, places)]
        if covariance.df < count or inverse_root(cov).shape[1] < count:
            raise IdentificationError(
                f"There are too few clusters to test {counted(count, 'instrument')}. Use "
                "fewer instruments, or smaller clusters."
            )
        statistic = hansen_statistic(estimate.params[places], slopes, cov)
        return hypotheses.chi2_test(statistic, df)

    def endogeneity_test(self) -> ContrastResults:
        """Test that the instrumented regressors are exogenous, so least squares would do.

        Returns
        -------
        ContrastResults
            With ``statistic``, ``pvalue`` and ``df``.

        Notes
        -----
        The first stages' residuals are added to the least-squares regression, and tested
        under this fit's covariance (Hausman 1978). With "nonrobust" it is the Wu-Hausman
        F test. The test takes the instruments as valid.
        """
        estimator = partial(control_function, estimator=self.model._estimator())
        estimate, covariance = self._derived(estimator)
        picks = np.eye(len(estimate.params))[estimate.causal_positions]
        cov = picks @ covariance.matrix @ picks.T
        test = hypotheses.wald(picks @ estimate.params, cov, "The test", covariance.df)
        if not self.use_t:
            return test
        scale, df = f_reference(covariance, picks, True)
        test = ContrastResults(F=test.statistic / scale, df_num=len(picks), df_denom=df)
        test.df = len(picks)
        return test

    def _summary_notes(self, alpha: float) -> list[str]:
        strength, names = self._strength, self._stats.endogenous
        exogenous = [name for name in self.params.index if name not in names]
        lines = [
            f"Instrumented: {', '.join(names)}. Instruments: "
            f"{', '.join(strength.instruments)}."
        ]
        if exogenous:
            lines[0] += f" Taken as exogenous: {', '.join(exogenous)}."
        if strength.f is not None:
            kind = "First-stage F" if len(names) == 1 else "Conditional first-stage F"
            values = (f"{f:,.2f} for {name}" for name, f in strength.f.items())
            lines.append(f"{kind}: {', '.join(values)}.")
            if strength.test and min(strength.f.values()) < cautions.STRONG_F:
                ends = strength.test.confidence_set(alpha)
                spans = " and ".join(f"[{low:.4g}, {high:.4g}]" for low, high in ends)
                lines.append(
                    f"Anderson-Rubin {100 * (1 - alpha):g}% confidence set for {names[0]}, "
                    f"valid under weak instruments: {spans or 'empty'}."
                )
        return [*lines, *super()._summary_notes(alpha)]

    def plot(
        self,
        ax: Axes | None = None,
        *,
        kind: str = "effects",
        alpha: float = 0.05,
        bounds: ArrayLike | None = None,
        band: bool | None = None,
    ) -> Figure:
        """Draw the effects, the Anderson-Rubin test, or an event study's sensitivity.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw.
        kind : {"effects", "anderson_rubin", "sensitivity", "smoothness"}
            The estimates with their intervals; the p-value of each value of the
            coefficient, by the test of `anderson_rubin` and by the usual t test; or the
            intervals of `sensitivity`.
        alpha : float
            One minus the intervals' coverage.
        bounds : list of float, optional
            The bounds for "sensitivity".
        band : bool, optional
            Pass False to leave the simultaneous band out of an event study's picture.

        Returns
        -------
        Figure
        """
        kinds = ("effects", "anderson_rubin", *SENSITIVITY_PLOTS)
        if choice("kind", kind, kinds) != "anderson_rubin":
            return super().plot(ax, kind=kind, alpha=alpha, bounds=bounds, band=band)
        inapplicable("to kind='anderson_rubin'", bounds=bounds, band=band)
        alpha = number("alpha", alpha, 0, 1, strict=True)
        test, name = self._reduced_form_test(), self._stats.endogenous[0]
        label = f"Effect of {name} on {self.model.endog_names}"
        error, df = self.bse[name], self.df_inference[name]
        return plot_anderson_rubin(ax, test, error, df, alpha, label)
