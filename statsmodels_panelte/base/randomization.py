"""The wild bootstrap and the permutation test, for panels with few treated clusters."""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd

from ..columns.ids import Factor
from ..inference import hypotheses, permutation, wild
from ..inference.cautions import Advice, unreliable_wild_test
from ..inference.clusters import Clustering, Request
from ..inference.covariance_types import BY_CLUSTER
from ..inference.design_matrix import LeastSquares
from ..inference.estimate import Details, Stats
from ..inference.histories import (
    TreatmentHistories,
    effects_not_permuted,
    read_histories,
)
from ..inference.request import read_reps
from ..support.cautions import warn
from ..support.errors import PanelDataError
from ..support.options import seed
from ..support.types import Array, Hypothesis, Seed
from .results import PanelResults

_FEWEST_FOR_WILD = 5


class RandomizationResults(PanelResults[Stats, Details]):
    """Results with a wild bootstrap and a placebo test."""

    @property
    def _least_squares(self) -> bool:
        return isinstance(self._estimate.regression, LeastSquares)

    def _clustering(self, method: str) -> tuple[Clustering, Factor]:
        """Return the clusters of this fit's errors, or else the units."""
        panel = self._panel  # first, since a Dask fit gets its clusters with its rows
        request = (
            self._request if self._request.kind in BY_CLUSTER else Request("cluster")
        )
        given = Clustering(panel, self._estimate, request)
        clusters, *others = given.requested()
        if others:
            raise PanelDataError(
                f"{method} takes one set of clusters, and this fit has two. Call it on "
                f"get_robustcov_results('cluster', groups={clusters.name!r})."
            )
        given.used(clusters)
        return given, given.in_any_order(clusters)

    def _treated_mass(self, names: list[str]) -> Array:
        """Return the weight of each unit's treated rows, with a column for each effect."""
        panel, estimate = self._panel, self._estimate
        by_horizon = getattr(self, "_switchers_by_unit", lambda names: None)(names)
        if by_horizon is not None:
            return by_horizon
        rows = estimate.sample.treated
        if rows is None:
            rows = (
                panel.d != 0
                if estimate.sample.used is None
                else estimate.sample.used & (panel.d != 0)
            )
        mass = np.zeros(len(panel))
        mass[rows] = panel.mass[rows]
        return np.tile(panel.unit.sum(mass)[:, None], len(names))

    def _shares(self, clusters: Factor) -> Array:
        """Return each used cluster's share in each parameter."""
        panel, estimate = self._panel, self._estimate
        rows = (
            slice(None) if estimate.influence.rows is None else estimate.influence.rows
        )
        used, units = estimate.influence.on_scores(clusters), panel.unit.codes[rows]
        shares = np.tile(used.sum(panel.mass[rows])[:, None], len(estimate.names))
        # A unit's mass is spread over its scores, which may lie in several clusters.
        by_unit = self._treated_mass(estimate.causal)
        effects = used.sum(by_unit[units], 1 / np.bincount(units)[units])
        shares[:, self.params.index.get_indexer(estimate.causal)] = effects
        return shares / shares.sum(axis=0)

    def _constraint(
        self, hypothesis: Hypothesis | None
    ) -> tuple[tuple[Array, Array], str]:
        """Parse a hypothesis, and write it out. The default is that the main effect is zero."""
        names = list(self.params.index)
        if hypothesis is None:
            causal, times = self._estimate.causal, self._panel.x.event_times
            first = next(
                (name for name in causal if times.get(name, 0) >= 0), causal[0]
            )
            weights = self._estimate.about.headline or {first: 1.0}
            hypothesis = np.array([[weights.get(name, 0.0) for name in names]])
        matrix, values = hypotheses.constraint(hypothesis, names)
        sides = (
            " + ".join(
                name if weight == 1 else f"{weight:.3g} * {name}"
                for name, weight in zip(names, row, strict=True)
                if weight
            )
            for row in matrix
        )
        spelt = (f"{s} = {v + 0:g}" for s, v in zip(sides, values.flat, strict=True))
        return (matrix, values), ", ".join(spelt)

    def wild_test(
        self, hypothesis: Hypothesis | None = None, reps: int = 9999, rng: Seed = 0
    ) -> wild.WildTest:
        """Test a hypothesis by the wild cluster bootstrap, with the null imposed.

        Parameters
        ----------
        hypothesis : str, optional
            As in `t_test`, or several restrictions as in `wald_test`. By default,
            that the main effect is zero; the result spells it out.
        reps : int
            The number of draws.
        rng : int or Generator
            The seed.

        Returns
        -------
        WildTest
            With ``pvalue`` and ``conf_int()``.

        Notes
        -----
        The clusters are those of the fit, or else the units. The signs are
        Rademacher's, and Webb's six points below 12 clusters. With fewer than five
        treated clusters the test is unreliable (MacKinnon and Webb 2017), and warns.
        """
        reps, start, fit = read_reps(reps), seed(rng), self._current()
        constraint, text = fit._constraint(hypothesis)
        (given, clusters), estimate = fit._clustering("wild_test()"), fit._estimate
        used = estimate.influence.on_scores(clusters)
        influence = estimate.influence.by(used)
        if fit._least_squares:
            terms = partial(wild.regression_terms, estimate, used)
        else:
            terms = partial(wild.influence_terms, influence, fit._shares(clusters))
        if (treated := given.treated(clusters)) < _FEWEST_FOR_WILD:
            placebos = Advice(given, (), True).has_placebos(clusters)
            warn(unreliable_wild_test(treated, clusters.name, placebos))
        return wild.wild_test(
            terms, influence, estimate.params, constraint, text, reps, start
        )

    def _histories(self, clusters: Factor) -> TreatmentHistories:
        """Return the clusters' treatment histories, which the placebo test permutes."""
        return read_histories(self._panel, clusters)

    def _reestimators(
        self, histories: TreatmentHistories
    ) -> tuple[permutation.Reestimator | None, permutation.Reestimator]:
        """Return a fast way to re-estimate, if there is one, and the way that refits."""
        estimator, names = self.model._estimator(**self._options), self._estimate.causal
        shortcut = self._estimate.shortcut
        if self._least_squares:
            fast = permutation.by_least_squares(histories, self._estimate)
        elif shortcut and shortcut.replicator(
            self._panel, self._estimate, histories.clusters
        ):
            fast = permutation.by_reweighting(histories, estimator, names)
        else:
            fast = None
        return fast, permutation.by_refitting(histories, estimator, names)

    def placebo_pvalues(self, reps: int = 9999, rng: Seed = 0) -> pd.Series:
        """Test for no effect, by permuting the treatment histories across clusters.

        Parameters
        ----------
        reps : int
            The number of random assignments. If there are no more than this in all,
            each is tried once.
        rng : int or Generator
            The seed.

        Returns
        -------
        Series
            For each effect, the share of assignments, the data's own among them, whose
            estimate is at least as large in size.

        Notes
        -----
        The test is exact if any cluster was as likely as any other to get each history.
        It needs no standard error, and holds with a single treated cluster. The
        clusters are those of the fit, or else the units. Lags and event dummies of the
        treatment move with it, and so does any term that the history determines, such as a
        trend for the treated.
        """
        reps, start, fit = read_reps(reps), seed(rng), self._current()
        histories = fit._histories(fit._clustering("placebo_pvalues()")[1])
        for caution in effects_not_permuted(histories):
            warn(caution)
        names = fit._estimate.causal
        values = permutation.placebo_pvalues(
            histories, *fit._reestimators(histories), names, reps, start
        )
        return pd.Series(values, names, name="pvalue")
