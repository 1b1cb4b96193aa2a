"""The default jackknife for few movers, from the same passes as the estimate itself.

Without a cluster, the mean moment follows from the totals less that cluster's sums, and so
does the first step. Only the weight matrix needs the units again. It is taken at each of
these first steps, in the pass that takes it for the estimate.
"""

from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from ...inference.clusters import Request
from ...inference.treated_shares import satterthwaite_df, worth_refitting
from ...linalg.least_squares import TriangularFactor, exceeds
from ...panel.data import Panel
from ...solvers.gmm_sums import MomentProducts
from ...support.errors import IdentificationError
from ...support.stepwise import added
from ...support.types import Array
from . import checks
from .conditioning import StandardisedDesign, block_diagonal
from .moments import MomentFunctions, Theta
from .movers import FEW_MOVERS, MoversEffect, MoverWeights
from .partition import Partition
from .problem import RestrictedMoments
from .totals import UnitTotals
from .weighting import gmm_of, solve_gmm, stops_at_first_step

T = TypeVar("T")
#: If the weight matrices have more entries than this in all, the model is refitted instead.
_MOST_ENTRIES = 10_000_000
#: What a subtraction leaves below this share of the total is rounding error.
_ROUNDING = 1e-11


def uses_default_jackknife(request: Request) -> bool:
    """Tell whether these errors give way to the jackknife when the movers are few."""
    corrected = request.options.get("use_correction", True)
    wanted = request.kind == "cluster-crv2" or (request.kind == "cluster" and corrected)
    return wanted and len(request.ids) < 2


def clusters_to_leave_out(
    weights: MoverWeights, design: StandardisedDesign, wanted: bool
) -> pd.Index:
    """Return the labels of the clusters to leave out; none unless the movers are few."""
    mass = weights.by_unit if weights.by_cluster is None else weights.by_cluster
    shares = (mass.to_numpy() / mass.sum())[:, None]
    if wanted and satterthwaite_df(shares[shares[:, 0] > 0]).round(8)[0] < FEW_MOVERS:
        chosen = worth_refitting(shares)
        moments = 2 * (design.slopes + 1 + len(design.instruments)) + design.effects
        if len(chosen) * moments**2 <= _MOST_ENTRIES:
            return mass.index[chosen]
    return pd.Index([])


def _positions(panel: Panel, design: StandardisedDesign, labels: pd.Index) -> Array:
    """Give each unit the position of its cluster among `labels`, or else -1."""
    clusters = panel.clusters if design.clustered and panel.clusters else panel.unit
    return labels.get_indexer(clusters.levels)[clusters.codes[panel.unit.first]]


def _scaled(sums: Any, factor: float) -> Any:
    """Multiply sums, which may be nested in lists and named tuples, by a number."""
    if isinstance(sums, tuple | list):
        items = [_scaled(own, factor) for own in sums]
        return getattr(type(sums), "_make", type(sums))(items)
    return None if sums is None else sums * factor


class ClusterTotals(NamedTuple):
    """The totals of all units, and by its position those of each cluster to leave out.

    A rank cannot be subtracted, so the `factor` of `whole` omits those clusters.
    """

    whole: UnitTotals
    own: dict[int, UnitTotals]

    @staticmethod
    def of(
        part: Partition, design: StandardisedDesign, labels: pd.Index, with_movers: bool
    ) -> "ClusterTotals":
        """Sum one partition."""
        units, panel, own = part.standardised(design), part.panel, {}
        if not len(labels):
            return ClusterTotals(UnitTotals.of(units, with_movers), {})
        positions = _positions(panel, design, labels)
        rows = np.flatnonzero(panel.unit.expand(positions >= 0))
        of_rows = positions[panel.unit.codes[rows]]
        chosen = panel.take(rows) if len(rows) else panel
        for g in np.unique(of_rows).tolist():
            cluster = Partition(chosen.take(of_rows == g), part.options, whole=False)
            own[g] = UnitTotals.of(cluster.standardised(design), with_movers)
        return ClusterTotals(UnitTotals.of(units, with_movers, positions < 0), own)

    def _factor(self, without: int | None = None) -> TriangularFactor:
        parts = [self.whole, *(own for g, own in self.own.items() if g != without)]
        rows = np.vstack([part.factor.values for part in parts])
        return TriangularFactor(rows[rows.any(axis=1)])

    def of_all(self) -> UnitTotals:
        """Return the totals of the whole sample."""
        return self.whole._replace(factor=self._factor()) if self.own else self.whole

    def without(self, g: int) -> UnitTotals:
        """Subtract a cluster's sums, and rescale the other units' shares to sum to one."""
        whole, own = self.whole, self.own[g]
        ours, theirs = ((each.sums, each.of_movers) for each in (whole, own))
        sums, of_movers = _scaled(added(ours, _scaled(theirs, -1)), 1 / (1 - own.share))
        units, movers = whole.units - own.units, whole.movers - own.movers
        return UnitTotals(units, movers, 1.0, sums, of_movers, self._factor(g))


def _restandardised(totals: UnitTotals) -> tuple[UnitTotals, Array]:
    """Make (1, Z) orthonormal among the remaining movers, as a new fit would.

    That matters if a condition of g4 is removed as redundant, because it then depends on
    the basis which others stay. An instrument that no longer varies becomes zero. Returns
    the new totals, and the matrix that maps the old (g3, g4) to the new.
    """
    sums, gram = totals.sums, np.add(*totals.sums.instruments)
    gram, change = gram / gram[0, 0], np.zeros_like(gram)
    for k, column in enumerate(np.eye(len(gram))):
        left = column - change.T @ (change @ gram[k])
        if (variance := left @ gram @ left) > _ROUNDING:
            change[k] = left / np.sqrt(variance)
    both, rows = block_diagonal(change, change), totals.factor.values.copy()
    rows[:, -len(both) :] = rows[:, -len(both) :] @ both.T
    sums = sums._replace(
        levels=[both @ own for own in sums.levels],
        constant=both @ sums.constant,
        instruments=[change @ own @ change.T for own in sums.instruments],
    )
    return totals._replace(sums=sums, factor=TriangularFactor(rows)), both


class _Start(NamedTuple):
    """The first step without a cluster, the conditions that are kept, and their mean.

    `change` is from `_restandardised`, and `share` is that of the other clusters' weight.
    """

    theta: Theta
    kept: Array
    mean: Array
    change: Array
    share: float

    def by_unit(self, block: MomentFunctions) -> Array:
        """Return the moments of a block of units."""
        within, *form = block.unit_terms(self.theta)
        treated, constant, untreated = (self.change @ term for term in form)
        return block.by_unit(
            self.theta, self.kept, (within, treated, constant, untreated)
        )


class LeftOutStarts(NamedTuple):
    """What a partition needs in order to sum the moments without each cluster."""

    design: StandardisedDesign
    labels: pd.Index
    starts: dict[int, _Start]

    def products(self, part: Partition) -> dict[int, MomentProducts]:
        """Return a partition's part of each weight matrix."""
        if not self.starts:
            return {}
        units, found = part.standardised(self.design), {}
        positions = _positions(part.panel, self.design, self.labels)
        for g, start in self.starts.items():
            shares = units.shares * (positions != g) / start.share
            moments = units.stacked(start.by_unit)
            found[g] = MomentProducts.of(moments, start.mean, shares, units.clusters, 0)
        return found


def _for_each(compute: Callable[[int], T], clusters: Iterable[int]) -> dict[int, T]:
    """Compute something without each cluster, and omit those that leave no answer."""
    found = {}
    for g in clusters:
        with suppress(IdentificationError, np.linalg.LinAlgError):
            found[g] = compute(g)
    return found


def _require(is_identified: bool | np.bool_) -> None:
    if not is_identified:
        raise IdentificationError("Without the cluster, a parameter is not identified.")


def _depends_on_basis(problem: RestrictedMoments) -> bool:
    """Tell whether a condition of g1 or g2 was removed only because few units bear on it.

    Which one that is depends on how X was standardised, so only a new fit can tell.
    """
    if not problem.options.common_slopes or not problem.design.slopes:
        return False
    values = np.linalg.eigvalsh([own[:, 1:] for own in problem.sums.within])
    kept = np.sum(problem.kept < 2 * problem.design.slopes)
    return bool(kept < np.sum(values > _ROUNDING * values.max()))


class Jackknife:
    """The estimates without each of the clusters in `labels`, which are known by position."""

    def __init__(
        self, whole: RestrictedMoments, totals: ClusterTotals, labels: pd.Index
    ) -> None:
        self._whole, self._totals, self._labels = whole, totals, labels
        self._rests = _for_each(self._rest, totals.own)
        self._changes: dict[int, Array] = {}

    def _rest(self, g: int) -> UnitTotals:
        """Return the other clusters' totals, if they have a mover and identify the slopes."""
        whole = self._whole
        _require(self._totals.own[g].movers < whole.totals.movers)
        rest = self._totals.without(g)
        margins = [
            (own - _ROUNDING * full)[:, 1:]
            for own, full in zip(rest.sums.within, whole.sums.within, strict=True)
        ]
        if whole.options.common_slopes:
            margins = [margins[0] + margins[1]]
        _require(all(exceeds(margin, 0) for margin in margins))
        return rest

    def problems(self, panel: Panel) -> dict[int, RestrictedMoments]:
        """Set up the problem without each cluster, unless a new fit would be refused."""

        def without(g: int) -> RestrictedMoments:
            rest, self._changes[g] = _restandardised(self._rests[g])
            own, full = (np.add(*each.sums.counts) for each in (rest, self._whole))
            _require((own > _ROUNDING * full).all())
            problem = RestrictedMoments(self._whole.design, rest)
            checks.require_enough_units(problem, panel)
            _ = problem.first
            return problem

        return _for_each(without, self._rests)

    def starts(
        self, problems: dict[int, RestrictedMoments], method: str
    ) -> LeftOutStarts:
        """Return the first steps of those `problems` that go on to a weight matrix."""
        starts = {}
        for g, own in problems.items():
            if not stops_at_first_step(own, method):
                theta, mean = own.theta(own.first), own.mean(own.first)
                share = 1 - self._totals.own[g].share
                starts[g] = _Start(theta, own.kept, mean, self._changes[g], share)
        return LeftOutStarts(self._whole.design, self._labels, starts)

    def estimates(
        self,
        problems: dict[int, RestrictedMoments],
        products: dict[int, MomentProducts],
    ) -> pd.DataFrame | None:
        """Solve the `problems` in two steps, given the totals of `LeftOutStarts.products`."""
        if any(map(_depends_on_basis, problems.values())):
            return None

        def without(g: int) -> Array:
            problem, params = problems[g], problems[g].first
            if g in products:
                gmm = gmm_of(problem, lambda _: products[g])
                params = solve_gmm(gmm, problem, "two-step").params
            return problem.reported(params)

        return self._table(_for_each(without, problems), len(self._whole.free))

    def movers_estimates(self, whole: MoversEffect) -> pd.DataFrame | None:
        """Return the movers' effects without each cluster."""

        def without(g: int) -> Array:
            sums, movers = self._rests[g].sums, self._rests[g].of_movers
            assert movers is not None
            _require((movers.counts[whole.kept] > _ROUNDING * whole.counts).all())
            return MoversEffect(whole.design, sums, movers).params

        return self._table(_for_each(without, self._rests), len(whole.params))

    def _table(self, found: dict[int, Array], size: int) -> pd.DataFrame | None:
        """Return `TreatedShareCorrection.left_out`."""
        missing = np.full(size, np.nan)
        rows = [found.get(g, missing) for g in range(len(self._labels))]
        return pd.DataFrame(np.array(rows), self._labels) if rows else None
