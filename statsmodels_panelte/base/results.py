"""The base of every result."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any, Generic, NoReturn, Self

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults

from ..inference import hypotheses, ranks
from ..inference.clusters import Request
from ..inference.covariance import Covariance
from ..inference.covariance_types import BY_ROW
from ..inference.estimate import Details, Estimate, Estimator, Stats
from ..inference.request import with_groups
from ..panel.data import Panel
from ..panel.products import meaning_of_products, product_terms
from ..reporting import summary
from ..reporting.drawing import draw_intervals, figure_axes
from ..reporting.tables import Report, Report2
from ..support.cautions import warn
from ..support.clock import clock
from ..support.options import flag, known_options
from ..support.stepwise import Stepwise
from ..support.types import Array, ColumnLike, CovKwds, FrameLike
from .saved import SavedResults

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class PanelResults(SavedResults, Generic[Stats, Details]):
    """What every result offers.

    Attributes
    ----------
    params, bse, tvalues, pvalues : Series
        As in statsmodels.
    nobs : int
        The number of rows used.
    estimand : str
        Which effect this is, and for whom.
    dropped : dict
        The number of the frame's rows not used, by reason.
    df_resid, df_resid_inference : int or float
        The residual degrees of freedom, and those that t and F tests use. Where
        each parameter has its own (`df_inference`), they are the first effect's.
    """

    model: Any

    #: The parameters of the treatment's products, which `effects` lists after its own.
    _products: tuple[str, ...] = ()

    def __init__(
        self,
        model: Any,
        panel: Panel,
        estimate: Estimate[Stats, Details],
        request: Request,
        covariance: Covariance,
        use_t: bool,
        options: dict[str, Any],
    ) -> None:
        super().__init__(model, pd.Series(estimate.params, estimate.names), use_t)
        self._held: Panel | None = panel
        self._estimate, self._request, self._covariance = estimate, request, covariance
        self._options = options
        self._recipe = panel.x.recipe
        self._header: dict[str, str] | None = None
        self.cov_params_default = covariance.matrix
        self.cov_type = covariance.label
        self.cov_kwds = {**request.options, "description": covariance.description}
        self.nobs = (
            len(panel)
            if estimate.sample.used is None
            else int(estimate.sample.used.sum())
        )
        self.df_model = len(estimate.names) - (panel.x.intercept in estimate.names)
        self.df_resid = estimate.df_resid
        self.df_resid_inference: float = covariance.df
        if covariance.effective_df is not None:
            first = (estimate.causal_positions or [0])[0]
            self.df_resid_inference = float(covariance.effective_df.each[first])
        self.estimand = estimate.about.estimand
        if model._needs.treatment == "any":
            self._add_products(panel)
        self.dropped = dict(panel.dropped)
        for reason, count in estimate.sample.dropped.items():
            if count:
                self.dropped[reason] = self.dropped.get(reason, 0) + int(count)
        cautions = [*panel.warnings, *estimate.about.warnings, *covariance.warnings]
        self._warnings = list(dict.fromkeys(cautions))
        self._notes = panel.notes
        self._clusters = [ids.name for ids in request.ids or [panel.unit]]

    def _add_products(self, panel: Panel) -> None:
        """List the treatment's products among the effects, and explain them."""
        x, products = panel.x, product_terms(panel)
        names = tuple(
            name
            for name, term in zip(x.names, x.terms, strict=True)
            if term in products
            and name in self._estimate.names
            and name not in self._estimate.causal
        )
        if names:
            self._products = names
            self.estimand += f" {meaning_of_products(x.terms[0], products)}"

    # For the methods' own results

    @property
    def _panel(self) -> Panel:
        self._collect()
        return self.model._panel if self._held is None else self._held

    @property
    def _fitted(self) -> Estimate[Stats, Details]:
        """The estimate with its rows; refused after ``remove_data``."""
        _ = self._panel
        return self._estimate

    @property
    def _stats(self) -> Stats:
        return self._estimate.stats

    @property
    def _details(self) -> Details:
        return self._fitted.details

    def _on_frame(self, values: Array, name: str, fill: float = np.nan) -> pd.Series:
        """Place values of the panel's rows on the whole frame's index."""
        places = self._panel.rows
        index = self.model._source.frame.index
        whole = np.full(len(index), fill, dtype=np.result_type(values, fill))
        whole[places] = values
        return pd.Series(whole, index, name=name)

    def _on_sample(
        self, values: Array, name: str, rows: Array | None = None
    ) -> pd.Series:
        """Label values of the panel's `rows`, in the frame's order."""
        places = self._panel.rows if rows is None else self._panel.rows[rows]
        order = np.argsort(places, kind="stable")
        return pd.Series(
            values[order], self.model._source.frame.index[places[order]], name=name
        )

    def _table(
        self,
        values: Array,
        cov: Array,
        index: pd.Index | Sequence[Hashable],
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Tabulate estimates with the columns of `effects`."""
        return hypotheses.effect_table(values, cov, index, alpha, self._df)

    def _delta(
        self,
        values: Array,
        gradient: Array,
        index: pd.Index | Sequence[Hashable],
        alpha: float = 0.05,
        *,
        simultaneous: bool = False,
        covariance: Covariance | None = None,
    ) -> pd.DataFrame:
        """Tabulate functions of the parameters, given their gradients in rows.

        With `covariance`, the parameters are those of a derived estimate.
        """
        matrix = self.cov_params_default if covariance is None else covariance.matrix
        df = hypotheses.degrees(covariance or self._covariance, gradient)
        table = hypotheses.effect_table(
            values,
            gradient @ matrix @ gradient.T,
            index,
            alpha,
            df if self.use_t else None,
            flag("simultaneous", simultaneous),
        )
        if (draws := (covariance or self._covariance).placebos_of(gradient)) is None:
            return table
        return ranks.ranked_table(table, draws, alpha, simultaneous)

    def _table_of(
        self,
        estimate: Estimate,
        covariance: Covariance,
        names: Sequence[str],
        alpha: float = 0.05,
        *,
        index: pd.Index | None = None,
        simultaneous: bool = False,
    ) -> pd.DataFrame:
        """Tabulate some parameters of a derived estimate, with its own degrees of freedom."""
        picks = np.eye(len(estimate.names))[[estimate.names.index(n) for n in names]]
        return self._delta(
            picks @ estimate.params,
            picks,
            names if index is None else index,
            alpha,
            simultaneous=simultaneous,
            covariance=covariance,
        )

    def _wald(
        self, values: Array, gradient: Array, covariance: Covariance, subject: str
    ) -> ContrastResults:
        """Test that functions of the parameters are zero, given their gradients in rows.

        The statistic is a chi-square. If this fit uses Student's t, the p-value allows for
        the covariance's degrees of freedom as `wald_test` does.
        """
        matrix = gradient @ covariance.matrix @ gradient.T
        test = hypotheses.wald(values, matrix, subject, covariance.df)
        if not self.use_t:
            return test
        own = covariance.effective_df
        df = covariance.df if own is None else own.joint(gradient)
        return hypotheses.small_sample_pvalue(test, df)

    def _derive(
        self, estimator: Estimator, estimate: Estimate | None = None
    ) -> tuple[Estimate, Array]:
        """Call `_derived`, and return the covariance as a bare matrix."""
        estimate, covariance = self._derived(estimator, estimate)
        return estimate, covariance.matrix

    def _derived(
        self, estimator: Estimator, estimate: Estimate | None = None
    ) -> tuple[Estimate, Covariance]:
        """Estimate something else from this panel, with this kind of covariance.

        Pass `estimate` if it is at hand; `estimator` then serves resampling only.
        If this fit's errors need a regression and the new estimate is not one, its
        errors are clustered instead.
        """
        with clock("Fitting", len(self._panel)):
            estimate = estimate or estimator(self._panel)
            request = self._request
            if estimate.regression is None and request.kind in BY_ROW:
                request = Request("cluster")
            found = self.model._covariance(
                self._panel, estimate, request, estimator, False
            )
        for caution in found.warnings:
            if caution not in self._warnings:
                warn(caution)
        return estimate, found

    @property
    def _df(self) -> float | None:
        return self.df_resid_inference if self.use_t else None

    # Effects

    def effects(
        self, alpha: float = 0.05, *, simultaneous: bool = False
    ) -> pd.DataFrame:
        """Return the causal parameters only.

        In a regression these are the treatment's, and those of its products, such as
        ``d:x``. `estimand` says what each means.

        Parameters
        ----------
        alpha : float
            One minus the intervals' coverage.
        simultaneous : bool
            Widen the intervals so that they cover all the effects at once
            (a sup-t band). The p-values stay pointwise.

        Returns
        -------
        DataFrame
            Columns ``estimate``, ``std_err``, ``pvalue``, ``ci_low``, ``ci_high``.
        """
        names = [*self._estimate.causal, *self._products]
        picks = np.eye(len(self.params))[self.params.index.get_indexer(names)]
        values = self.params[names].to_numpy()
        return self._delta(values, picks, names, alpha, simultaneous=simultaneous)

    @property
    def influence(self) -> pd.DataFrame:
        """Each unit's influence on each parameter.

        Its cross-product is the unit-clustered covariance, without correction.
        """
        self._current()
        return self._unit_influence()

    @property
    def sample(self) -> pd.Series:
        """Whether each row of the frame was used."""
        used = self._fitted.sample.used
        used = np.ones(len(self._panel), dtype=bool) if used is None else used
        return self._on_frame(used, "sample", fill=False)

    @property
    def bootstrap_draws(self) -> pd.DataFrame:
        """The parameters in each successful draw of ``cov_type="bootstrap"``."""
        if self._covariance.draws is None or self.cov_type != "bootstrap":
            raise hypotheses.NotAvailable(
                "There are draws only with cov_type='bootstrap'."
            )
        return pd.DataFrame(self._covariance.draws, columns=self.params.index)

    def plot(self, ax: Axes | None = None, *, alpha: float = 0.05) -> Figure:
        """Draw the effects with their confidence intervals.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw.
        alpha : float
            One minus the intervals' coverage.

        Returns
        -------
        Figure
        """
        figure, ax = figure_axes(ax)
        draw_intervals(
            ax, self.effects(alpha), f"Effect on {self.model.endog_names}", alpha
        )
        return figure

    # The rest of the statsmodels interface

    @property
    def llf(self) -> float:
        """The log-likelihood, for the models that have one."""
        raise hypotheses.NotAvailable(f"{type(self.model).__name__} has no likelihood.")

    def predict(self, exog: FrameLike | None = None, **unknown: Any) -> pd.Series:
        """Refuse: this method estimates an average effect, not each row's outcome."""
        raise hypotheses.NotAvailable(
            f"{type(self.model).__name__} does not model each row's outcome, so it has "
            "no predictions. Use effects()."
        )

    def get_influence(self) -> NoReturn:
        """Refuse, and name `influence`, which measures whole units."""
        raise hypotheses.NotAvailable(
            "get_influence() deletes one row at a time and ignores the fixed effects. Use "
            "the attribute `influence`, which approximates how much each unit moves each "
            "estimate."
        )

    def compare_f_test(self, restricted: object = None) -> NoReturn:
        """Refuse, and name `wald_test`, which uses this fit's covariance."""
        raise hypotheses.NotAvailable(
            "Comparing two fits by their sums of squares or likelihoods assumes independent "
            "rows. Call wald_test('a = 0, b = 0') or wald_test_terms() on the larger model, "
            "which use its clustered covariance."
        )

    compare_lr_test = compare_lm_test = compare_f_test

    def get_prediction(self, *args: Any, **kwargs: Any) -> Any:
        """Refuse: only the linear `fe` has intervals for its predictions."""
        raise hypotheses.NotAvailable(
            f"{type(self.model).__name__} has no intervals for predictions. Use predict() "
            "for fitted values where the model has them, and for intervals use effects(), "
            "or get_margeff() after feglm."
        )

    def get_robustcov_results(
        self,
        cov_type: str = "cluster",
        use_t: bool | None = None,
        cov_kwds: CovKwds = None,
        *,
        cluster: ColumnLike = None,
        **kwds: Any,
    ) -> Self:
        """Return the same estimates with another kind of standard error.

        Parameters
        ----------
        cov_type, use_t, cluster
            As in ``fit``.
        cov_kwds, **kwds
            The entries of ``fit``'s `cov_kwds`, in either form.

        Returns
        -------
        Results
            If the new clusters are missing in rows that were used, the model is
            fitted again without those.
        """
        options = with_groups({**(cov_kwds or {}), **kwds}, cluster)
        # Results of earlier releases, and "cluster-crv2", go back to the model's default.
        anew = self._former or str(cov_type).casefold() == "cluster-crv2"
        if use_t is None and (self.use_t or not anew):
            use_t = self.use_t
        if self._by_unit is not None and self._refit_keeps_estimates():
            return self.model._fit(cov_type, options, use_t, {}, **self._options)
        panel, model = self._panel, self.model
        request = model._request(cov_type, options)
        if any((ids.codes[panel.rows] < 0).any() for ids in request.ids):
            return model._fit(cov_type, options, use_t, {}, **self._options)
        estimate = self._current()._estimate
        return model._results(panel, estimate, request, use_t, self._options)

    def _clusters_move_estimates(self) -> bool:
        """Tell whether the estimates on a Dask frame depend on how the units are clustered."""
        assert self._frame is not None
        estimator = self._frame.get().on_examples._estimator_for(
            self._request, self._options
        )
        return isinstance(estimator, Stepwise) and estimator.uses_clusters

    def _refit_keeps_estimates(self) -> bool:
        """Tell whether the Dask frame gives these estimates under any other clusters.

        It does not if rows were dropped for lack of a cluster, since they would return.
        """
        assert self._frame is not None
        clusters = self._frame.get().clusters
        lost = any(f"missing {name}" in self.dropped for name in clusters)
        return not lost and not self._clusters_move_estimates()

    # Tables

    def _facts(self) -> dict[str, str]:
        """Return the summary's header, computed once so that it outlives the data."""
        if self._header is None:
            self._header = summary.header(self)
        return self._header

    def _summary_tables(self, alpha: float) -> list[pd.DataFrame]:
        """Return further tables for the summary; each index's name is its heading."""
        return []

    def _summary_notes(self, alpha: float) -> list[str]:
        """Return lines that depend on the covariance, to go first under the tables."""
        return []

    def _units_used(self) -> int:
        """Read the number of units from the header; without units, count rows."""
        counts = (
            v for label, v in self._facts().items() if label.startswith("Units (")
        )
        return int(next(counts, str(self.nobs)).replace(",", ""))

    def summary(
        self,
        yname: str | None = None,
        xname: list[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        slim: bool = False,
        **unknown: object,
    ) -> Report:
        """Summarise the fit, with its estimand, assumptions and warnings.

        Parameters
        ----------
        yname, xname, title : optional
            Other names for the outcome, the parameters and the table.
        alpha : float
            One minus the intervals' coverage.
        slim : bool
            Print only the main counts, the coefficients and the warnings.

        Returns
        -------
        statsmodels Summary
            Prints as text; also ``as_html``, ``as_latex`` and ``as_csv``.
        """
        known_options(
            unknown, ("yname", "xname", "title", "alpha", "slim"), "summary()"
        )
        return summary.summary(self, yname, xname, title, alpha, flag("slim", slim))

    def summary2(
        self,
        yname: str | None = None,
        xname: list[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str = "%.4f",
    ) -> Report2:
        """Summarise the fit in statsmodels' second style, whose tables are DataFrames."""
        return summary.summary2(self, yname, xname, title, alpha, float_format)

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.model.formula}>"
