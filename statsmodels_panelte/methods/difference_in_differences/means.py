"""Averaging the cells' effects into the parameters that are reported.

With M[c] the weight of the treated units behind cell c, and S the total over the cells of
a parameter, it is (Callaway and Sant'Anna 2021, section 3)::

    effect = sum over c of  M[c] * ATT[c] / S

A unit's influence on it is the same mean of its influence on the cells, plus its
influence through the weights, which is the sum of m[c] * (ATT[c] - effect) / S over the
cells in which it has the weight m[c]. With ``normalized=True``, S is the total of the
weights times the cumulated doses instead.
"""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ...columns.ids import Factor
from ...inference.estimate import Correction, Estimate, Sample
from ...inference.influence import Influence
from ...inference.placebo import (
    CohortPlacebos,
    PlaceboSource,
    PlaceboVariance,
    mass_per_period,
    placebo_variance,
)
from ...linalg.groups import Groups
from ...linalg.layers import Table, dense
from ...panel.data import Panel
from ...support.types import Array
from .cells import CellEffects
from .cluster_sums import TablesByCluster
from .cohorts import CohortSample
from .correction import CohortCorrection, CorrectionProducts, SummedCohortCorrection


@dataclass
class CellMeans:
    """Some means of one sample's cells.

    Attributes
    ----------
    sample, cells
        The data, and the estimator's effects.
    factors : ndarray
        For each cell (rows) and mean (columns), the 1 / S of the module's docstring, or
        zero if the cell does not belong to the mean.
    members : ndarray
        A mask of the cells (rows) of each mean (columns).
    mixture : ndarray or None
        If given, the parameters are the sums ``means @ mixture``.
    """

    sample: CohortSample
    cells: CellEffects
    factors: Array
    members: Array
    mixture: Array | None = None

    @classmethod
    def by(
        cls, sample: CohortSample, cells: CellEffects, keys: Sequence[Hashable | None]
    ) -> tuple[list[Any], "CellMeans"]:
        """Return the sorted distinct keys, and the mean of each one's cells.

        A cell whose key is None belongs to no mean.
        """
        distinct: list[Any] = sorted({key for key in keys if key is not None})  # type: ignore[type-var]
        column = {key: j for j, key in enumerate(distinct)}
        members = np.array([column.get(key, -1) for key in keys])[:, None] == np.arange(
            len(distinct)
        )
        means = cls(sample, cells, members, members)
        mass = cells.mass
        if means.divisors is not cells.treated:
            mass = np.asarray(means.divisors.sum(axis=0)).ravel()
        return distinct, replace(means, factors=members / (mass @ members))

    @property
    def divisors(self) -> sparse.sparray:
        """Each unit's part of S, by cell."""
        doses = self.cells.doses
        normalized = doses is not None and self.sample.options.normalized
        return doses.cumulated if doses and normalized else self.cells.treated

    def _mixed(self, by_mean: Array) -> Array:
        return by_mean if self.mixture is None else by_mean @ self.mixture

    @property
    def weights(self) -> Array:
        """The weight of each cell (rows) in each parameter (columns)."""
        return self._mixed(self.cells.mass[:, None] * self.factors)

    @property
    def values(self) -> Array:
        """The reported effects, each a weighted mean of the cells' effects."""
        return self.cells.effects @ self.weights

    def totals(self, by_cell: sparse.sparray) -> Array:
        """Sum an array of units by cells over the cells of each mean."""
        return by_cell @ self.members.astype(float)

    @property
    def treated_shares(self) -> Array:
        """Each unit's weight among the treated behind each parameter."""
        return self.cells.treated @ self._mixed(self.factors)

    def unit_terms(self) -> tuple[Array, Array, Array]:
        """Return each unit's influence, and its weights among the treated and controls."""
        cells, effects = self.cells, self.cells.effects[:, None]
        influence, controls = cells.influence(self.weights)
        means = cells.mass @ (effects * self.factors)
        if self.divisors is cells.treated:
            influence += cells.treated @ self._mixed((effects - means) * self.factors)
        else:
            influence += cells.treated @ self._mixed(effects * self.factors)
            influence -= self.divisors @ self._mixed(means * self.factors)
        treated = self.treated_shares
        return (
            influence,
            treated,
            np.zeros_like(treated) if controls is None else controls,
        )


class _CohortPart(NamedTuple):
    """The part of one cohort, in one stratum, in some `parameters` of these `means`.

    `shares` are its cells' (rows) shares of each parameter (columns), and `weights` those
    that the cells would have in it if there were no other cohort.
    """

    means: CellMeans
    parameters: Array
    shares: Array
    weights: Array


class ScoredUnits:
    """The units that some means use, which get a score each.

    Parameters
    ----------
    panel : Panel
        The data that the model read.
    parts : list of CellMeans
        The means, whose parameters are put one after another.
    """

    def __init__(self, panel: Panel, parts: list[CellMeans]) -> None:
        self.panel, self.parts = panel, parts
        self.used = np.logical_or.reduce(
            [part.sample.on_model_rows(part.cells.used) for part in parts]
        )
        scored = panel.unit.any(self.used)
        self.rows = panel.unit.first[scored]
        self._places = np.where(scored, np.cumsum(scored) - 1, -1)

    def _scores_of(self, sample: CohortSample) -> Array:
        """Return the score of each of a sample's units, or -1."""
        return self._places if sample.units is None else self._places[sample.units]

    def placed(self, sample: CohortSample, by_unit: Array) -> Array:
        """Put the rows of a sample's units at their scores."""
        places = self._scores_of(sample)
        if len(places) == len(self.rows) and (places >= 0).all():
            return by_unit
        whole = np.zeros((len(self.rows), by_unit.shape[1]), order="F")
        whole[places[places >= 0]] = by_unit[places >= 0]
        return whole

    def joined(self, arrays: Sequence[Array]) -> Array:
        """Join the parts' arrays of units by parameters."""
        each = [
            self.placed(p.sample, a) for p, a in zip(self.parts, arrays, strict=True)
        ]
        return np.asfortranarray(each[0] if len(each) == 1 else np.hstack(each))

    def _cohorts(self, parameters: Array) -> Iterator[_CohortPart]:
        """Yield the cohorts behind some parameters. They are the same in every partition."""
        start = 0
        for part in self.parts:
            sample, cells, weights = part.sample, part.cells, part.weights
            columns = np.arange(start, start := start + weights.shape[1])
            wanted = np.isin(columns, parameters)
            columns, weights = columns[wanted], weights[:, wanted]
            for cohort in _cohorts_of(sample, cells, np.asarray(weights.any(axis=1))):
                own = (weights * cohort[:, None]).any(axis=0)
                mine = weights[:, own] * cohort[:, None]
                totals = weights[:, own].sum(axis=0)
                alone = mine * (totals / mine.sum(axis=0))
                yield _CohortPart(part, columns[own], mine / totals, alone)

    def _cohort_sums(
        self, clusters: Groups, cohort: _CohortPart, whole: bool = True
    ) -> list[Table]:
        """Return `CohortPlacebos.treated`, followed by the `CellEffects.placebo_sums`."""
        sample, cells = cohort.means.sample, cohort.means.cells
        treated = cells.treated @ (cohort.shares / cells.mass[:, None])
        # The units without a score are put in one more cluster, which is then left out.
        codes = np.append(clusters.codes, clusters.size)[self._scores_of(sample)]
        sums = cells.placebo_sums(
            cohort.weights, Groups(codes, clusters.size + 1), whole
        )
        treated = sparse.csr_array(clusters.sum(self.placed(sample, treated)))
        return [treated, *(table[:-1] for table in sums)]  # type: ignore[index]

    def _placebos_from(
        self, parameters: Array, sums: Iterable[list[Table]]
    ) -> Iterator[CohortPlacebos]:
        """Yield the placebo effects of each cohort, given the `_cohort_sums` of each."""
        for cohort, own in zip(self._cohorts(parameters), sums, strict=True):
            effects = cohort.means.cells.placebos(cohort.weights, own[1:])
            yield CohortPlacebos(cohort.parameters, dense(own[0]), effects)

    def _placebos(
        self, clusters: Groups, parameters: Array
    ) -> Iterator[CohortPlacebos]:
        """Yield the placebo effects of each cohort, for data in memory."""
        sums = (self._cohort_sums(clusters, own) for own in self._cohorts(parameters))
        return self._placebos_from(parameters, sums)

    @property
    def _mass(self) -> Array:
        return mass_per_period(self.panel)[self.panel.unit.codes[self.rows]]

    @property
    def _clusters(self) -> Factor:
        """The clusters of a partition's scores."""
        return (self.panel.clusters or self.panel.unit).select(self.rows)

    def placebo_sums(self, parameters: Array) -> TablesByCluster:
        """Sum what `placebo_variance` needs from a partition, by cluster."""
        clusters, whole = self._clusters, self.panel.clusters is None
        shares = clusters.sum(self.joined([part.treated_shares for part in self.parts]))
        cohorts = [
            self._cohort_sums(clusters, own, whole) for own in self._cohorts(parameters)
        ]
        tables = [clusters.sum(self._mass), sparse.csr_array(shares), cohorts]
        return TablesByCluster(None if whole else [clusters.levels], [tables])

    def placebo_variance(
        self, parameters: Array, total: TablesByCluster
    ) -> tuple[PlaceboVariance, Table]:
        """Return the variance from the total of all partitions' `placebo_sums`.

        Also return the squares of the same clusters' shares of the treated.
        """
        mass, shares, cohorts = total.tables()
        source = PlaceboSource(lambda _, own: self._placebos_from(own, cohorts), mass)
        clusters = Groups.of_one_row(len(mass))
        return placebo_variance(source, clusters, parameters), shares.power(2)

    def _summed(self, influence: Array, own: CohortCorrection) -> Correction:
        """Sum a partition's correction: by cluster, or over all units if they are those."""
        clusters, hidden = self._clusters, own.hidden
        noise = influence + (0 if hidden is None else hidden)
        sums: CorrectionProducts | TablesByCluster
        if self.panel.clusters is None:
            totals = [part.cells.control_totals(part.weights) for part in self.parts]
            arrays = influence, noise, own.treated, own.controls
            sums = CorrectionProducts.of(*arrays, control_totals=np.concatenate(totals))
        else:
            tables = map(clusters.sum, (influence, noise, own.treated, own.controls))
            sums = TablesByCluster([clusters.levels], [list(tables)])
        return SummedCohortCorrection(clusters.name, sums)

    def _hidden_influence(self) -> Array | None:
        """Join the parts' `CellEffects.hidden_influence`, if their estimator has it."""
        each = [part.cells.hidden_influence(part.weights) for part in self.parts]
        if all(own is None for own in each):
            return None
        return self.joined(
            [
                np.zeros((len(p.sample.cohorts), len(p.values))) if own is None else own
                for p, own in zip(self.parts, each, strict=True)
            ]
        )

    def estimate(self, names: list[str], whole: bool = True) -> Estimate:
        """Return the parameters with their influence, correction and placebos.

        `whole` says that there are no other partitions. If there are, the placebos take a
        pass of their own; see `placebo_sums`.
        """
        terms = zip(*(part.unit_terms() for part in self.parts), strict=True)
        influence, treated, controls = map(self.joined, terms)
        own = CohortCorrection(treated, controls, self._hidden_influence())
        return Estimate(
            params=np.concatenate([part.values for part in self.parts]),
            names=names,
            causal=names,
            influence=Influence(influence, rows=self.rows, per_unit=True),
            sample=Sample(self.used, treated=self.rows[treated.any(axis=1)]),
            correction=own if whole else self._summed(influence, own),
            placebos=PlaceboSource(self._placebos, self._mass) if whole else None,
        )


def _cohorts_of(
    sample: CohortSample, cells: CellEffects, among: Array
) -> Iterator[Array]:
    """Yield a mask of the cells of each cohort in each stratum, `among` those in a mask."""
    keys, panel = cells.cohorts, sample.panel
    if panel.strata is not None:
        if (strata := cells.strata) is None:
            units = np.asarray(cells.treated.argmax(axis=0)).ravel()
            strata = panel.strata.codes[panel.unit.first[units]]
        keys = keys * panel.strata.size + strata
    for key in np.unique(keys[among]):
        yield among & (keys == key)
