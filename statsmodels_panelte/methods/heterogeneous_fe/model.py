"""The model of effects that vary with the fixed effect."""

from __future__ import annotations

from functools import partial
from typing import Any

from numpy.typing import ArrayLike

from ...base.model import PanelModel
from ...inference.clusters import Request
from ...inference.estimate import Estimator
from ...inference.request import with_groups
from ...panel.arrays import as_source
from ...panel.read import Needs
from ...solvers.gmm import METHODS
from ...support.errors import PanelDataError
from ...support.options import choice
from ...support.types import ColumnLike, CovKwds
from .estimator import HeterogeneousEstimator
from .jackknife import uses_default_jackknife
from .options import HeterogeneousOptions, read_options
from .records import HeterogeneousEstimate
from .results import HeterogeneousFEResults
from .weighting import parameters_only


class HeterogeneousFE(PanelModel[HeterogeneousFEResults]):
    """Average effects for all units, when the effect varies with the fixed effect.

    Parameters
    ----------
    endog, exog : array_like
        The outcome, and the binary treatment followed by the covariates.
    unit, time : array_like
        The index. A time effect adds period dummies to the covariates of both arms;
        with arrays there is one unless ``effects=["unit"]``.
    instruments : array_like, optional
        Variables that predict the fixed effect but not the period's shock: the
        formula's third part. By default, the covariates.
    pooled : bool
        Estimate one ``ATE`` over all rows, not one for each period (Remark 3.2).
    common_slopes : bool
        Give both arms the same slopes and period effects, named ``beta[<term>]``.
    intercepts : bool
        False drops both constants (Remark 3.1). No instrument is then needed, but
        the estimates depend on the origins of the outcome and the covariates.
    gamma : float, optional
        Fix gamma. At 1 the effect is unrelated to the fixed effect (Remark 2.2).
    **common
        ``weights`` (constant within a unit), ``subset``, ``missing`` ("drop" or
        "raise"), and for arrays ``effects``.

    Notes
    -----
    One unobserved level C enters both potential outcomes::

        Y(1) = a1 + X'beta1 + gamma * C + u1
        Y(0) = a0 + X'beta0 +         C + u0

    Changes within an arm give the slopes. Movers, seen in both arms, give gamma and
    ``alpha1 = a1 - gamma * a0``. Each row's missing outcome is then predicted, so
    the averages cover units that never change treatment. All steps are one GMM.

    References
    ----------
    Sakaguchi, S. (2019). Estimation of average treatment effects using panel data
    when treatment effect heterogeneity depends on unobserved fixed effects.

    Examples
    --------
    >>> import statsmodels_panelte as pte
    >>> data = pte.simulate.sakaguchi(5000, gamma=3, rng=0)  # true effects: 3 and 4
    >>> res = pte.hfe("y ~ d + x1 + x2 | unit | w + x1", data, time="time").fit()
    >>> res.params[["ATE[1]", "ATE[2]", "gamma"]].round().tolist()
    [3.0, 4.0, 3.0]
    """

    _results_class = HeterogeneousFEResults
    _title = "Heterogeneous Fixed Effects GMM Results"
    _assumptions = (
        "Both potential outcomes are linear in the covariates and in one shared fixed "
        "effect; past outcomes do not move treatment, which has no carryover; the "
        "instruments predict the fixed effect, and not the shocks."
    )
    _use_t = True
    _array_only = ("instruments",)

    def __init__(
        self,
        endog: ArrayLike,
        exog: ArrayLike | None = None,
        *,
        unit: ArrayLike | None = None,
        time: ArrayLike | None = None,
        instruments: ArrayLike | None = None,
        pooled: bool = False,
        common_slopes: bool = False,
        intercepts: bool = True,
        gamma: float | None = None,
        **common: Any,
    ) -> None:
        options = read_options(pooled, common_slopes, intercepts, gamma)
        self.pooled, self.common_slopes, self.intercepts, self.gamma = options
        third = {"instruments": instruments}
        source = as_source(endog, exog, common, unit=unit, time=time, third=third)
        units = source.units("hfe")
        if "unit" not in source.roles:
            raise PanelDataError(
                f"hfe always has a unit effect. Name {units.name!r} after the bar, or "
                "with arrays include 'unit' in `effects`."
            )
        periods = None if self.pooled and source.time_key is None else "unique"
        if "time" in source.roles and not self.intercepts:
            periods = "ordered"  # the first period is the one without a constant
        columns = "time" in source.roles or not self.pooled
        super().__init__(
            source,
            Needs(
                "hfe",
                time=periods,
                third=True,
                lone_treatment=True,
                period_columns=columns,
            ),
        )
        if self.intercepts and self._panel.x.intercept is None:
            raise PanelDataError(
                "The formula's '0 +' or '- 1' does not drop hfe's two constants. Remove "
                "it, or set intercepts=False."
            )

    @property
    def _restrictions(self) -> HeterogeneousOptions:
        return HeterogeneousOptions(
            self.pooled, self.common_slopes, self.intercepts, self.gamma
        )

    @classmethod
    def _runs_on_partitions(cls, options: dict[str, Any]) -> bool:
        return True

    def _estimator(self, **options: Any) -> Estimator:
        return HeterogeneousEstimator(self._restrictions, **options)

    def _estimator_for(self, request: Request, options: dict[str, Any]) -> Estimator:
        return self._estimator(**options, leaves_out=uses_default_jackknife(request))

    def _resampling_estimator(
        self, estimate: HeterogeneousEstimate, request: Request, options: dict[str, Any]
    ) -> Estimator:
        method = estimate.stats.method
        return partial(parameters_only, options=self._restrictions, method=method)

    def fit(
        self,
        cov_type: str = "cluster",
        cov_kwds: CovKwds = None,
        use_t: bool | None = None,
        *,
        cluster: ColumnLike = None,
        method: str = "two-step",
        sandwich: str = "auto",
        **unknown: Any,
    ) -> HeterogeneousFEResults:
        """Estimate the model.

        Parameters
        ----------
        cov_type : {"cluster", "cluster-crv2", "cluster-crv3", "bootstrap"}
            The kind of standard error. The first two are the same here. They scale each
            cluster's influence for its share of the movers, and become the jackknife if
            the movers give fewer than 50 degrees of freedom.
        cov_kwds : dict, optional
            ``groups``: clusters of whole units, which the weight matrix uses too;
            ``use_correction``; for the bootstrap, ``reps``, ``rng`` and ``n_jobs``.
        use_t : bool, optional
            Whether tests use Student's t. By default they do.
        cluster : str or array_like, optional
            What to cluster by. It is short for ``cov_kwds={"groups": cluster}``.
        method : {"two-step", "iterated", "cue"}
            Update the weight matrix once, until it settles, or continuously. The
            first step is always the within regressions followed by 2SLS. If the units
            are too few for a weight matrix, the default stops there and says so.
        sandwich : {"auto", "classical", "robust"}
            The paper's "classical" formula assumes that all the moments hold. The
            "robust" one does not, and counts the error in the weight matrix. "auto"
            takes it if J rejects at the 1% level, or has too few clusters. Both of
            these also allow for each cluster's leverage in the weight matrix. Only
            "auto" gives way to the jackknife when the movers are few.

        Returns
        -------
        HeterogeneousFEResults
        """
        method = choice("method", method, METHODS)
        sandwich = choice("sandwich", sandwich, ("auto", "classical", "robust"))
        cov_kwds = with_groups(cov_kwds, cluster)
        return self._fit(
            cov_type, cov_kwds, use_t, unknown, method=method, sandwich=sandwich
        )
