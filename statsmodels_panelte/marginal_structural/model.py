"""The marginal structural model with propensity-score fixed effects."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..base.model import PanelModel
from ..fixed_effects.likelihood import LINKS
from ..formula.parsing import parse_terms, quote
from ..inference.estimate import Estimator
from ..inference.request import REGRESSION, Request
from ..panel.arrays import as_source
from ..panel.read import Needs
from ..panel.source import Source
from ..support.errors import PanelDataError
from ..support.options import choice, flag, inapplicable, integer, interval, number
from . import terms
from .estimator import structural_estimate
from .families import read_family
from .options import WeightingPlan
from .results import MarginalStructuralResults


class MarginalStructural(PanelModel[MarginalStructuralResults]):
    """Effects of treatment histories, by weighting with fixed-effects propensities.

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
    link : {"logit", "probit"}
        The propensity's distribution function.
    window : int, optional
        The number of periods weighted, ending with the outcome's. By default, and
        at least, the deepest lag of the treatment plus one.
    outcomes : {"last", "all"}
        Use each unit's last outcome, which may be missing in its other periods, or
        the outcome of every period that has a whole window.
    family : statsmodels Family, optional
        Such as ``sm.families.Binomial()``. By default, weighted least squares.
    stabilize : bool
        Multiply each weight by the marginal probability of the window's treatments.
    no_variation : {"drop", "impute", "bound"}
        For units whose treatment never varies: leave them out, give them the
        propensity `impute`, or keep all unit effects within `effect_bounds`.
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
    Each unit's effect is estimated from its own treatments, so the panel must be
    long; the fit warns when it is not. Sandwich standard errors take the weights as
    known (Theorem 1), and ``cov_type="bootstrap"`` estimates them again.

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
    _title = "Marginal Structural Model Results"
    _assumptions = (
        "Treatment is as good as random given the propensity's terms and fixed "
        "effects; both models are right; every history in the window can occur; each "
        "unit effect is estimated from many periods."
    )
    _cov_types = REGRESSION

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        unit: Any = None,
        time: Any = None,
        propensity: Any = None,
        link: str = "logit",
        window: int | None = None,
        outcomes: str = "last",
        family: Any = None,
        stabilize: bool = True,
        no_variation: str = "drop",
        impute: float | None = None,
        effect_bounds: tuple[float, float] | None = None,
        truncate: tuple[float, float] | None = None,
        **common: Any,
    ) -> None:
        window = None if window is None else integer("window", window, 1)
        options: dict[str, Any] = {
            "link": choice("link", link, LINKS),
            "outcomes": choice("outcomes", outcomes, ("last", "all")),
            "family": read_family(family),
            "stabilize": flag("stabilize", stabilize),
            "truncate": None
            if truncate is None
            else interval("truncate", truncate, 0, 1),
            **_stayer_options(no_variation, impute, effect_bounds),
        }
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
        if not isinstance(endog, Source) and np.ndim(propensity) > 0:
            columns, propensity = _named_regressors(source, propensity)
            source = read(columns=columns)
        if no_variation != "drop" and "unit" not in source.roles:
            inapplicable(
                "without a unit effect after the bar", no_variation=no_variation
            )
        self._propensity = formula = terms.read_propensity(propensity)
        blocks = {"treatment": formula.outcome, "propensity": formula.regressors}
        needs = Needs("msm", "optional", "lags", blocks=blocks, keep_incomplete=True)
        super().__init__(source, needs)

        panel = self._panel
        terms.check_treatment(source, panel)
        window = terms.read_window(panel, window)
        causal, stand_ins, doubts = terms.sort_structural_terms(source, panel, window)
        doubts += terms.check_propensity_terms(panel)
        if source.missing == "raise":
            terms.refuse_missing(source, panel, window, outcomes)
        self._plan = WeightingPlan(
            window, causal, stand_ins, warnings=tuple(doubts), **options
        )

    @property
    def window(self) -> int:
        """The number of periods weighted."""
        return self._plan.window

    def _estimator(self, **options: Any) -> Estimator:
        return partial(structural_estimate, plan=self._plan)

    def _request(self, cov_type: Any, cov_kwds: Any) -> Request:
        request = super()._request(cov_type, cov_kwds)
        if request.kind == "hac-groupsum":
            raise PanelDataError(
                "cov_type='hac-groupsum' is not valid here: a unit's effect stays in its "
                "residuals, so their correlation does not fade with time. Use 'cluster'."
            )
        if request.kind == "nonrobust" and self._plan.family is not None:
            raise PanelDataError(
                "cov_type='nonrobust' is not valid for a weighted model with this "
                "`family`, which needs a sandwich. Use 'cluster' or 'HC2'."
            )
        return request


def _stayer_options(no_variation: Any, impute: Any, bounds: Any) -> dict[str, Any]:
    """Check the options for units that never switch."""
    choice("no_variation", no_variation, ("drop", "impute", "bound"))
    if no_variation != "impute":
        inapplicable("unless no_variation='impute'", impute=impute)
    if no_variation != "bound":
        inapplicable("unless no_variation='bound'", effect_bounds=bounds)
    elif bounds is None:
        raise PanelDataError(
            "no_variation='bound' needs effect_bounds=(low, high). For the range of the "
            "movers' effects, see propensity_results.fixed_effects() of a default fit."
        )
    impute = 0.01 if impute is None else number("impute", impute, 0, 0.5, strict=True)
    return {
        "no_variation": no_variation,
        "impute": impute,
        "effect_bounds": None if bounds is None else interval("effect_bounds", bounds),
    }


def _named_regressors(source: Source, given: Any) -> tuple[dict[str, Any], str]:
    """Name an array of propensity regressors, and write their formula."""
    if isinstance(given, pd.DataFrame):
        arrays = [column.rename(str(name)) for name, column in given.items()]
    else:
        arrays = list(np.asarray(given).T) if np.ndim(given) > 1 else [given]
    columns: dict[str, Any] = {}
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
