"""The marginal structural model with propensity-score fixed effects."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.genmod.families import Family

from ...base.model import PanelModel
from ...formula.parsing import parse_terms, quote
from ...inference.clusters import Request
from ...inference.covariance_types import CLUSTERED, REGRESSION
from ...inference.estimate import Estimate, Estimator
from ...panel.arrays import as_source
from ...panel.data import Panel
from ...panel.read import Needs
from ...panel.source import Source
from ...support.errors import IdentificationError, PanelDataError
from ...support.options import inapplicable, integer
from ...support.types import ColumnLike, CovKwds
from . import switching, terms
from .description import ASSUMPTIONS
from .estimator import structural_estimate
from .options import read_options
from .pairs.blips import with_blips
from .pairs.gaps import plan_pairs, usual_gap
from .results import MarginalStructuralResults
from .trial_fits import estimate_with_advice, smaller_working_gap


class MarginalStructural(PanelModel[MarginalStructuralResults]):
    """Effects of treatment histories, with fixed effects in the model of treatment.

    The formula's terms are the structural model: functions of the treatment's
    recent history, then baseline covariates. The effects after the bar go into the
    propensity model. Without them, this is ordinary inverse-probability weighting.

    Parameters
    ----------
    endog, exog : array_like
        The outcome, and the treatment followed by the other structural terms. If
        these hold lags of the treatment, set `window` to cover them.
    unit, time : array_like
        The index. The units get a fixed effect, unless `effects` says otherwise.
    propensity : str or array_like
        The model of the treatment, which its left side names: ``"d ~ lag(d) + x"``,
        or ``"d ~ 1"``. With arrays, a formula over their names, or the regressors.
    estimator : {"iptw", "pairs"}
        "iptw" is Blackwell and Yamauchi's inverse-probability weighting, which needs
        a long panel. "pairs" uses a conditional logit on pairs of periods. It works in
        short panels, but assumes more (see Notes). It needs the logit and a linear
        structural model, and does not take `stabilize` or the options after it.
    gap : int, optional
        For "pairs", the least distance between two periods that are compared. By
        default half the median number of usable periods, kept within 2 to 8, and
        more than the deepest lag of the treatment in `propensity`.
    link : {"logit", "probit"}
        The propensity's distribution function.
    window : int, optional
        The number of periods whose treatments are set, ending with the outcome's. By
        default, and at least, the deepest lag of the treatment plus one.
    outcomes : {"last", "all"}
        Use each unit's last outcome, which may be missing in its other periods, or
        the outcome of every period that has a whole window.
    family : statsmodels Family, optional
        Such as ``sm.families.Binomial()``. By default, weighted least squares.
    stabilize : bool
        Multiply each weight by the marginal probability of the window's treatments.
        True by default.
    no_variation : {"drop", "impute", "bound"}
        What to do with units whose treatment never varies: leave them out (the
        default), give them the propensity `impute`, or keep all unit effects within
        `effect_bounds`. With many such units, the last two give confounded estimates.
    impute : float, optional
        The propensity of the never treated, 0.01 by default. The always treated
        get one minus it.
    effect_bounds : (float, float), optional
        The least and the greatest unit effect, on the scale of the link.
    truncate : (float, float), optional
        Quantiles at which to clip the weights, such as ``(0.01, 0.99)``.
    **common
        ``weights`` (constant within a unit), ``subset``, ``missing`` ("drop" or
        "raise"), and for arrays ``effects``: a list of "unit" and "time".

    Notes
    -----
    The weights estimate each unit's effect from its own treatments, so the panel must
    be long; the fit warns when it is not. Sandwich standard errors take the weights as
    known (Theorem 1), and ``cov_type="bootstrap"`` estimates them again. With unit effects,
    a treatment that never stops, or never starts, is refused: use `did` for it.

    "pairs" is this package's own, and has been simulated but not refereed. It assumes
    that treatments before the window do not move the outcome, and that a treatment
    stops moving the propensity's terms within `gap` periods. Effects that differ
    between units are averaged with weights of about p(1 - p), for a propensity p.

    References
    ----------
    Blackwell, M. and Yamauchi, S. (2021). Adjusting for unmeasured confounding in
    marginal structural models with propensity-score fixed effects.

    Examples
    --------
    >>> import statsmodels_panelte as pte
    >>> data = pte.simulate.blackwell_yamauchi(1000, 100, rng=0)
    >>> res = pte.msm(
    ...     "y ~ d + lag(d) | unit",
    ...     data,
    ...     time="time",
    ...     propensity="d ~ lag(d) + x1 + x2",
    ... ).fit()
    >>> print(res.effects()[["estimate", "std_err"]].round(2))
            estimate  std_err
    d           1.02     0.10
    lag(d)      0.20     0.11
    """

    _results_class = MarginalStructuralResults
    _use_t = True
    _title = "Marginal Structural Model Results"

    def __init__(
        self,
        endog: ArrayLike,
        exog: ArrayLike | None = None,
        *,
        unit: ColumnLike = None,
        time: ColumnLike = None,
        propensity: str | ArrayLike | None = None,
        estimator: str = "iptw",
        gap: int | None = None,
        link: str = "logit",
        window: int | None = None,
        outcomes: str = "last",
        family: Family | None = None,
        stabilize: bool | None = None,
        no_variation: str | None = None,
        impute: float | None = None,
        effect_bounds: tuple[float, float] | None = None,
        truncate: tuple[float, float] | None = None,
        **common: Any,
    ) -> None:
        window = None if window is None else integer("window", window, 1)
        plan = read_options(
            estimator,
            gap,
            link,
            outcomes,
            family,
            stabilize,
            no_variation,
            impute,
            effect_bounds,
            truncate,
        )
        read = partial(
            as_source,
            endog,
            exog,
            common,
            unit=unit,
            time=time,
            default_effects=("unit",),
        )
        source = read()
        from_arrays = not isinstance(endog, Source)
        if from_arrays and propensity is not None and np.ndim(propensity) > 0:
            columns, propensity = _named_regressors(source, propensity)
            source = read(columns=columns)
        pairs = estimator == "pairs"
        if plan.no_variation != "drop" and "unit" not in source.roles:
            inapplicable(
                "without a unit effect after the bar", no_variation=no_variation
            )
        if pairs and "unit" not in source.roles:
            raise PanelDataError(
                "estimator='pairs' compares periods within a unit, so it needs the units "
                "after the bar: 'y ~ d + lag(d) | id'."
            )
        self._propensity = formula = terms.read_propensity(propensity)
        blocks = {"treatment": formula.outcome, "propensity": formula.regressors}
        needs = Needs("msm", "optional", "lags", blocks=blocks, keep_incomplete=True)
        super().__init__(source, needs)

        panel = self._panel
        terms.check_treatment(source, panel)
        window = terms.read_window(panel, window)
        causal, derived_treatments, warnings = terms.sort_structural_terms(
            source, panel, window, pairs
        )
        warnings += terms.check_propensity_terms(source, panel)
        warnings += switching.check_reversals(source, panel)
        plan = replace(
            plan,
            window=window,
            causal=causal,
            derived_treatments=derived_treatments,
            warnings=tuple(warnings),
        )
        if source.missing == "raise":
            terms.refuse_missing(source, panel, plan)
        if pairs:
            given, usual = plan.gap or None, usual_gap(panel)
            self._held, plan = plan_pairs(source, panel, plan, given, usual)
        self._plan = plan

    @property
    def window(self) -> int:
        """The number of periods whose treatments are set."""
        return self._plan.window

    @property
    def gap(self) -> int | None:
        """The least distance between a pair's periods, or None for the weighting estimator."""
        return self._plan.gap or None

    @property
    def _assumptions(self) -> str:  # type: ignore[override]
        return ASSUMPTIONS[self._plan.estimator]

    @property
    def _cov_types(self) -> tuple[str, ...]:  # type: ignore[override]
        return CLUSTERED if self._plan.estimator == "pairs" else REGRESSION

    def _panel_for(self, request: Request) -> Panel:
        panel = super()._panel_for(request)
        if "blips" in self._panel.blocks and "blips" not in panel.blocks:
            return with_blips(self._source, panel, self._plan)[0]
        return panel

    def _fit(self, *args: Any, **options: Any) -> MarginalStructuralResults:
        """Fit the model. If that fails, name another gap or method that works."""
        source, panel = self._source, self._panel
        switching.require_reversals(source, panel)
        try:
            return super()._fit(*args, **options)
        except IdentificationError as error:
            advice = switching.explain_failure(source, panel)
            if not advice and (gap := smaller_working_gap(panel, self._plan)):
                advice = f"A smaller gap gives more pairs: gap={gap} works here."
            if not advice:
                raise
            raise IdentificationError(f"{error} {advice}") from None

    def _estimator(self, **options: Any) -> Estimator:
        return partial(estimate_with_advice, self._source, self._plan)

    def _resampling_estimator(
        self, estimate: Estimate, request: Request, options: dict[str, Any]
    ) -> Estimator:
        return partial(structural_estimate, plan=self._plan)

    def _request(self, cov_type: str, cov_kwds: CovKwds) -> Request:
        request = super()._request(cov_type, cov_kwds)
        if request.kind.startswith("hac"):
            raise PanelDataError(
                f"cov_type={request.kind!r} is not valid here: a unit's effect stays in its "
                "residuals, so their correlation does not fade with time. Use 'cluster'."
            )
        if request.kind == "nonrobust" and self._plan.family is not None:
            raise PanelDataError(
                "cov_type='nonrobust' is not valid for a weighted model with this "
                "`family`, which needs a sandwich. Use 'cluster' or 'HC2'."
            )
        return request


def _named_regressors(
    source: Source, given: ArrayLike
) -> tuple[dict[str, ArrayLike], str]:
    """Name an array of propensity regressors, and write their formula."""
    if isinstance(given, pd.DataFrame):
        arrays = [column.rename(str(name)) for name, column in given.items()]
    else:
        arrays = list(np.asarray(given).T) if np.ndim(given) > 1 else [given]
    columns: dict[str, ArrayLike] = {}
    for j, array in enumerate(arrays, start=1):
        column, name = source.frame.aligned(array, "propensity")
        if column.eq(1).all():  # the model supplies its own constant
            continue
        name = f"v{j}" if name == "propensity" else name.replace("`", "'")
        while name in columns or (
            name in source.frame and not source.frame[name].equals(column)
        ):
            name += "_"
        columns[name] = column.array
    first = parse_terms(source.formula.regressors).atoms
    if not first:
        raise PanelDataError("`exog` must hold the treatment in its first column.")
    return columns, f"{quote(first[0].text)} ~ {' + '.join(map(quote, columns)) or 1}"
